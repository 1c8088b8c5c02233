"""What an app's calls cost, and their limits. These depend on pairs of capacities, so no bid can hold them.

A flow between two places costs `delay weight * delay + egress weight * egress price`.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import fsum
from typing import NamedTuple

import numpy as np

from swarmbid.auction.costs.cost import UNIT, normal_weights, weight_sum
from swarmbid.auction.costs.network import UNKNOWN, Network
from swarmbid.auction.model.arrays import Flags, Floats, Indices
from swarmbid.auction.model.problem import NOBODY, Attributes, Call, Cover, Request
from swarmbid.auction.model.quantities import units
from swarmbid.auction.model.shares import Flow, flows_of
from swarmbid.auction.model.tasks import Task

# Egress can far exceed other costs, so costs with traffic are searched as floats. Totals that differ by less
# than this part of their size are equal.
FLOAT_NOISE = 1e-13

_HALF_DELAY_MS = 25.0  # the round trip that counts half as much as an endless one
_MOST_EGRESS_WEIGHT = 1e15  # keeps every product finite
_CACHED_VALUES = 1_000_000


def delays(round_trips: Floats) -> Floats:
    """From 0 within a capacity to 1 for an unknown round trip."""
    known = np.where(round_trips == UNKNOWN, 0.0, round_trips)
    return np.where(round_trips == UNKNOWN, 1.0, known / (known + _HALF_DELAY_MS))


def flow_weights(request: Request, scales: Attributes) -> list[tuple[Flow, float, float]]:
    """Each flow with its delay weight and its egress weight."""
    if not request.calls:
        return []
    per_call = request.traffic_weight / weight_sum(request) / len(request.calls)
    # If nothing requests CPU or memory, each microservice counts as one unit, as its part is then 1/m.
    size = fsum(units(d) * d.hours for d in request.demands) or fsum(
        d.fraction * d.hours for d in request.demands
    )
    per_gb = normal_weights(request, scales).price / max(scales.price * size, 1e-100)
    return [
        (
            flow,
            per_call * flow.fraction,
            min(per_gb * flow.gb_per_hour * min(flow.caller.hours, flow.callee.hours), _MOST_EGRESS_WEIGHT),
        )
        for flow in flows_of(request)
    ]


class Edge(NamedTuple):
    """All flows between two ends, in both directions."""

    delay_weight: float = 0.0  # in the units of integer costs, like the next
    egress_weight: float = 0.0
    gb_per_hour: float = 0.0
    limit: float = np.inf
    tightest: Call | None = None  # the call that sets the limit

    def plus(self, flow: Flow, delay_weight: float, egress_weight: float) -> "Edge":
        limit = np.inf if flow.call.max_latency is None else flow.call.max_latency
        return Edge(
            self.delay_weight + delay_weight * UNIT,
            self.egress_weight + egress_weight * UNIT,
            self.gb_per_hour + flow.gb_per_hour,
            min(self.limit, limit),
            flow.call if limit < self.limit else self.tightest,
        )


@dataclass(frozen=True)
class TaskTraffic:
    """An app's flows, summed by task. It does not depend on the bidders."""

    neighbours: Sequence[Mapping[int, Edge]]  # by task, then by the other task
    kept: Sequence[Mapping[str, Edge]]  # by task, then by the capacity of the kept microservices

    @classmethod
    def of(cls, request: Request, tasks: Sequence[Task], scales: Attributes) -> "TaskTraffic | None":
        """None if no choice of bidders makes a difference."""
        if not request.calls:
            return None
        task_of = {name: index for index, task in enumerate(tasks) for name in task.names}
        neighbours: list[dict[int, Edge]] = [{} for _ in tasks]
        kept: list[dict[str, Edge]] = [{} for _ in tasks]
        for flow, *weights in flow_weights(request, scales):
            if not any(weights) and not flow.gb_per_hour and flow.call.max_latency is None:
                continue
            for own, other in ((flow.caller, flow.callee), (flow.callee, flow.caller)):
                if (task := task_of.get(own.name)) is None:
                    continue
                if other.kept is not None:
                    kept[task][other.kept] = kept[task].get(other.kept, Edge()).plus(flow, *weights)
                elif (partner := task_of[other.name]) != task:
                    neighbours[task][partner] = neighbours[task].get(partner, Edge()).plus(flow, *weights)
        return cls(neighbours, kept) if any(neighbours) or any(kept) else None

    @cached_property
    def edges(self) -> list[tuple[int, int, Edge]]:
        """Each pair of tasks once."""
        edges = ((task, *edge) for task, own in enumerate(self.neighbours) for edge in own.items())
        return [(task, other, edge) for task, other, edge in edges if task < other]

    @cached_property
    def limited(self) -> list[tuple[int, int, Edge]]:
        return [(task, other, edge) for task, other, edge in self.edges if edge.tightest]

    @cached_property
    def ends(self) -> Indices:
        """The two tasks of each edge, as two rows."""
        return np.array([(task, other) for task, other, _ in self.edges], dtype=np.intp).reshape(-1, 2).T

    @cached_property
    def weights(self) -> Floats:
        """Likewise its delay weight and its egress weight."""
        return np.array([edge[:2] for *_, edge in self.edges]).reshape(-1, 2).T

    def by_pair(self, field: str, default: float = 0.0) -> Floats:
        """A field of the edges, by task and task."""
        values = np.full((len(self.neighbours),) * 2, default)
        for task, other, edge in self.edges:
            values[task, other] = values[other, task] = getattr(edge, field)
        return values


class Distances(NamedTuple):
    """From one capacity to each bidder, or from each of several."""

    round_trips: Floats
    delays: Floats
    egress_prices: Floats

    def costs(self, edge: Edge) -> Floats:
        costs = edge.delay_weight * self.delays
        return costs + edge.egress_weight * self.egress_prices if edge.egress_weight else costs

    def costs_within_limit(self, edge: Edge) -> Floats:
        """Infinite where the round trip is too long."""
        costs = self.costs(edge)
        return np.where(self.round_trips <= edge.limit, costs, np.inf) if edge.tightest else costs


class Traffic:
    """The traffic of tasks on the bidders of one cost matrix. The filters enforce limits to kept ends."""

    def __init__(self, tasks: TaskTraffic, network: Network, rows: Indices, names: Sequence[str]) -> None:
        self.tasks, self._network, self._rows, self._names = tasks, network, rows, names
        self._from = lru_cache(maxsize=_CACHED_VALUES // (len(rows) + 1))(self._distances)

    def of(self, bidder: int) -> Distances:
        return self._from(self._names[bidder])

    def of_each(self, bidders: Iterable[int]) -> Distances:
        return Distances(*map(np.array, zip(*map(self.of, bidders), strict=True)))

    @cached_property
    def all_pairs(self) -> Distances:
        return self.of_each(range(len(self._rows)))

    @cached_property
    def kept_costs(self) -> Floats:
        """By task and bidder, the cost of its flows with kept microservices."""
        costs = np.zeros((len(self.tasks.kept), len(self._rows)))
        for task, edges in enumerate(self.tasks.kept):
            for capacity, edge in edges.items():
                costs[task] += self._from(capacity).costs(edge)
        return costs

    @cached_property
    def kept_prices(self) -> Floats:
        """Likewise their egress per hour."""
        prices = np.zeros((len(self.tasks.kept), len(self._rows)))
        for task, edges in enumerate(self.tasks.kept):
            for capacity, edge in edges.items():
                prices[task] += edge.gb_per_hour * self._from(capacity).egress_prices
        return prices

    def beside(self, task: int, placed: Mapping[int, int]) -> Floats:
        """By bidder, what the task's flows cost there, given other tasks' bidders; infinite past a limit."""
        costs: Floats = self.kept_costs[task]
        for other, edge in self.tasks.neighbours[task].items():
            if other in placed:
                costs = costs + self.of(placed[other]).costs_within_limit(edge)
        return costs

    def total(self, cover: Cover) -> int:
        return round(float(self.totals(np.array([cover]))[0]))

    def totals(self, covers: Indices) -> Floats:
        """Of many covers, one in each row."""
        used, positions = np.unique(covers, return_inverse=True)
        among, at = self.of_each(used.tolist()), positions.reshape(covers.shape)
        one, other = self.tasks.ends
        here, there = at[:, one], covers[:, other]
        terms = (
            self.kept_costs[np.arange(covers.shape[1]), covers],
            among.delays[here, there] * self.tasks.weights[0],
            among.egress_prices[here, there] * self.tasks.weights[1],
        )
        # `cumsum` adds from left to right, so the result is the same on every processor.
        return np.hstack(terms).cumsum(axis=1)[:, -1]

    def within_limits(self, task: int, covers: Indices) -> Flags:
        """By partial cover and bidder, whether the task would be near enough to the tasks that are placed."""
        is_near = np.ones((len(covers), len(self._rows)), dtype=bool)
        for other, edge in self.tasks.neighbours[task].items():
            if edge.tightest and len(placed := np.flatnonzero(covers[:, other] != NOBODY)):
                used, positions = np.unique(covers[placed, other], return_inverse=True)
                is_near[placed] &= np.array([self.of(b).round_trips <= edge.limit for b in used.tolist()])[
                    positions
                ]
        return is_near

    def is_within_limits(self, cover: Cover) -> bool:
        return all(
            self.of(cover[task]).round_trips[cover[other]] <= edge.limit
            for task, other, edge in self.tasks.limited
        )

    def _distances(self, capacity: str) -> Distances:
        round_trips = self._network.round_trips(capacity)[self._rows]
        return Distances(round_trips, delays(round_trips), self._network.egress_prices(capacity)[self._rows])
