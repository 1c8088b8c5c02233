"""Follows an app's open auction, and closes it when it has a result."""

import asyncio
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

from swarmbid.api.reasons import Reason
from swarmbid.auction.protocol.evidence import Evidence
from swarmbid.auction.strategies.base import Decision
from swarmbid.controller import metrics
from swarmbid.controller.app.allocation import add_steering, record_result, record_stay
from swarmbid.controller.app.conditions import describe_victim, why_preempting
from swarmbid.controller.app.pending_status import PendingStatus
from swarmbid.controller.app.snapshot import AppSnapshot
from swarmbid.controller.app.tracker import AppTracker, FailedAuction, OpenAuction
from swarmbid.controller.capacity.registry import Suspension
from swarmbid.controller.context import Context
from swarmbid.controller.disruption.moves import moves_between
from swarmbid.controller.placement.forms import Forms
from swarmbid.controller.placement.preemption import Preemptor
from swarmbid.controller.placement.queue import AuctionHistory
from swarmbid.controller.placement.request import PlacementRequest, Purpose, origin_id
from swarmbid.controller.placement.requests import PlacementRequests
from swarmbid.controller.placement.result import (
    AuctionResult,
    Outcome,
    Replay,
    inherited_result,
    may_be_over,
    result_of,
)
from swarmbid.controller.rebalancing.rebalancer import Rebalancer
from swarmbid.kube.workers import Latest
from swarmbid.state.auction_status import Epoch

_WITHDRAWALS_IN_A_ROW = 5
_MOST_DEADLINES = 10  # after these, heartbeats no longer keep an auction open


class AuctionCloser:
    """Lives for one reconcile of one app that has an open auction."""

    def __init__(
        self, context: Context, snapshot: AppSnapshot, tracker: AppTracker, pending: PendingStatus
    ) -> None:
        assert pending.epoch is not None
        self._context, self._snapshot, self._tracker, self._pending = context, snapshot, tracker, pending
        self._key, self._epoch = snapshot.app.key, pending.epoch
        self._now = asyncio.get_running_loop().time()
        self._entries = context.informers.capacities.entries_in(self._epoch)
        self._board = context.informers.capacities.messages_in(self._epoch)
        if tracker.open_auction is None or tracker.open_auction.epoch != self._epoch.id:
            tracker.open_auction = OpenAuction(self._epoch.id, self._now, None)
        self._opened = tracker.open_auction
        self._forms = Forms(context.registry, tracker.rates)

    def close_if_over(self, requests: PlacementRequests) -> Outcome | None:
        """None while the auction is still open."""
        rebalancer = Rebalancer(self._context, self._snapshot, self._tracker, requests)
        wanted = filter(None, [rebalancer.request()]) if self._epoch.is_rebalancing else requests
        request = next((each for each in wanted if each.id == origin_id(self._epoch.request_id)), None)
        request = request and request.as_announced(self._epoch)
        result = self._result(self._epoch) if self._is_wanted(request) else AuctionResult(Outcome.OUTDATED)
        if result is None:
            return None
        if request and result.decision:
            result = self._reviewed(request, result, result.decision)
        if request and request.is_optional and result.decision and not result.decision.widen:
            result = self._if_it_pays(request, result, result.decision, rebalancer)
        self._pending.epoch = None
        rebalancer.note_close(self._epoch, result.outcome, self._opened.circumstances, self._board)
        self._pending.when_written.append(partial(self._count, result.outcome))
        match result.outcome:
            case Outcome.ALLOCATED:
                assert request and result.decision
                self._record(request, result.decision)
            case Outcome.NO_ROOM:
                assert result.decision
                self._remember_failure(result.decision)
            case Outcome.WIDENED:
                self._tracker.widened.add(self._epoch.request_id)
            case Outcome.WITHDRAWN:
                self._count_withdrawals(result.agents)
            case Outcome.TIMED_OUT if result.agents:
                self._suspend_silent(result.agents)
        return result.outcome

    def _reviewed(
        self, request: PlacementRequest, result: AuctionResult, decision: Decision
    ) -> AuctionResult:
        """An allocation is not recorded if it needs victims, or if the quotes call for other shares."""
        tracker, origin = self._tracker, request.origin or request
        market = self._context.registry.market
        quoted = {
            name: each for name, each in decision.quoted.items() if (t := market.get(name)) and t.private
        }
        has_new_rates = not quoted.items() <= tracker.rates.items()
        tracker.rates |= quoted
        if result.outcome is not Outcome.ALLOCATED:
            return result
        if request.evictees is not None:
            return AuctionResult(self._preempt(request, decision.verdict.allocation or {}))
        if request.rules and has_new_rates and origin.id not in tracker.resized:
            tracker.resized.add(origin.id)
            if [form.id for form in self._forms.of(origin)[:1]] != [self._epoch.request_id]:
                return AuctionResult(Outcome.OUTDATED)
        return result

    def _if_it_pays(
        self, request: PlacementRequest, result: AuctionResult, decision: Decision, rebalancer: Rebalancer
    ) -> AuctionResult:
        if result.outcome is not Outcome.ALLOCATED:
            return AuctionResult(Outcome.STAYED) if result.outcome is Outcome.NO_ROOM else result
        saving, pending = rebalancer.saving(request, self._epoch.announcement, decision), self._pending
        if not rebalancer.pays(saving):
            record_stay(
                pending, self._forms.judged(request, decision.verdict.allocation or {}), decision, saving
            )
            return AuctionResult(Outcome.STAYED)
        event = partial(self._context.record, self._snapshot.app, "Rebalanced", saving.describe())
        pending.when_written += event, partial(metrics.REBALANCE_SAVING.observe, saving.part)
        return result

    def _preempt(self, request: PlacementRequest, allocation: Mapping[str, str]) -> Outcome:
        context, pending, preemptor = self._context, self._pending, Preemptor(self._snapshot, self._forms)
        if (victims := preemptor.victims(request, allocation)) is None:
            # Its failure is remembered, so that the same victims are not tried again on the same room.
            self._tracker.failed[self._epoch.request_id] = FailedAuction(self._opened.stamp, Evidence())
            return Outcome.OUTDATED
        pending.status.reservation = preemptor.reservation(
            request, allocation, victims, context.settings.clock()
        )
        pending.report(request, why_preempting(request, victims))
        pending.wants_room = True
        for victim in victims:
            message = f"preempts {describe_victim(victim)}"
            pending.when_written.append(
                partial(context.record, self._snapshot.app, Reason.Preempting.name, message)
            )
        pending.when_written.append(partial(context.auction_queue.remove, self._key))
        return Outcome.PREEMPTING

    def _is_wanted(self, request: PlacementRequest | None) -> bool:
        # After a rollback, a bidder may no longer be able to read the announcement.
        readable_version = self._context.registry.protocol_version(self._epoch.bidders)
        if request is None or readable_version < self._epoch.protocol_version:
            return False
        return not (
            request.is_move and self._context.move_budget.wait(self._now, is_optional=request.is_optional)
        )

    def _result(self, epoch: Epoch) -> AuctionResult | None:
        context, opened, market = self._context, self._opened, self._context.registry.market
        if epoch.is_inherited:
            return inherited_result(epoch, self._entries, market)
        precedence = epoch.precedence if epoch.is_rebalancing else self._snapshot.precedence
        context.auction_queue.note_open(self._key, precedence, self._tracker.history, epoch.announcement)
        # A pool's agents write one after another, so a long roster gets time for as long as they do.
        terms = epoch.announcement.terms
        heard = sum(epoch.auction.central or terms[agent].private for agent in self._entries)
        if heard > opened.heard:
            opened.heard, opened.extended_at = heard, self._now
        heartbeats = sum(entry.heartbeats for entry in self._entries.values())
        if heartbeats > opened.heartbeats and self._now < opened.opened_at + _MOST_DEADLINES * epoch.deadline:
            opened.heartbeats, opened.extended_at = heartbeats, self._now
        left = max(opened.opened_at, opened.extended_at) + epoch.deadline - self._now
        replay = self._replay(epoch, is_late=left <= 0)
        if replay and replay.ruling != epoch.ruling:
            # The agents get a whole deadline to answer, however long the search took.
            self._pending.epoch, opened.extended_at = replace(epoch, ruling=replay.ruling), self._now
            replay, left = replace(replay, is_late=False), epoch.deadline
        result = result_of(epoch, self._entries, self._board, replay, market)
        if result is None and left > 0:
            context.workqueue.add_after(self._key, left)
        return result

    def _replay(self, epoch: Epoch, *, is_late: bool) -> Replay | None:
        if not (is_late or epoch.auction.central or may_be_over(self._entries)):
            return None
        job, opened = (
            partial(Replay.of, epoch.auction, self._board, epoch.ruling, is_late=is_late),
            self._opened,
        )
        if not epoch.auction.heavy:
            return job()
        if opened.replays is None:
            opened.replays = Latest(
                self._context.workers, self._key, partial(self._context.workqueue.add, self._key)
            )
        replay = opened.replays.result((self._board, epoch.ruling, is_late), lambda: job)
        # Its ruling must build on the stored one.
        return replay if replay and replay.earlier_ruling == epoch.ruling else None

    def _record(self, request: PlacementRequest, decision: Decision) -> None:
        context, pending, snapshot = self._context, self._pending, self._snapshot
        before, announcement, now = pending.assignments, self._epoch.announcement, context.settings.clock()
        allocation = decision.verdict.allocation or {}
        request = self._forms.judged(request, allocation)
        record_result(pending, snapshot, request, announcement, decision, context.registry, now)
        add_steering(pending, snapshot, before, allocation, self._entries)
        self._tracker.forget_failures()
        context.registry.note_cooperation(allocation.values())
        if request.is_move:
            context.move_budget.spend(self._now)
        default = {Purpose.SPREAD: "Spread", Purpose.REBALANCE: "Rebalance"}.get(request.purpose, "Edit")
        for reason, message in moves_between(before, pending.assignments, request.moves, default):
            pending.when_written.append(partial(context.record, snapshot.app, "Moved", message))
            pending.when_written.append(metrics.MOVES.labels(reason).inc)
        pending.when_written.append(partial(context.auction_queue.remove, self._key))

    def _remember_failure(self, decision: Decision) -> None:
        tracker, queue = self._tracker, self._context.auction_queue
        evidence = Evidence.of(decision, self._board)
        tracker.failed[self._epoch.request_id] = FailedAuction(self._opened.stamp, evidence)
        tracker.forget_failures()
        tracker.history = AuctionHistory(refused_at=queue.ticket())
        queue.remove(self._key)

    def _count_withdrawals(self, agents: tuple[str, ...]) -> None:
        tracker = self._tracker
        tracker.history = replace(tracker.history, has_lost=True)
        tracker.withdrawals.update(agents)
        if repeating := [agent for agent in agents if tracker.withdrawals[agent] >= _WITHDRAWALS_IN_A_ROW]:
            message = f"{', '.join(repeating[:10])} won and withdrew again and again, and is left out for now"
            self._suspend(repeating, Suspension.WITHDRAWING, "AgentWithdrawing", message)

    def _suspend_silent(self, agents: tuple[str, ...]) -> None:
        message = f"no answer from {', '.join(agents[:10])}; the next auction leaves them out"
        self._suspend(agents, Suspension.SILENT, "AgentSilent", message)

    def _suspend(self, agents: Sequence[str], cause: Suspension, reason: str, message: str) -> None:
        for agent in agents:
            self._context.registry.suspend(agent, cause)
        event = partial(self._context.record, self._snapshot.app, reason, message, warning=True)
        self._pending.when_written.append(event)

    def _count(self, outcome: Outcome) -> None:
        strategy = self._epoch.announcement.request.strategy
        metrics.AUCTIONS.labels(strategy, outcome).inc()
        metrics.AUCTION_SECONDS.labels(strategy).observe(self._now - self._opened.opened_at)
        rounds = max((entry.count for entry in self._entries.values()), default=0)
        metrics.AUCTION_ROUNDS.labels(strategy).observe(rounds)
