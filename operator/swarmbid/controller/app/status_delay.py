"""How long a change of an app's status may wait for the next one, so that both take one write."""

import asyncio
import math

from swarmbid.api.reasons import Reason
from swarmbid.api.status import AppStatus, Placement
from swarmbid.controller.app.tracker import AppTracker
from swarmbid.placement.view import AppView
from swarmbid.state.conditions import has_reason

_REWORD_EVERY = 2.0
_REWORD_STARTING_EVERY = 10.0  # the list of missing pods matters only if they stay missing
_UID_DELAY = 1.0  # pods that start quickly are reported Ready in the same write
_STARTING = (Reason.Placed, Reason.PodsNotReady)


def write_delay(view: AppView, status: AppStatus, tracker: AppTracker) -> float:
    """In seconds. Infinite if nothing needs writing before the next event."""
    before, now = view.app.status, asyncio.get_running_loop().time()
    if status == before:
        return math.inf
    if _differs_in_uids_only(status, before):
        return _uid_delay(view, tracker, now)
    is_starting = all(has_reason(condition, *_STARTING) for condition in status.conditions or ())
    rest = tracker.written_at + (_REWORD_STARTING_EVERY if is_starting else _REWORD_EVERY) - now
    return rest if rest > 0 and _differs_in_wording_only(status, before) else 0.0


def _uid_delay(view: AppView, tracker: AppTracker, now: float) -> float:
    """Agents need the workloads' UIDs only once there are pods. A Job's refused pods count only with it."""
    pods = [state for observed in view.observed.values() for state in observed.pods]
    run_once = [d.workload for d in view.desired.values() if d.moves_by_recreation and d.workload]
    if any(state.gated for state in pods) or not all(workload.replicas for workload in run_once):
        return 0.0
    has_bound_pod = any(state.pod.node for state in pods)
    if not (has_bound_pod or run_once):
        return math.inf
    if has_bound_pod and run_once:
        return 0.0  # Only its UID keeps a workload that is cleaned up from running again.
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
