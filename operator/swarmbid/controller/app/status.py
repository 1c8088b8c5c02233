"""An app's status: its draft, summed up in a phase and conditions."""

from collections.abc import Mapping, Sequence

from swarmbid.api.reasons import Reason
from swarmbid.auction.diagnosis import refusal
from swarmbid.auction.market import Market
from swarmbid.controller.app.pending_status import Heard, PendingStatus
from swarmbid.controller.app.snapshot import AppSnapshot, Observed
from swarmbid.controller.capacity.registry import MoveReason
from swarmbid.controller.placement.requests import PlacementRequest, PlacementRequests, Purpose
from swarmbid.controller.workloads.sync import OwnedObjects
from swarmbid.kube.conditions import Finding, conditions
from swarmbid.kube.objects import Json, condition_of, without_empty
from swarmbid.state.allocation import FAILED, Assignment
from swarmbid.text import abbreviated, first_of

_MAX_DECLINES = 100
_NAMES_SHOWN = 5
_REFUSALS = {
    reason.name: reason for reason in (Reason.WaitingForRoom, Reason.CanNeverFit, Reason.StrategyMissed)
}


def status_for(
    snapshot: AppSnapshot, pending: PendingStatus, own: OwnedObjects, write_refusal: str, now: float
) -> Json:
    app, assignments = snapshot.app, pending.assignments
    same_epoch = pending.epoch is app.claim.epoch and pending.epoch is not None
    status = app.status | pending.fields
    status |= {
        "observedGeneration": app.generation,
        "allocation": [assignment.to_json() for assignment in assignments.values()],
        "capacities": _listed(sorted({assignment.capacity for assignment in assignments.values()}), ","),
        "auction": app.claim.announced if same_epoch else pending.epoch and pending.epoch.to_text(),
        "strategy": status.get("strategy") if assignments else snapshot.strategy,
    }
    allocated = _allocated(snapshot, pending, status)
    health = _health(snapshot, pending, own, write_refusal)
    is_behind = not allocated.holds and health.reason not in (Reason.Completed, Reason.JobFailed)
    ready = Finding(False, Reason.NotAllocated, "see the Allocated condition") if is_behind else health
    findings = {
        "Allocated": allocated,
        "Ready": ready,
        "ChangePending": pending.change_pending or _still_pending(snapshot, pending),
    }
    status["phase"] = _phase(pending, allocated, health)
    status["conditions"] = conditions(app.status, findings, app.generation, now)
    return without_empty(status)


def differs_in_wording_only(status: Json, before: Json) -> bool:
    def gist(of: Json) -> Json:
        return of | {"conditions": [condition | {"message": ""} for condition in of.get("conditions", ())]}

    return gist(status) == gist(before)


def differs_in_uids_only(status: Json, before: Json) -> bool:
    """Whether all that is new is the first UID of some workloads."""
    entries = zip(status.get("allocation", ()), before.get("allocation", ()), strict=False)
    as_before = [
        new
        if "uid" in old.get("workload", {})
        else new | {"workload": without_empty(new["workload"] | {"uid": None})}
        for new, old in entries
    ]
    return (
        len(as_before) == len(status.get("allocation", ())) and status | {"allocation": as_before} == before
    )


def _allocated(snapshot: AppSnapshot, pending: PendingStatus, status: Json) -> Finding:
    if snapshot.faults:
        first = snapshot.faults[0]
        return Finding(False, first.reason, first_of(str(first), len(snapshot.faults)))
    if pending.not_allocated:
        return pending.not_allocated
    if status.get("allocatedGeneration") == snapshot.app.generation:
        places = _listed(
            [f"{name} on {assignment.capacity}" for name, assignment in pending.assignments.items()]
        )
        return Finding(True, Reason.Placed, places)
    before = condition_of({"status": snapshot.app.status}, "Allocated")
    if before.get("reason") in _REFUSALS and before.get("observedGeneration") == snapshot.app.generation:
        return Finding(False, _REFUSALS[before["reason"]], before.get("message", ""))  # until the retry ends
    return Finding(False, Reason.Bidding, f"the agents are bidding, under {snapshot.strategy}")


def _still_pending(snapshot: AppSnapshot, pending: PendingStatus) -> Finding | None:
    """A retry does not clear the condition; its result does."""
    before = condition_of({"status": snapshot.app.status}, "ChangePending")
    if (pending.epoch or pending.wants_room) and before.get("reason") in Reason.__members__:
        return Finding(True, Reason[before["reason"]], before.get("message", ""))
    return None


def _health(snapshot: AppSnapshot, pending: PendingStatus, own: OwnedObjects, write_refusal: str) -> Finding:
    assignments = pending.assignments
    active = [name for name, assignment in assignments.items() if assignment.active]
    if failed := [name for name, assignment in assignments.items() if assignment.state == FAILED]:
        return Finding(False, Reason.JobFailed, f"the Job of {_listed(failed)} has failed")
    if assignments and not active:
        return Finding(False, Reason.Completed, "every microservice has ended")
    if own.taken:
        return Finding(False, Reason.NameTaken, f"already there, and not this app's: {_listed(own.taken)}")
    lagging = [name for name in active if not _is_ready(assignments[name], snapshot.observed.get(name))]
    refusals = (r.workload.refusal for name in lagging if (r := snapshot.observed.get(name)) and r.workload)
    if refusal := write_refusal or next(filter(None, refusals), ""):
        return Finding(False, Reason.WorkloadRefused, refusal)
    is_just_placed = "allocatedGeneration" in pending.fields  # Its workloads have yet to follow.
    if lagging or not assignments or own.writes or is_just_placed:
        return Finding(False, Reason.PodsNotReady, f"waiting for the pods of {_listed(lagging or active)}")
    return Finding(True, Reason.PodsReady, "every admitted replica is Ready")


def _is_ready(assignment: Assignment, observed: Observed | None) -> bool:
    if observed is None or observed.workload is None or observed.assignment.capacity != assignment.capacity:
        return False
    # Towards its end a Job runs fewer pods than it may.
    wanted = min(assignment.replicas, 1) if assignment.workload.kind == "Job" else assignment.replicas
    is_rolled_out = observed.workload.rolled_out or not assignment.workload.owned
    return is_rolled_out and sum(state.ready for state in observed.on_capacity) >= wanted


def _phase(pending: PendingStatus, allocated: Finding, health: Finding) -> str:
    if not pending.assignments:
        return "Bidding" if pending.epoch or allocated.reason is Reason.Bidding else "Pending"
    ended = {Reason.JobFailed: "Failed", Reason.Completed: "Completed"}
    return ended.get(health.reason, "Running" if health.holds else "Allocated")


def _listed(names: list[str], separator: str = ", ") -> str:
    return abbreviated(names, _NAMES_SHOWN, separator=separator, more=separator + "+{}")


def most_relevant(refused: Sequence[PlacementRequest]) -> PlacementRequest:
    """Of the most pressing purpose, the last try: the one that had most freedom, or asked for least."""
    return [request for request in refused if request.purpose is refused[0].purpose][-1]


def why_refused(snapshot: AppSnapshot, request: PlacementRequest, market: Market, heard: Heard) -> Finding:
    found = refusal(market, request.problem, heard)
    names, assignments = list(request.pod_specs), snapshot.app.claim.assignments
    match request.purpose:
        case Purpose.PLACE:
            reason = Reason.StrategyMissed if found.missed else Reason.WaitingForRoom
            is_edit = assignments and snapshot.is_edited
            lead = "the edit does not fit, so the running version stays as it is: " if is_edit else ""
            return Finding(False, Reason.CanNeverFit if found.lasting else reason, lead + found.message)
        case Purpose.RESIZE:
            return Finding(
                True, Reason.ResizeWaiting, f"the new pods of {', '.join(names)} wait: {found.message}"
            )
        case Purpose.MOVE:
            is_bound = any(snapshot.desired[name].requirements.follows_volume for name in names)
            message = (
                f"{_describe_moves(snapshot, request.move_reasons)}, and it stays there: {found.message}"
            )
            return Finding(True, Reason.VolumeBound if is_bound else Reason.NowhereToGo, message)
        case Purpose.SCALE:
            assignment, wanted = assignments[names[0]], snapshot.desired[names[0]].replicas
            admitted, capacity = assignment.replicas, assignment.capacity
            count = f"{admitted} of {wanted} replicas of {names[0]} are admitted on {capacity}"
            return Finding(True, Reason.ReplicasWaiting, f"{count}; with one more, {found.message}")


def why_unmoved(snapshot: AppSnapshot, requests: PlacementRequests, reason: Reason) -> Finding:
    because = (
        "the app has movePolicy: Never" if reason is Reason.MovesDisabled else "it waits its turn to move"
    )
    return Finding(True, reason, f"{_describe_moves(snapshot, requests.move_reasons)}, but {because}")


def declined(heard: Heard) -> list[Json]:
    entries = [
        {"capacity": capacity, "microservice": name, "reason": decline.reason, "lasting": decline.lasting}
        for capacity, declines in sorted(heard.items())
        for name, decline in sorted(declines.items())
    ]
    return entries[:_MAX_DECLINES]


def _describe_moves(snapshot: AppSnapshot, move_reasons: Mapping[str, MoveReason]) -> str:
    name, move_reason = next(iter(move_reasons.items()))
    capacity = snapshot.app.claim.assignments[name].capacity
    return f"{first_of(name, len(move_reasons))} is on {capacity}, which {move_reason.value}"
