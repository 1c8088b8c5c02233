"""Tasks and packages. A task is one microservice or a colocate group; a package is a bit set of tasks."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from swarmbid.api.groups import merge_groups
from swarmbid.auction.model.problem import Call, Cover, Demand, Request, Resources
from swarmbid.auction.model.shares import flows_of


@dataclass(frozen=True, slots=True)
class Task:
    demands: tuple[Demand, ...]
    needs: Resources  # of all replicas; positive amounts only
    colocated_with: tuple[Demand, ...]  # kept microservices that it must join
    apart_from: tuple[Demand, ...]  # kept microservices that it must stay away from
    conflicting: bool  # spread separates two of its own microservices
    near: tuple[tuple[Call, str], ...] = ()  # its limited calls with kept microservices, and their capacities

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(demand.name for demand in self.demands)


def tasks_of(request: Request) -> tuple[Task, ...]:
    """The auctioned microservices as tasks, in the order of their first microservice."""
    tasks = []
    near: dict[str, list[tuple[Call, str]]] = {}
    for call, *ends in flows_of(request):
        for own, other in (ends, ends[::-1]):
            if call.max_latency is not None and other.kept is not None:
                near.setdefault(own.name, []).append((call, other.kept))
    for group in _colocated(request):
        demands = tuple(demand for demand in group if demand.kept is None)
        if not demands:
            continue
        names = {demand.name for demand in demands}
        spreads = [spread for spread in request.spread if not names.isdisjoint(spread)]
        rivals = {name for spread in spreads for name in spread}
        tasks.append(
            Task(
                demands,
                _needs(demands),
                colocated_with=tuple(demand for demand in group if demand.kept is not None),
                apart_from=tuple(d for d in request.demands if d.kept is not None and d.name in rivals),
                conflicting=any(len(names.intersection(spread)) > 1 for spread in spreads),
                near=tuple(limit for demand in demands for limit in near.get(demand.name, ())),
            )
        )
    return tuple(tasks)


class TaskRules:
    """Which tasks may not share a capacity."""

    def __init__(self, request: Request, tasks: Sequence[Task]) -> None:
        task_of = {name: index for index, task in enumerate(tasks) for name in task.names}
        groups = (
            package_of({task_of[name] for name in names if name in task_of}) for names in request.spread
        )
        # Each spread group as a package, of which a capacity may hold one task.
        self.spread = tuple(dict.fromkeys(group for group in groups if group.bit_count() > 1))
        self.conflicts = [0] * len(tasks)  # by task, the package of those that it must stay apart from
        for group in self.spread:
            for task in members(group):
                self.conflicts[task] |= group ^ 1 << task

    @cached_property
    def conflict_matrix(self) -> NDArray[np.bool_]:
        return np.array([flags_of(package, len(self.conflicts)) for package in self.conflicts])


def flags_of(package: int, count: int) -> NDArray[np.bool_]:
    """By task, whether the package holds it."""
    octets = np.frombuffer(package.to_bytes(count // 8 + 1, "little"), dtype=np.uint8)
    return np.unpackbits(octets, count=count, bitorder="little").view(bool)


def members(package: int) -> Iterator[int]:
    while package:
        lowest = package & -package
        yield lowest.bit_length() - 1
        package ^= lowest


def package_of(tasks: Iterable[int]) -> int:
    return sum(1 << task for task in tasks)


def packages_of(cover: Cover) -> dict[int, int]:
    """By bidder, the package that a cover gives it."""
    packages: dict[int, int] = {}
    for task, bidder in enumerate(cover):
        packages[bidder] = packages.get(bidder, 0) | 1 << task
    return packages


def contains_any(package: int, parts: Iterable[int]) -> bool:
    return any(package & part == part for part in parts)


def _colocated(request: Request) -> list[list[Demand]]:
    names = {demand.name for demand in request.demands}
    merged = merge_groups(names.intersection(group) for group in request.colocate)
    group_of = {name: min(group) for group in merged for name in group}
    groups: dict[str, list[Demand]] = {}
    for demand in request.demands:
        groups.setdefault(group_of.get(demand.name, demand.name), []).append(demand)
    return list(groups.values())


def _needs(demands: Sequence[Demand]) -> dict[str, int]:
    needs: dict[str, int] = {}
    for demand in demands:
        for resource, amount in demand.requests.items():
            if amount > 0 and demand.replicas > 0:
                needs[resource] = needs.get(resource, 0) + amount * demand.replicas
    return needs
