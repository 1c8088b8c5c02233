"""The controller: its parts, and which change wakes which app."""

import asyncio
import logging
from collections.abc import Iterable, Sequence
from typing import Any

from swarmbid.api.names import GATE
from swarmbid.controller import metrics
from swarmbid.controller.app.reconciler import AppKeeper
from swarmbid.controller.app.snapshot import seniority_of
from swarmbid.controller.capacity.reconciler import CapacityKeeper
from swarmbid.controller.capacity.registry import Fleet
from swarmbid.controller.context import House
from swarmbid.controller.disruption.budget import MoveBudget
from swarmbid.controller.informers import Caches, Existing, references
from swarmbid.controller.placement.queue import Turns
from swarmbid.controller.settings import Settings
from swarmbid.kube.backoff import delays
from swarmbid.kube.events import Events, subject
from swarmbid.kube.informer import Store, both
from swarmbid.kube.interface import Api, ApiError
from swarmbid.kube.objects import Json, Key, key_of
from swarmbid.kube.resources import MUTATING_BINDINGS, WORKLOADS, deletion
from swarmbid.kube.workqueue import WorkQueue
from swarmbid.state.apps import App
from swarmbid.state.auction_status import EpochId, Seniority
from swarmbid.state.pods import PodState, ReplicaSet

_HANDOVER = ("", "swarmbid-handover")
_LESS_ROOM_DELAY = 2.0
_PROGRESS_DELAY = 0.2  # A starting workload changes a dozen times, and one look at the end will do.
_DELETED = Seniority(-(2**63), "", "")

logger = logging.getLogger(__name__)


class Controller:
    def __init__(self, api: Api, settings: Settings) -> None:
        self._api = api
        self._is_leading = False
        self._caches = caches = Caches()
        self._events = Events(api, "swarmbid")
        self._queue: WorkQueue[Key] = WorkQueue(lambda key: self._apps.reconcile(key), self._rank)
        fleet = Fleet(caches, settings, self._terms_changed)
        turns, moves = Turns(self._queue.wake), MoveBudget(settings.moves_per_minute)
        self._house = House(api, settings, caches, fleet, self._events, self._queue, turns, moves)
        self._apps = AppKeeper(self._house)
        self._capacities = CapacityKeeper(self._house, lambda name: self._wake(caches.apps_on[name]))

        caches.apps.listen(self._app_changed)
        caches.board.listen(self._word_changed)
        caches.pods.listen(self._pod_changed)
        caches.lineage.store.listen(self._replica_set_changed)
        for store in caches.existing.values():
            store.listen(self._existing_changed)
        for surroundings in caches.surroundings.values():
            surroundings.listen(self._surroundings_changed)

    @property
    def stores(self) -> Sequence[Store[Any]]:
        return *self._caches.stores, *self._capacities.stores

    async def run(self) -> None:
        self._is_leading = True
        try:
            async with asyncio.TaskGroup() as group:
                group.create_task(self._events.run())
                group.create_task(self._capacities.run())
                group.create_task(self._queue.run({*self._caches.apps.items, *self._apps.known()}))
        finally:
            self._is_leading = False

    async def arrive(self) -> None:
        """Ends the admission policy that releases pods while swarmbid is uninstalled.

        Called once as the process starts: a standby that comes to lead during an uninstall must not.
        """
        for delay in delays():
            try:
                await self._api.send(deletion(MUTATING_BINDINGS, _HANDOVER))
                return
            except ApiError as error:
                if error.status == 404:
                    return
                logger.warning("Cannot delete the binding %s: %s", _HANDOVER[1], error)
                await asyncio.sleep(delay)

    def measure(self) -> None:
        metrics.measure(self._caches, is_leading=self._is_leading)

    def _rank(self, key: Key) -> tuple[Seniority, Key]:
        app = self._caches.apps.items.get(key)
        return seniority_of(app, self._caches) if app else _DELETED, key

    def _wake(self, apps: Iterable[App]) -> None:
        self._queue.wake_all(app.key for app in apps)

    def _terms_changed(self, capacity: str, is_better: bool) -> None:
        self._wake(self._caches.apps_bidding_on[capacity])
        for key in self._house.waiting:
            if is_better:
                self._queue.wake(key)
            else:  # Less room changes little but the numbers in their reasons.
                self._queue.wake_in(key, _LESS_ROOM_DELAY)

    def _word_changed(self, epoch: EpochId) -> None:
        self._wake(self._caches.app_by_uid[epoch.app])

    def _app_changed(self, old: App | None, new: App | None) -> None:
        self._wake(both(old, new))
        if old is None:
            return
        is_same = new is not None and new.uid == old.uid
        kept = (
            {(r.workload.kind, r.workload.name) for r in new.stake.records.values()}
            if new and is_same
            else set()
        )
        let_go = [
            record.workload
            for record in old.stake.records.values()
            if not record.workload.owned and (record.workload.kind, record.workload.name) not in kept
        ]
        if let_go or not (new and is_same and new.generation == old.generation):
            self._wake(app for named in references(old) for app in self._caches.apps_naming[named])
        for workload in let_go if self._is_leading else ():
            if workload.uid and self._caches.with_uid(workload.uid):
                about = subject(WORKLOADS[workload.kind], (old.namespace, workload.name), workload.uid)
                message = (
                    f"app {old.name} no longer places this workload. Its pods keep running, but new ones "
                    f"will wait at the scheduling gate {GATE} until an app refers to it again "
                    "or you remove the gate"
                )
                self._events.tell(about, "Unclaimed", message, warning=True)

    def _existing_changed(self, old: Existing | None, new: Existing | None) -> None:
        if old and new:
            is_progress = (old.uid, old.spec, old.outcome) == (new.uid, new.spec, new.outcome)
        else:
            is_progress = new is not None and new.owner in self._caches.app_by_uid
        for existing in both(old, new):
            self._wake_users_of(existing, at_once=not is_progress)
        if old and (new is None or new.uid != old.uid):  # Its name is free.
            neighbours = self._caches.apps_in[old.key[0]]
            self._wake(app for app in neighbours if app.status.get("phase") == "Allocated")

    def _pod_changed(self, old: PodState | None, new: PodState | None) -> None:
        for uid in {self._caches.lineage.workload_of(state.pod) for state in both(old, new)}:
            self._wake_users_of(self._caches.with_uid(uid), at_once=new is not None and new.gated)

    def _replica_set_changed(self, old: ReplicaSet | None, new: ReplicaSet | None) -> None:
        for replica_set in both(old, new):
            if replica_set.uid in self._caches.pods_by_owner:  # They came before it.
                self._wake_users_of(self._caches.with_uid(replica_set.owner), at_once=True)

    def _wake_users_of(self, existing: Existing | None, *, at_once: bool) -> None:
        if existing is None:
            return
        naming = self._caches.apps_naming[existing.key[0], existing.resource.kind, existing.key[1]]
        for app in (*self._caches.app_by_uid[existing.owner], *naming):
            if at_once:
                self._queue.wake(app.key)
            else:
                self._queue.wake_in(app.key, _PROGRESS_DELAY)

    def _surroundings_changed(self, old: Json | None, new: Json | None) -> None:
        body = both(old, new)[0]
        claimed_in = ((body.get("spec") or {}).get("claimRef") or {}).get("namespace")
        namespace = key_of(body)[0] or claimed_in
        self._wake(self._caches.apps_in[namespace] if namespace else self._caches.apps.items.values())
