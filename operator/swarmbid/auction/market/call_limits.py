"""What follows from the limits of calls alone, and which call and round trip keep an app from a place."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from swarmbid.auction.costs.capacity_table import CapacityTable
from swarmbid.auction.costs.cost_matrix import CostMatrix
from swarmbid.auction.costs.network import describe_limit, describe_round_trip, too_slow
from swarmbid.auction.costs.traffic import Edge
from swarmbid.auction.model.arrays import Flags
from swarmbid.auction.model.problem import Call, Request
from swarmbid.auction.solvers.subset_dp import SMALL_APP, cheapest_cover

_MOST_PAIRS = 8_000_000  # of two bidders, over all calls
_SMALL_FLEET = 256
_MOST_AVOIDED = 4096  # names, which the announcement must hold
_PAIR_OVERHEAD = 500  # what looking at one bidder costs besides its pairs, counted in pairs


def unreachable_call(matrix: CostMatrix) -> str | None:
    """A proof that no cover keeps every limit, or None."""
    return _within_reach(matrix)[1]


def with_limits_as_rules(table: CapacityTable, request: Request) -> Request:
    """Each microservice avoids the capacities that are too far from all that a partner's rules allow.

    No allocation is lost, and CBBA, which cannot see a limit, misses fewer. Room plays no part in it.
    """
    if len(table.rows) > _SMALL_FLEET or all(call.max_latency is None for call in request.calls):
        return request
    weightless = replace(request, demands=tuple(replace(demand, requests={}) for demand in request.demands))
    matrix = CostMatrix.of(table, weightless, table.scales(), {})
    hosts, proof = _within_reach(matrix)
    dropped = matrix.eligible & ~hosts
    if proof or not 0 < dropped.sum() <= _MOST_AVOIDED:
        return request
    far = {
        task.names[0]: [matrix.names[bidder] for bidder in np.flatnonzero(row).tolist()]
        for task, row in zip(matrix.tasks, dropped, strict=True)
    }
    demands = (
        replace(demand, avoid=demand.avoid.union(far.get(demand.name, ()))) for demand in request.demands
    )
    return replace(request, demands=tuple(demands))


def _within_reach(matrix: CostMatrix) -> tuple[Flags, str | None]:
    """Drops a task's bidder if no bidder of a partner is near enough. Says why if a task has none left."""
    if matrix.traffic is None or not matrix.traffic.tasks.limited or matrix.lacks_bidder:
        return matrix.eligible, None
    hosts, work, has_changed = matrix.eligible.copy(), _MOST_PAIRS, True
    while has_changed:
        has_changed = False
        for task, other, edge in _both_ways(matrix):
            work -= int(hosts[task].sum()) * (len(matrix.rows) + _PAIR_OVERHEAD)
            if work < 0:
                return hosts, None
            apart = _shortest(matrix, task, other, hosts)
            reached = hosts[task] & ((apart <= edge.limit) | (hosts[other] & _may_share(matrix, task, other)))
            if not reached.any():
                return hosts, _explained(matrix, task, other, edge, hosts)
            has_changed |= bool((reached != hosts[task]).any())
            hosts[task] = reached
    return hosts, None


def binding_call(matrix: CostMatrix) -> str:
    """For an app that was not placed: a clause about a limit that rules some choice out, or nothing."""
    if matrix.traffic is None or not (limited := matrix.traffic.tasks.limited):
        return ""
    if len(matrix.tasks) <= SMALL_APP and (cover := cheapest_cover(matrix, matrix.costs)):
        for task, other, edge in limited:
            if (round_trip := float(matrix.traffic.of(cover[task]).round_trips[cover[other]])) > edge.limit:
                ends = matrix.names[cover[task]], matrix.names[cover[other]]
                return f"; it would fit without limits, but {too_slow(_call(edge), *ends, round_trip)}"
    for task, other, edge in sorted(limited, key=lambda pair: pair[2].limit):
        first = int(matrix.eligible[task].argmax())
        round_trips = matrix.traffic.of(first).round_trips
        if len(far := np.flatnonzero(matrix.eligible[other] & (round_trips > edge.limit))):
            nearest = int(far[round_trips[far].argmin()])
            example = too_slow(_call(edge), matrix.names[first], matrix.names[nearest], round_trips[nearest])
            return f"; limits narrow the choice: {example}"
    return ""


def _call(edge: Edge) -> Call:
    assert edge.tightest is not None
    return edge.tightest


def _both_ways(matrix: CostMatrix) -> Iterator[tuple[int, int, Edge]]:
    assert matrix.traffic is not None
    for task, other, edge in matrix.traffic.tasks.limited:
        yield task, other, edge
        yield other, task, edge


def _may_share(matrix: CostMatrix, task: int, other: int) -> Flags:
    shares: Flags = matrix.shareable[task] & matrix.shareable[other]
    for resource, room in matrix.room.items():
        shares &= room >= matrix.needs[resource][task] + matrix.needs[resource][other]
    for bidder, refused_sets in matrix.refused_sets.items():
        shares[bidder] &= (1 << task | 1 << other) not in refused_sets
    return shares & (not matrix.rules.conflicts[task] >> other & 1)


def _shortest(matrix: CostMatrix, task: int, other: int, hosts: Flags) -> np.ndarray:
    """By host of the task, the shortest round trip to a different bidder that hosts the other task."""
    assert matrix.traffic is not None
    shortest, theirs = np.full(len(matrix.rows), np.inf), hosts[other].copy()
    for bidder in np.flatnonzero(hosts[task]).tolist():
        theirs[bidder] = False
        shortest[bidder] = matrix.traffic.of(bidder).round_trips.min(where=theirs, initial=np.inf)
        theirs[bidder] = hosts[other, bidder]
    return shortest


def _explained(matrix: CostMatrix, task: int, other: int, edge: Edge, hosts: Flags) -> str:
    assert matrix.traffic is not None
    is_narrowed = bool((hosts != matrix.eligible)[[task, other]].any())
    lead = describe_limit(_call(edge)) + (", and given the other calls' limits" if is_narrowed else ", and")
    shortest = _shortest(matrix, task, other, hosts)
    for one in sorted(np.flatnonzero(hosts[task]).tolist(), key=shortest.__getitem__):
        round_trips = matrix.traffic.of(one).round_trips
        if theirs := [host for host in np.flatnonzero(hosts[other]).tolist() if host != one]:
            nearest = min(theirs, key=round_trips.__getitem__)
            gap = describe_round_trip(matrix.names[one], matrix.names[nearest], float(round_trips[nearest]))
            return f"{lead} no capacity can host both; of those that can host one, at best {gap}"
    return f"{lead} only {matrix.names[int(hosts[task].argmax())]} is left, which cannot host both"
