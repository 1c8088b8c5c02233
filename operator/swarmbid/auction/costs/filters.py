"""Filters capacities by their published terms. Each check has its result and its message side by side."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

from numpy.typing import NDArray

from swarmbid.auction.costs.capacity_table import CapacityTable, available
from swarmbid.auction.costs.network import too_slow
from swarmbid.auction.model.arrays import Flags, Floats
from swarmbid.auction.model.problem import Call, Demand, Requirement, Resources, Terms
from swarmbid.auction.model.quantities import add, describe, figure
from swarmbid.auction.model.tasks import Task

RoomColumns = Mapping[str, NDArray[Any]]


class Check(NamedTuple):
    passes: Flags  # by row of the table
    why_not: Callable[[Terms], str]
    miss: Floats | None = None  # by row; the nearest miss is the best example


def total_needs(tasks: Sequence[Task]) -> dict[str, int]:
    return dict(sorted(reduce(add, (task.needs for task in tasks), dict[str, int]()).items()))


def room_for(
    table: CapacityTable, tasks: Sequence[Task], credit: Mapping[str, Resources], *, idle: bool = False
) -> RoomColumns:
    return {name: table.room(name, total, credit, idle=idle) for name, total in total_needs(tasks).items()}


def place_checks(table: CapacityTable, task: Task) -> Iterator[Check]:
    """The rules that do not depend on room."""
    if task.conflicting:
        yield Check(~table.present, lambda _: "colocate and spread contradict each other")
    for demand in task.demands:
        yield from _demand_checks(table, demand, f" ({demand.name})" if len(task.demands) > 1 else "")
    for kept in task.colocated_with:
        yield _worded(table.named([kept.kept or ""]), f"it must join {kept.name} on {kept.kept}")
    for kept in task.apart_from:
        yield _worded(~table.named([kept.kept or ""]), f"it must stay apart from {kept.name}")
    yield from call_checks(table, task)


def call_checks(table: CapacityTable, task: Task) -> Iterator[Check]:
    """The limits of its calls with kept microservices."""
    for call, capacity in task.near:
        yield _call_check(table, call, capacity)


def access_checks(table: CapacityTable, task: Task, app: str) -> Iterator[Check]:
    """Whether a capacity takes bids from this app at present."""
    yield Check(table.open, lambda terms: terms.closed)
    yield _worded(~table.occupied | table.serving_only(app), "this Edge capacity serves another app")
    for demand in task.demands:
        if demand.avoid:
            yield _worded(~table.named(demand.avoid), f"{demand.name} must avoid this capacity for now")


def room_checks(task: Task, room: RoomColumns, *, idle: bool = False) -> Iterator[Check]:
    for resource, amount in task.needs.items():
        yield _room_check(resource, amount, room[resource], idle)


def eligible_rows(
    table: CapacityTable, task: Task, app: str, room: RoomColumns, *, idle: bool = False
) -> Flags:
    """Where the task may go alone; with `idle`, where it could go if every capacity were empty."""
    passes: Flags = table.present.copy()
    checks = [*place_checks(table, task), *room_checks(task, room)]
    for check in checks if idle else [*checks, *access_checks(table, task, app)]:
        passes &= check.passes
    return passes


def _demand_checks(table: CapacityTable, demand: Demand, whose: str) -> Iterator[Check]:
    if (location := demand.location) is not None:
        yield Check(
            table.located(location),
            lambda terms: f"it is in {place_name(terms.location)}, not {place_name(location)}{whose}",
        )
    if (most := demand.max_latency) is not None:
        yield Check(table.latency <= most, lambda t: f"latency is {t.qos.latency:g} ms, over {most:g}{whose}")
    if (least := demand.min_bandwidth) is not None:
        yield Check(
            table.bandwidth >= least,
            lambda t: f"bandwidth is {t.qos.bandwidth:g} Mbps, under {least:g}{whose}",
        )
    for clause in demand.selector:
        yield _worded(_selected(table, clause), f"its label {clause.key} fails the capacitySelector{whose}")
    if demand.only is not None:
        yield _worded(table.named([demand.only]), f"{demand.name} is tied to {demand.only}")


def place_name(location: str) -> str:
    """Locations are case-folded; this spells one as it was most likely written."""
    return location.upper() if len(location) <= 3 else location.title() if location.isalpha() else location


def _call_check(table: CapacityTable, call: Call, capacity: str) -> Check:
    assert call.max_latency is not None
    round_trips = table.network.round_trips(capacity)
    return Check(
        round_trips <= call.max_latency,
        lambda terms: too_slow(call, terms.name, capacity, float(round_trips[table.rows[terms.name]])),
        round_trips,
    )


def _selected(table: CapacityTable, clause: Requirement) -> Flags:
    matches = table.labelled(clause.key, clause.values if clause.operator in ("In", "NotIn") else None)
    return matches if clause.operator in ("In", "Exists") else ~matches


def _room_check(resource: str, amount: int, room: NDArray[Any], idle: bool) -> Check:
    def why_not(terms: Terms) -> str:
        has = figure(resource, available(terms, resource, amount, idle=idle))
        return f"needs {describe(resource, amount)}; it has {has} {'in all' if idle else 'free'}"

    return Check(room >= amount, why_not)


def _worded(passes: Flags, reason: str) -> Check:
    return Check(passes, lambda _: reason)
