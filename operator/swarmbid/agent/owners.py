"""Reads the owners of one capacity's pods on demand, so that its agent need not watch their kinds.

An owner changes its own owner only when it is orphaned or adopted. So one that belongs to an app's workload
is read once, and any other is read again from time to time, or when an app may have come to own it.
"""

import asyncio
from collections.abc import Callable, Mapping

from swarmbid.kube.interface import Api
from swarmbid.kube.store import Store
from swarmbid.kube.workqueue import WorkQueue
from swarmbid.workloads.pods import Owner, OwnerReference

_READ_AGAIN_AFTER = 30.0
_ADOPTION_DELAY = 1.0
_PARALLEL_READS = 4


class OwnerLookup:
    def __init__(
        self,
        api: Api,
        stores: Mapping[str, Store[Owner]],
        has_pods: Callable[[OwnerReference], bool],
        is_claimed: Callable[[OwnerReference], bool],
        on_answer: Callable[[OwnerReference], None],
    ) -> None:
        """Fills the `stores`, which are by kind. `is_claimed` tells whether an owner is part of an app."""
        self._api, self._stores = api, stores
        self._has_pods, self._is_claimed, self._on_answer = has_pods, is_claimed, on_answer
        self._queue = WorkQueue(self._reconcile)
        self._reads = asyncio.Semaphore(_PARALLEL_READS)
        self._next_read: dict[OwnerReference, float] = {}  # of those that have been read
        self.awaited: set[OwnerReference] = set()  # what is known of these must not be used yet

    async def run(self) -> None:
        await self._queue.run([*self.awaited, *self._next_read])

    def track(self, owner: OwnerReference) -> None:
        """Call it when the owner's pods, or the apps that may own it, have changed."""
        if owner.kind not in self._stores:
            return
        if owner not in self._next_read:
            self.awaited.add(owner)
        self._queue.add(owner)

    def read_again(self, namespace: str) -> None:
        """Reads the namespace's owners that are no app's. They are awaited."""
        for owner in self._unclaimed(namespace, ""):
            self.awaited.add(owner)
            self._expire(owner)

    def read_again_soon(self, namespace: str, workload: str) -> None:
        """Likewise for those that are named after the workload, once it has had time to adopt them."""
        for owner in self._unclaimed(namespace, workload):
            asyncio.get_running_loop().call_later(_ADOPTION_DELAY, self._expire, owner)

    def forget_unused(self) -> None:
        self._queue.add_all(owner for owner in self._next_read if not self._has_pods(owner))

    def _unclaimed(self, namespace: str, prefix: str) -> list[OwnerReference]:
        named = (
            each for each in self._next_read if each.key[0] == namespace and each.key[1].startswith(prefix)
        )
        return [owner for owner in named if not self._is_claimed(owner)]

    def _expire(self, owner: OwnerReference) -> None:
        if owner in self._next_read:
            self._next_read[owner] = 0.0
            self._queue.add(owner)

    async def _reconcile(self, owner: OwnerReference) -> None:
        now = asyncio.get_running_loop().time
        is_due = self._next_read.get(owner, 0.0) <= now() and not self._is_claimed(owner)
        if is_due and self._has_pods(owner):
            await self._read(owner)
        if not self._has_pods(owner):
            self._forget(owner)
        elif self._is_claimed(owner):
            self._next_read.setdefault(owner, now())
        else:
            self._queue.add_after(owner, self._next_read[owner] - now())
            if self._next_read[owner] <= now():
                return  # It was asked for again during the read.
        if owner in self.awaited:
            self.awaited.remove(owner)
            self._on_answer(owner)

    async def _read(self, owner: OwnerReference) -> None:
        store, now = self._stores[owner.kind], asyncio.get_running_loop().time
        async with self._reads:
            self._next_read[owner] = now() + _READ_AGAIN_AFTER
            try:
                body = await self._api.get(store.query.resource, owner.key)
            except BaseException:
                self._next_read[owner] = 0.0
                raise
        if body is None:
            store.forget(owner.key)
        else:
            store.apply(body)

    def _forget(self, owner: OwnerReference) -> None:
        self._next_read.pop(owner, None)
        store = self._stores[owner.kind]
        if (known := store.items.get(owner.key)) and known.uid == owner.uid:
            store.forget(owner.key)
