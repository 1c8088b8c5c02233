"""An allocation's cost and the four parts of that cost, and its price, energy, latency and bandwidth."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from math import fsum

import numpy as np

from swarmbid.auction.announcement import Announcement
from swarmbid.auction.cost import hourly_price, placed_demands, rates, size_parts, units
from swarmbid.auction.problem import Attributes, Demand
from swarmbid.auction.shares import microservice_of
from swarmbid.auction.solvers.subset_dp import BARRED
from swarmbid.auction.strategies.base import Decision


@dataclass(frozen=True, slots=True)
class MicroserviceCost:
    microservice: str  # or a share of one
    capacity: str
    cost: float
    parts: Attributes  # they sum to the cost
    demand: Demand
    price: float  # per hour, after any discount


@dataclass(frozen=True, slots=True)
class CostBreakdown:
    cost: float
    price: float  # per hour, after discounts
    list_price: float  # per hour, before them
    energy: float  # per hour
    worst_latency: float
    least_bandwidth: float
    placements: tuple[MicroserviceCost, ...]  # kept microservices included, in demand order

    def by_microservice(self) -> dict[str, list[MicroserviceCost]]:
        """Each microservice's shares, the cheapest for one replica first."""
        grouped: dict[str, list[MicroserviceCost]] = {}
        for priced in self.placements:
            grouped.setdefault(microservice_of(priced.microservice), []).append(priced)
        for group in grouped.values():
            group.sort(key=lambda each: (round(each.cost / each.demand.fraction, 12), each.capacity))
        return grouped


class _Pricer:
    def __init__(self, announcement: Announcement, capacities: set[str]) -> None:
        self._terms = announcement.terms
        self._parts = size_parts(announcement.request)
        self._demands = {demand.name: demand for demand in announcement.request.demands}
        known = [name for name in capacities if name in self._terms]
        qos = [self._terms[name].qos for name in known]
        columns = np.array([(q.price, q.energy, q.bandwidth, q.latency) for q in qos], float).reshape(-1, 4)
        weighted = rates(list(columns.T), announcement.request, announcement.scales)
        self._rates = dict(zip(known, np.array(weighted).T.tolist(), strict=True))

    def place(self, microservice: str, capacity: str, *, discounted: bool) -> MicroserviceCost:
        """A kept microservice whose capacity is gone costs nothing."""
        price, energy, bandwidth, latency = self._rates.get(capacity, (0.0, 0.0, 0.0, 0.0))
        terms, demand, size = (
            self._terms.get(capacity),
            self._demands[microservice],
            self._parts[microservice],
        )
        factor = 1.0 - terms.discount if terms and discounted else 1.0
        hourly = terms.qos.price * units(demand) * factor if terms else 0.0
        parts = (
            size * (price * factor),
            size * energy,
            demand.fraction * bandwidth,
            demand.fraction * latency,
        )
        return MicroserviceCost(microservice, capacity, fsum(parts), Attributes(*parts), demand, hourly)


def appraise(announcement: Announcement, allocation: Mapping[str, str]) -> CostBreakdown:
    placed = placed_demands(announcement.request, allocation)
    hosted = Counter(capacity for _, capacity in placed)
    pricer = _Pricer(announcement, set(hosted))
    microservices = tuple(
        pricer.place(d.name, capacity, discounted=hosted[capacity] > 1) for d, capacity in placed
    )
    used = [
        (units(d), announcement.terms[capacity].qos)
        for d, capacity in placed
        if capacity in announcement.terms
    ]
    return CostBreakdown(
        cost=fsum(priced.cost for priced in microservices),
        price=hourly_price(announcement.request, announcement.terms, allocation),
        list_price=fsum(size * qos.price for size, qos in used),
        energy=fsum(size * qos.energy for size, qos in used),
        worst_latency=max((qos.latency for _, qos in used), default=0.0),
        least_bandwidth=min((qos.bandwidth for _, qos in used), default=0.0),
        placements=microservices,
    )


def consensus_cost(announcement: Announcement, decision: Decision) -> float | None:
    """The cost of CBBA's allocation, discounts included."""
    if decision.consensus is None:
        return None
    return appraise(announcement, decision.matrix.allocation(decision.consensus)).cost


def runners_up(
    announcement: Announcement, decision: Decision, count: int = 3
) -> dict[str, tuple[MicroserviceCost, ...]]:
    """For each auctioned microservice, the best other bidders, at what it would cost if it moved there."""
    matrix, allocation = decision.matrix, decision.verdict.allocation or {}
    hosted = Counter(capacity for _, capacity in placed_demands(announcement.request, allocation))
    joined = np.array([name in hosted for name in matrix.names], dtype=bool)
    costs = np.where(matrix.eligible, np.where(joined, matrix.costs.shared, matrix.costs.alone), BARRED)
    rivals = []
    for task, row in zip(matrix.tasks, costs, strict=True):
        best = [matrix.names[b] for b in row.argsort(kind="stable")[: count + 1] if row[b] < BARRED]
        rivals.append([name for name in best if name != allocation.get(task.names[0])][:count])
    pricer = _Pricer(announcement, {name for names in rivals for name in names})
    return {
        microservice: tuple(
            pricer.place(microservice, name, discounted=hosted[name] + len(task.demands) > 1)
            for name in names
        )
        for task, names in zip(matrix.tasks, rivals, strict=True)
        for microservice in task.names
    }
