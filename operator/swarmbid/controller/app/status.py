"""Builds an app's phase and conditions from its pending status."""

from collections.abc import Sequence
from itertools import islice, product

from swarmbid.api.reasons import Reason
from swarmbid.api.status import AppStatus, Condition, Declined, Phase, Placement, Victim
from swarmbid.auction.diagnosis import Refusal
from swarmbid.auction.evidence import Declines
from swarmbid.auction.network import too_slow
from swarmbid.controller.app.pending_status import PendingStatus
from swarmbid.controller.app.snapshot import AppSnapshot
from swarmbid.controller.capacity.registry import CapacityRegistry
from swarmbid.controller.disruption.drain import Moves
from swarmbid.controller.placement.request import PlacementRequest, Purpose
from swarmbid.controller.placement.requests import PlacementRequests
from swarmbid.controller.workloads.sync import OwnedObjects
from swarmbid.kube.conditions import find_condition, updated_conditions
from swarmbid.kube.resources import CRON_JOBS
from swarmbid.scheduling.resolve import is_missing_job
from swarmbid.state.allocation import FAILED, Assignment
from swarmbid.state.conditions import (
    ALLOCATED,
    CHANGE_PENDING,
    allocated,
    change_pending,
    has_reason,
    not_allocated,
    not_ready,
    ready,
)
from swarmbid.text import NAMES_SHOWN, abbreviated, first_of

_MAX_DECLINES = 100
_REFUSALS = (Reason.WaitingForRoom, Reason.CanNeverFit, Reason.StrategyMissed, Reason.Preempting)


def status_for(
    snapshot: AppSnapshot, pending: PendingStatus, own: OwnedObjects, write_refusal: str, now: float
) -> AppStatus:
    app, assignments, status = snapshot.app, pending.assignments, pending.current_status()
    status.observed_generation = app.generation
    status.capacities = (
        _listed(
            sorted({c for each in assignments.values() if not _is_displaced(each) for c in each.counts}), ","
        )
        or None
    )
    if pending.epoch is None or pending.epoch is not app.claim.epoch:
        status.auction = pending.epoch.to_text() if pending.epoch else None
    if not assignments:
        status.strategy = snapshot.strategy or None

    placement = _allocated(snapshot, pending)
    health = _health(snapshot, pending, own, write_refusal)
    is_behind = placement.status == "False" and not has_reason(health, Reason.JobFailed)
    wanted = (
        placement,
        not_ready(Reason.NotAllocated, "see the Allocated condition") if is_behind else health,
        pending.change_pending or _still_pending(snapshot, pending) or pending.notice,
    )
    status.phase = _phase(pending, placement, health)
    status.conditions = updated_conditions(app.status.conditions, filter(None, wanted), app.generation, now)
    return status


def differs_in_wording_only(status: AppStatus, before: AppStatus) -> bool:
    def without_messages(of: AppStatus) -> AppStatus:
        conditions = [condition.model_copy(update={"message": ""}) for condition in of.conditions or ()]
        return of.model_copy(update={"conditions": conditions})

    return without_messages(status) == without_messages(before)


def differs_in_uids_only(status: AppStatus, before: AppStatus) -> bool:
    """Whether the only change is that some workloads have got their first UID."""

    def as_before(new: Placement, old: Placement) -> Placement:
        if new.workload is None or (old.workload and old.workload.uid):
            return new
        return new.model_copy(update={"workload": new.workload.model_copy(update={"uid": None})})

    if not status.allocation or not before.allocation or len(status.allocation) != len(before.allocation):
        return False
    allocation = list(map(as_before, status.allocation, before.allocation))
    return status.model_copy(update={"allocation": allocation}) == before


def _allocated(snapshot: AppSnapshot, pending: PendingStatus) -> Condition:
    app = snapshot.app
    if snapshot.faults:
        first = snapshot.faults[0]
        return not_allocated(first.reason, first_of(str(first), len(snapshot.faults)))
    if pending.not_allocated:
        return pending.not_allocated
    if pending.status.allocated_generation == app.generation:
        absent = snapshot.absent.items()
        if missing := [fault for name, fault in absent if not is_missing_job(snapshot.specs[name], fault)]:
            return not_allocated(
                missing[0].reason, f"{first_of(str(missing[0]), len(missing))}; the rest runs on"
            )
        if displaced := [each for each in pending.assignments.values() if _is_displaced(each)]:
            return not_allocated(
                Reason.Preempted, first_of(describe_preemption(displaced[0]), len(displaced))
            )
        placed = _listed([f"{name} on {_where(each)}" for name, each in pending.assignments.items()])
        unseen = [name for name in snapshot.absent if name not in pending.assignments]
        return allocated(placed + (f"; there is no Job for {_listed(unseen)}" if unseen else ""))
    before = find_condition(app.status.conditions, ALLOCATED)
    if before and has_reason(before, *_REFUSALS) and before.observed_generation == app.generation:
        return not_allocated(Reason[before.reason], before.message)  # kept until the retry has a result
    return not_allocated(Reason.Bidding, f"the agents are bidding, under {snapshot.strategy}")


def _is_displaced(assignment: Assignment) -> bool:
    return assignment.preempted is not None and not assignment.replicas


def describe_preemption(assignment: Assignment) -> str:
    assert assignment.preempted is not None
    capacities = " and ".join(assignment.preempted.capacities)
    return f"{assignment.microservice} was preempted on {capacities} by the app {assignment.preempted.by}"


def _where(assignment: Assignment) -> str:
    return (
        " + ".join(f"{each.capacity} ({each.replicas})" for each in assignment.shares) or assignment.capacity
    )


def _still_pending(snapshot: AppSnapshot, pending: PendingStatus) -> Condition | None:
    """Keeps `ChangePending` while a retry is in progress."""
    before = find_condition(snapshot.app.status.conditions, CHANGE_PENDING)
    if before and (pending.epoch or pending.wants_room) and before.reason in Reason.__members__:
        return change_pending(Reason[before.reason], before.message)
    return None


def _health(
    snapshot: AppSnapshot, pending: PendingStatus, own: OwnedObjects, write_refusal: str
) -> Condition:
    assignments = pending.assignments
    active = [name for name, assignment in assignments.items() if assignment.active]
    gone = (
        {name for name, observed in snapshot.observed.items() if observed.workload is None} if active else ()
    )
    if failed := [name for name, each in assignments.items() if each.state == FAILED and name not in gone]:
        return not_ready(Reason.JobFailed, f"the Job of {_listed(failed)} has failed")
    if assignments and not active:
        return ready(Reason.Completed, "every microservice has ended")
    if own.taken:
        return not_ready(
            Reason.NameTaken, f"taken by objects that this app does not own: {_listed(own.taken)}"
        )
    lagging = [name for name in active if not _is_ready(snapshot, assignments[name])]
    refusals = (r.workload.refusal for name in lagging if (r := snapshot.observed.get(name)) and r.workload)
    if refusal := write_refusal or next(filter(None, refusals), ""):
        return not_ready(Reason.WorkloadRefused, refusal)
    if lagging or not assignments or own.writes or pending.is_just_placed:
        return not_ready(Reason.PodsNotReady, f"waiting for the pods of {_listed(lagging or active)}")
    return ready(Reason.PodsReady, "every admitted replica is Ready")


def _is_ready(snapshot: AppSnapshot, assignment: Assignment) -> bool:
    name = assignment.microservice
    observed, desired = snapshot.observed.get(name), snapshot.desired.get(name)
    if (
        observed is None
        or observed.workload is None
        or observed.assignment.counts.keys() != assignment.counts.keys()
    ):
        return False
    if assignment.workload.kind == CRON_JOBS.kind:
        return True  # Its runs come and go, and `ChangePending` reports one that waits.
    if desired and desired.replicas and not any(state.ready for state in observed.released):
        return False  # It wants replicas, and none is admitted.
    # Near its end a Job runs fewer pods than its parallelism.
    wanted = min(assignment.replicas, 1) if assignment.workload.kind == "Job" else assignment.replicas
    is_rolled_out = observed.workload.rolled_out or not assignment.workload.owned
    return is_rolled_out and sum(state.ready for state in observed.on_capacity) >= wanted


def _phase(pending: PendingStatus, placement: Condition, health: Condition) -> Phase:
    if not pending.assignments:
        return "Bidding" if pending.epoch or has_reason(placement, Reason.Bidding) else "Pending"
    if has_reason(placement, Reason.Preempted) and not any(
        each.replicas for each in pending.assignments.values()
    ):
        return "Pending"
    if has_reason(health, Reason.JobFailed):
        return "Failed"
    if has_reason(health, Reason.Completed):
        return "Completed"
    return "Running" if health.status == "True" else "Allocated"


def _listed(names: list[str], separator: str = ", ") -> str:
    return abbreviated(names, NAMES_SHOWN, separator=separator, more=separator + "+{}")


def why_refused(snapshot: AppSnapshot, request: PlacementRequest, found: Refusal) -> Condition:
    """Builds the condition for a placement request that found no room."""
    names, assignments = list(request.microservices), snapshot.app.claim.assignments
    match request.purpose:
        case Purpose.PLACE:
            is_edit = assignments and snapshot.is_edited
            lead = "the edit does not fit, so the running version stays as it is: " if is_edit else ""
            return not_allocated(found.reason(is_exact=request.is_exact), lead + found.message)
        case Purpose.RESIZE:
            return change_pending(
                Reason.ResizeWaiting, f"the new pods of {', '.join(names)} wait: {found.message}"
            )
        case Purpose.MOVE:
            is_bound = any(snapshot.desired[name].requirements.follows_volume for name in names)
            message = f"{_describe_moves(request.moves)}, and it stays there: {found.message}"
            return change_pending(Reason.VolumeBound if is_bound else Reason.NowhereToGo, message)
        case Purpose.SCALE:
            name = max(names, key=lambda each: snapshot.desired[each].replicas > assignments[each].replicas)
            assignment, wanted = assignments[name], snapshot.desired[name].replicas
            where = f" on {_where(assignment)}" if assignment.replicas else ""
            count = f"{assignment.replicas} of {wanted} replicas of {name} are admitted{where}"
            return change_pending(Reason.ReplicasWaiting, f"{count}; with one more, {found.message}")
        case Purpose.SPREAD | Purpose.REBALANCE:
            message = f"{names[0]} is only on {_where(assignments[names[0]])}: {found.message}"
            return change_pending(Reason.NotSpread, message)


def why_not_spread(requests: PlacementRequests, name: str, assignment: Assignment) -> Condition:
    remedy = "raise its maxCapacities" if requests.may_move else "the app has movePolicy: Never"
    message = f"{name} is only on {_where(assignment)}, which does not spread it as it asks; {remedy}"
    return change_pending(Reason.NotSpread, message)


def why_preempting(request: PlacementRequest, victims: Sequence[Victim]) -> Condition:
    message = f"waiting for the pods of {_listed([describe_victim(each) for each in victims])} to end"
    build = not_allocated if request.purpose is Purpose.PLACE else change_pending
    return build(Reason.Preempting, message)


def describe_victim(victim: Victim) -> str:
    return f"{victim.microservice} of the app {victim.app} on {victim.capacity}"


def why_unmoved(requests: PlacementRequests, reason: Reason) -> Condition:
    because = (
        "the app has movePolicy: Never"
        if reason is Reason.MovesDisabled
        else "no more apps may move this minute"
    )
    return change_pending(reason, f"{_describe_moves(requests.moves)}, but {because}")


def why_deferred(requests: PlacementRequests) -> Condition:
    moves = _describe_moves(requests.deferred_moves)
    return change_pending(Reason.JobRunning, f"{moves}, but it stays until the Job's running pods finish")


def why_over_quota(snapshot: AppSnapshot, registry: CapacityRegistry) -> Condition | None:
    for observed in snapshot.observed_shares:
        name, capacity = observed.assignment.microservice, observed.assignment.capacity
        if (excess := observed.resized_by) and registry.is_over_quota(capacity, excess):
            message = f"a pod of {name} is larger than its template, and {capacity} is over its quota"
            return change_pending(Reason.ResizedPastQuota, message)
    return None


def why_too_slow(snapshot: AppSnapshot, registry: CapacityRegistry) -> Condition | None:
    """Limits bind when a microservice is placed. Links that change later move nothing."""
    assignments, market = snapshot.app.claim.assignments, registry.market
    for call in () if snapshot.is_edited else snapshot.parsed.limited_calls:
        ends = [assignments.get(name) for name in (call.caller, call.callee)]
        hosts = (filter(market.get, each.counts if each and each.replicas else ()) for each in ends)
        for one, other in product(*hosts):
            if (round_trip := market.table.network.between(one, other)) > (call.max_latency or 0):
                return change_pending(Reason.CallTooSlow, too_slow(call, one, other, round_trip))
    return None


def declined(declines: Declines) -> list[Declined]:
    entries = (
        Declined(capacity=capacity, microservice=name, reason=decline.reason, lasting=decline.lasting)
        for capacity, by_microservice in sorted(declines.items())
        for name, decline in sorted(by_microservice.items())
    )
    return list(islice(entries, _MAX_DECLINES))


def _describe_moves(moves: Moves) -> str:
    name, reasons = next(iter(moves.items()))
    capacity, reason = next(iter(reasons.items()))
    return f"{first_of(name, len(moves))} is on {capacity}, which {reason.value}"
