"""Opens an app's next auction."""

import asyncio
import math
from dataclasses import replace
from functools import partial

from swarmbid.api.reasons import Reason
from swarmbid.auction.market.announcement import Announcement
from swarmbid.auction.model.messages import PROTOCOL_VERSION
from swarmbid.auction.protocol.auction import Auction
from swarmbid.controller.app.allocation import record_result
from swarmbid.controller.app.conditions import why_deferred, why_not_spread, why_unmoved, why_waiting
from swarmbid.controller.app.pending_status import PendingStatus
from swarmbid.controller.app.snapshot import AppSnapshot, precedence_of
from swarmbid.controller.app.tracker import AppTracker, OpenAuction
from swarmbid.controller.context import Context
from swarmbid.controller.placement.attempts import Attempt, try_requests
from swarmbid.controller.placement.forms import Forms
from swarmbid.controller.placement.preemption import Preemptor
from swarmbid.controller.placement.queue import AuctionHistory
from swarmbid.controller.placement.request import PlacementRequest, Purpose
from swarmbid.controller.placement.requests import PlacementRequests
from swarmbid.controller.placement.waiting import Waiting
from swarmbid.controller.rebalancing.progress import circumstances_of
from swarmbid.controller.rebalancing.rebalancer import Rebalancer
from swarmbid.kube.objects import dumps
from swarmbid.state.auction_status import Epoch, EpochId, Precedence
from swarmbid.state.conditions import not_allocated

MAX_BIDDERS = 4000  # keeps the app within etcd's limit of 1.5 MiB for an object

_MOST_WITH_SITES = 1_000_000  # characters, for the same reason
_SOLVER_DEADLINE_FACTOR = 3  # for each `_TASKS_PER_DEADLINE`, or part of that
_TASKS_PER_DEADLINE = 32
_LONGEST_DEFERRAL = 1.0


class Auctioneer:
    """Lives for one reconcile of one app."""

    def __init__(
        self, context: Context, snapshot: AppSnapshot, tracker: AppTracker, pending: PendingStatus
    ) -> None:
        self._context, self._snapshot, self._tracker, self._pending = context, snapshot, tracker, pending
        self._key = snapshot.app.key
        self._now = asyncio.get_running_loop().time()
        self._registry, self._market = context.registry, context.registry.market
        self._forms = Forms(context.registry, tracker.rates)

    def open_next(self, requests: PlacementRequests) -> None:
        """Announces the first request that has not already failed on the room that is free now."""
        pending = self._pending
        self._tracker.keep_only(
            {*(request.id for request in requests), *self._tracker.rebalancing.request_ids}
        )
        if requests.moves and not requests.may_move:
            pending.change_pending = why_unmoved(requests, Reason.MovesDisabled)
        if requests.deferred_moves:
            pending.notice = why_deferred(requests)
        elif short := requests.not_spread:
            pending.notice = why_not_spread(requests, short[0], pending.assignments[short[0]])
        pending.is_uneven = any(each.only_evens for each in requests)

        attempt, refused = try_requests(
            requests,
            self._market,
            forms=lambda request: [request] if self._waits_for_agents(request) else self._forms.of(request),
            auction=partial(self._attempt, requests),
            record=self._record_in_place,
        )

        if attempt is Attempt.REFUSED:
            preemptor = Preemptor(self._snapshot, self._forms)
            form = preemptor.plan(refused)
            if form and form.evictees:
                attempt, form = self._attempt(requests, form), None
            if attempt is not Attempt.IN_PROGRESS:
                waiting = Waiting(self._context, self._snapshot, self._tracker, pending)
                waiting.report(refused, form, preemptor.leaving())
        elif attempt is Attempt.SKIPPED:
            pending.status.reservation = None
            if all(request.only_evens for request in requests):
                self._tracker.forget_failures()
                pending.status.declined = None
        rebalancer = Rebalancer(self._context, self._snapshot, self._tracker, requests)
        if form := rebalancer.next_form(is_idle=attempt is Attempt.SKIPPED):
            attempt = self._rebalance(form, rebalancer)
        if attempt is not Attempt.IN_PROGRESS:
            self._context.auction_queue.remove(self._key)

    def _rebalance(self, form: PlacementRequest, rebalancer: Rebalancer) -> Attempt:
        announcement = self._announcement(form)
        if announcement.lacks_bidder or _is_too_large(announcement):
            rebalancer.give_up()
            return Attempt.SKIPPED
        precedence = self._snapshot.precedence._replace(negated_priority=-form.standing.priority)
        if self._context.auction_queue.try_open(self._key, precedence, AuctionHistory(), announcement):
            self._announce(form, announcement, precedence)
        return Attempt.IN_PROGRESS

    def _record_in_place(self, request: PlacementRequest, announcement: Announcement) -> None:
        now = self._context.settings.clock()
        record_result(self._pending, self._snapshot, request, announcement, None, self._registry, now)
        self._tracker.forget_failures()

    def _attempt(self, requests: PlacementRequests, request: PlacementRequest) -> Attempt:
        context = self._context
        if request.is_move and (rest := context.move_budget.wait(self._now)):
            if request.moves:
                self._pending.change_pending = why_unmoved(requests, Reason.MoveRateLimited)
            context.workqueue.add_after(self._key, rest)
            return Attempt.SKIPPED
        if self._waits_for_agents(request):
            context.auction_queue.remove(self._key)
            return Attempt.IN_PROGRESS
        announcement = self._announcement(request)
        if self._is_sure_to_fail(request, announcement):
            return Attempt.REFUSED
        self._pending.wants_room = True
        if _is_too_large(announcement):
            self._report_too_many_bidders(request, len(announcement.bidders))
            context.auction_queue.remove(self._key)
        elif not self._defers() and context.auction_queue.try_open(
            self._key, self._snapshot.precedence, self._tracker.history, announcement
        ):
            self._announce(request, announcement, self._snapshot.precedence)
        return Attempt.IN_PROGRESS

    def _announcement(self, request: PlacementRequest) -> Announcement:
        problem, market = (
            request.problem,
            self._market.with_empty(request.freed) if request.freed else self._market,
        )
        announcement = market.announce(problem, complete=request.id in self._tracker.widened)
        is_upgrading = self._registry.protocol_version(announcement.bidders) < PROTOCOL_VERSION
        if is_upgrading and not Auction(announcement).central:
            # Agents of two releases cannot agree with each other, but both can answer the controller.
            return self._market.announce(replace(problem, strategy="centralised"))
        return announcement

    def _waits_for_agents(self, request: PlacementRequest) -> bool:
        """Capacities are often applied with an app, and the first agent to start must not win by default."""
        is_new_app = self._now - self._tracker.first_seen < self._registry.start_grace
        if not (request.purpose is Purpose.PLACE and is_new_app and (starting := self._registry.starting())):
            return False
        message = f"waiting for new agents to start, such as that of {starting[0]}"
        self._pending.not_allocated = not_allocated(Reason.WaitingForAgents, message)
        self._pending.wants_room = True
        self._context.workqueue.add_after(self._key, 0.5)
        return True

    def _is_sure_to_fail(self, request: PlacementRequest, announcement: Announcement) -> bool:
        if announcement.lacks_bidder:
            self._tracker.failed.pop(request.id, None)
            return True
        earlier = self._tracker.failed.get(request.id)
        if earlier and earlier.stamp == self._registry.stamp(announcement.bidders):
            return True
        # The first auction is always held. Only a retry is skipped on the controller's own proof.
        return (
            self._tracker.history.has_failed and not request.freed and self._market.rules_out(request.problem)
        )

    def _defers(self) -> bool:
        """Lets waiting apps that are older or of higher priority try new room before this app takes it."""
        context, tracker = self._context, self._tracker
        due = (
            context.informers.apps.items.get(key)
            for key in context.workqueue.due() & context.waiting
            if key not in context.auction_queue
        )
        if any(app and precedence_of(app, context.informers) < self._snapshot.precedence for app in due):
            tracker.deferred_since = self._now if tracker.deferred_since is None else tracker.deferred_since
            if self._now - tracker.deferred_since < _LONGEST_DEFERRAL:
                context.workqueue.add_after(self._key, 0.01)
                return True
        tracker.deferred_since = None
        return False

    def _announce(
        self, request: PlacementRequest, announcement: Announcement, precedence: Precedence
    ) -> None:
        app, pending = self._snapshot.app, self._pending
        parts = math.ceil(len(announcement.matrix.tasks) / _TASKS_PER_DEADLINE)
        auction = Auction(announcement)
        factor = _SOLVER_DEADLINE_FACTOR * parts if auction.may_solve or parts > 1 else 1
        pending.epoch = epoch = Epoch(
            id=EpochId(app.uid, app.generation, (app.status.epoch or 0) + 1),
            precedence=precedence,
            announcement=announcement,
            pod_specs=request.pod_specs,
            released=request.released,
            request_id=request.id,
            deadline=self._context.settings.auction_deadline * factor,
            protocol_version=self._registry.protocol_version(announcement.bidders),
            standing=request.standing,
            evictees=request.evictees,
            is_rebalancing=request.is_optional,
            called_first=_called_first(auction),
        )
        pending.status.epoch, pending.status.strategy = epoch.id.number, request.problem.strategy
        opened = OpenAuction(epoch.id, self._now, self._registry.stamp(announcement.bidders))

        opened.circumstances = circumstances_of(self._snapshot, self._registry, request)

        def remember() -> None:
            self._tracker.open_auction = opened

        # Only after the write: a second controller may announce the same epoch first, on different room.
        pending.when_written.append(remember)

    def _report_too_many_bidders(self, request: PlacementRequest, count: int) -> None:
        message = f"{count} capacities would bid, and an announcement holds {MAX_BIDDERS}"
        message += ", or fewer with their links" if request.problem.calls else ""
        self._pending.report(request, why_waiting(request, Reason.TooManyBidders, message))


def _called_first(auction: Auction) -> frozenset[str] | None:
    """None where most bidders must write anyway, or where it takes a search to tell who must."""
    if auction.central or auction.heavy:
        return None
    called = frozenset(auction.due({}))
    return called if 2 * len(called) <= len(auction.announcement.bidders) + 1 else None


def _is_too_large(announcement: Announcement) -> bool:
    return len(announcement.bidders) > MAX_BIDDERS or bool(
        announcement.request.calls and len(dumps(announcement.to_json())) > _MOST_WITH_SITES
    )
