"""Says why an app's requests have found no room, and keeps room for them."""

import asyncio
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby

from swarmbid.api.status import Victim
from swarmbid.auction.explain.diagnosis import Refusal, refusal
from swarmbid.auction.explain.idle_auction import needs_idle_auction, with_idle_result
from swarmbid.auction.protocol.evidence import Evidence
from swarmbid.controller.app.conditions import declined, why_preempting, why_refused
from swarmbid.controller.app.pending_status import PendingStatus
from swarmbid.controller.app.snapshot import AppSnapshot
from swarmbid.controller.app.tracker import AppTracker, Diagnosis
from swarmbid.controller.context import Context
from swarmbid.controller.placement.attempts import most_relevant
from swarmbid.controller.placement.forms import Forms
from swarmbid.controller.placement.outlook import outlook_job
from swarmbid.controller.placement.request import PlacementRequest, Purpose
from swarmbid.controller.placement.reservation import Reserver
from swarmbid.kube.workers import Latest

_DIAGNOSE_EVERY = 2.0


class Waiting:
    """Lives for one reconcile of one app."""

    def __init__(
        self, context: Context, snapshot: AppSnapshot, tracker: AppTracker, pending: PendingStatus
    ) -> None:
        self._context, self._snapshot, self._tracker, self._pending = context, snapshot, tracker, pending
        self._key, self._now = snapshot.app.key, asyncio.get_running_loop().time()
        self._registry, self._market = context.registry, context.registry.market
        self._forms = Forms(context.registry, tracker.rates)

    def report(
        self,
        refused: Sequence[PlacementRequest],
        preempting: PlacementRequest | None,
        leaving: Sequence[Victim],
    ) -> None:
        """`preempting` is the request whose reservation stands, and waits for the `leaving` victims."""
        tracker, pending = self._tracker, self._pending
        relevant = [most_relevant(list(alike)) for _, alike in groupby(refused, lambda each: each.purpose)]
        for request in relevant:
            if preempting and leaving and request.purpose is preempting.purpose:
                pending.report(request, why_preempting(request, leaving))
            elif diagnosis := self._diagnosis(request):
                pending.report(request, diagnosis.condition)
        if not tracker.history.refused_at:
            tracker.history = replace(tracker.history, refused_at=self._context.auction_queue.ticket())
        pending.wants_room = True
        pending.status.declined = declined(self._evidence(relevant[0]).declines) or None
        if not preempting:
            self._reserve([request for request in relevant if request.purpose is not Purpose.SPREAD])

    def _reserve(self, requests: Sequence[PlacementRequest]) -> None:
        """For the most urgent request that waiting can help."""
        tracker, status = self._tracker, self._pending.status
        reserver = Reserver(self._snapshot, self._forms, self._context.settings.clock())
        status.reservation = None
        for request in requests:
            found = last.refusal if (last := tracker.diagnoses.get(request.id)) else None
            if found and found.lasting:
                continue
            if (rest := reserver.time_to_overdue(request)) > 0:
                self._context.workqueue.add_after(self._key, rest)
            hint = tracker.outlook_allocation if tracker.outlook_for == request.id else {}
            status.reservation = reserver.reserve(request, was_missed=bool(found and found.missed), hint=hint)
            if status.reservation:
                return

    def _evidence(self, request: PlacementRequest) -> Evidence:
        failed = self._tracker.failed.get(request.id)
        return failed.evidence if failed else Evidence()

    def _diagnosis(self, request: PlacementRequest) -> Diagnosis | None:
        """While room keeps changing, it is made anew only every few seconds."""
        tracker, version = self._tracker, self._market.version + self._registry.layout_version
        version += self._registry.usages.version if request.rules else 0
        last = tracker.diagnoses.get(request.id)
        if last is None or (last.version != version and self._now - last.made_at >= _DIAGNOSE_EVERY):
            if found := self._diagnose(request):
                condition = why_refused(self._snapshot, request, found)
                is_stale = tracker.outlook is not None and tracker.outlook.is_running
                last = Diagnosis(-1 if is_stale else version, self._now, condition, found)
                tracker.diagnoses[request.id] = last
        elif last.version != version:
            self._context.workqueue.add_after(self._key, last.made_at + _DIAGNOSE_EVERY - self._now)
        return last

    def _diagnose(self, request: PlacementRequest) -> Refusal | None:
        """None while the auction on empty capacities runs."""
        context, tracker, evidence = self._context, self._tracker, self._evidence(request)
        if request.rules:
            return self._forms.refusal(request, evidence)
        found = refusal(self._market, request.problem, evidence)
        if request.purpose is not Purpose.PLACE or not needs_idle_auction(found, request.problem):
            return found
        if tracker.outlook is None or tracker.outlook_for != request.id:
            tracker.outlook_for, tracker.outlook_allocation = request.id, {}
            tracker.outlook = Latest(context.workers, self._key, partial(context.workqueue.add, self._key))
        inputs, has_ended = (self._registry.layout_version, evidence.quoted), tracker.outlook.is_done
        idle = tracker.outlook.result(inputs, partial(outlook_job, request, self._registry, evidence))
        # One that has just ended is used even if nodes have changed since, or churn would hide the reason.
        if idle is None or (tracker.outlook.is_running and not has_ended):
            return None
        tracker.outlook_allocation = idle.verdict.allocation or {}
        return with_idle_result(found, idle)
