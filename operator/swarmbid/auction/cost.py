"""The cost of docs/cost.md: as floats for display, and as integers for every comparison."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import fsum

import numpy as np

from swarmbid.auction.capacity_table import CapacityTable, Floats, Indices, Integers
from swarmbid.auction.problem import Attributes, Demand, Request, Terms
from swarmbid.auction.quantities import GIB
from swarmbid.auction.tasks import Task

# The integer for a cost of 1. It is coarse enough to drop float noise, and fine enough to keep the cost of a
# tiny sidecar beside a large database.
UNIT = 10**14
# Only a capacity left out of the scales can exceed them. This keeps every sum of costs inside 64 bits.
_MOST_RATIO = 100.0


def units(demand: Demand) -> float:
    """What price and energy are charged on: CPUs plus GiB of memory, over all replicas."""
    return (demand.requests.get("cpu", 0) / 1000 + demand.requests.get("memory", 0) / GIB) * demand.replicas


def shares(request: Request) -> dict[str, float]:
    sizes = {demand.name: units(demand) * demand.hours for demand in request.demands}
    total = fsum(sizes.values())
    return {name: size / total if total else 1 / len(sizes) for name, size in sizes.items()}


def normal_weights(request: Request, scales: Attributes) -> Attributes:
    """The weights divided by their sum, with 0 for a term whose scale is 0."""
    written = request.weights
    total = fsum((written.price, written.energy, written.bandwidth, written.latency)) or 1.0
    return Attributes(
        written.price / total if scales.price else 0.0,
        written.energy / total if scales.energy else 0.0,
        written.bandwidth / total if scales.bandwidth else 0.0,
        written.latency / total if scales.latency else 0.0,
    )


def rates(qos: Sequence[Floats], request: Request, scales: Attributes) -> tuple[Floats, ...]:
    """The four weighted terms of capacities: price and energy per share, the others per microservice."""
    price, energy, bandwidth, latency = qos
    weights, count = normal_weights(request, scales), max(len(request.demands), 1)
    return (
        _ratio(price, scales.price) * weights.price,
        _ratio(energy, scales.energy) * weights.energy,
        (1.0 - _ratio(bandwidth, scales.bandwidth)) * (weights.bandwidth / count),
        _ratio(latency, scales.latency) * (weights.latency / count),
    )


def _ratio(values: Floats, scale: float) -> Floats:
    return np.minimum(values, scale * _MOST_RATIO) / (scale or 1.0)


def placed_demands(request: Request, allocation: Mapping[str, str]) -> list[tuple[Demand, str]]:
    """Each kept or allocated microservice with its capacity, in demand order."""
    placed = ((d, d.kept if d.kept is not None else allocation.get(d.name)) for d in request.demands)
    return [(demand, capacity) for demand, capacity in placed if capacity is not None]


def hourly_price(request: Request, terms: Mapping[str, Terms], allocation: Mapping[str, str]) -> float:
    placed = placed_demands(request, allocation)
    hosted = Counter(capacity for _, capacity in placed)
    return fsum(
        terms[name].qos.price * units(demand) * (1.0 - terms[name].discount if hosted[name] > 1 else 1.0)
        for demand, name in placed
        if name in terms
    )


def price_limit(request: Request) -> float:
    """The price cap, with room for float noise: three times 0.1 meets a cap of 0.3."""
    return np.inf if request.max_price is None else request.max_price * (1 + 1e-9)


@dataclass(frozen=True, slots=True)
class TaskCosts:
    """What tasks (rows) add to the total on bidders (columns)."""

    full: Integers  # with no discount: the CBBA bid
    alone: Integers  # as the bidder's only task, with whatever discount that earns
    shared: Integers  # as one of several tasks
    unlocked: Integers  # by bidder, at most 0: the discount that a lone kept microservice gains from any task


def task_costs(
    table: CapacityTable, rows: Indices, request: Request, tasks: Sequence[Task], scales: Attributes
) -> TaskCosts:
    qos = [column[rows] for column in (table.price, table.energy, table.bandwidth, table.latency)]
    price, energy, bandwidth, latency = rates(qos, request, scales)
    return _task_costs(table, rows, request, tasks, shares(request), (price, energy, bandwidth + latency))


def task_prices(
    table: CapacityTable, rows: Indices, request: Request, tasks: Sequence[Task]
) -> tuple[TaskCosts, float]:
    """Like `task_costs`, for the price per hour. Also returns the price that UNIT stands for."""
    sizes = {demand.name: units(demand) for demand in request.demands}
    top, total = float(table.price[rows].max(initial=0.0)), fsum(sizes.values())
    parts = {name: size / (total or 1.0) for name, size in sizes.items()}
    nothing = np.zeros(len(rows))
    charges = _ratio(table.price[rows], top), nothing, nothing
    return _task_costs(table, rows, request, tasks, parts, charges), top * total or 1.0


def _task_costs(
    table: CapacityTable,
    rows: Indices,
    request: Request,
    tasks: Sequence[Task],
    sizes: Mapping[str, float],
    charges: tuple[Floats, Floats, Floats],
) -> TaskCosts:
    # Element-wise arithmetic only: a sum along an axis may round differently on another processor.
    discountable, per_size, per_microservice = charges
    rebate = discountable * table.discount[rows]
    size = np.array([fsum(sizes[d.name] for d in task.demands) for task in tasks]).reshape(-1, 1)
    count = np.array([len(task.demands) for task in tasks]).reshape(-1, 1)
    full = _whole(size * (discountable + per_size) + count * per_microservice)
    shared = full - _whole(size * rebate)

    kept: dict[str, list[float]] = {}
    for demand in request.demands:
        if demand.kept is not None and demand.kept in table.rows:
            kept.setdefault(demand.kept, []).append(sizes[demand.name])
    alone = np.where(count > 1, shared, full)
    unlocked = np.zeros(len(rows), dtype=np.int64)
    for name, kept_sizes in kept.items():
        here = np.flatnonzero(rows == table.rows[name])
        if len(kept_sizes) == 1:
            unlocked[here] = -_whole(rebate[here] * kept_sizes[0])
        alone[:, here] = shared[:, here] + unlocked[here]
    return TaskCosts(full, alone, shared, unlocked)


def _whole(costs: Floats) -> Integers:
    whole: Integers = np.rint(costs * UNIT).astype(np.int64)
    return whole
