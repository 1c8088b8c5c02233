"""Compares two JSON schemas. Additions and looser limits are allowed; anything else breaks a user."""

_MUST_STAY = ("type", "const", "default", "x-kubernetes-preserve-unknown-fields")
_MUST_NOT_CHANGE_OR_APPEAR = ("pattern", "format", "x-kubernetes-list-type")
_UPPER_LIMITS = ("maximum", "exclusiveMaximum", "maxLength", "maxItems", "maxProperties")
_LOWER_LIMITS = ("minimum", "exclusiveMinimum", "minLength", "minItems", "minProperties")


def breaking_changes(old, new, path=""):
    """One line for each way in which `new` refuses, or no longer offers, what `old` did."""
    changed = [key for key in _MUST_STAY if key in old and old[key] != new.get(key)]
    changed += [key for key in _MUST_NOT_CHANGE_OR_APPEAR if key in new and new[key] != old.get(key)]
    changed += [key for key in _UPPER_LIMITS if key in new and (key not in old or new[key] < old[key])]
    changed += [key for key in _LOWER_LIMITS if key in new and (key not in old or new[key] > old[key])]
    if "enum" in new and not ("enum" in old and set(old["enum"]) <= set(new["enum"])):
        changed.append("enum")
    lines = [f"{path}: {key} was {old.get(key)!r} and is {new.get(key)!r}" for key in changed]
    lines += [
        f"{path}.{name}: is now required"
        for name in new.get("required", ())
        if name not in old.get("required", ())
    ]
    present = _children(new)
    for name, child in _children(old).items():
        where = f"{path}.{name}"
        lines += breaking_changes(child, present[name], where) if name in present else [f"{where}: is gone"]
    return lines


def _children(schema):
    nested = {
        key: schema[key] for key in ("items", "additionalProperties") if isinstance(schema.get(key), dict)
    }
    return schema.get("properties", {}) | nested


def inlined(schema, root=None):
    """The schema with each `$ref` replaced by its definition."""
    root = root or schema
    if not isinstance(schema, dict):
        return schema
    if "$ref" in schema:
        return inlined(root["definitions"][schema["$ref"].rpartition("/")[2]], root)
    return {key: inlined(value, root) for key, value in schema.items()}


def schema_of_value(value, any_value=()):
    """A schema for exactly this JSON value. Of the keys in `any_value` only the type counts."""
    if isinstance(value, list):
        items = {str(index): schema_of_value(item, any_value) for index, item in enumerate(value)}
        return {"type": "array", "const": len(value), "properties": items}
    if isinstance(value, dict):
        properties = {
            key: {"type": type(item).__name__} if key in any_value else schema_of_value(item, any_value)
            for key, item in value.items()
        }
        return {"type": "object", "properties": properties}
    return {"type": type(value).__name__, "const": round(value, 9) if isinstance(value, float) else value}
