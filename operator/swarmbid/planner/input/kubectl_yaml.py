"""YAML and JSON as kubectl reads them, within limits.

PyYAML's own loader disagrees with kubectl (on `1e3`, `n`, `1:30` and dates), recurses without bound and is
several times slower. So values are built here, from the events of its parser.
"""

import base64
import json
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import yaml

from swarmbid.api.fields import twins
from swarmbid.text import Malformed

MAX_DEPTH = 100
MAX_VALUES = 3_000_000
MAX_ALIAS_BYTES = 8 * 2**20
_VALUE_BYTES = 8  # what a value counts for, besides its text

_WORDS: dict[str, Any] = {
    spelling: value
    for words, value in (
        ("y yes true on", True),
        ("n no false off", False),
        ("null ~", None),
        (".inf +.inf", math.inf),
        ("-.inf", -math.inf),
    )
    for word in words.split()
    for spelling in (word, word.title(), word.upper())
} | {"": None, ".nan": math.nan, ".NaN": math.nan, ".NAN": math.nan}
_INTEGER = re.compile(r"[-+]?(0[xX][0-9a-fA-F]{1,16}|0[oO]?[0-7]{1,22}|0[bB][01]{1,64}|0|[1-9][0-9]{0,18})")
_FLOAT = re.compile(r"[-+]?(\.[0-9]+|[0-9]+(\.[0-9]*)?)([eE][-+]?[0-9]+)?")
_TYPED_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("int", "float", "bool", "null")}
_BINARY_TAG = "tag:yaml.org,2002:binary"
_SPACE = re.compile(r"\s*")
_MERGE, _NO_KEY = object(), object()
_TOO_DEEP = f"nested more than {MAX_DEPTH} levels deep"
_TOO_MANY = f"the input has more values than the limit of {MAX_VALUES:,}"


class Repeated(dict[str, Any]):
    """A mapping in which `key` was written twice. As with kubectl, the last value wins."""

    key: str


@dataclass(slots=True)
class _Node:
    value: Any
    anchor: str | None = None
    start: int = 0
    size: int = 0  # with its aliases expanded
    height: int = 0
    key: Any = _NO_KEY  # of the entry that is being read
    merged: set[str] | None = None  # keys that came by `<<`, and so may be written again


class Reader:
    """Reads texts into plain values. The limits on values and aliases are shared by all of them."""

    def __init__(self) -> None:
        self._values = self._aliased = 0

    def documents(self, text: str) -> list[tuple[int, Any]]:
        """Each document, with its first line."""
        json_error = None
        if text.lstrip().startswith(("{", "[")):
            self._values += text.count(",")  # an estimate, but known before parsing
            if self._values > MAX_VALUES:
                raise Malformed(1, _TOO_MANY)
            try:
                return list(_json_documents(text))
            except json.JSONDecodeError as error:
                json_error = Malformed(error.lineno, f"broken JSON: {error.msg} at column {error.colno}")
        try:
            # kubectl ends every line that it reads, which shows in a block of text at the end of a file.
            return list(self._yaml_documents(text if text.endswith("\n") else text + "\n"))
        except yaml.MarkedYAMLError as error:
            raise json_error or _broken(error, text) from None
        except yaml.reader.ReaderError as error:
            line = text.encode()[: error.position].count(b"\n") + 1
            raise Malformed(line, f"broken YAML: {error.reason}") from None

    def _yaml_documents(self, text: str) -> Iterator[tuple[int, Any]]:
        parser = getattr(yaml, "CBaseLoader", yaml.BaseLoader)(text)
        anchors: dict[str, _Node] = {}
        stack: list[_Node] = []
        size = line = 0
        while event := parser.get_event():
            kind = type(event)
            if not stack:
                line = event.start_mark.line + 1
            if kind is yaml.ScalarEvent:
                value, height = event.value, 0
                size += (length := len(value) + _VALUE_BYTES)
                if event.tag in _TYPED_TAGS or (event.implicit[0] and not event.tag):
                    value = _MERGE if value == "<<" and _awaits_key(stack) else plain_value(value)
                elif event.tag == _BINARY_TAG:
                    value = _binary(event)
                if event.anchor:
                    anchors[event.anchor] = _Node(value, size=length)
            elif kind is yaml.MappingStartEvent or kind is yaml.SequenceStartEvent:
                stack.append(_Node({} if kind is yaml.MappingStartEvent else [], event.anchor, size))
                size += _VALUE_BYTES
                if len(stack) > MAX_DEPTH:
                    raise Malformed(event.start_mark.line + 1, _TOO_DEEP)
                continue
            elif kind is yaml.MappingEndEvent or kind is yaml.SequenceEndEvent:
                node = stack.pop()
                node.size, node.height = size - node.start, node.height + 1
                value, height = node.value, node.height
                if node.anchor:
                    anchors[node.anchor] = node
            elif kind is yaml.AliasEvent:
                node = self._follow(event, anchors, len(stack))
                value, height = node.value, node.height
                size += node.size
            else:
                anchors.clear()
                continue
            self._values += 1
            if self._values > MAX_VALUES:
                raise Malformed(line, _TOO_MANY)
            if stack:
                _attach(stack[-1], value, height, event)
            else:
                yield line, value

    def _follow(self, alias: Any, anchors: dict[str, _Node], depth: int) -> _Node:
        line = alias.start_mark.line + 1
        if (node := anchors.get(alias.anchor)) is None or node.value is _MERGE:
            raise Malformed(line, f"broken YAML: the alias *{alias.anchor} has no finished anchor before it")
        self._aliased += node.size
        if self._aliased > MAX_ALIAS_BYTES:
            raise Malformed(line, f"aliases expand to more than the limit of {MAX_ALIAS_BYTES >> 20} MiB")
        if depth + node.height > MAX_DEPTH:
            raise Malformed(line, _TOO_DEEP)
        return node


def _binary(event: Any) -> str:
    try:
        return base64.b64decode(re.sub("[\r\n]", "", event.value), validate=True).decode(errors="replace")
    except ValueError:
        raise Malformed(event.start_mark.line + 1, "broken YAML: a !!binary value is not base64") from None


def _awaits_key(stack: list[_Node]) -> bool:
    return bool(stack) and isinstance(stack[-1].value, dict) and stack[-1].key is _NO_KEY


def _attach(parent: _Node, value: Any, height: int, event: Any) -> None:
    if height > parent.height:
        parent.height = height
    if type(parent.value) is list:
        parent.value.append(value)
    elif parent.key is _NO_KEY:
        if height:
            hint = "a key must be plain text (is this a template that is still to be rendered?)"
            raise Malformed(event.start_mark.line + 1, f"broken YAML: {hint}")
        parent.key = value if type(value) is str or value is _MERGE else json.dumps(value)
    else:
        key, parent.key = parent.key, _NO_KEY
        if key is _MERGE:
            _merge(parent, value, event)
            return
        if key in parent.value and key not in (parent.merged or ()):
            parent.value = _repeated(parent.value, key)
        parent.value[key] = value


def _merge(parent: _Node, value: Any, event: Any) -> None:
    for source in reversed(value) if isinstance(value, list) else [value]:
        if not isinstance(source, dict):
            raise Malformed(event.start_mark.line + 1, "broken YAML: << takes a mapping or a list of them")
        parent.value.update(source)  # kubectl lets it replace keys that were written before it
        parent.merged = parent.merged or set()
        parent.merged.update(source)


def _repeated(mapping: dict[str, Any], key: str) -> Repeated:
    if not isinstance(mapping, Repeated):
        mapping = Repeated(mapping)
        mapping.key = key
    return mapping


@lru_cache(maxsize=4096)
def plain_value(text: str) -> Any:
    """What a scalar without quotes stands for."""
    if text in _WORDS:
        return _WORDS[text]
    if text[0] not in "+-.0123456789":
        return text
    digits = text.replace("_", "")
    if _INTEGER.fullmatch(digits):
        is_bare_octal = digits.lstrip("+-").startswith("0") and digits.lstrip("+-").isdigit()
        return int(digits, 8 if is_bare_octal else 0)
    if _FLOAT.fullmatch(digits) and math.isfinite(number := float(digits)):
        return number
    return text


def _broken(error: yaml.MarkedYAMLError, text: str) -> Malformed:
    mark = error.problem_mark
    line, column = (mark.line, mark.column) if mark else (0, 0)
    if "nesting depth" in str(error.problem):  # libyaml looks ahead, and may meet its own limit first
        return Malformed(line + 1, _TOO_DEEP)
    written = "".join(text.split("\n", line + 1)[line : line + 1])
    hint = "; indent with spaces, not tabs" if written.lstrip(" ").startswith("\t") else ""
    start = error.context_mark.line if error.context_mark else line
    since = f" ({error.context} from line {start + 1})" if start != line else ""
    excerpt = written[max(column - 40, 0) : column + 30].strip()
    where = f"column {column + 1} of '{excerpt}'" if excerpt else "the end of the line"
    return Malformed(line + 1, f"broken YAML at {where}: {error.problem}{since}{hint}")


def _json_documents(text: str) -> Iterator[tuple[int, Any]]:
    decoder = json.JSONDecoder(object_pairs_hook=_json_mapping, parse_int=plain_value)
    end = start = 0
    line = 1
    while (space := _SPACE.match(text, end)) and space.end() < len(text):
        line += text.count("\n", start, space.end())
        start = space.end()
        try:
            value, end = decoder.raw_decode(text, start)
        except RecursionError:
            raise Malformed(line, _TOO_DEEP) from None
        if _is_too_deep(value):
            raise Malformed(line, _TOO_DEEP)
        yield line, value


def _json_mapping(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping = dict(pairs)
    return mapping if len(mapping) == len(pairs) else _repeated(mapping, twins(key for key, _ in pairs)[0])


def _is_too_deep(value: Any) -> bool:
    level: list[Any] = [[value]]
    for _ in range(MAX_DEPTH + 1):
        children = (each.values() if isinstance(each, dict) else each for each in level)
        level = [child for each in children for child in each if isinstance(child, dict | list)]
        if not level:
            return False
    return True
