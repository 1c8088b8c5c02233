"""Writes YAML that kubectl reads back to the same values.

PyYAML's dumper takes twenty times as long as reading, so its emitter is given the events directly.
"""

import io
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Any

import yaml

from swarmbid.planner.input.kubectl_yaml import plain_value

_TEXT_TAG = "tag:yaml.org,2002:str"
_PYYAML: Any = yaml.SafeDumper(io.StringIO())
_MAPPING = yaml.MappingStartEvent(None, None, True, flow_style=False), yaml.MappingEndEvent()
_LIST = yaml.SequenceStartEvent(None, None, True, flow_style=False), yaml.SequenceEndEvent()


def to_yaml(documents: Iterable[Any]) -> str:
    events: list[yaml.Event] = [yaml.StreamStartEvent()]
    for document in documents:
        events.append(yaml.DocumentStartEvent())
        _add_events(document, events.append)
        events.append(yaml.DocumentEndEvent())
    events.append(yaml.StreamEndEvent())
    try:
        return _emitted(events, getattr(yaml, "CSafeDumper", yaml.SafeDumper))
    except UnicodeEncodeError:  # libyaml cannot write half of a surrogate pair, which JSON input may hold.
        return _emitted(events, yaml.SafeDumper)


def _emitted(events: Sequence[yaml.Event], emitter: Any) -> str:
    return str(yaml.emit(events, Dumper=emitter, allow_unicode=True, width=2**30))


def _add_events(value: Any, add: Callable[[yaml.Event], None]) -> None:
    if isinstance(value, str):
        add(_text_event(value))
    elif isinstance(value, dict):
        add(_MAPPING[0])
        for key, item in value.items():
            _add_events(key, add)
            _add_events(item, add)
        add(_MAPPING[1])
    elif isinstance(value, list | tuple):
        add(_LIST[0])
        for item in value:
            _add_events(item, add)
        add(_LIST[1])
    else:
        add(yaml.ScalarEvent(None, None, (True, False), _PYYAML.represent_data(value).value))


@lru_cache(maxsize=4096)
def _text_event(text: str) -> yaml.Event:
    """Text goes without quotes only if both kubectl and PyYAML read it as text."""
    style = "|" if "\n" in text else None if plain_value(text) == text else '"'
    is_text = style is None and _PYYAML.resolve(yaml.ScalarNode, text, (True, False)) == _TEXT_TAG
    # The emitter writes other line breaks as they are, and they would not read back the same.
    return yaml.ScalarEvent(None, None, (is_text, True), str(text), style='"' if "\x85" in text else style)
