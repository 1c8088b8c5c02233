"""Reconciles one app: builds its view, calls `decide`, and carries out the plan."""

import asyncio
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from swarmbid.api.reasons import Reason
from swarmbid.api.status import AppStatus
from swarmbid.controller import metrics
from swarmbid.controller.app.lookups import admission_fault, look_up, time_to_dry_run
from swarmbid.controller.app.status_delay import write_delay
from swarmbid.controller.app.sync import sync
from swarmbid.controller.app.tracker import AppTracker
from swarmbid.controller.auctions.announcing import auction_text, why_too_large
from swarmbid.controller.auctions.follower import Follower
from swarmbid.controller.context import Context
from swarmbid.kube.events import object_reference
from swarmbid.kube.interface import ApiError
from swarmbid.kube.objects import Key, to_json
from swarmbid.kube.resources import APPS, status_update
from swarmbid.kube.workers import Latest
from swarmbid.placement.app.reader import Answers, AppReader
from swarmbid.placement.auctions import Auctions
from swarmbid.placement.decide import decide
from swarmbid.placement.plan import AppMemory, Event, Plan
from swarmbid.placement.request import MoveBudgetUse, Trigger
from swarmbid.placement.status import status_for
from swarmbid.placement.view import AppView, ParsedSpec, precedence_of
from swarmbid.placement.writes import OwnedObjects
from swarmbid.state.apps import App
from swarmbid.state.auction_status import EpochId
from swarmbid.state.conditions import has_reason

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
        self._context, self._loop = context, asyncio.get_running_loop()
        self.trackers: dict[Key, AppTracker] = {}

    async def reconcile(self, key: Key) -> None:
        context = self._context
        if (app := context.informers.apps.items.get(key)) is None:
            self.trackers.pop(key, None)
            self._share(key, Plan(AppStatus(), {}))
            return
        tracker = self.trackers.get(key)
        if tracker is None or tracker.uid != app.uid:
            context.auction_queue.put(key, None)
            memory = AppMemory(first_seen=self._loop.time())
            tracker = self.trackers[key] = AppTracker(app.uid, ParsedSpec.of(app), memory)

        # 1. Build the view. What no cache can tell, such as a new pod's real size, is looked up first.
        follower, epoch, now = tracker.follower, app.claim.epoch, self._loop.time()
        if follower and epoch and follower.epoch == epoch.id and follower.needs_list(now):
            await context.informers.capacities.store.refresh(context.api)
            follower.listed_at = now
        view = self._view(key, tracker)
        if view and await look_up(view, tracker, context.api, context.informers):
            view = self._view(key, tracker)
        if view is None or view.app.generation != app.generation:
            return
        view = self._held_back(view, tracker)

        # 2. Decide, and write the status unless the app has changed meanwhile.
        try:
            plan, own = decide(view, tracker.memory, self._auctions(view, tracker)), OwnedObjects(view)
            status = status_for(view, plan, own, tracker.write_refusal)
            status.auction = auction_text(view.app, plan.epoch)
            self._share(key, plan)
            self._start_searches(key, plan, tracker)
            if (delay := write_delay(view, status, tracker)) > 0:
                tracker.memory = plan.memory
                self._wake_in(key, delay)
            else:
                await self._write(view, plan, status, tracker)
                if (view := self._view(key, tracker)) is None:
                    return
                own = OwnedObjects(view)
        except Exception:
            context.auction_queue.put(key, None)  # A failing app must not block others.
            raise

        # 3. Make the workloads and pods match the allocation as it is stored.
        await sync(context, view, plan, own, tracker)

    def _view(self, key: Key, tracker: AppTracker) -> AppView | None:
        """None if the tracker's app is gone."""
        context = self._context
        if (app := context.informers.apps.items.get(key)) is None or app.uid != tracker.uid:
            return None
        if tracker.parsed.generation != app.generation:
            tracker.parsed = ParsedSpec.of(app)
            for removed in tracker.dry_runs.keys() - tracker.parsed.microservices.keys():
                del tracker.dry_runs[removed]
        fault = tracker.template_fault if tracker.templates_tried_at == app.generation else None
        answers = Answers(tracker.dry_runs, tracker.deleted_workloads, fault, context.unschedulable_since)
        reader = AppReader(app, tracker.parsed, context.informers, answers)
        settings, promised = context.settings, context.quota_claims.of_others(key)
        return reader.view(context.registry.fleet(), settings.clock(), settings.default_strategy, promised)

    def _held_back(self, view: AppView, tracker: AppTracker) -> AppView:
        """Keeps the app unplaced while a dry run fails, or its other objects may still arrive."""
        app = view.app
        view = view.with_fault(admission_fault(view))
        self._wake_in(app.key, time_to_dry_run(view))
        rest = tracker.memory.first_seen + _SETTLING_TIME - view.fleet.now
        is_new = rest > 0 and not view.observed and not app.claim.epoch
        if is_new and (view.absent or any(view.cluster.unowned_pods(app, name) for name in view.specs)):
            view = replace(view, is_settling=True)
            self._wake_in(app.key, rest)
        return view

    def _auctions(self, view: AppView, tracker: AppTracker) -> Auctions:
        context, queue, key, now = self._context, self._context.auction_queue, view.app.key, view.fleet.now
        auction = None
        if epoch := view.app.claim.epoch:
            follower = self._follower(view, tracker, epoch.id)
            auction = follower.follow(epoch, context.informers.capacities, view.fleet.market, now)

        def is_earlier_app_due() -> bool:
            due = (context.workqueue.due() & context.watchers[Trigger.ROOM]) - queue.entries.keys()
            apps = filter(None, map(context.informers.apps.items.get, due))
            return any(precedence_of(app, context.informers) < view.precedence for app in apps)

        return Auctions(
            open=auction,
            idle=tracker.idle_auction[1].newest() if tracker.idle_auction else None,
            entry=queue.entries.get(key),
            ticket=next(queue.tickets),
            move_wait=context.move_budget.waits(now, epoch.id if epoch else None),
            saves_writes=True,
            is_blocked=partial(queue.is_blocked, key),
            is_earlier_app_due=is_earlier_app_due,
            why_too_large=why_too_large,
        )

    def _share(self, key: Key, plan: Plan) -> None:
        """Makes known what other apps must heed while the status is written, and what wakes this app."""
        context = self._context
        for agent, cause in plan.suspended.items():
            if until := context.registry.suspend(agent, cause):
                self._loop.call_at(until, context.registry.update, agent)
        context.auction_queue.put(key, plan.queue_entry)
        if plan.awaits_move_budget:
            context.move_budget.promise(self._loop.time())
        for trigger, watchers in context.watchers.items():
            if trigger in plan.wake_on:
                watchers.add(key)
            else:
                watchers.discard(key)
        self._wake_in(key, plan.wake_after)
        if context.quota_claims.set(key, plan.quota_claim):
            neighbours = context.informers.apps_in[key[0]]
            context.workqueue.add_all(app.key for app in neighbours if app.key != key and app.is_edited)

    def _start_searches(self, key: Key, plan: Plan, tracker: AppTracker) -> None:
        if plan.epoch and tracker.follower and tracker.follower.epoch == plan.epoch.id:
            tracker.follower.start_replay()
        if idle := plan.idle_auction:
            if tracker.idle_auction is None or tracker.idle_auction[0] != idle.request:
                tracker.idle_auction = idle.request, self._in_worker(key)
            tracker.idle_auction[1].result(idle.inputs, idle.job)
        elif not (plan.epoch or Trigger.ROOM in plan.wake_on):
            tracker.idle_auction = None

    async def _write(self, view: AppView, plan: Plan, status: AppStatus, tracker: AppTracker) -> None:
        """The plan counts only if this write succeeds."""
        context, app, closed, recorded = self._context, view.app, plan.closed, plan.recorded
        is_move = recorded and recorded.request.policy.move_budget is not MoveBudgetUse.NONE
        if closed and is_move:
            # It is set aside now, or the apps that are decided meanwhile could take it too.
            context.move_budget.spend(closed.auction.epoch.id, view.fleet.now)
        try:
            update = status_update(APPS, app.key, app.uid, app.version, to_json(status))
            written = await context.api.send(update)
        except ApiError as error:
            if closed and (error.is_outdated or error.is_refusal):  # Otherwise it may have been written.
                context.move_budget.refund(closed.auction.epoch.id)
            raise
        context.informers.apps.apply(written)
        tracker.memory, tracker.written_at, tracker.uids_due_at = plan.memory, self._loop.time(), None
        metrics.count(plan, view.fleet.now - tracker.follower.opened_at if tracker.follower else 0.0)
        if plan.epoch:
            self._follower(view, tracker, plan.epoch.id)
        if recorded and recorded.decision:
            context.registry.note_cooperation((recorded.decision.verdict.allocation or {}).values())
        if closed and closed.takes_room:
            context.auction_queue.put(app.key, None)
        for event in (*plan.events, *_events_of_new_conditions(app, status)):
            about = object_reference(APPS, app.key, app.uid)
            context.events.record(about, event.reason, event.message, warning=event.is_warning)

    def _follower(self, view: AppView, tracker: AppTracker, epoch: EpochId) -> Follower:
        """The first call for an auction starts its deadline."""
        if tracker.follower is None or tracker.follower.epoch != epoch:
            tracker.follower = Follower(epoch, view.fleet.now, self._in_worker(view.app.key))
        return tracker.follower

    def _in_worker(self, key: Key) -> Latest[Any]:
        return Latest(self._context.workers, key, partial(self._context.workqueue.add, key))

    def _wake_in(self, key: Key, seconds: float) -> None:
        if seconds < math.inf:
            self._context.workqueue.add_after(key, seconds)


def _events_of_new_conditions(app: App, status: AppStatus) -> Iterator[Event]:
    before = {(condition.reason, condition.observed_generation) for condition in app.status.conditions or ()}
    for condition in status.conditions or ():
        if (condition.reason, app.generation) not in before and not has_reason(condition, *_WITHOUT_EVENT):
            yield Event(condition.reason, condition.message, not has_reason(condition, *_NORMAL_REASONS))
