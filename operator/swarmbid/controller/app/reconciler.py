"""Reconciles one app, in numbered steps over a snapshot of the caches."""

import asyncio
from collections.abc import Sequence

from swarmbid.api.reasons import Reason
from swarmbid.api.status import AppStatus
from swarmbid.controller.app.allocation import reprice, time_left, updated_assignments
from swarmbid.controller.app.pending_status import PendingStatus
from swarmbid.controller.app.snapshot import AppSnapshot, ParsedSpec
from swarmbid.controller.app.status import differs_in_uids_only, differs_in_wording_only, status_for
from swarmbid.controller.app.tracker import AppTracker
from swarmbid.controller.context import Context
from swarmbid.controller.placement.auctioneer import Auctioneer
from swarmbid.controller.placement.closer import AuctionCloser
from swarmbid.controller.placement.requests import PlacementRequests
from swarmbid.controller.placement.result import Outcome
from swarmbid.controller.workloads.scale_gate import excess_writes
from swarmbid.controller.workloads.sync import OwnedObjects, dry_run_templates
from swarmbid.controller.workloads.ungate import pod_writes
from swarmbid.kube.interface import ApiError
from swarmbid.kube.objects import Key
from swarmbid.kube.resources import APPS, PODS, Write, status_update
from swarmbid.state.apps import App
from swarmbid.state.conditions import has_reason
from swarmbid.state.status import to_json

_REWORD_EVERY = 2.0
_REWORD_STARTING_EVERY = 10.0  # the list of missing pods matters only if they stay missing
_REFUSAL_RETRY = 5.0
_WITHOUT_EVENT = (Reason.NotAllocated, Reason.PodsNotReady, Reason.WaitingForAgents)
_NORMAL_REASONS = (Reason.Bidding, Reason.Placed, Reason.PodsReady, Reason.Completed)
_STARTING = (Reason.Placed, Reason.PodsNotReady)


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
            context.auction_queue.remove(key)
            return
        tracker = self._tracker_of(app)

        # 1. Take a snapshot. The templates of a new spec first go to the API server as a dry run.
        snapshot = self._snapshot(app, tracker)
        if tracker.dry_run_generation != app.generation and snapshot.is_edited and _has_templates(snapshot):
            tracker.dry_run_error = await dry_run_templates(snapshot, context.api)
            tracker.dry_run_generation = app.generation
            context.workqueue.add(key)
            return

        # 2. Build the next status: apply what has ended or shrunk, then close or open an auction.
        try:
            pending, own = self._pending_status(snapshot, tracker)
            status = status_for(snapshot, pending, own, tracker.write_refusal, context.settings.clock())
            # 3. Write it, unless the app has changed. Workloads follow only an allocation that is written.
            if self._is_worth_writing(snapshot, status, tracker):
                await self._write_status(app, status, pending, tracker)
                if (app := context.informers.apps.items.get(key)) is None or app.uid != tracker.uid:
                    return
                snapshot = self._snapshot(app, tracker)
                own = self._own_objects(snapshot)
        except Exception:
            context.auction_queue.remove(key)  # A failing app must not block others.
            raise

        # 4. Make the workloads and pods match the allocation.
        is_refused = (
            pending.change_pending is not None and pending.epoch is None and key not in context.auction_queue
        )
        excess = excess_writes(snapshot, context.settings.clock(), is_refused=is_refused)
        await self._send_all(key, [*own.writes, *pod_writes(snapshot), *excess], tracker)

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
        snapshot = AppSnapshot(
            app, tracker.parsed, self._context.informers, self._context.settings.default_strategy
        )
        if tracker.dry_run_generation == app.generation and tracker.dry_run_error:
            snapshot.faults.append(tracker.dry_run_error)
        return snapshot

    def _pending_status(
        self, snapshot: AppSnapshot, tracker: AppTracker
    ) -> tuple[PendingStatus, OwnedObjects]:
        context, app, now = self._context, snapshot.app, self._context.settings.clock()
        key, assignments = app.key, updated_assignments(snapshot, context.registry, now)
        pending = PendingStatus(app.status.model_copy(), assignments, app.claim.epoch)
        stuck = self._unschedulable(snapshot, context.settings.unschedulable_deadline)
        requests = PlacementRequests(snapshot, assignments, context.registry, stuck)
        reprice(pending, snapshot, requests, context.registry.market)
        may_open = pending.epoch is None
        if not may_open:
            outcome = AuctionCloser(context, snapshot, tracker, pending).close_if_over(requests)
            may_open = outcome not in (None, Outcome.ALLOCATED)
        if may_open:
            Auctioneer(context, snapshot, tracker, pending).open_next(requests)
        (context.waiting.add if pending.wants_room else context.waiting.discard)(key)
        for assignment in pending.assignments.values():
            if (left := time_left(snapshot, assignment, now)) is not None:
                context.workqueue.add_after(key, left)
        return pending, self._own_objects(snapshot)

    def _own_objects(self, snapshot: AppSnapshot) -> OwnedObjects:
        # A stuck rollout is first retried without surge, before its microservice is moved.
        stuck_rollouts = self._unschedulable(snapshot, self._context.settings.unschedulable_deadline / 4)
        rolling = {
            name
            for name in stuck_rollouts
            if len({s.pod.owner for s in snapshot.observed[name].on_capacity}) > 1
        }
        return OwnedObjects(snapshot, self._context.informers, rolling)

    def _unschedulable(self, snapshot: AppSnapshot, seconds: float) -> list[str]:
        """The microservices with a pod that has been unschedulable for that long. Requeues for the others."""
        names, now = [], self._context.settings.clock()
        for name, observed in snapshot.observed.items():
            since = [state.unschedulable_since for state in observed.on_capacity if state.unschedulable_since]
            is_beyond_record = observed.assignment.workload.owned and snapshot.is_scaled_past(name)
            # Nodes that are down have a grace period of their own.
            if (
                since
                and not is_beyond_record
                and self._context.registry.grace_left(observed.assignment.capacity) is None
            ):
                if (left := min(since) + 1 + seconds - now) > 0:
                    self._context.workqueue.add_after(snapshot.app.key, left)
                else:
                    names.append(name)
        return names

    def _is_worth_writing(self, snapshot: AppSnapshot, status: AppStatus, tracker: AppTracker) -> bool:
        app = snapshot.app
        if status == app.status:
            return False
        # Agents need the workloads' UIDs only once there are pods, so wait and write all of them together.
        has_pods = any(
            s.pod.node or s.gated for observed in snapshot.observed.values() for s in observed.pods
        )
        if not has_pods and differs_in_uids_only(status, app.status):
            return False
        is_starting = all(has_reason(each, *_STARTING) for each in status.conditions or ())
        pause = _REWORD_STARTING_EVERY if is_starting else _REWORD_EVERY
        rest = tracker.written_at + pause - asyncio.get_running_loop().time()
        if rest > 0 and differs_in_wording_only(status, app.status):
            self._context.workqueue.add_after(app.key, rest)
            return False
        return True

    async def _write_status(
        self, app: App, status: AppStatus, pending: PendingStatus, tracker: AppTracker
    ) -> None:
        context = self._context
        context.informers.apps.apply(
            await context.api.send(status_update(APPS, app.key, app.uid, app.version, to_json(status)))
        )
        tracker.written_at = asyncio.get_running_loop().time()
        for effect in pending.when_written:
            effect()
        before = {(each.reason, each.observed_generation) for each in app.status.conditions or ()}
        for each in status.conditions or ():
            if (each.reason, app.generation) not in before and not has_reason(each, *_WITHOUT_EVENT):
                context.record(app, each.reason, each.message, warning=not has_reason(each, *_NORMAL_REASONS))

    async def _send_all(self, key: Key, writes: Sequence[Write], tracker: AppTracker) -> None:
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
        informers = self._context.informers
        try:
            answer = await self._context.api.send(write)
        except ApiError as error:
            is_over_budget = write.subresource == "eviction" and error.status == 429
            if error.is_refusal or is_over_budget:
                return str(error)
            raise
        if write.verb != "delete" and not write.subresource:
            store = informers.pods if write.resource is PODS else informers.workloads[write.resource.kind]
            store.apply(answer)
        return None


def _has_templates(snapshot: AppSnapshot) -> bool:
    return any(spec.template is not None for spec in snapshot.specs.values())
