"""Cleans up after an app that no longer places a workload: it ends the open move, and clears nominations."""

import asyncio

from swarmbid.controller.context import Context
from swarmbid.kube.index import both
from swarmbid.kube.interface import ApiError
from swarmbid.kube.workqueue import WorkQueue
from swarmbid.state.apps import App
from swarmbid.state.informers import references
from swarmbid.workloads.pods import PodState, nomination
from swarmbid.workloads.workload import WorkloadInfo

_DELAY = 0.2  # batches the events of one workload's pods
_RETRY = 5.0  # no event shows that a budget allows an eviction, or that a pod has become available


class UnplacedWorkloads:
    def __init__(self, context: Context) -> None:
        self._context, self._informers = context, context.informers
        self._queue: WorkQueue[str] = WorkQueue(self._reconcile)  # of workloads' UIDs
        self._open: set[str] = set()  # those that have old pods left
        self._informers.pods.listen(self._pod_changed)
        self._informers.apps.listen(self._app_changed)

    async def run(self) -> None:
        stores = self._informers.workloads.values()
        workloads = (workload for store in stores for workload in store.items.values())
        await self._queue.run([workload.uid for workload in workloads if self._is_unplaced(workload)])

    def _pod_changed(self, old: PodState | None, new: PodState | None) -> None:
        state = both(old, new)[-1]
        uid = self._informers.workload_of(state.pod)
        # A deposed leader's last write may arrive after the app has gone.
        if uid and (uid in self._open or state.detached_from or (state.gated and state.nominated)):
            self._queue.add_after(uid, _DELAY)

    def _app_changed(self, old: App | None, new: App | None) -> None:
        if old is None or (new and (_placed_by(old), old.generation) == (_placed_by(new), new.generation)):
            return
        named = (self._informers.find(kind, namespace, name) for namespace, kind, name in references(old))
        self._queue.add_all(sorted(_placed_by(old).union(found.uid for found in named if found)))

    def _is_unplaced(self, workload: WorkloadInfo) -> bool:
        return not (workload.deleting or workload.run_of or workload.uid in self._informers.apps_by_workload)

    async def _reconcile(self, uid: str) -> None:
        informers = self._informers
        self._open.discard(uid)
        if (workload := informers.with_uid(uid)) is None or not self._is_unplaced(workload):
            return
        pods, now = informers.pods_of(workload), self._context.settings.clock()
        writes = list(workload.kind.hand_back(workload, pods, informers.pod_owners(workload), now))
        if not informers.apps_naming[workload.key[0], workload.kind.name, workload.key[1]]:
            writes += (nomination(state.pod, None) for state in pods if state.gated and state.nominated)
        if any(workload.kind.is_detached(state.pod, workload) for state in pods):
            self._open.add(uid)
            self._queue.add_after(uid, _RETRY)
        for result in await asyncio.gather(*map(self._context.api.send, writes), return_exceptions=True):
            is_over_budget = isinstance(result, ApiError) and result.status == 429 and uid in self._open
            if isinstance(result, BaseException) and not is_over_budget:
                raise result


def _placed_by(app: App) -> set[str]:
    return set(filter(None, (assignment.workload.uid for assignment in app.claim.assignments.values())))
