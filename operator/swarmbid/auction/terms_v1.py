"""Terms as protocol version 1 announced them: a list of 13 values. Version 2 names the fields."""

from dataclasses import astuple
from typing import Any

from swarmbid.auction.problem import Terms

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
