"""Leader election by Lease, so that normally one copy of a process acts. Safety does not depend on it."""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Coroutine
from datetime import UTC, datetime
from typing import Any

from swarmbid.kube.interface import Api, ApiError
from swarmbid.kube.metrics import LEADER
from swarmbid.kube.objects import Json, Key, version_of
from swarmbid.kube.resources import LEASES, Write, creation

CONTROLLER_LEASE = "swarmbid-controller"
AGENT_LEASE = "swarmbid-agent"
POOL_LEASE = "swarmbid-pool"
LEASE_LABELS = {"app.kubernetes.io/name": "swarmbid"}

LEASE_SECONDS = 15
_RENEW_EVERY = 4.0
_RENEW_DEADLINE = 12.0
_RETRY_PERIOD = 0.5
_ATTEMPT_SECONDS = 4.0

logger = logging.getLogger(__name__)


class ClusterRestored(Exception):
    """The cluster's objects are older than those that this process has seen, so its caches are wrong."""


class LeaderElector:
    def __init__(self, api: Api, key: Key, identity: str) -> None:
        self._api, self._key, self._identity = api, key, identity
        self._lease: Json | None = None
        self._changed_at = 0.0  # by our own clock, since the holder's may differ
        self._last_error = ""

    async def lead(self, work: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """Runs `work` whenever this process holds the Lease, and releases the Lease when cancelled.

        Raises ClusterRestored. The Lease is written every few seconds, so it is older in any backup of etcd.
        """
        while True:
            while not await self._try_acquire_or_renew():
                await asyncio.sleep(_RETRY_PERIOD)
            logger.info("Leading as %s", self._identity)
            LEADER.set(1)
            try:
                async with asyncio.TaskGroup() as group:
                    working = group.create_task(work())
                    await self._renew_until_lost()
                    working.cancel()
                logger.warning("Lost the Lease %s", self._key[1])
            except asyncio.CancelledError:
                await self._release()
                raise
            finally:
                LEADER.set(0)

    async def _renew_until_lost(self) -> None:
        loop = asyncio.get_running_loop()
        while True:
            renewed_at = loop.time()
            await asyncio.sleep(_RENEW_EVERY)
            while not await self._try_acquire_or_renew():
                if self._holder != self._identity or loop.time() - renewed_at > _RENEW_DEADLINE:
                    return
                await asyncio.sleep(_RETRY_PERIOD)

    @property
    def has_seen_lease(self) -> bool:
        return self._lease is not None

    @property
    def _holder(self) -> str:
        return str(self._lease["spec"].get("holderIdentity") or "") if self._lease else ""

    async def _try_acquire_or_renew(self) -> bool:
        now = asyncio.get_running_loop().time
        try:
            async with asyncio.timeout(_ATTEMPT_SECONDS):
                if self._holder == self._identity and await self._renew_unread():
                    return True
                lease = await self._api.get(LEASES, self._key)
                if lease and self._lease and version_of(lease) < version_of(self._lease):
                    raise ClusterRestored("the cluster has gone back to an earlier state")
                if lease != self._lease:
                    self._lease, self._changed_at = lease, now()
                if self._holder not in ("", self._identity) and now() - self._changed_at < LEASE_SECONDS:
                    return False
                await self._write(self._identity)
                return True
        except (ApiError, TimeoutError) as error:
            lost_a_race = isinstance(error, ApiError) and error.status == 409
            if not lost_a_race and str(error) != self._last_error:
                self._last_error = str(error)
                logger.warning("Cannot claim the Lease %s: %s", self._key[1], str(error) or "timed out")
            return False

    async def _renew_unread(self) -> bool:
        """The write is conditional, so the holder reads its Lease only if another has changed it."""
        try:
            await self._write(self._identity)
        except ApiError as error:
            if error.is_outdated:
                return False
            raise
        return True

    async def _release(self) -> None:
        with contextlib.suppress(ApiError, TimeoutError):
            async with asyncio.timeout(_ATTEMPT_SECONDS):
                self._lease = await self._api.get(LEASES, self._key)
                if self._holder == self._identity:
                    await self._write("")

    async def _write(self, holder: str) -> None:
        now = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        spec = {"holderIdentity": holder, "leaseDurationSeconds": LEASE_SECONDS, "renewTime": now}
        if self._lease:
            write = Write("update", LEASES, self._key, self._lease | {"spec": spec})
        else:
            metadata = {"namespace": self._key[0], "name": self._key[1], "labels": LEASE_LABELS}
            write = creation(LEASES, LEASES.body(metadata, spec=spec))
        self._lease = await self._api.send(write)
