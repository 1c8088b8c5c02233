"""Which agents are alive, by their Leases."""

import asyncio
from collections.abc import Callable
from typing import NamedTuple

from swarmbid.kube.leader_election import (
    AGENT_LEASE,
    CONTROLLER_LEASE,
    LEASE_LABELS,
    LEASE_SECONDS,
    POOL_LEASE,
)
from swarmbid.kube.objects import Json, Key, dig, key_of, version_of
from swarmbid.kube.resources import LEASES, Query
from swarmbid.kube.store import Store

_HANDOVER_SECONDS = 2.0


class _Lease(NamedTuple):
    key: Key
    version: int
    held: bool


def _read(body: Json) -> _Lease:
    return _Lease(key_of(body), version_of(body), bool(dig(body, "spec", "holderIdentity")))


class AgentLiveness:
    """Its clock advances only when the controller sees its own Lease renewed, on the same watch.

    So no agent is marked lost while that watch, or the API server, is down.
    """

    def __init__(self, namespace: str, on_tick: Callable[[], None]) -> None:
        labels = ",".join(f"{key}={value}" for key, value in LEASE_LABELS.items())
        self.store = Store(Query(LEASES, labels=labels), _read)
        self._namespace, self._on_tick = namespace, on_tick
        self._expires_at: dict[Key, float] = {}
        self._now = self._began = 0.0
        self.store.listen(self._changed)

    def begin(self) -> None:
        """Gives every agent a full Lease duration from now, since an outage may have blocked its renewals
        too.
        """
        self._now = self._began = asyncio.get_running_loop().time()

    @property
    def has_pool(self) -> bool:
        return self._is_alive((self._namespace, POOL_LEASE))

    def is_lost(self, capacity: str) -> bool:
        return not (self.has_pool or self._is_alive((capacity, AGENT_LEASE)))

    def _is_alive(self, lease: Key) -> bool:
        return self._now <= max(self._began + LEASE_SECONDS, self._expires_at.get(lease, 0.0))

    def _changed(self, old: _Lease | None, new: _Lease | None) -> None:
        now = asyncio.get_running_loop().time()
        if new is None:
            assert old is not None
            self._expires_at.pop(old.key, None)
        elif new.key == (self._namespace, CONTROLLER_LEASE):
            self._now = now
            self._on_tick()
        else:
            self._expires_at[new.key] = now + (LEASE_SECONDS if new.held else _HANDOVER_SECONDS)
