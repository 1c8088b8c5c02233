"""Everything that decides the result of an auction in which an app is free to move."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from swarmbid.auction.costs.filters import eligible_rows, room_for, total_needs
from swarmbid.auction.model.messages import Board
from swarmbid.auction.model.problem import Attributes
from swarmbid.auction.model.shares import microservice_of
from swarmbid.auction.model.tasks import tasks_of
from swarmbid.kube.objects import digest
from swarmbid.placement.request import PlacementRequest
from swarmbid.placement.view import AppView


class _Offered(NamedTuple):
    """What one capacity has published, as far as it matters to one app."""

    terms: tuple[str, str | None]  # its revision, and the digest of its private terms
    room: tuple[int, ...]  # of each resource, up to what the whole app needs
    stamp: int  # unlike a digest, it differs if room was taken during the auction and is free again


@dataclass(frozen=True, slots=True)
class CostInputs:
    app: str  # a digest of what it needs
    free: frozenset[str]  # the microservices that may move
    scales: Attributes
    capacities: Mapping[str, _Offered]  # those that are open to it
    limited: frozenset[str] = frozenset()  # the capacities that could host less than they had published

    def after(self, board: Board) -> "CostInputs":
        limited = (
            a for a, m in board.items() if m.declines or (m.offer and (m.offer.room or m.offer.refused_sets))
        )
        return replace(self, limited=self.limited.union(limited))

    def may_beat(self, earlier: "CostInputs") -> bool:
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


def cost_inputs(view: AppView, request: PlacementRequest) -> CostInputs:
    problem, table, tasks = request.problem, view.fleet.market.table, tasks_of(request.problem)
    is_open = np.zeros(len(table.present), dtype=bool)
    for task in tasks:
        is_open |= eligible_rows(table, replace(task, needs={}), problem.app, {})
    whole = tuple(replace(demand, kept=None) for demand in problem.demands)
    room, needs = (
        room_for(table, tasks_of(replace(problem, demands=whole)), problem.credit),
        total_needs(tasks),
    )
    capacities = {}
    for row in np.flatnonzero(is_open).tolist():
        terms = table.terms[row]
        capacity = view.fleet.capacity(terms.name)
        assert capacity is not None
        capacities[terms.name] = _Offered(
            (terms.revision, capacity.status.terms_digest),
            tuple(min(int(room[name][row]), needs.get(name, 0)) for name in room),
            view.fleet.stamp([terms.name]),
        )
    sizes = [
        [name, desired.requirements.requests, desired.replicas] for name, desired in view.desired.items()
    ]
    free = frozenset(microservice_of(demand.name) for demand in problem.demands if demand.kept is None)
    return CostInputs(digest([request.generation, problem.strategy, sizes]), free, table.scales(), capacities)
