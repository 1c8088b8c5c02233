"""The cost of docs/cost.md: as floats, and as the integers that bids compare."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import fsum

import numpy as np

from swarmbid.auction.model.arrays import Floats, Indices, Integers
from swarmbid.auction.model.problem import Attributes, Cover, Demand, Request, Terms
from swarmbid.auction.model.quantities import units
from swarmbid.auction.model.shares import flows_of
from swarmbid.auction.model.tasks import Task, members, packages_of

# The integer for a cost of 1. It is coarse enough to drop float noise, and fine enough to keep the cost of a
# tiny sidecar beside a large database.
UNIT = 10**14
# Private rates and a capacity left out of the scales can exceed them. This keeps sums of costs in 64 bits.
_MOST_RATIO = 100.0


def size_parts(request: Request) -> dict[str, float]:
    sizes = {demand.name: units(demand) * demand.hours for demand in request.demands}
    total = fsum(sizes.values())
    return {name: size / total if total else 1 / len(sizes) for name, size in sizes.items()}


def weight_sum(request: Request) -> float:
    written = request.weights
    weights = written.price, written.energy, written.bandwidth, written.latency, request.traffic_weight
    return fsum(weights) or 1.0


def normal_weights(request: Request, scales: Attributes) -> Attributes:
    """The weights divided by their sum, with 0 for a term whose scale is 0."""
    written = request.weights
    total = weight_sum(request)
    return Attributes(
        written.price / total if scales.price else 0.0,
        written.energy / total if scales.energy else 0.0,
        written.bandwidth / total if scales.bandwidth else 0.0,
        written.latency / total if scales.latency else 0.0,
    )


def rates(qos: Sequence[Floats], request: Request, scales: Attributes) -> tuple[Floats, ...]:
    """The four weighted terms of capacities: price and energy by size, the others per microservice."""
    price, energy, bandwidth, latency = qos
    weights, count = normal_weights(request, scales), max(round(fsum(d.fraction for d in request.demands)), 1)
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


def egress_price(one: Terms | None, other: Terms | None) -> float:
    """Per GB. There is none within a capacity, or if one of the two is gone."""
    if one is None or other is None or one.name == other.name:
        return 0.0
    return max(one.site.egress_price, other.site.egress_price)


def hourly_price(request: Request, terms: Mapping[str, Terms], allocation: Mapping[str, str]) -> float:
    placed = placed_demands(request, allocation)
    hosted = Counter(capacity for _, capacity in placed)
    homes = {demand.name: terms.get(name) for demand, name in placed} if request.calls else {}
    egress = fsum(
        flow.gb_per_hour * egress_price(homes.get(flow.caller.name), homes.get(flow.callee.name))
        for flow in flows_of(request)
    )
    return egress + fsum(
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

    def of(self, bidders: Indices) -> "TaskCosts":
        full, alone, shared = (costs.take(bidders, axis=1) for costs in (self.full, self.alone, self.shared))
        return TaskCosts(full, alone, shared, self.unlocked[bidders])

    def replaced(self, bidders: Indices, theirs: "TaskCosts") -> "TaskCosts":
        copy = TaskCosts(self.full.copy(), self.alone.copy(), self.shared.copy(), self.unlocked.copy())
        for name in self.__slots__:
            getattr(copy, name)[..., bidders] = getattr(theirs, name)
        return copy

    def cover(self, cover: Cover) -> int:
        """The sum over its packages. Calls are not part of it."""
        return sum(self.package(bidder, package) for bidder, package in packages_of(cover).items())

    def package(self, bidder: int, package: int) -> int:
        if package.bit_count() == 1:
            return int(self.alone[package.bit_length() - 1, bidder])
        shared = sum(int(self.shared[task, bidder]) for task in members(package))
        return shared + int(self.unlocked[bidder]) if package else 0


@dataclass(frozen=True, slots=True)
class _Sizes:
    """The parts of an app, out of 1, that its tasks and its kept microservices are charged for."""

    tasks: Floats
    kept: Mapping[str, list[float]]  # by capacity


class CostModel:
    """Prices one app's tasks on capacities.

    `columns` are those of `CapacityTable.columns`, and `hosts` has the column of each capacity among them
    that hosts a kept microservice.
    """

    def __init__(self, request: Request, tasks: Sequence[Task], scales: Attributes) -> None:
        self._request, self._tasks, self._scales = request, tasks, scales
        self._counts = np.array([len(task.demands) for task in tasks]).reshape(-1, 1)
        self._fractions = np.array([fsum(d.fraction for d in task.demands) for task in tasks]).reshape(-1, 1)
        self._by_size = self._sizes(size_parts(request))
        self.kept_on = tuple(self._by_size.kept)

    def costs(self, columns: Floats, hosts: Mapping[str, int]) -> TaskCosts:
        price, energy, bandwidth, latency = rates(list(columns[:4]), self._request, self._scales)
        return self._charged(self._by_size, (price, energy, bandwidth + latency), columns[4], hosts)

    def prices(self, columns: Floats, hosts: Mapping[str, int]) -> tuple[TaskCosts, float]:
        """Like `costs`, for the price per hour. Also returns the price that UNIT stands for."""
        (sizes, total), top = self._by_units, float(columns[0].max(initial=0.0))
        nothing = np.zeros(columns.shape[1])
        charges = _ratio(columns[0], top), nothing, nothing
        return self._charged(sizes, charges, columns[4], hosts), top * total or 1.0

    @cached_property
    def _by_units(self) -> tuple[_Sizes, float]:
        sizes = {demand.name: units(demand) for demand in self._request.demands}
        total = fsum(sizes.values())
        return self._sizes({name: size / (total or 1.0) for name, size in sizes.items()}), total

    def _sizes(self, parts: Mapping[str, float]) -> _Sizes:
        kept: dict[str, list[float]] = {}
        for demand in self._request.demands:
            if demand.kept is not None:
                kept.setdefault(demand.kept, []).append(parts[demand.name])
        of_tasks = [fsum(parts[demand.name] for demand in task.demands) for task in self._tasks]
        return _Sizes(np.array(of_tasks).reshape(-1, 1), kept)

    def _charged(
        self,
        sizes: _Sizes,
        charges: tuple[Floats, Floats, Floats],
        discount: Floats,
        hosts: Mapping[str, int],
    ) -> TaskCosts:
        # Element-wise arithmetic only: a sum along an axis may round differently on another processor.
        discountable, per_size, per_microservice = charges
        rebate = discountable * discount
        full = _whole(sizes.tasks * (discountable + per_size) + self._fractions * per_microservice)
        shared = full - _whole(sizes.tasks * rebate)
        alone = np.where(self._counts > 1, shared, full)
        unlocked = np.zeros(len(discount), dtype=np.int64)
        for name, column in hosts.items():
            if len(sizes.kept[name]) == 1:
                unlocked[column] = -_whole(rebate[column] * sizes.kept[name][0])
            alone[:, column] = shared[:, column] + unlocked[column]
        return TaskCosts(full, alone, shared, unlocked)


def _whole(costs: Floats) -> Integers:
    whole: Integers = np.rint(costs * UNIT).astype(np.int64)
    return whole
