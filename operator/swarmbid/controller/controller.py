"""Wires the controller together, and maps each watch event to the apps that must be reconciled."""

import asyncio
import logging
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

from swarmbid.api.names import GATE
from swarmbid.controller import metrics
from swarmbid.controller.app.gated_pods import GatedPodReporter
from swarmbid.controller.app.ownerless_pods import OwnerlessPods
from swarmbid.controller.app.reconciler import AppReconciler
from swarmbid.controller.app.unplaced import UnplacedWorkloads
from swarmbid.controller.auctions.follower import may_be_over
from swarmbid.controller.auctions.move_budget import MoveBudget
from swarmbid.controller.auctions.queue import AuctionQueue
from swarmbid.controller.capacity.reconciler import CapacityReconciler
from swarmbid.controller.context import Context
from swarmbid.controller.settings import Settings
from swarmbid.kube.backoff import delays
from swarmbid.kube.events import EventRecorder, object_reference
from swarmbid.kube.index import both
from swarmbid.kube.interface import Api, ApiError
from swarmbid.kube.objects import Json, Key, dig, key_of
from swarmbid.kube.resources import MUTATING_BINDINGS, deletion
from swarmbid.kube.store import Store
from swarmbid.kube.workqueue import WorkQueue
from swarmbid.placement.request import Trigger
from swarmbid.placement.view import precedence_of
from swarmbid.scheduling.resource_quota import ResourceQuota
from swarmbid.state.apps import App
from swarmbid.state.auction_status import Epoch, EpochId, Precedence
from swarmbid.state.informers import Informers, references
from swarmbid.state.registry import CapacityRegistry
from swarmbid.workloads.pods import Owner, PodState
from swarmbid.workloads.workload import WorkloadInfo

_HANDOVER = ("", "swarmbid-handover")
_LESS_ROOM_DELAY = 2.0
_PROGRESS_DELAY = 0.2  # A starting workload changes a dozen times, so its events are batched.
_DELETED = Precedence(-(2**63), "", "")

logger = logging.getLogger(__name__)


class Controller:
    def __init__(self, api: Api, settings: Settings) -> None:
        self._api = api
        self._is_leading = False
        self._layout_version = 0
        self._informers = informers = Informers()
        self._events = EventRecorder(api, "swarmbid")
        self._queue: WorkQueue[Key] = WorkQueue(lambda key: self._apps.reconcile(key), self._rank)
        registry = CapacityRegistry(informers, settings, asyncio.get_running_loop().time, self._terms_changed)
        turns, moves = AuctionQueue(self._queue.add), MoveBudget(settings.moves_per_minute)
        self._context = Context(api, settings, informers, registry, self._events, self._queue, turns, moves)
        self._apps = AppReconciler(self._context)
        self._capacities = CapacityReconciler(self._context, self._capacity_changed)
        self._gated_pods = GatedPodReporter(self._context)
        self._unplaced = UnplacedWorkloads(self._context)
        self._ownerless = OwnerlessPods(self._context)

        informers.apps.listen(self._app_changed)
        informers.capacities.listen(self._entry_changed)
        informers.pods.listen(self._pod_changed)
        informers.quotas.listen(self._quota_changed)
        informers.owners.listen(self._owner_changed)
        informers.budgets.listen(lambda *_: self._wake(Trigger.ROOM, _LESS_ROOM_DELAY))
        registry.usages.on_change = partial(self._wake, Trigger.ROOM, _LESS_ROOM_DELAY)
        for store in informers.workloads.values():
            store.listen(self._workload_changed)
        for dependencies in informers.dependencies.values():
            dependencies.listen(self._dependency_changed)

    @property
    def stores(self) -> Sequence[Store[Any]]:
        return *self._informers.stores, *self._capacities.stores

    async def run(self) -> None:
        self._is_leading = True
        try:
            async with asyncio.TaskGroup() as group:
                group.create_task(self._events.run())
                group.create_task(self._capacities.run())
                group.create_task(self._gated_pods.run())
                group.create_task(self._unplaced.run())
                group.create_task(self._ownerless.run())
                group.create_task(self._queue.run({*self._informers.apps.items, *self._apps.trackers}))
        finally:
            self._is_leading = False

    async def on_start(self) -> None:
        """Deletes the binding of the admission policy that ungates pods while swarmbid is uninstalled.

        This runs at process start, not on election, so that a standby that is elected during an uninstall
        leaves the binding alone.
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
        metrics.measure(self._informers, is_leading=self._is_leading)

    def _rank(self, key: Key) -> tuple[Precedence, Key]:
        app = self._informers.apps.items.get(key)
        return precedence_of(app, self._informers) if app else _DELETED, key

    def _enqueue(self, apps: Iterable[App]) -> None:
        self._queue.add_all(app.key for app in apps)

    def _capacity_changed(self, capacity: str) -> None:
        self._enqueue(self._informers.apps_on[capacity])
        self._queue.add_all(self._context.watchers[Trigger.CAPACITIES])

    def _quota_changed(self, old: ResourceQuota | None, new: ResourceQuota | None) -> None:
        apps = self._informers.apps_in[both(old, new)[0].key[0]]
        is_new_or_gone = not (old and new)
        self._enqueue(app for app in apps if is_new_or_gone or app.is_edited or app.status.phase != "Running")
        for app in apps:
            if app.key in self._context.watchers[Trigger.TERMS]:
                self._queue.add_after(app.key, self._context.settings.check_period)

    def _terms_changed(self, capacity: str, is_better: bool) -> None:
        self._wake(Trigger.CAPACITIES, _PROGRESS_DELAY)
        if self._layout_version != self._context.registry.layout_version:
            self._layout_version = self._context.registry.layout_version
            self._wake(Trigger.ZONES, _LESS_ROOM_DELAY)
        self._enqueue(self._informers.apps_bidding_on[capacity])
        self._wake(Trigger.TERMS, self._context.settings.check_period)
        if is_better:
            self._queue.add_all(self._context.watchers[Trigger.ROOM])
        else:  # Less room only changes the amounts in the messages of waiting apps.
            self._wake(Trigger.ROOM, _LESS_ROOM_DELAY)

    def _wake(self, trigger: Trigger, delay: float) -> None:
        for key in self._context.watchers[trigger]:
            self._queue.add_after(key, delay)

    def _entry_changed(self, epoch: EpochId) -> None:
        for app in self._informers.app_by_uid[epoch.app]:
            if app.claim.epoch and app.claim.epoch.id == epoch:
                self._enqueue_bidding(app.key, app.claim.epoch)

    def _enqueue_bidding(self, key: Key, epoch: Epoch) -> None:
        """While the agents still talk to each other, there is only a deadline to keep."""
        if epoch.auction.central or may_be_over(self._informers.capacities.entries_in(epoch)):
            self._queue.add(key)
        else:
            self._queue.add_after(key, _PROGRESS_DELAY)

    def _app_changed(self, old: App | None, new: App | None) -> None:
        if old and new and new.claim.epoch and _is_same_unplaced_app(old, new):
            self._enqueue_bidding(new.key, new.claim.epoch)
        else:
            self._enqueue(both(old, new))
        for victim in (victim for app in both(old, new) for victim in app.claim.victims):
            self._enqueue(self._informers.app_by_uid[victim.uid])
        if old is None:
            return
        same = new if new and new.uid == old.uid else None
        kept = {(a.workload.kind, a.workload.name) for a in same.claim.assignments.values()} if same else ()
        referenced = (a.workload for a in old.claim.assignments.values() if not a.workload.owned)
        let_go = [workload for workload in referenced if (workload.kind, workload.name) not in kept]
        if let_go or not (same and same.generation == old.generation):
            self._enqueue(app for named in references(old) for app in self._informers.apps_naming[named])
        for workload in let_go:
            if self._is_leading and (found := self._informers.with_uid(workload.uid)):
                message = (
                    f"app {old.name} no longer places this workload. Its pods keep running, but new ones "
                    f"will wait at the scheduling gate {GATE} until an app refers to it again "
                    "or you remove the gate"
                )
                about = object_reference(found.kind.resource, found.key, found.uid)
                self._events.record(about, "Unclaimed", message, warning=True)

    def _workload_changed(self, old: WorkloadInfo | None, new: WorkloadInfo | None) -> None:
        if old and new:
            is_progress = (old.uid, old.spec, old.outcome) == (new.uid, new.spec, new.outcome)
        else:
            is_progress = new is not None and new.owner in self._informers.app_by_uid
        for existing in both(old, new):
            self._enqueue_users_of(existing, at_once=not is_progress)
            self._enqueue_users_of(self._informers.with_uid(existing.run_of), at_once=not is_progress)
        if old and (new is None or new.uid != old.uid):  # An app may be waiting for this name.
            neighbours = self._informers.apps_in[old.key[0]]
            self._enqueue(app for app in neighbours if app.status.phase == "Allocated")

    def _pod_changed(self, old: PodState | None, new: PodState | None) -> None:
        since = self._context.unschedulable_since
        if old and not (new and new.unschedulable_since and new.pod.uid == old.pod.uid):
            since.pop(old.pod.uid, None)
        if new and new.unschedulable_since and new.pod.capacity:
            since.setdefault(new.pod.uid, self._context.settings.clock())
        pods = [state.pod for state in both(old, new)]
        for uid in {uid for pod in pods for uid in (pod.owner, self._informers.workload_of(pod))}:
            self._enqueue_users_of(self._informers.with_uid(uid), at_once=new is not None and new.gated)
        if old and self._informers.workload_of(old.pod) is None:
            self._enqueue_named(old.pod.key[0], old.labelled[0])

    def _enqueue_named(self, namespace: str, name: str | None) -> None:
        """For an object without an owner, whose labels may still name an app."""
        if name and (namespace, name) in self._informers.apps.items:
            self._queue.add_after((namespace, name), _PROGRESS_DELAY)

    def _owner_changed(self, owner: Owner) -> None:
        if owner.uid in self._informers.pods_by_owner:  # Its pods were seen before it.
            self._enqueue_users_of(self._informers.with_uid(owner.workload), at_once=True)

    def _enqueue_users_of(self, existing: WorkloadInfo | None, *, at_once: bool) -> None:
        if existing is None:
            return
        if existing.owner is None:
            self._enqueue_named(existing.key[0], existing.labelled[0])
        naming = self._informers.apps_naming[existing.key[0], existing.kind.name, existing.key[1]]
        for app in (*self._informers.app_by_uid[existing.owner], *naming):
            if at_once:
                self._queue.add(app.key)
            else:
                self._queue.add_after(app.key, _PROGRESS_DELAY)

    def _dependency_changed(self, old: Json | None, new: Json | None) -> None:
        body = both(old, new)[0]
        claimed_in = dig(body, "spec", "claimRef", "namespace")
        namespace = key_of(body)[0] or claimed_in
        apps = self._informers.apps_in[namespace] if namespace else self._informers.apps.items.values()
        self._enqueue(apps)


def _is_same_unplaced_app(old: App, new: App) -> bool:
    is_same_app = (old.uid, old.generation, old.annotations) == (new.uid, new.generation, new.annotations)
    return is_same_app and not (new.deleting or new.claim.assignments)
