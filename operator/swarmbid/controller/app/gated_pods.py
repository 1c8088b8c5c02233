"""Tells each pod that stays at the scheduling gate why, in an Event, and ungates the pods of hooks."""

import asyncio

from swarmbid.api.names import GATE
from swarmbid.api.reasons import Reason
from swarmbid.controller.context import Context
from swarmbid.kube.conditions import find_condition
from swarmbid.kube.events import object_reference
from swarmbid.kube.index import both
from swarmbid.kube.objects import Key
from swarmbid.kube.resources import PODS, Write
from swarmbid.kube.workqueue import WorkQueue
from swarmbid.state.apps import App
from swarmbid.state.conditions import ALLOCATED, CHANGE_PENDING, has_reason
from swarmbid.workloads.pods import PodState
from swarmbid.workloads.registry import kind_names
from swarmbid.workloads.workload import WorkloadInfo

_DELAY = 2.0  # most pods are ungated sooner, and need no Event
_REPEAT_EVERY = 45 * 60.0  # the API server keeps an Event for an hour by default


class GatedPodReporter:
    def __init__(self, context: Context) -> None:
        self._context, self._informers = context, context.informers
        self._queue: WorkQueue[Key] = WorkQueue(self._report)
        self._gated_since: dict[str, float] = {}  # by UID
        self._reported: dict[str, tuple[str, float]] = {}  # by UID, the last reason and its time
        self._informers.pods.listen(self._pod_changed)
        self._informers.apps.listen(self._app_changed)

    async def run(self) -> None:
        await self._queue.run([key for key, state in self._informers.pods.items.items() if state.gated])

    def _pod_changed(self, old: PodState | None, new: PodState | None) -> None:
        if old and not (new and new.gated and new.pod.uid == old.pod.uid):
            self._gated_since.pop(old.pod.uid, None)
            self._reported.pop(old.pod.uid, None)
        if new and new.gated:
            self._gated_since.setdefault(new.pod.uid, asyncio.get_running_loop().time())
            self._queue.add_after(new.pod.key, _DELAY)

    def _app_changed(self, old: App | None, new: App | None) -> None:
        for state in self._informers.gated_pods_in[both(old, new)[0].namespace]:
            self._queue.add_after(state.pod.key, _DELAY)

    async def _report(self, key: Key) -> None:
        state = self._informers.pods.items.get(key)
        if state is None or not state.gated or state.pod.deleting:
            return
        now = asyncio.get_running_loop().time()
        if (rest := self._gated_since.get(state.pod.uid, 0) + _DELAY - now) > 0:
            self._queue.add_after(key, rest)
            return
        workload = self._informers.with_uid(self._informers.workload_of(state.pod))
        app = self._app_of(workload) if workload and workload.key[0] == key[0] else None
        if app is None and workload and workload.is_hook:
            # A pre-install hook runs before its chart's app exists, so it would wait forever.
            spec = {"schedulingGates": [{"name": GATE, "$patch": "delete"}]}
            patch = {"metadata": {"uid": state.pod.uid}, "spec": spec}
            await self._context.api.send(Write("patch", PODS, key, patch))
            return
        reason, message = _why_gated(app, workload) if app and workload else _why_unclaimed(state, workload)
        last_reason, reported_at = self._reported.get(state.pod.uid, ("", now))
        if reason != last_reason or now - reported_at >= _REPEAT_EVERY:
            self._reported[state.pod.uid] = reason, now
            self._context.events.forget(state.pod.uid)
            about = object_reference(PODS, key, state.pod.uid)
            self._context.events.record(about, reason, f"waiting at the gate {GATE}: {message}", warning=True)
        self._queue.add_after(key, _REPEAT_EVERY)

    def _app_of(self, workload: WorkloadInfo) -> App | None:
        naming = self._informers.apps_naming[workload.key[0], workload.kind.name, workload.key[1]]
        apps = (*self._informers.app_by_uid[workload.owner], *naming)
        return min(apps, key=lambda app: (not app.claim.assignments, app.created), default=None)


def _why_unclaimed(state: PodState, workload: WorkloadInfo | None) -> tuple[str, str]:
    remedy = "or remove the gate from the pod template"
    if workload:
        name = f"{workload.kind.name} {workload.key[1]}"
        return "Unclaimed", f"no MicroserviceApp refers to {name}; add it to one, {remedy}"
    whose = f"it belongs to {state.owner_name}" if state.owner_name else "it has no owner"
    return "Unclaimed", f"{whose}, and swarmbid places only {kind_names('and', 's')}; use one, {remedy}"


def _why_gated(app: App, workload: WorkloadInfo) -> tuple[str, str]:
    assignments = app.claim.assignments.values()
    assignment = next((placed for placed in assignments if placed.workload.uid == workload.uid), None)
    if assignment and not assignment.active:
        return Reason.Completed.name, f"microservice {assignment.microservice} of app {app.name} has ended"
    allocated = find_condition(app.status.conditions, ALLOCATED)
    pending = find_condition(app.status.conditions, CHANGE_PENDING) if assignment else None
    if cause := pending or (None if has_reason(allocated, Reason.Placed) else allocated):
        return cause.reason, f"app {app.name}: {cause.message}"
    if assignment:
        where = " and ".join(assignment.counts)
        covered = f"{assignment.replicas} replicas of {assignment.microservice} on {where}"
        message = f"app {app.name} has room for {covered}, and this pod is not covered"
        return Reason.ReplicasWaiting.name, message
    return Reason.Bidding.name, f"app {app.name} is not placed yet"
