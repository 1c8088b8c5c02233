"""An app's status: its draft, summed up in a phase and conditions."""

from collections.abc import Mapping, Sequence

from swarmbid.api.reasons import Reason
from swarmbid.auction.diagnosis import refusal
from swarmbid.auction.market import Market
from swarmbid.controller.app.pending_status import Draft, Heard
from swarmbid.controller.app.snapshot import Running, Survey
from swarmbid.controller.capacity.registry import Trouble
from swarmbid.controller.placement.requests import Purpose, Wish, Wishes
from swarmbid.controller.workloads.sync import OwnObjects
from swarmbid.kube.conditions import Finding, conditions
from swarmbid.kube.objects import Json, condition_of, without_empty
from swarmbid.state.allocation import FAILED, Record

_MAX_DECLINES = 100
_NAMES_SHOWN = 5
_REFUSALS = {
    reason.name: reason for reason in (Reason.WaitingForRoom, Reason.CanNeverFit, Reason.StrategyMissed)
}


def status_for(survey: Survey, draft: Draft, own: OwnObjects, write_refusal: str, now: float) -> Json:
    app, records = survey.app, draft.records
    same_epoch = draft.epoch is app.stake.epoch and draft.epoch is not None
    status = app.status | draft.fields
    status |= {
        "observedGeneration": app.generation,
        "allocation": [record.to_json() for record in records.values()],
        "capacities": _listed(sorted({record.capacity for record in records.values()}), ","),
        "auction": app.stake.announced if same_epoch else draft.epoch and draft.epoch.to_text(),
        "strategy": status.get("strategy") if records else survey.strategy,
    }
    allocated = _allocated(survey, draft, status)
    health = _health(survey, draft, own, write_refusal)
    is_behind = not allocated.holds and health.reason not in (Reason.Completed, Reason.JobFailed)
    ready = Finding(False, Reason.NotAllocated, "see the Allocated condition") if is_behind else health
    findings = {
        "Allocated": allocated,
        "Ready": ready,
        "ChangePending": draft.pending or _still_pending(survey, draft),
    }
    status["phase"] = _phase(draft, allocated, health)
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


def _allocated(survey: Survey, draft: Draft, status: Json) -> Finding:
    if survey.faults:
        more = f" (and {len(survey.faults) - 1} more)" if len(survey.faults) > 1 else ""
        return Finding(False, survey.faults[0].reason, f"{survey.faults[0]}{more}")
    if draft.unplaced:
        return draft.unplaced
    if status.get("allocatedGeneration") == survey.app.generation:
        places = _listed([f"{name} on {record.capacity}" for name, record in draft.records.items()])
        return Finding(True, Reason.Placed, places)
    before = condition_of({"status": survey.app.status}, "Allocated")
    if before.get("reason") in _REFUSALS and before.get("observedGeneration") == survey.app.generation:
        return Finding(False, _REFUSALS[before["reason"]], before.get("message", ""))  # until the retry ends
    return Finding(False, Reason.Bidding, f"the agents are bidding, under {survey.strategy}")


def _still_pending(survey: Survey, draft: Draft) -> Finding | None:
    """A retry does not clear the condition; its result does."""
    before = condition_of({"status": survey.app.status}, "ChangePending")
    if (draft.epoch or draft.wants_room) and before.get("reason") in Reason.__members__:
        return Finding(True, Reason[before["reason"]], before.get("message", ""))
    return None


def _health(survey: Survey, draft: Draft, own: OwnObjects, write_refusal: str) -> Finding:
    records = draft.records
    active = [name for name, record in records.items() if record.active]
    if failed := [name for name, record in records.items() if record.state == FAILED]:
        return Finding(False, Reason.JobFailed, f"the Job of {_listed(failed)} has failed")
    if records and not active:
        return Finding(False, Reason.Completed, "every microservice has ended")
    if own.taken:
        return Finding(False, Reason.NameTaken, f"already there, and not this app's: {_listed(own.taken)}")
    lagging = [name for name in active if not _is_ready(records[name], survey.running.get(name))]
    refusals = (r.workload.refusal for name in lagging if (r := survey.running.get(name)) and r.workload)
    if refusal := write_refusal or next(filter(None, refusals), ""):
        return Finding(False, Reason.WorkloadRefused, refusal)
    is_just_placed = "allocatedGeneration" in draft.fields  # Its workloads have yet to follow.
    if lagging or not records or own.writes or is_just_placed:
        return Finding(False, Reason.PodsNotReady, f"waiting for the pods of {_listed(lagging or active)}")
    return Finding(True, Reason.PodsReady, "every admitted replica is Ready")


def _is_ready(record: Record, running: Running | None) -> bool:
    if running is None or running.workload is None or running.record.capacity != record.capacity:
        return False
    # Towards its end a Job runs fewer pods than it may.
    wanted = min(record.replicas, 1) if record.workload.kind == "Job" else record.replicas
    is_rolled_out = running.workload.rolled_out or not record.workload.owned
    return is_rolled_out and sum(state.ready for state in running.at_home) >= wanted


def _phase(draft: Draft, allocated: Finding, health: Finding) -> str:
    if not draft.records:
        return "Bidding" if draft.epoch or allocated.reason is Reason.Bidding else "Pending"
    ended = {Reason.JobFailed: "Failed", Reason.Completed: "Completed"}
    return ended.get(health.reason, "Running" if health.holds else "Allocated")


def _listed(names: list[str], separator: str = ", ") -> str:
    more = [f"+{len(names) - _NAMES_SHOWN}"] if len(names) > _NAMES_SHOWN else []
    return separator.join([*names[:_NAMES_SHOWN], *more])


def most_telling(refused: Sequence[Wish]) -> Wish:
    """Of the most pressing purpose, the last try: the one that had most freedom, or asked for least."""
    return [wish for wish in refused if wish.purpose is refused[0].purpose][-1]


def why_refused(survey: Survey, wish: Wish, market: Market, heard: Heard) -> Finding:
    found = refusal(market, wish.request, heard)
    names, records = list(wish.lots), survey.app.stake.records
    match wish.purpose:
        case Purpose.PLACE:
            reason = Reason.StrategyMissed if found.missed else Reason.WaitingForRoom
            is_edit = records and survey.is_edited
            lead = "the edit does not fit, so the running version stays as it is: " if is_edit else ""
            return Finding(False, Reason.CanNeverFit if found.lasting else reason, lead + found.message)
        case Purpose.RESIZE:
            return Finding(
                True, Reason.ResizeWaiting, f"the new pods of {', '.join(names)} wait: {found.message}"
            )
        case Purpose.MOVE:
            is_bound = any(survey.parts[name].shape.follows_volume for name in names)
            message = f"{_troubles(survey, wish.troubles)}, and it stays there: {found.message}"
            return Finding(True, Reason.VolumeBound if is_bound else Reason.NowhereToGo, message)
        case Purpose.SCALE:
            record, wanted = records[names[0]], survey.parts[names[0]].replicas
            count = f"{record.replicas} of {wanted} replicas of {names[0]} are admitted on {record.capacity}"
            return Finding(True, Reason.ReplicasWaiting, f"{count}; with one more, {found.message}")


def why_unmoved(survey: Survey, wishes: Wishes, reason: Reason) -> Finding:
    because = (
        "the app has movePolicy: Never" if reason is Reason.MovesDisabled else "it waits its turn to move"
    )
    return Finding(True, reason, f"{_troubles(survey, wishes.troubles)}, but {because}")


def declined(heard: Heard) -> list[Json]:
    entries = [
        {"capacity": capacity, "microservice": name, "reason": decline.reason, "lasting": decline.lasting}
        for capacity, declines in sorted(heard.items())
        for name, decline in sorted(declines.items())
    ]
    return entries[:_MAX_DECLINES]


def _troubles(survey: Survey, troubles: Mapping[str, Trouble]) -> str:
    name, trouble = next(iter(troubles.items()))
    others = f" (and {len(troubles) - 1} more)" if len(troubles) > 1 else ""
    return f"{name}{others} is on {survey.app.stake.records[name].capacity}, which {trouble.value}"
