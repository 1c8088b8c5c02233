"""Adds, sizes and formats whole amounts of resources."""

from swarmbid.auction.model.problem import Demand, Resources

GIB = 2**30
_BYTE_UNITS = (("EiB", 2**60), ("PiB", 2**50), ("TiB", 2**40), ("GiB", GIB), ("MiB", 2**20), ("KiB", 2**10))


def add(a: Resources, b: Resources) -> dict[str, int]:
    total = dict(a)
    for resource, amount in b.items():
        total[resource] = total.get(resource, 0) + amount
    return total


def subtract(a: Resources, b: Resources) -> dict[str, int]:
    """`a` minus `b`, over the resources of both. An amount may be negative."""
    return add(a, times(b, -1))


def times(a: Resources, n: int) -> dict[str, int]:
    return {resource: amount * n for resource, amount in a.items()}


def units(demand: Demand) -> float:
    """What price and energy are charged on: CPUs plus GiB of memory, over all replicas."""
    return size_of(demand.requests) * demand.replicas


def size_of(resources: Resources) -> float:
    return resources.get("cpu", 0) / 1000 + resources.get("memory", 0) / GIB


def figure(resource: str, amount: int) -> str:
    """An amount without the resource's name: "64", "2 GiB"."""
    if resource == "cpu":
        return _decimal(amount, 1000)
    if not in_bytes(resource):
        return str(amount)
    for unit, size in _BYTE_UNITS:
        if abs(amount) >= size:
            return f"{_decimal(amount, size)} {unit}"
    return f"{amount} B"


def describe(resource: str, amount: int) -> str:
    """An amount with the resource's name: "64 CPU", "2 GiB of memory"."""
    name = "CPU" if resource == "cpu" else f"of {resource}" if in_bytes(resource) else resource
    return f"{figure(resource, amount)} {name}"


def in_bytes(resource: str) -> bool:
    return resource in ("memory", "storage", "ephemeral-storage") or resource.startswith("hugepages-")


def _decimal(amount: int, unit: int) -> str:
    """Rounded down, so that room which is just short of a round request does not read the same."""
    return f"{amount * 1000 // unit / 1000:.3f}".rstrip("0").rstrip(".")
