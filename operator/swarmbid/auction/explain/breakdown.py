"""An allocation's cost and the parts of that cost, and its price, energy, latency, bandwidth and calls."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import fsum

import numpy as np

from swarmbid.auction.costs.cost import UNIT, egress_price, hourly_price, placed_demands, rates, size_parts
from swarmbid.auction.costs.network import Network
from swarmbid.auction.costs.traffic import delays, flow_weights
from swarmbid.auction.market.announcement import Announcement
from swarmbid.auction.market.shortlist import RUNNERS_UP
from swarmbid.auction.model.problem import Attributes, Call, Demand
from swarmbid.auction.model.quantities import units
from swarmbid.auction.model.shares import microservice_of
from swarmbid.auction.strategies.base import Decision


@dataclass(frozen=True, slots=True)
class MicroserviceCost:
    microservice: str  # or a share of one
    capacity: str
    cost: float
    parts: Attributes  # with `traffic`, they sum to the cost
    demand: Demand
    price: float  # per hour, after any discount, with the egress of its calls
    traffic: float | None = None  # the cost of its calls; None in an app that has none

    def with_traffic(self, cost: float, egress: float = 0.0) -> "MicroserviceCost":
        return replace(self, cost=self.cost + cost, price=self.price + egress, traffic=cost)


@dataclass(frozen=True, slots=True)
class CallCost:
    call: Call
    round_trip: float  # the longest between two shares
    between: tuple[str, str]  # the capacities of those
    egress: float  # per hour


@dataclass(frozen=True, slots=True)
class CostBreakdown:
    cost: float
    price: float  # per hour, after discounts
    list_price: float  # per hour, before them
    energy: float  # per hour
    worst_latency: float
    least_bandwidth: float
    placements: tuple[MicroserviceCost, ...]  # kept microservices included, in demand order
    calls: tuple[CallCost, ...] = ()

    @property
    def egress(self) -> float:
        """Per hour. It is part of both prices."""
        return fsum(call.egress for call in self.calls)

    def by_microservice(self) -> dict[str, list[MicroserviceCost]]:
        """Each microservice's shares, the cheapest for one replica first."""
        grouped: dict[str, list[MicroserviceCost]] = {}
        for priced in self.placements:
            grouped.setdefault(microservice_of(priced.microservice), []).append(priced)
        for group in grouped.values():
            group.sort(key=lambda share: (round(share.cost / share.demand.fraction, 12), share.capacity))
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
        terms = self._terms.get(capacity)
        demand = self._demands[microservice]
        size = self._parts[microservice]
        factor = 1.0 - terms.discount if terms and discounted else 1.0
        hourly = terms.qos.price * units(demand) * factor if terms else 0.0
        by_size = size * (price * factor), size * energy
        parts = *by_size, demand.fraction * bandwidth, demand.fraction * latency
        return MicroserviceCost(microservice, capacity, fsum(parts), Attributes(*parts), demand, hourly)


def appraise(announcement: Announcement, allocation: Mapping[str, str]) -> CostBreakdown:
    placed = placed_demands(announcement.request, allocation)
    hosted = Counter(capacity for _, capacity in placed)
    pricer = _Pricer(announcement, set(hosted))
    microservices = tuple(
        pricer.place(d.name, capacity, discounted=hosted[capacity] > 1) for d, capacity in placed
    )
    calls: tuple[CallCost, ...] = ()
    if announcement.request.calls:
        microservices, calls = _with_calls(announcement, microservices)
    terms = announcement.terms
    used = [(units(demand), terms[capacity].qos) for demand, capacity in placed if capacity in terms]
    return CostBreakdown(
        cost=fsum(priced.cost for priced in microservices),
        price=hourly_price(announcement.request, announcement.terms, allocation),
        list_price=fsum(size * qos.price for size, qos in used) + fsum(call.egress for call in calls),
        energy=fsum(size * qos.energy for size, qos in used),
        worst_latency=max((qos.latency for _, qos in used), default=0.0),
        least_bandwidth=min((qos.bandwidth for _, qos in used), default=0.0),
        placements=microservices,
        calls=calls,
    )


def _with_calls(
    announcement: Announcement, placements: tuple[MicroserviceCost, ...]
) -> tuple[tuple[MicroserviceCost, ...], tuple[CallCost, ...]]:
    """A call is charged to its caller."""
    homes, terms = {priced.microservice: priced.capacity for priced in placements}, announcement.terms
    hosts = [terms[name] for name in sorted(set(homes.values())) if name in terms]
    network = Network(dict(enumerate(hosts)), len(hosts) + 1)
    charges = {name: np.zeros(2) for name in homes}
    calls: dict[Call, CallCost] = {}
    for flow, delay_weight, egress_weight in flow_weights(announcement.request, announcement.scales):
        if not (flow.caller.name in homes and flow.callee.name in homes):
            continue
        one, other = ends = homes[flow.caller.name], homes[flow.callee.name]
        round_trip, per_gb = network.between(*ends), egress_price(terms.get(one), terms.get(other))
        cost = delay_weight * float(delays(np.array(round_trip))) + egress_weight * per_gb
        charges[flow.caller.name] += cost, (egress := flow.gb_per_hour * per_gb)
        worst = known = calls.get(flow.call, CallCost(flow.call, round_trip, ends, 0.0))
        if round_trip > known.round_trip:
            worst = replace(known, round_trip=round_trip, between=ends)
        calls[flow.call] = replace(worst, egress=known.egress + egress)
    charged = tuple(priced.with_traffic(*charges[priced.microservice].tolist()) for priced in placements)
    return charged, tuple(calls.values())


def consensus_cost(announcement: Announcement, decision: Decision, cost: float | None = None) -> float | None:
    """The cost of CBBA's allocation, discounts included. `cost` is that of the result, if it is known."""
    if decision.consensus is None:
        return None
    if cost is not None and decision.consensus == decision.cover:
        return cost
    return appraise(announcement, decision.matrix.allocation(decision.consensus)).cost


def runners_up(announcement: Announcement, decision: Decision) -> dict[str, tuple[MicroserviceCost, ...]]:
    """For each auctioned microservice, the best other bidders, at what it would cost if it moved there.

    What the move would change for its callers counts in its own traffic, so that the costs compare.
    """
    matrix, allocation = decision.matrix, decision.verdict.allocation or {}
    hosted = Counter(capacity for _, capacity in placed_demands(announcement.request, allocation))
    joined = np.array([name in hosted for name in matrix.names], dtype=bool)
    added = np.zeros(matrix.eligible.shape)  # to the cost of all calls
    if matrix.traffic and decision.cover:
        placed = dict(enumerate(decision.cover))
        added = np.array([matrix.traffic.beside(task, placed) for task in placed])
        added -= added[list(placed), decision.cover][:, None]
    costs = np.where(
        matrix.eligible, np.where(joined, matrix.costs.shared, matrix.costs.alone) + added, np.inf
    )
    rivals = []
    for task, row in zip(matrix.tasks, costs, strict=True):
        best = [b for b in row.argsort(kind="stable")[: RUNNERS_UP + 1].tolist() if row[b] < np.inf]
        rivals.append([b for b in best if matrix.names[b] != allocation.get(task.names[0])][:RUNNERS_UP])
    pricer = _Pricer(announcement, {matrix.names[b] for bidders in rivals for b in bidders})
    won = appraise(announcement, allocation).placements if announcement.request.calls else ()
    traffic = {priced.microservice: priced.traffic or 0.0 for priced in won}

    def moved(microservice: str, task: int, bidder: int) -> MicroserviceCost:
        name, size = matrix.names[bidder], len(matrix.tasks[task].demands)
        priced = pricer.place(microservice, name, discounted=hosted[name] + size > 1)
        change = float(added[task, bidder]) / UNIT / size
        return priced.with_traffic(traffic[microservice] + change) if traffic else priced

    return {
        microservice: tuple(moved(microservice, index, bidder) for bidder in rivals[index])
        for index, task in enumerate(matrix.tasks)
        for microservice in task.names
    }
