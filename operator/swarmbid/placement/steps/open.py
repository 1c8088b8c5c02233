"""Announces the app's first request that has not already failed on the room that is free now."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from enum import Enum, auto

from swarmbid.api.reasons import Reason
from swarmbid.api.status import Condition
from swarmbid.auction.market.announcement import Announcement
from swarmbid.auction.model.messages import PROTOCOL_VERSION
from swarmbid.auction.protocol.auction import Auction
from swarmbid.placement.app.moves import describe_moves
from swarmbid.placement.methods.method import Announced, Dropped, Method, Stay
from swarmbid.placement.preemption import Preemptor, with_intruded_room
from swarmbid.placement.repeats import time_to_repeat
from swarmbid.placement.request import MoveBudgetUse, PlacementRequest, Trigger
from swarmbid.placement.steps.record import Recorder
from swarmbid.placement.steps.step import Step
from swarmbid.placement.steps.wait import Wait
from swarmbid.state.auction_status import Epoch, EpochId
from swarmbid.state.conditions import has_reason
from swarmbid.text import short_list

_SOLVER_DEADLINE_FACTOR = 3  # for each `_TASKS_PER_DEADLINE`, or part of that
_TASKS_PER_DEADLINE = 32
_LONGEST_DEFERRAL = 1.0


class Attempt(Enum):
    RECORDED = auto()
    IN_PROGRESS = auto()  # its auction is open, or waits to open
    REFUSED = auto()
    SKIPPED = auto()


class Open(Step):
    def run(self) -> None:
        plan, refused = self.plan, dict[Method, list[PlacementRequest]]()
        needed = [method for method in self.methods if method.policy.waits_for_room]
        known = (request for method in self.methods for request in method.in_progress(self.state_of(method)))
        plan.memory = plan.memory.only_of({request_id.request for request_id in known})

        attempt = self._try_methods(needed, refused, is_idle=True)
        if attempt is Attempt.SKIPPED and refused:
            attempt = self._try_preempting(refused)
        elif attempt is Attempt.SKIPPED:
            plan.status.reservation = None
            if all(request.is_optional for method in needed for request in method.requests):
                plan.memory, plan.status.declined = plan.memory.without_failures(), None

        spare = [method for method in self.methods if method not in needed]
        spare_attempt = self._try_methods(spare, {}, is_idle=attempt is Attempt.SKIPPED)
        if Attempt.IN_PROGRESS not in (attempt, spare_attempt):
            plan.queue_entry = None

    def _try_methods(
        self, methods: Sequence[Method], refused: dict[Method, list[PlacementRequest]], *, is_idle: bool
    ) -> Attempt:
        """Stops at a request that is recorded or in progress. Adds each refused one's last variant."""
        proposals = {m: m.propose(self.state_of(m), self.splitter, is_idle=is_idle) for m in methods}
        for method, proposal in proposals.items():
            self.plan.waits += filter(None, [proposal.waits])
            self.plan.notices += filter(None, [proposal.notice])
            self.plan.wake_on |= proposal.wake_on
            self.plan.wake_in(proposal.wake_after)
            self.set_state(method, proposal.state)
        for method, proposal in proposals.items():
            for request, variants in proposal.variants:
                if why := self._why_wait_for_agents(request):
                    self.plan.wake_in(0.5)
                    return self._wait_outside_queue(why)
                attempt, last = Attempt.REFUSED, request
                for last in variants:
                    attempt = self._try(last) if last.pod_specs else self._try_in_place(method, last)
                    if attempt is not Attempt.REFUSED:
                        break
                if attempt in (Attempt.RECORDED, Attempt.IN_PROGRESS):
                    return attempt
                if attempt is Attempt.REFUSED and not request.is_optional:
                    refused.setdefault(method, []).append(last)
        return Attempt.SKIPPED

    def _try_preempting(self, refused: Mapping[Method, Sequence[PlacementRequest]]) -> Attempt:
        preemptor, attempt = Preemptor(self.view, self.splitter), Attempt.REFUSED
        requests = [v.origin or v for variants in refused.values() for v in variants]
        # No other app gives way for pods that may never exist.
        certain = [request for request in requests if not self.view.is_doubtful(request.microservices)]
        variant = preemptor.variant(certain) if certain else None
        if variant and variant.evictees:
            attempt, variant = self._try(variant), None
        if attempt is not Attempt.IN_PROGRESS:
            Wait(self.methods, self.auctions, self.plan).run(refused, variant, preemptor.leaving())
            self.plan.wake_in(preemptor.time_to_next_stuck)
        return attempt

    def _try_in_place(self, method: Method, request: PlacementRequest) -> Attempt:
        """A request that needs no more room only has to meet the app's rules."""
        announcement = self.fleet.market.announce(request.problem)
        if not announcement.permits({}):
            return Attempt.REFUSED
        priced = self.fleet.market.priced(request.problem, announcement, {})
        if isinstance(answer := method.accept(request, priced, {}), Stay):
            return Attempt.SKIPPED
        Recorder(self.view, request, priced).record(self.plan, answer)
        return Attempt.RECORDED

    def _try(self, request: PlacementRequest) -> Attempt:
        plan, policy = self.plan, request.policy
        if rest := self.auctions.move_wait.get(policy.move_budget):
            if request.moves and not any(has_reason(wait, Reason.MoveRateLimited) for wait in plan.waits):
                message = f"{describe_moves(self.diff.moves)}, but no more apps may move this minute"
                plan.waits.append(policy.condition(Reason.MoveRateLimited, message))
            plan.awaits_move_budget |= policy.move_budget is MoveBudgetUse.FIRST
            plan.wake_in(rest)
            return Attempt.SKIPPED
        if rest := time_to_repeat(self.view, plan.memory, request):
            message = f"an auction for {short_list(request.microservices)} keeps undoing the one before"
            plan.waits.append(policy.condition(Reason.AuctionRepeated, message))
            plan.wake_on.add(Trigger.CAPACITIES)
            plan.wake_in(rest)
            return Attempt.SKIPPED
        request = with_intruded_room(self.view, request)
        announcement = self._announcement(request)
        if not policy.waits_for_room:
            if announcement.lacks_bidder or self.auctions.why_too_large(announcement):
                self.tell_methods(Dropped(request))
                return Attempt.SKIPPED
            return self._enqueue(request, announcement)
        if announcement.lacks_bidder and self.auctions.saves_writes:
            return self._refuse_without_auction(request)
        earlier = plan.memory.failed.get(request.id)
        if earlier and earlier.stamp == self.fleet.stamp(announcement.bidders):
            return Attempt.REFUSED
        if self._is_ruled_out(request):
            return self._refuse_without_auction(request)
        if too_large := self.auctions.why_too_large(announcement):
            return self._wait_outside_queue(policy.condition(Reason.TooManyBidders, too_large))
        plan.wake_on.add(Trigger.ROOM)
        # Waiting apps that are older or of higher priority try new room before this app takes it.
        since = self.fleet.now if plan.memory.deferred_since is None else plan.memory.deferred_since
        if self.fleet.now - since < _LONGEST_DEFERRAL and self.auctions.is_earlier_app_due():
            plan.remember(deferred_since=since)
            plan.wake_in(0.01)
            return Attempt.IN_PROGRESS
        return self._enqueue(request, announcement)

    def _why_wait_for_agents(self, request: PlacementRequest) -> Condition | None:
        """Capacities are often applied with an app, and the first agent to start must not win by default."""
        is_new_app = self.fleet.now - self.plan.memory.first_seen < self.fleet.timings.start_grace
        may_wait = is_new_app and request.policy.waits_for_new_agents and request.pod_specs
        if not (may_wait and (starting := self.fleet.starting())):
            return None
        message = f"waiting for new agents to start, such as that of {starting[0]}"
        return request.policy.condition(Reason.WaitingForAgents, message)

    def _wait_outside_queue(self, why: Condition) -> Attempt:
        self.plan.waits.append(why)
        self.plan.wake_on.add(Trigger.ROOM)
        self.plan.queue_entry = None
        return Attempt.IN_PROGRESS

    def _announcement(self, request: PlacementRequest) -> Announcement:
        market = self.fleet.market.with_empty(request.freed) if request.freed else self.fleet.market
        announcement = market.announce(request.problem, complete=request.id in self.plan.memory.widened)
        is_upgrading = self.fleet.protocol_version(announcement.bidders) < PROTOCOL_VERSION
        if is_upgrading and not Auction(announcement).central:
            # Agents of two releases cannot agree with each other, but both can answer the controller.
            return self.fleet.market.announce(replace(request.problem, strategy="centralised"))
        return announcement

    def _is_ruled_out(self, request: PlacementRequest) -> bool:
        """The first auction is always held. Only a retry is skipped on the controller's own proof."""
        may_skip = self.auctions.saves_writes and self.plan.memory.history.has_failed and not request.freed
        return may_skip and self.fleet.market.rules_out(request.problem)

    def _refuse_without_auction(self, request: PlacementRequest) -> Attempt:
        """What agents said in an earlier auction is forgotten, since their terms or room have changed."""
        failed = self.plan.memory.failed
        self.plan.remember(failed={known: last for known, last in failed.items() if known != request.id})
        return Attempt.REFUSED

    def _enqueue(self, request: PlacementRequest, announcement: Announcement) -> Attempt:
        """Announces the auction, unless the queue has the app wait."""
        plan, app, entry = self.plan, self.view.app, self.queue_entry(request.policy, announcement)
        plan.remember(deferred_since=None)
        if self.auctions.is_blocked(entry):
            plan.queue_entry = entry
            return Attempt.IN_PROGRESS
        plan.queue_entry = replace(entry, is_open=True)
        parts = math.ceil(len(announcement.matrix.tasks) / _TASKS_PER_DEADLINE)
        factor = _SOLVER_DEADLINE_FACTOR * parts if parts > 1 or Auction(announcement).may_solve else 1
        plan.epoch = epoch = Epoch(
            id=EpochId(app.uid, app.generation, (app.status.epoch or 0) + 1),
            precedence=entry.precedence,
            announcement=announcement,
            pod_specs=request.pod_specs,
            released=request.released,
            request_id=request.id,
            deadline=self.fleet.timings.auction_deadline * factor,
            protocol_version=self.fleet.protocol_version(announcement.bidders),
            rank=request.rank,
            evictees=request.evictees,
            stuck_pods=request.stuck_pods,
            unpinned_pods=request.unpinned_pods,
            is_voluntary=request.policy.is_voluntary,
        )
        plan.status.epoch, plan.status.strategy = epoch.id.number, request.problem.strategy
        plan.remember(stamps={epoch.id: self.fleet.stamp(announcement.bidders)})
        self.tell_methods(Announced(request, epoch))
        return Attempt.IN_PROGRESS
