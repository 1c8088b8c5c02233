"""How long a change of an app's status may wait for the next one, so that both take one write."""

import asyncio
import math

from swarmbid.api.reasons import Reason
from swarmbid.api.status import AppStatus, Placement
from swarmbid.controller.app.microservice import is_owned_job
from swarmbid.controller.app.snapshot import AppSnapshot
from swarmbid.controller.app.tracker import AppTracker
from swarmbid.scheduling.resolve import replicas_of
from swarmbid.state.conditions import has_reason

_REWORD_EVERY = 2.0
_REWORD_STARTING_EVERY = 10.0  # the list of missing pods matters only if they stay missing
_UID_DELAY = 1.0  # pods that start quickly are reported Ready in the same write
_STARTING = (Reason.Placed, Reason.PodsNotReady)


def write_delay(snapshot: AppSnapshot, status: AppStatus, tracker: AppTracker) -> float:
    """In seconds. Infinite if nothing needs writing before the next event."""
    before, now = snapshot.app.status, asyncio.get_running_loop().time()
    if status == before:
        return math.inf
    if _differs_in_uids_only(status, before):
        return _uid_delay(snapshot, tracker, now)
    is_starting = all(has_reason(each, *_STARTING) for each in status.conditions or ())
    rest = tracker.written_at + (_REWORD_STARTING_EVERY if is_starting else _REWORD_EVERY) - now
    return rest if rest > 0 and _differs_in_wording_only(status, before) else 0.0


def _uid_delay(snapshot: AppSnapshot, tracker: AppTracker, now: float) -> float:
    """Agents need the workloads' UIDs only once there are pods."""
    pods = [state for observed in snapshot.observed.values() for state in observed.pods]
    desired = snapshot.desired.values()
    jobs = [each.workload for each in desired if is_owned_job(each.target) and each.workload]
    if any(state.gated for state in pods) or not all(replicas_of(job.body()) for job in jobs):
        return 0.0
    if not any(state.pod.node for state in pods):
        return math.inf
    if jobs:
        return 0.0  # Only its UID keeps a Job that is cleaned up from running again.
    tracker.uids_due_at = tracker.uids_due_at or now + _UID_DELAY
    return tracker.uids_due_at - now


def _differs_in_wording_only(status: AppStatus, before: AppStatus) -> bool:
    def without_messages(of: AppStatus) -> AppStatus:
        conditions = [condition.model_copy(update={"message": ""}) for condition in of.conditions or ()]
        return of.model_copy(update={"conditions": conditions})

    return without_messages(status) == without_messages(before)


def _differs_in_uids_only(status: AppStatus, before: AppStatus) -> bool:
    """Whether the only change is that some workloads have got their first UID."""

    def as_before(new: Placement, old: Placement) -> Placement:
        if new.workload is None or (old.workload and old.workload.uid):
            return new
        return new.model_copy(update={"workload": new.workload.model_copy(update={"uid": None})})

    if not status.allocation or not before.allocation or len(status.allocation) != len(before.allocation):
        return False
    allocation = list(map(as_before, status.allocation, before.allocation))
    return status.model_copy(update={"allocation": allocation}) == before
