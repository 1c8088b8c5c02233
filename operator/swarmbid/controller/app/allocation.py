"""Updates an app's allocation: with an auction's result, and with changes that need no auction."""

from collections.abc import Mapping
from dataclasses import replace

from swarmbid.api.status import AppStatus
from swarmbid.auction.announcement import Announcement
from swarmbid.auction.breakdown import CostBreakdown, MicroserviceCost, appraise, runners_up
from swarmbid.auction.market import Market
from swarmbid.controller.app.pending_status import PendingStatus
from swarmbid.controller.app.snapshot import AppSnapshot, Desired, Observed, is_same_workload, shrunk
from swarmbid.controller.capacity.registry import CapacityRegistry, MoveReason
from swarmbid.controller.placement.requests import PlacementRequest, PlacementRequests, Purpose
from swarmbid.controller.workloads import render
from swarmbid.kube.objects import seconds_of, timestamp
from swarmbid.state.allocation import COMPLETED, Assignment
from swarmbid.state.bid_status import AuctionEntry
from swarmbid.state.explanation import RankedBid, explanation_in, explanation_to_text

_DIGITS = 6
_MAX_PREFERRED = 32


def record_result(
    pending: PendingStatus,
    snapshot: AppSnapshot,
    request: PlacementRequest,
    announcement: Announcement,
    allocation: Mapping[str, str],
    registry: CapacityRegistry,
    now: float,
) -> None:
    """Records an auction's result. With an empty allocation it accepts an edit that needs no more room."""
    breakdown = appraise(announcement, allocation)
    costs = {priced.microservice: round(priced.cost, _DIGITS) for priced in breakdown.placements}
    assignments = {}
    for name in snapshot.specs:
        assignment = pending.assignments.get(name)
        if name in allocation:
            assignment = _won(snapshot, request, name, assignment, allocation[name], registry, now)
        elif (
            assignment and assignment.active and request.purpose is Purpose.PLACE and name in snapshot.desired
        ):
            assignment = replace(
                shrunk(assignment, snapshot.desired[name]), spec_digest=snapshot.parsed.spec_digests[name]
            )
        if assignment:
            assignments[name] = replace(assignment, cost=costs.get(name, 0.0))
    pending.assignments = assignments
    status = pending.status
    _set_figures(status, breakdown)
    status.cost, status.declined = round(breakdown.cost, _DIGITS), None
    status.explanation = _explanation(snapshot, request, announcement, allocation, breakdown)
    if request.purpose is Purpose.PLACE:
        status.allocated_generation, pending.is_just_placed = snapshot.app.generation, True


def add_preferred_nodes(
    pending: PendingStatus, before: Mapping[str, Assignment], entries: Mapping[str, AuctionEntry]
) -> None:
    """Copies the winners' preferred nodes into the assignments whose pods will be created anyway."""
    for name, assignment in pending.assignments.items():
        nodes = entries[assignment.capacity].nodes.get(name) if assignment.capacity in entries else None
        earlier = before.get(name)
        if nodes and not (
            earlier
            and (earlier.capacity, earlier.requirements) == (assignment.capacity, assignment.requirements)
        ):
            pending.assignments[name] = replace(assignment, preferred_nodes=tuple(nodes[:_MAX_PREFERRED]))


def reprice(
    pending: PendingStatus, snapshot: AppSnapshot, requests: PlacementRequests, market: Market
) -> None:
    """Updates the price after microservices have shrunk or ended. The cost stays that of the last auction."""
    before, after = snapshot.app.claim.assignments, pending.assignments
    has_shrunk = after != before and any(each.total != before[name].total for name, each in after.items())
    if has_shrunk and snapshot.strategy and not snapshot.is_edited and any(a.active for a in after.values()):
        _set_figures(pending.status, appraise(market.announce(requests.as_recorded(after)), {}))


def _set_figures(status: AppStatus, breakdown: CostBreakdown) -> None:
    status.price_per_hour = round(breakdown.price, _DIGITS)
    status.list_price_per_hour = round(breakdown.list_price, _DIGITS)
    status.energy_per_hour = round(breakdown.energy, _DIGITS)
    status.worst_latency_ms = round(breakdown.worst_latency, _DIGITS)
    status.least_bandwidth_mbps = round(breakdown.least_bandwidth, _DIGITS)


def _won(
    snapshot: AppSnapshot,
    request: PlacementRequest,
    name: str,
    before: Assignment | None,
    capacity: str,
    registry: CapacityRegistry,
    now: float,
) -> Assignment:
    desired, pin = snapshot.desired[name], registry.pin(capacity)
    assert pin is not None
    demand = next(demand for demand in request.problem.demands if demand.name == name)
    goes_on = before if before and before.active and is_same_workload(before, desired) else None
    avoided = goes_on.avoided if goes_on and request.purpose is not Purpose.PLACE else ()
    if goes_on and request.move_reasons.get(name) is MoveReason.Unschedulable:
        avoided = (*avoided, goes_on.capacity)
    # An owned Job is recreated when it moves or restarts, and the old Job's outcome must not count.
    is_remade = (
        desired.target.owned
        and desired.target.kind == "Job"
        and not (goes_on and goes_on.capacity == capacity)
    )
    return Assignment(
        microservice=name,
        capacity=capacity,
        requirements=replace(desired.requirements, requests=demand.requests),
        replicas=demand.replicas,
        workload=replace(desired.target, uid=None) if is_remade else desired.target,
        pin=pin,
        started_at=goes_on.started_at if goes_on else timestamp(now),
        rules_digest=snapshot.parsed.rules_digests[name],
        spec_digest=snapshot.parsed.spec_digests[name],
        avoided=avoided,
        preferred_nodes=goes_on.preferred_nodes if goes_on and goes_on.capacity == capacity else (),
    )


def _explanation(
    snapshot: AppSnapshot,
    request: PlacementRequest,
    announcement: Announcement,
    allocation: Mapping[str, str],
    breakdown: CostBreakdown,
) -> str:
    """For each microservice the winner and the runners-up of the last auction in which it had a choice."""

    def row(priced: MicroserviceCost) -> RankedBid:
        parts = priced.parts
        figures = (priced.cost, parts.price, parts.energy, parts.bandwidth, parts.latency)
        return RankedBid(priced.capacity, *(round(figure, _DIGITS) for figure in figures))

    try:
        earlier = explanation_in(snapshot.app.status)
    except ValueError:
        earlier = {}
    rows = {name: earlier[name] for name in snapshot.specs if name in earlier}
    had_choice = {
        d.name for d in request.problem.demands if d.name in allocation and (not d.only or d.name not in rows)
    }
    others = runners_up(announcement, allocation) if had_choice else {}
    for priced in breakdown.placements:
        if priced.microservice in had_choice:
            rows[priced.microservice] = [row(each) for each in (priced, *others.get(priced.microservice, ()))]
    return explanation_to_text(rows)


def updated_assignments(
    snapshot: AppSnapshot, registry: CapacityRegistry, now: float
) -> dict[str, Assignment]:
    """The assignments, updated for microservices that have ended, shrunk or got a workload."""
    return {name: _updated(snapshot, observed, registry, now) for name, observed in snapshot.observed.items()}


def time_left(snapshot: AppSnapshot, assignment: Assignment, now: float) -> float | None:
    """The seconds that are left of an active microservice's `runningTime`."""
    spec = snapshot.specs.get(assignment.microservice)
    if (
        spec is None
        or not assignment.active
        or not assignment.started_at
        or (allowed := spec.running_seconds) is None
    ):
        return None
    # The start is recorded to the second, rounded down.
    return seconds_of(assignment.started_at) + 1 + allowed - now


def _updated(snapshot: AppSnapshot, observed: Observed, registry: CapacityRegistry, now: float) -> Assignment:
    assignment, workload = observed.assignment, observed.workload
    if not assignment.active:
        return assignment
    desired = snapshot.desired.get(assignment.microservice)
    if (
        workload
        and workload.uid != assignment.workload.uid
        and not _is_earlier_job(snapshot, observed, desired)
    ):
        assignment = replace(assignment, workload=replace(assignment.workload, uid=workload.uid))
    if workload and workload.outcome and workload.uid == assignment.workload.uid:
        return replace(assignment, state=workload.outcome, replicas=0)
    if (left := time_left(snapshot, assignment, now)) is not None and left <= 0:
        return replace(assignment, state=COMPLETED, replicas=0)
    if (pin := registry.pin(assignment.capacity)) and pin != assignment.pin:
        assignment = replace(assignment, pin=pin)
    # An edit that shrinks an owned workload takes effect only once the whole edit is placed.
    if (
        desired
        and is_same_workload(assignment, desired)
        and not (snapshot.is_edited and assignment.workload.owned)
    ):
        assignment = shrunk(assignment, desired)
    return assignment


def _is_earlier_job(snapshot: AppSnapshot, observed: Observed, desired: Desired | None) -> bool:
    """Whether this is an owned Job that is about to be recreated."""
    assignment, workload = observed.assignment, observed.workload
    if (
        not (assignment.workload.owned and assignment.workload.kind == "Job" and workload and desired)
        or snapshot.is_edited
    ):
        return False
    wanted = render.workload(snapshot.app, desired.resolved, assignment)["metadata"]["annotations"]
    return bool(workload.annotations.get(render.DIGEST_ANNOTATION) != wanted[render.DIGEST_ANNOTATION])
