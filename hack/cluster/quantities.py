"""Amounts in objects, read without the product's code."""

from decimal import Decimal

from hack.cluster.api import Json

_SUFFIXES: dict[str, Decimal | int] = {
    "": 1,
    "m": Decimal("0.001"),
    "Ki": 2**10,
    "Mi": 2**20,
    "Gi": 2**30,
    "Ti": 2**40,
}


def amount(quantity: str | int) -> Decimal:
    digits = str(quantity).rstrip("mKMGTi")
    return Decimal(digits) * _SUFFIXES[str(quantity)[len(digits) :]]


def shares_of(entry: Json) -> dict[str, int]:
    """The replicas of one entry of an allocation, by capacity."""
    return {share["capacity"]: share["replicas"] for share in entry.get("shares", [entry])}
