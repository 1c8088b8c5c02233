"""Widens an agent's watch from its own Capacity to all of them, while it has a use for its peers' bids."""

import asyncio
from collections.abc import Callable

from swarmbid.kube.informer import refresh_until_done
from swarmbid.kube.interface import Api
from swarmbid.kube.store import Store
from swarmbid.state.capacities import Capacity

_AFTER_BIDDING = 60.0  # an agent that has been called will probably be called again
_AFTER_LISTENING = 2.0


class PeerWatch:
    def __init__(
        self,
        name: str,
        store: Store[Capacity],
        api: Api,
        has_auction: Callable[[], bool],
        on_synced: Callable[[], None],
    ) -> None:
        self._name, self._store, self._api = name, store, api
        self._has_auction, self._on_synced = has_auction, on_synced
        self._is_needed = asyncio.Event()
        self._needed_until = 0.0
        self.has_synced = False
        store.watch_namespace(name)

    def request(self, *, is_bidding: bool) -> None:
        until = asyncio.get_running_loop().time() + (_AFTER_BIDDING if is_bidding else _AFTER_LISTENING)
        self._needed_until = max(self._needed_until, until)
        self._is_needed.set()

    async def run(self) -> None:
        now = asyncio.get_running_loop().time
        while True:
            await self._is_needed.wait()
            try:
                self._store.watch_namespace("")
                await refresh_until_done(self._store, self._api)
                self.has_synced = True
                self._on_synced()
                while self._has_auction() or now() < self._needed_until:
                    await asyncio.sleep(max(self._needed_until - now(), _AFTER_LISTENING))
                self._is_needed.clear()
            finally:
                self.has_synced = False
                self._store.watch_namespace(self._name)
