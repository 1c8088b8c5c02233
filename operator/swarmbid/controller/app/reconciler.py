"""Reconciles one app, in numbered steps over a snapshot of the caches."""

import asyncio
import math
from collections.abc import Sequence
from functools import partial

from swarmbid.api.reasons import Reason
from swarmbid.api.status import AppStatus
from swarmbid.controller import metrics
from swarmbid.controller.app.allocation import reprice
from swarmbid.controller.app.assignments import time_left, updated_assignments
from swarmbid.controller.app.conditions import why_over_quota, why_too_slow
from swarmbid.controller.app.lookups import DRY_RUN_RETRY, admission_fault, look_up
from swarmbid.controller.app.pending_status import PendingStatus
from swarmbid.controller.app.snapshot import AppSnapshot, Lookups
from swarmbid.controller.app.spec import ParsedSpec
from swarmbid.controller.app.status import status_for
from swarmbid.controller.app.status_delay import write_delay
from swarmbid.controller.app.tracker import AppTracker
from swarmbid.controller.context import Context
from swarmbid.controller.disruption.preempted import new_preemptions
from swarmbid.controller.disruption.relabel import evictions_for_drain, misplaced_pods, why_misplaced
from swarmbid.controller.disruption.unschedulable import find_unschedulable
from swarmbid.controller.placement.auctioneer import Auctioneer
from swarmbid.controller.placement.closer import AuctionCloser
from swarmbid.controller.placement.namespace_quota import quota_fault, quota_refusal, still_to_create
from swarmbid.controller.placement.requests import PlacementRequests
from swarmbid.controller.placement.result import Outcome
from swarmbid.controller.workloads.pods import pod_writes
from swarmbid.controller.workloads.scale_gate import excess_writes
from swarmbid.controller.workloads.sync import OwnedObjects
from swarmbid.controller.workloads.ungate import is_nomination
from swarmbid.kube.interface import ApiError
from swarmbid.kube.objects import Key, is_deleting, uid_of
from swarmbid.kube.resources import APPS, Write, status_update
from swarmbid.scheduling.pod_affinity import has_pod_affinity
from swarmbid.scheduling.resource_quota import QuotaUsage
from swarmbid.state.apps import App
from swarmbid.state.conditions import has_reason
from swarmbid.state.status import to_json

_REFUSAL_RETRY = 5.0
_AFFINITY_RETRY = 5.0  # no event announces the pod that a waiting app's affinity needs
_SETTLING_TIME = 2.0  # for the objects that are applied or restored together with a new app
_WITHOUT_EVENT = (
    Reason.NotAllocated,
    Reason.PodsNotReady,
    Reason.WaitingForAgents,
    Reason.Preempting,
    Reason.Preempted,
)
_NORMAL_REASONS = (Reason.Bidding, Reason.Placed, Reason.PodsReady, Reason.Completed)


class AppReconciler:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._trackers: dict[Key, AppTracker] = {}

    def known(self) -> list[Key]:
        return list(self._trackers)

    async def reconcile(self, key: Key) -> None:
        context = self._context
        app = context.informers.apps.items.get(key)
        if app is None:
            self._trackers.pop(key, None)
            context.waiting.discard(key)
            context.observing.discard(key)
            context.spreading.discard(key)
            context.rebalancing.discard(key)
            context.auction_queue.remove(key)
            self._claim_quota(key, ())
            return
        tracker = self._tracker_of(app)

        # 1. Take a snapshot. What no cache can tell, such as a new pod's real size, is looked up first.
        snapshot = self._snapshot(app, tracker)
        if await look_up(snapshot, tracker, context.api):
            if (app := context.informers.apps.items.get(key)) is None or app.uid != tracker.uid:
                return
            is_outdated, snapshot = app.generation != snapshot.app.generation, self._snapshot(app, tracker)
            if is_outdated:
                return
        self._hold_back(snapshot, tracker)

        # 2. Build the next status: apply what has ended or shrunk, then close or open an auction.
        try:
            pending, own = self._pending_status(snapshot, tracker)
            status = status_for(snapshot, pending, own, tracker.write_refusal, context.settings.clock())
            # 3. Write it, unless the app has changed. Workloads follow only an allocation that is written.
            if 0 < (delay := write_delay(snapshot, status, tracker)) < math.inf:
                context.workqueue.add_after(key, delay)
            elif delay <= 0:
                await self._write_status(app, status, pending, tracker)
                if (app := context.informers.apps.items.get(key)) is None or app.uid != tracker.uid:
                    return
                snapshot = self._snapshot(app, tracker)
                own = self._own_objects(snapshot)
        except Exception:
            context.auction_queue.remove(key)  # A failing app must not block others.
            raise

        # 4. Make the workloads and pods match the allocation.
        is_idle = pending.epoch is None and key not in context.auction_queue
        refused = {
            name
            for name in snapshot.observed
            if is_idle and (pending.change_pending or not snapshot.is_current(name))
        }
        excess = await excess_writes(snapshot, context.api, context.settings.clock(), refused)
        evictions = evictions_for_drain(misplaced_pods(snapshot, context.registry), context.registry)
        if own.adopts and not await self._still_exists(app):
            return
        await self._send_all(key, [*own.writes, *pod_writes(snapshot), *excess, *evictions], tracker)

    def _tracker_of(self, app: App) -> AppTracker:
        tracker = self._trackers.get(app.key)
        if tracker is None or tracker.uid != app.uid:
            self._context.auction_queue.remove(app.key)
            tracker = self._trackers[app.key] = AppTracker(
                app.uid, asyncio.get_running_loop().time(), ParsedSpec.of(app)
            )
        return tracker

    def _snapshot(self, app: App, tracker: AppTracker) -> AppSnapshot:
        if tracker.parsed.generation != app.generation:
            tracker.parsed = ParsedSpec.of(app)
            tracker.dry_runs = {
                n: run for n, run in tracker.dry_runs.items() if n in tracker.parsed.spec_digests
            }
        context, lookups = self._context, Lookups(tracker.dry_runs, tracker.deleted_workloads)
        snapshot = AppSnapshot(
            app, tracker.parsed, context.informers, context.settings.default_strategy, lookups
        )
        if tracker.templates_tried_at == app.generation and tracker.template_error:
            snapshot.faults.append(tracker.template_error)
        if fault := quota_fault(snapshot, context.quota_claims.of_others(app.key)):
            snapshot.faults.append(fault)
        return snapshot

    def _hold_back(self, snapshot: AppSnapshot, tracker: AppTracker) -> None:
        """Keeps the app unplaced while a dry run fails, or its other objects may still arrive."""
        app, workqueue = snapshot.app, self._context.workqueue
        if fault := admission_fault(snapshot) or quota_refusal(snapshot):
            snapshot.faults.append(fault)
            workqueue.add_after(app.key, DRY_RUN_RETRY)
        rest = tracker.first_seen + _SETTLING_TIME - asyncio.get_running_loop().time()
        if rest > 0 and not snapshot.observed and not app.claim.epoch:
            has_orphans = any(snapshot.informers.unowned_pods(app, name) for name in snapshot.specs)
            if has_orphans or snapshot.absent:
                snapshot.is_settling = True
                workqueue.add_after(app.key, rest)

    def _pending_status(
        self, snapshot: AppSnapshot, tracker: AppTracker
    ) -> tuple[PendingStatus, OwnedObjects]:
        context, app, now = self._context, snapshot.app, self._context.settings.clock()
        key, assignments = app.key, updated_assignments(snapshot, context.registry, now)
        pending = PendingStatus(app.status.model_copy(), assignments, app.claim.epoch)
        for preemptor, victim in new_preemptions(snapshot):
            message = f"{victim.microservice} is preempted on {victim.capacity} by the app {preemptor}"
            pending.when_written.append(
                partial(context.record, app, Reason.Preempted.name, message, warning=True)
            )
            pending.when_written.append(metrics.PREEMPTIONS.inc)
        stuck = find_unschedulable(snapshot, context.registry)
        requests = PlacementRequests(snapshot, assignments, context.registry, stuck.to_move)
        reprice(pending, snapshot, requests, context.registry.market)
        may_open = pending.epoch is None
        if not may_open:
            outcome = AuctionCloser(context, snapshot, tracker, pending).close_if_over(requests)
            may_open = outcome not in (None, Outcome.ALLOCATED, Outcome.PREEMPTING)
        if may_open:
            Auctioneer(context, snapshot, tracker, pending).open_next(requests)
        misplaced = misplaced_pods(snapshot, context.registry)
        about_pods = why_misplaced(misplaced) if misplaced else why_over_quota(snapshot, context.registry)
        pending.notice = pending.notice or about_pods or why_too_slow(snapshot, context.registry)
        self._plan_requeue(snapshot, pending, stuck.next_check, has_misplaced_pods=bool(misplaced))
        is_going_ahead = pending.is_just_placed or pending.epoch is not None or key in context.auction_queue
        self._claim_quota(key, still_to_create(snapshot, with_unplaced=is_going_ahead))
        return pending, OwnedObjects(snapshot, stuck.without_surge, now)

    def _plan_requeue(
        self, snapshot: AppSnapshot, pending: PendingStatus, next_check: float, *, has_misplaced_pods: bool
    ) -> None:
        """Registers the events and the time at which the app must be looked at again."""
        context, key, now = self._context, snapshot.app.key, self._context.settings.clock()
        (context.waiting.add if pending.wants_room else context.waiting.discard)(key)
        is_observing = (
            has_misplaced_pods
            or pending.is_uneven
            or any(each.avoided for each in pending.assignments.values())
            or any(each.resized_by for each in snapshot.observed.values())
        )
        (context.observing.add if is_observing else context.observing.discard)(key)
        has_zones = any(each.spread and each.replicas > 1 for each in snapshot.desired.values())
        (context.spreading.add if has_zones else context.spreading.discard)(key)
        delays = [next_check, *(time_left(snapshot, each, now) for each in pending.assignments.values())]
        pod_specs = (each.resolved.template.get("spec") or {} for each in snapshot.desired.values())
        if pending.wants_room and any(map(has_pod_affinity, pod_specs)):
            delays.append(_AFFINITY_RETRY)
        if (delay := min(each for each in delays if each is not None)) < math.inf:
            context.workqueue.add_after(key, delay)

    def _claim_quota(self, key: Key, usage: Sequence[QuotaUsage]) -> None:
        if self._context.quota_claims.set(key, usage):
            neighbours = self._context.informers.apps_in[key[0]]
            self._context.workqueue.add_all(app.key for app in neighbours if app.key != key and app.is_edited)

    def _own_objects(self, snapshot: AppSnapshot) -> OwnedObjects:
        stuck = find_unschedulable(snapshot, self._context.registry)
        return OwnedObjects(snapshot, stuck.without_surge, self._context.settings.clock())

    async def _still_exists(self, app: App) -> bool:
        """Asked before an adoption: the cache may not yet show a deletion that orphans the app's objects."""
        found = await self._context.api.get(APPS, app.key)
        return found is not None and uid_of(found) == app.uid and not is_deleting(found)

    async def _write_status(
        self, app: App, status: AppStatus, pending: PendingStatus, tracker: AppTracker
    ) -> None:
        context = self._context
        context.informers.apps.apply(
            await context.api.send(status_update(APPS, app.key, app.uid, app.version, to_json(status)))
        )
        tracker.written_at, tracker.uids_due_at = asyncio.get_running_loop().time(), None
        for effect in pending.when_written:
            effect()
        before = {(each.reason, each.observed_generation) for each in app.status.conditions or ()}
        for each in status.conditions or ():
            if (each.reason, app.generation) not in before and not has_reason(each, *_WITHOUT_EVENT):
                context.record(app, each.reason, each.message, warning=not has_reason(each, *_NORMAL_REASONS))

    async def _send_all(self, key: Key, writes: Sequence[Write], tracker: AppTracker) -> None:
        if nominations := [write for write in writes if is_nomination(write)]:
            # They are hints, so a pod is released even if its nomination fails.
            await asyncio.gather(*map(self._send, nominations), return_exceptions=True)
            writes = [write for write in writes if not is_nomination(write)]
        results = await asyncio.gather(*map(self._send, writes), return_exceptions=True) if writes else []
        refusal = next((result for result in results if isinstance(result, str)), "")
        if refusal != tracker.write_refusal:
            tracker.write_refusal = refusal
            self._context.workqueue.add(key)
        elif refusal:
            self._context.workqueue.add_after(key, _REFUSAL_RETRY)
        for result in results:
            if isinstance(result, BaseException):
                raise result

    async def _send(self, write: Write) -> str | None:
        """Returns the API server's message if it refuses the write.

        The user has to fix that, so it is reported.
        """
        try:
            answer = await self._context.api.send(write)
        except ApiError as error:
            is_over_budget = write.subresource == "eviction" and error.status == 429
            if error.is_refusal or is_over_budget:
                return str(error)
            raise
        if write.verb != "delete" and not write.subresource:
            self._context.informers.note_written(write.resource, answer)
        return None
