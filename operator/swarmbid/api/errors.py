"""Turns pydantic's errors into lines that name the field, its value and the fix."""

import json
from collections.abc import Sequence
from difflib import get_close_matches
from functools import cache
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from swarmbid.api.crd import Schema, schema_of
from swarmbid.api.fields import PATTERN_MEANINGS

_MAX_SHOWN = 70
_WORDING = {
    "missing": "is required",
    "model_type": "must be a mapping",
    "dict_type": "must be a mapping",
    "list_type": "must be a list",
    "string_type": "must be a string",
    "float_type": "must be a number",
    "int_type": "must be a whole number",
    "bool_type": "must be true or false",
    "finite_number": "must be a finite number",
    "greater_than_equal": "must be at least {ge:.10g}",
    "less_than_equal": "must be at most {le:.10g}",
    "literal_error": "must be {expected}",
    "string_too_long": "must be at most {max_length} characters long",
    "string_too_short": "must not be empty",
    "too_long": "has more entries than the limit of {max_length}",
    "too_short": "must have {min_length} or more entries",
    "value_error": "{error}",
}

_schema_of = cache(schema_of)


def problems(error: ValidationError, model: type[BaseModel], root: str = "spec") -> list[str]:
    """One line for each error from validating against `model`."""
    # An unknown field comes first, as it is the usual cause of a missing one.
    faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    return [f"{_path(root, fault['loc'])}: {_complaint(fault, model)}" for fault in faults]


def shown(value: Any) -> str:
    """A value as JSON, shortened if it is long."""
    text = json.dumps(value, ensure_ascii=False, default=str)
    return text if len(text) <= _MAX_SHOWN else f"{text[:_MAX_SHOWN]}..."


def _path(root: str, steps: Sequence[str | int]) -> str:
    parts = (f"[{step}]" if isinstance(step, int) else f".{step[:_MAX_SHOWN]}" for step in steps)
    return (root + "".join(parts)).removesuffix(".[key]").removeprefix(".")


def _complaint(fault: ErrorDetails, model: type[BaseModel]) -> str:
    kind, value, context = fault["type"], fault["input"], fault.get("ctx", {})
    if kind == "extra_forbidden":
        return f"unknown field (set to {shown(value)}){_suggestion(_schema_of(model), fault['loc'])}"
    if kind == "string_pattern_mismatch":
        text = f"must be {PATTERN_MEANINGS[context['pattern']]}"
    else:
        text = _WORDING[kind].format(**context) if kind in _WORDING else fault["msg"]
    if kind == "string_type" and isinstance(value, bool | int | float):
        text += "; put it in quotes"
        if isinstance(value, bool):
            text += " (YAML reads y, n, yes, no, on and off as true or false)"
    about_the_whole = kind in ("missing", "value_error", "too_long") and isinstance(value, dict | list)
    return text if about_the_whole else f"{shown(value)} {text}"


def _suggestion(schema: Schema, steps: Sequence[str | int]) -> str:
    for step in steps[:-1]:
        schema = schema["items"] if isinstance(step, int) else schema["properties"][step]
    known = {name.lower(): name for name in schema["properties"]}
    written = str(steps[-1])[:_MAX_SHOWN].lower()
    near = get_close_matches(written, known, n=1, cutoff=0.7) or [name for name in known if written in name]
    return f"; did you mean {known[near[0]]}?" if near else f"; the fields are {', '.join(known.values())}"
