"""Records an auction's result in an app's allocation, with its figures and its explanation."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import fsum
from typing import Any

from swarmbid.api.status import AppStatus
from swarmbid.auction.explain.breakdown import (
    CostBreakdown,
    MicroserviceCost,
    appraise,
    consensus_cost,
    runners_up,
)
from swarmbid.auction.explain.saving import Saving
from swarmbid.auction.market.announcement import Announcement
from swarmbid.auction.market.market import Market
from swarmbid.auction.model.problem import Rates, Request
from swarmbid.auction.model.quote import Quote
from swarmbid.auction.model.shares import microservice_of
from swarmbid.auction.strategies.base import Decision
from swarmbid.controller.app.microservice import is_owned_job, is_same_workload, shrunk
from swarmbid.controller.app.pending_status import PendingStatus
from swarmbid.controller.app.snapshot import AppSnapshot
from swarmbid.controller.capacity.registry import CapacityRegistry
from swarmbid.controller.disruption.unschedulable import after_move
from swarmbid.controller.placement.request import PlacementRequest, Purpose
from swarmbid.controller.placement.requests import PlacementRequests
from swarmbid.kube.objects import timestamp
from swarmbid.scheduling.splitting import layout_of
from swarmbid.scheduling.steering import MOST_PLANNED
from swarmbid.state.allocation import Assignment, Pin
from swarmbid.state.bid_status import AuctionEntry
from swarmbid.state.calls import call_figures
from swarmbid.state.explanation import RankedBid, explanation_in, explanation_to_text

_DIGITS = 6
_MAX_PREFERRED = 32


def record_result(
    pending: PendingStatus,
    snapshot: AppSnapshot,
    request: PlacementRequest,
    announcement: Announcement,
    decision: Decision | None,
    registry: CapacityRegistry,
    now: float,
) -> None:
    """Records an auction's result. Without a decision it accepts an edit that needs no more room."""
    allocation = (decision and decision.verdict.allocation) or {}
    quoted = decision.quoted if decision else {}
    announcement = registry.market.priced(request.problem, announcement, quoted)
    breakdown = appraise(announcement, allocation)
    priced, layout = breakdown.by_microservice(), layout_of(request.problem, allocation)
    assignments = {}
    # A microservice that an edit removes keeps its room until that edit is placed.
    for name in snapshot.specs if request.purpose is Purpose.PLACE else pending.assignments:
        assignment = pending.assignments.get(name)
        if name in request.microservices:
            shares = {each.capacity: layout[name][each.capacity] for each in priced[name]}
            assignment = _won(snapshot, request, name, assignment, shares, registry, now)
        elif (
            assignment and assignment.active and request.purpose is Purpose.PLACE and name in snapshot.desired
        ):
            desired, spec_digest = snapshot.desired[name], snapshot.parsed.spec_digests[name]
            assignment = shrunk(assignment, desired, after_pods=True)
            assignment = replace(assignment, spec_digest=spec_digest, gated=desired.is_gated)
        if assignment:
            assignments[name] = _priced(assignment, priced.get(name, ()), quoted, request.problem)
    pending.assignments = assignments
    status = pending.status
    if not decision and breakdown.calls and status.cost != round(breakdown.cost, _DIGITS):
        status.optimal = False  # The proof was for other calls.
    _set_figures(status, breakdown)
    if decision:
        consensus = consensus_cost(announcement, decision)
        status.consensus_cost = None if consensus is None else round(consensus, _DIGITS)
        status.decided_by, status.optimal = decision.decided_by.value, decision.proven and request.is_exact
    elif status.cost != round(breakdown.cost, _DIGITS):
        status.consensus_cost = None  # It was that of another app.
    status.cost, status.declined = round(breakdown.cost, _DIGITS), None
    status.explanation = _explanation(snapshot, request, announcement, decision, breakdown)
    if request.purpose is Purpose.PLACE:
        status.allocated_generation, pending.is_just_placed = snapshot.app.generation, True


def record_stay(
    pending: PendingStatus, request: PlacementRequest, decision: Decision, saving: Saving
) -> None:
    """After an auction that does not pay: the app's cost and figures on the terms that it has shown."""
    status, priced = pending.status, saving.before.by_microservice()
    pending.assignments = {
        name: _priced(each, priced[name], decision.quoted, request.problem) if name in priced else each
        for name, each in pending.assignments.items()
    }
    _set_figures(status, saving.before)
    if status.cost != (cost := round(saving.before.cost, _DIGITS)):
        status.cost, status.consensus_cost = cost, None
    status.optimal = decision.proven and request.is_exact and not saving.is_positive


def _priced(
    assignment: Assignment, shares: Sequence[MicroserviceCost], quoted: Mapping[str, Rates], problem: Request
) -> Assignment:
    parts = [
        replace(part, quote=Quote.of(rates, problem).to_text())
        if (rates := quoted.get(part.capacity))
        else part
        for part in assignment.parts
    ]
    return replace(assignment, cost=round(fsum(each.cost for each in shares), _DIGITS)).with_parts(parts)


def add_steering(
    pending: PendingStatus,
    snapshot: AppSnapshot,
    before: Mapping[str, Assignment],
    allocation: Mapping[str, str],
    entries: Mapping[str, AuctionEntry],
) -> None:
    """Copies the nodes that the winners name in their entries.

    Preferred nodes change a template, so they are only for pods that will be created anyway.
    """
    for share, capacity in allocation.items():
        name, steering = microservice_of(share), entries[capacity].steering
        assignment, earlier = (
            pending.assignments[name],
            before[name].part_on(capacity) if name in before else None,
        )
        is_same = earlier and earlier.requirements == assignment.requirements
        would_restart = assignment.is_pinned_by_template and snapshot.runs_as_assigned(assignment)
        fields: dict[str, Any] = {"planned_nodes": tuple(steering.planned.get(share, [])[:MOST_PLANNED])}
        if (nodes := steering.preferred.get(share)) and not is_same and not would_restart:
            fields["preferred_nodes"] = tuple(nodes[:_MAX_PREFERRED])
        pending.assignments[name] = assignment.with_parts(
            [replace(part, **fields) if part.capacity == capacity else part for part in assignment.parts]
        )


def reprice(
    pending: PendingStatus, snapshot: AppSnapshot, requests: PlacementRequests, market: Market
) -> None:
    """Updates the price after microservices have shrunk or ended. The cost stays that of the last auction."""
    before, after = snapshot.app.claim.assignments, pending.assignments
    has_shrunk = after != before and any(each.total != before[name].total for name, each in after.items())
    if has_shrunk and snapshot.strategy and not snapshot.is_edited and any(a.active for a in after.values()):
        _set_figures(pending.status, appraise_recorded(market, requests.as_recorded(after)))


def appraise_recorded(market: Market, request: Request) -> CostBreakdown:
    return appraise(market.priced(request, market.announce(request), {}), {})


def _set_figures(status: AppStatus, breakdown: CostBreakdown) -> None:
    status.price_per_hour = round(breakdown.price, _DIGITS)
    status.list_price_per_hour = round(breakdown.list_price, _DIGITS)
    status.energy_per_hour = round(breakdown.energy, _DIGITS)
    status.worst_latency_ms = round(breakdown.worst_latency, _DIGITS)
    status.least_bandwidth_mbps = round(breakdown.least_bandwidth, _DIGITS)
    status.egress_per_hour, status.worst_call_ms, status.calls = call_figures(breakdown, _DIGITS)


def _won(
    snapshot: AppSnapshot,
    request: PlacementRequest,
    name: str,
    before: Assignment | None,
    shares: Mapping[str, int],
    registry: CapacityRegistry,
    now: float,
) -> Assignment:
    desired = snapshot.desired[name]
    demand = next(demand for demand in request.problem.demands if demand.name == name)
    goes_on = before if before and before.active and is_same_workload(before, desired) else None
    avoided: tuple[str, ...] = ()
    backoff = None
    if goes_on and request.purpose is not Purpose.PLACE:
        avoided, backoff = after_move(goes_on, request.moves.get(name, {}), registry, now)
    assignment = Assignment(
        microservice=name,
        capacity="",
        requirements=replace(desired.requirements, requests=demand.requests),
        replicas=0,
        workload=desired.target,
        pin=Pin({}, []),
        started_at=goes_on.started_at if goes_on else timestamp(now),
        moved_at=goes_on.moved_at if goes_on else "",
        rebalanced=bool(goes_on and goes_on.rebalanced),
        rules_digest=snapshot.parsed.rules_digests[name],
        spec_digest=snapshot.parsed.spec_digests[name],
        avoided=avoided,
        backoff=backoff,
        gated=desired.is_gated,
        preempted=goes_on.preempted if goes_on else None,
    )
    if goes_on and _has_moved(goes_on, shares):
        assignment = replace(assignment, moved_at=timestamp(now), rebalanced=request.is_optional)
    parts = []
    for capacity, replicas in shares.items():
        stays, pin = goes_on.part_on(capacity) if goes_on else None, registry.pin(capacity)
        if stays and (pin is None or (assignment.is_pinned_by_template and desired.has_current_template)):
            pin = stays.pin
        assert pin is not None
        parts.append(
            replace(stays or assignment, capacity=capacity, replicas=replicas, pin=pin, planned_nodes=())
        )
    # An owned Job is recreated when it moves or restarts, and the old Job's outcome must not count.
    if is_owned_job(desired.target) and not (goes_on and goes_on.capacity in shares):
        assignment = replace(assignment, workload=replace(desired.target, uid=None))
    return assignment.with_parts(parts)


def _has_moved(before: Assignment, shares: Mapping[str, int]) -> bool:
    """Whether some replicas leave one capacity for another."""
    old, new = Counter(before.counts), Counter(shares)
    return bool(old - new and new - old)


def _explanation(
    snapshot: AppSnapshot,
    request: PlacementRequest,
    announcement: Announcement,
    decision: Decision | None,
    breakdown: CostBreakdown,
) -> str:
    """For each microservice the winner and the runners-up of the last auction in which it had a choice."""
    try:
        earlier = explanation_in(snapshot.app.status)
    except ValueError:
        earlier = {}
    demands = request.problem.demands
    # Shares are sized and numbered anew in each auction, so their earlier bids say nothing.
    names = (*earlier, *(demand.name for demand in demands))
    has_shares = {microservice_of(name) for name in names if microservice_of(name) != name}
    rows = {name: earlier[name] for name in snapshot.specs if name in earlier and name not in has_shares}
    had_choice = {d.name for d in demands if d.name not in rows or (d.kept is None and not d.only)}
    others = runners_up(announcement, decision) if decision and had_choice else {}
    for priced in breakdown.placements:
        if priced.microservice in had_choice:
            rows[priced.microservice] = [
                RankedBid.of(each) for each in (priced, *others.get(priced.microservice, ()))
            ]
    order = {name: index for index, name in enumerate(snapshot.specs)}
    return explanation_to_text(dict(sorted(rows.items(), key=lambda row: order[microservice_of(row[0])])))
