"""What the controller remembers of rebalancing one app, so that it holds no auction twice."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from swarmbid.auction.costs.filters import eligible_rows, room_for, total_needs
from swarmbid.auction.model.problem import Attributes
from swarmbid.auction.model.shares import microservice_of
from swarmbid.auction.model.tasks import tasks_of
from swarmbid.controller.app.snapshot import AppSnapshot
from swarmbid.controller.capacity.registry import CapacityRegistry
from swarmbid.controller.placement.request import PlacementRequest, Purpose
from swarmbid.kube.objects import digest


class _Offered(NamedTuple):
    """What one capacity has published, as far as it matters to one app."""

    terms: tuple[str, str | None]  # its revision, and the digest of its private terms
    room: tuple[int, ...]  # of each resource, up to what the whole app needs
    stamp: int  # unlike a digest, it differs if room was taken during the auction and is free again


@dataclass(frozen=True, slots=True)
class Circumstances:
    """Everything that decides the result of an auction in which the app is free to move."""

    app: str  # a digest of what it needs
    free: frozenset[str]  # the microservices that may move
    scales: Attributes
    capacities: Mapping[str, _Offered]  # those that are open to it
    limited: frozenset[str] = frozenset()  # the capacities that could host less than they had published

    def may_beat(self, earlier: "Circumstances") -> bool:
        """Less room, fewer capacities and fewer free microservices cannot."""
        if (self.app, self.scales) != (earlier.app, earlier.scales) or not self.free <= earlier.free:
            return True
        for name, now in self.capacities.items():
            then = earlier.capacities.get(name)
            if then is None or now.terms != then.terms or any(map(int.__gt__, now.room, then.room)):
                return True
            if name in earlier.limited and now.stamp != then.stamp:
                return True
        return False


def circumstances_of(
    snapshot: AppSnapshot, registry: CapacityRegistry, form: PlacementRequest
) -> Circumstances | None:
    """None unless the app may be rebalanced, and this is such an auction or places all of it afresh."""
    spec, problem = snapshot.parsed.spec, (form.origin or form).problem
    is_afresh = form.purpose is Purpose.PLACE and not any(d.kept or d.only for d in problem.demands)
    if spec is None or spec.rebalance is None or not (form.is_optional or is_afresh):
        return None
    table, tasks = registry.market.table, tasks_of(problem)
    is_open = np.zeros(len(table.present), dtype=bool)
    for task in tasks:
        is_open |= eligible_rows(table, replace(task, needs={}), problem.app, {})
    whole = [replace(demand, kept=None) for demand in problem.demands]
    room = room_for(table, tasks_of(replace(problem, demands=tuple(whole))), problem.credit)
    needs = total_needs(tasks)
    capacities = {}
    for row in np.flatnonzero(is_open).tolist():
        terms = table.terms[row]
        capacity = snapshot.informers.capacities.capacity(terms.name)
        assert capacity is not None
        capacities[terms.name] = _Offered(
            (terms.revision, capacity.status.terms_digest),
            tuple(min(int(room[name][row]), needs.get(name, 0)) for name in room),
            registry.stamp([terms.name]),
        )
    sizes = [[name, each.requirements.requests, each.replicas] for name, each in snapshot.desired.items()]
    free = frozenset(microservice_of(demand.name) for demand in problem.demands if demand.kept is None)
    return Circumstances(digest([form.generation, problem.strategy, sizes]), free, table.scales(), capacities)


@dataclass(slots=True)
class RebalanceProgress:
    """An attempt is the auctions of one request, with shares and without. Times are the event loop's."""

    settled: Circumstances | None = None  # those in which no move was found to pay
    next_check: float = -math.inf
    # Of the attempt in progress:
    circumstances: Circumstances | None = None  # at its first auction
    request_ids: set[str] = field(default_factory=set)
    stayed: set[str] = field(default_factory=set)  # the forms that did not pay
    auctions: int = 0

    def end_attempt(self, settled: Circumstances | None, next_check: float) -> None:
        self.settled, self.next_check = settled, next_check
        self.circumstances, self.request_ids, self.stayed, self.auctions = None, set(), set(), 0
