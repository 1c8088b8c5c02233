"""Returns to its ReplicaSet a pod that a move had detached, and that has lost its owner since."""

from swarmbid.controller.context import Context
from swarmbid.kube.interface import ApiError
from swarmbid.kube.objects import Key
from swarmbid.kube.workqueue import WorkQueue
from swarmbid.workloads.detached import made_adoptable
from swarmbid.workloads.pods import PodState


class OwnerlessPods:
    def __init__(self, context: Context) -> None:
        self._api, self._pods = context.api, context.informers.pods
        self._queue: WorkQueue[Key] = WorkQueue(self._reconcile)
        self._pods.listen(self._pod_changed)

    async def run(self) -> None:
        await self._queue.run([key for key, state in self._pods.items.items() if made_adoptable(state)])

    def _pod_changed(self, _: PodState | None, new: PodState | None) -> None:
        if new and made_adoptable(new):
            self._queue.add(new.pod.key)

    async def _reconcile(self, key: Key) -> None:
        if (state := self._pods.items.get(key)) and (write := made_adoptable(state)):
            try:
                await self._api.send(write)
            except ApiError as error:
                if error.status != 422:  # A pod's author may write anything into the note.
                    raise
