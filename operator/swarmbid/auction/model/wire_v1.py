"""The formats of protocol version 1: terms as a list of 13 values, and messages without later fields."""

from dataclasses import astuple
from typing import Any

from swarmbid.auction.model.problem import Terms

_COLUMNS = (
    "name",
    "edge",
    "location",
    "qos",
    "discount",
    "room",
    "size",
    "lists_all",
    "labels",
    "tenants",
    "closed",
    "scaled",
    "revision",
)
_QOS_COLUMNS = ("price", "energy", "bandwidth", "latency")
_OFFER_FIELDS = ("tasks", "room", "cuts")
_ANSWER_FIELDS = ("package", "hostable", "cut")


def to_row(terms: Terms, labels: dict[str, str]) -> list[Any]:
    converted = {
        "qos": list(astuple(terms.qos)),
        "room": dict(terms.room),
        "size": dict(terms.size),
        "labels": labels,
        "tenants": sorted(terms.tenants),
    }
    return [converted[name] if name in converted else getattr(terms, name) for name in _COLUMNS]


def named_fields(row: list[Any]) -> dict[str, Any]:
    """Raises ValueError if the row has the wrong length."""
    fields = dict(zip(_COLUMNS, row, strict=True))
    if isinstance(fields["qos"], list):
        fields["qos"] = dict(zip(_QOS_COLUMNS, fields["qos"], strict=True))
    return fields


def message(fields: dict[str, Any]) -> dict[str, Any]:
    """A message's JSON without the fields that version 1 refuses."""
    fields = dict(fields)
    if "offer" in fields:
        fields["offer"] = _only(fields["offer"], _OFFER_FIELDS)
    if "answers" in fields:
        fields["answers"] = [_only(answer, _ANSWER_FIELDS) for answer in fields["answers"]]
    return fields


def _only(fields: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if name in names}
