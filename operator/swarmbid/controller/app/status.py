"""Builds an app's phase and conditions from its pending status."""

from swarmbid.api.reasons import Reason
from swarmbid.api.status import AppStatus, Condition, Phase
from swarmbid.controller.app.conditions import describe_shares, listed
from swarmbid.controller.app.pending_status import PendingStatus
from swarmbid.controller.app.snapshot import AppSnapshot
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
from swarmbid.text import first_of

_REFUSALS = (Reason.WaitingForRoom, Reason.CanNeverFit, Reason.StrategyMissed, Reason.Preempting)


def status_for(
    snapshot: AppSnapshot, pending: PendingStatus, own: OwnedObjects, write_refusal: str, now: float
) -> AppStatus:
    app, assignments, status = snapshot.app, pending.assignments, pending.current_status()
    status.observed_generation = app.generation
    status.capacities = (
        listed(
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
        placed = listed([f"{name} on {describe_shares(each)}" for name, each in pending.assignments.items()])
        unseen = [name for name in snapshot.absent if name not in pending.assignments]
        return allocated(placed + (f"; there is no Job for {listed(unseen)}" if unseen else ""))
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
        return not_ready(Reason.JobFailed, f"the Job of {listed(failed)} has failed")
    if assignments and not active:
        return ready(Reason.Completed, "every microservice has ended")
    if own.taken:
        return not_ready(
            Reason.NameTaken, f"taken by objects that this app does not own: {listed(own.taken)}"
        )
    lagging = [name for name in active if not _is_ready(snapshot, assignments[name])]
    refusals = (r.workload.refusal for name in lagging if (r := snapshot.observed.get(name)) and r.workload)
    if refusal := write_refusal or next(filter(None, refusals), ""):
        return not_ready(Reason.WorkloadRefused, refusal)
    if lagging or not assignments or own.writes or pending.is_just_placed:
        return not_ready(Reason.PodsNotReady, f"waiting for the pods of {listed(lagging or active)}")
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
