"""Opens and closes one app's auctions."""

import asyncio
from dataclasses import dataclass, replace
from functools import partial

from swarmbid.api.reasons import Reason
from swarmbid.auction.announcement import Announcement
from swarmbid.auction.breakdown import appraise
from swarmbid.auction.protocol import Auction
from swarmbid.controller import metrics
from swarmbid.controller.app.allocation import record_result, steer, units
from swarmbid.controller.app.pending_status import AppTracker, Opening, PendingStatus, Refused
from swarmbid.controller.app.snapshot import AppSnapshot, precedence_of
from swarmbid.controller.app.status import declined, most_relevant, why_refused, why_unmoved
from swarmbid.controller.context import Context
from swarmbid.controller.placement.queue import AuctionHistory
from swarmbid.controller.placement.requests import PlacementRequest, PlacementRequests, Purpose
from swarmbid.controller.placement.result import AuctionResult, Outcome, result_of
from swarmbid.kube.conditions import Finding
from swarmbid.state.auction_status import Epoch, EpochId

_SOLVER_PATIENCE = 3  # times the deadline, for an auction that may need a solver
_WITHDRAWALS_IN_A_ROW = 5
_EXPLAIN_EVERY = 2.0
_LONGEST_DEFERRAL = 1.0
_MAX_BIDDERS = 4000  # at about 200 bytes each, within etcd's 1.5 MiB for an object


@dataclass
class Auctioneer:
    """For one turn of one app."""

    context: Context
    snapshot: AppSnapshot
    tracker: AppTracker
    requests: PlacementRequests
    pending: PendingStatus

    def __post_init__(self) -> None:
        self._key = self.snapshot.app.key
        self._now = asyncio.get_running_loop().time()
        self._market = self.context.registry.market

    def advance(self) -> None:
        requests = list(self.requests)
        if self.pending.assignments != self.snapshot.app.claim.assignments:
            self._reprice()
        if epoch := self.pending.epoch:
            request = next((request for request in requests if request.id == epoch.request_id), None)
            result = self._follow(epoch, request)
            if result is None:
                return
            self._close(epoch, request, result)
            if result.outcome is Outcome.ALLOCATED:
                self.pending.when_written.append(partial(self.context.auction_queue.remove, self._key))
                return
        self._try(requests)

    def _follow(self, epoch: Epoch, request: PlacementRequest | None) -> AuctionResult | None:
        context, tracker = self.context, self.tracker
        if tracker.opening is None or tracker.opening.epoch != epoch.id:
            tracker.opening = Opening(epoch.id, self._now, None)
        if request is None or (request.purpose is Purpose.MOVE and context.move_budget.wait(self._now)):
            return AuctionResult(Outcome.OUTDATED)
        context.auction_queue.note_open(
            self._key, self.snapshot.precedence, tracker.history, epoch.announcement
        )
        entries, board = (
            context.informers.capacities.entries_in(epoch),
            context.informers.capacities.messages_in(epoch),
        )
        if epoch.auction.central and (ruling := epoch.auction.rule(board, epoch.ruling)) != epoch.ruling:
            epoch = self.pending.epoch = replace(epoch, ruling=ruling)
        left = tracker.opening.at + epoch.deadline - self._now
        result = result_of(epoch, entries, board, self._market, is_late=left <= 0)
        if result is None:
            context.workqueue.add_after(self._key, left)
        return result

    def _close(self, epoch: Epoch, request: PlacementRequest | None, result: AuctionResult) -> None:
        context, tracker, pending = self.context, self.tracker, self.pending
        assert tracker.opening is not None
        pending.epoch = None
        rounds = max(
            (entry.count for entry in context.informers.capacities.entries_in(epoch).values()), default=0
        )
        strategy, seconds = epoch.announcement.request.strategy, self._now - tracker.opening.at
        pending.when_written.append(partial(_count, strategy, result.outcome, seconds, rounds))
        match result.outcome:
            case Outcome.ALLOCATED:
                assert request and result.verdict and result.verdict.allocation
                before = pending.assignments
                self._record(request, epoch.announcement, dict(result.verdict.allocation))
                steer(pending, before, context.informers.capacities.entries_in(epoch))
                pending.fields["optimal"] = result.verdict.optimal
            case Outcome.NO_ROOM:
                board = context.informers.capacities.messages_in(epoch)
                heard = {agent: message.declines for agent, message in board.items() if message.declines}
                tracker.refused[epoch.request_id] = Refused(tracker.opening.stamp, heard)
                tracker.history, tracker.explained = (
                    AuctionHistory(refused_at=context.auction_queue.ticket()),
                    None,
                )
                tracker.withdrawals.clear()
                context.auction_queue.remove(self._key)
            case Outcome.WIDENED:
                tracker.widened.add(epoch.request_id)
            case Outcome.WITHDRAWN:
                tracker.history = replace(tracker.history, has_lost=True)
                tracker.withdrawals.update(result.agents)
                for agent in result.agents:
                    if tracker.withdrawals[agent] >= _WITHDRAWALS_IN_A_ROW:
                        context.registry.suspend(agent)
            case Outcome.TIMED_OUT if result.agents:
                for agent in result.agents:
                    context.registry.suspend(agent)
                silent = f"no answer from {', '.join(result.agents[:10])}; the auction goes on without"
                pending.when_written.append(
                    partial(context.record, self.snapshot.app, "AgentSilent", silent, warning=True)
                )

    def _record(
        self, request: PlacementRequest, announcement: Announcement, allocation: dict[str, str]
    ) -> None:
        context, pending, before = self.context, self.pending, self.pending.assignments
        record_result(
            pending,
            self.snapshot,
            request,
            announcement,
            allocation,
            context.registry,
            context.settings.clock(),
        )
        if request.purpose is Purpose.MOVE:
            context.move_budget.spend(self._now)
        self._forget_requests()
        cause = next(iter(request.move_reasons.values()), None)
        for name, capacity in allocation.items():
            if name in before and before[name].active and (left := before[name].capacity) != capacity:
                move_reason = request.move_reasons.get(name, cause)
                why = f", which {move_reason.value}," if move_reason else ""
                message = f"{name} moves from {left}{why} to {capacity}"
                pending.when_written.append(partial(context.record, self.snapshot.app, "Moved", message))
                pending.when_written.append(
                    metrics.MOVES.labels(move_reason.name if move_reason else "Edit").inc
                )

    def _try(self, requests: list[PlacementRequest]) -> None:
        """Announces the first wish that has not been refused on today's room."""
        context, tracker, pending = self.context, self.tracker, self.pending
        wanted = {request.id for request in requests}
        tracker.refused = {
            request: refused for request, refused in tracker.refused.items() if request in wanted
        }
        tracker.widened &= wanted
        if self.requests.move_reasons and not self.requests.may_move:
            pending.change_pending = why_unmoved(self.snapshot, self.requests, Reason.MovesDisabled)
        refused = []
        for request in requests:
            if request.purpose is Purpose.MOVE and (rest := context.move_budget.wait(self._now)):
                pending.change_pending = why_unmoved(self.snapshot, self.requests, Reason.MoveRateLimited)
                context.workqueue.add_after(self._key, rest)
                continue
            if request.purpose is Purpose.PLACE and request.pod_specs and self._waits_for_agents():
                break
            announcement = self._market.announce(request.problem, complete=request.id in tracker.widened)
            if not request.pod_specs and announcement.permits({}):
                self._record(request, announcement, {})
                break
            if not self._is_sure_to_fail(request, announcement):
                pending.wants_room = True
                self._announce(request, announcement)
                return
            refused.append(request)
        else:
            if refused:
                self._explain(most_relevant(refused))
            elif not requests:
                self._forget_requests()
        context.auction_queue.remove(self._key)

    def _is_sure_to_fail(self, request: PlacementRequest, announcement: Announcement) -> bool:
        if not request.pod_specs or announcement.lacks_bidder:
            self.tracker.refused.pop(request.id, None)
            return True
        earlier = self.tracker.refused.get(request.id)
        if earlier and earlier.stamp == self.context.registry.stamp(announcement.bidders):
            return True
        # The first auction is always the agents'; only retries that are sure to fail are spared.
        return self.tracker.history.has_failed and Auction(announcement).ruled_out

    def _announce(self, request: PlacementRequest, announcement: Announcement) -> None:
        context, tracker, app = self.context, self.tracker, self.snapshot.app
        if (count := len(announcement.bidders)) > _MAX_BIDDERS:
            message = f"{count} capacities would bid, and an announcement holds {_MAX_BIDDERS}"
            if request.purpose is Purpose.PLACE:
                self.pending.not_allocated = Finding(False, Reason.TooManyBidders, message)
            else:
                self.pending.change_pending = Finding(True, Reason.TooManyBidders, message)
            context.auction_queue.remove(self._key)
            return
        if self._defers() or not context.auction_queue.try_open(
            self._key, self.snapshot.precedence, tracker.history, announcement
        ):
            return
        number = app.status.get("epoch", 0) + 1
        deadline = context.settings.auction_deadline * (
            _SOLVER_PATIENCE if Auction(announcement).heavy else 1
        )
        identity = EpochId(app.uid, app.generation, number)
        self.pending.epoch = Epoch(
            identity,
            self.snapshot.precedence,
            announcement,
            request.pod_specs,
            request.released,
            request.id,
            deadline,
        )
        self.pending.fields |= {"epoch": number, "strategy": request.problem.strategy}
        # Only once it is written: a twin may announce this very epoch first, on other room.
        opening = Opening(identity, self._now, context.registry.stamp(announcement.bidders))
        self.pending.when_written.append(partial(setattr, tracker, "opening", opening))

    def _defers(self) -> bool:
        """Lets waiting seniors look at new room before this app takes it."""
        context, tracker, mine = self.context, self.tracker, self.snapshot.precedence
        due = (
            context.informers.apps.items.get(key)
            for key in context.workqueue.due() & context.waiting
            if key not in context.auction_queue
        )
        if any(app and precedence_of(app, context.informers) < mine for app in due):
            tracker.deferred_since = self._now if tracker.deferred_since is None else tracker.deferred_since
            if self._now - tracker.deferred_since < _LONGEST_DEFERRAL:
                context.workqueue.add_after(self._key, 0.01)
                return True
        tracker.deferred_since = None
        return False

    def _waits_for_agents(self) -> bool:
        """Capacities and an app are often applied together; the first agent up must not win by default."""
        registry = self.context.registry
        if self._now - self.tracker.first_seen >= registry.start_grace or not (
            starting := registry.starting()
        ):
            return False
        message = f"waiting for new agents to start, such as that of {starting[0]}"
        self.pending.not_allocated, self.pending.wants_room = (
            Finding(False, Reason.WaitingForAgents, message),
            True,
        )
        self.context.workqueue.add_after(self._key, 0.5)
        return True

    def _explain(self, request: PlacementRequest) -> None:
        tracker, pending = self.tracker, self.pending
        heard = tracker.refused[request.id].heard if request.id in tracker.refused else {}
        last = tracker.explained if tracker.explained and tracker.explained[0] == request.id else None
        if last is None or (last[1] != self._market.version and self._now - last[2] >= _EXPLAIN_EVERY):
            finding = why_refused(self.snapshot, request, self._market, heard)
            last = tracker.explained = request.id, self._market.version, self._now, finding
        elif last[1] != self._market.version:
            self.context.workqueue.add_after(self._key, last[2] + _EXPLAIN_EVERY - self._now)
        if not tracker.history.refused_at:
            tracker.history = replace(tracker.history, refused_at=self.context.auction_queue.ticket())
        pending.wants_room, pending.fields["declined"] = True, declined(heard)
        if request.purpose is Purpose.PLACE:
            pending.not_allocated = last[3]
        else:
            pending.change_pending = pending.change_pending or last[3]

    def _forget_requests(self) -> None:
        self.tracker.history, self.tracker.explained = AuctionHistory(), None
        self.tracker.withdrawals.clear()
        self.pending.fields["declined"] = None

    def _reprice(self) -> None:
        """The price follows what still runs; the cost stays that of the last decision."""
        assignments, snapshot = self.pending.assignments, self.snapshot
        before = {name: assignment.total for name, assignment in snapshot.app.claim.assignments.items()}
        has_shrunk = any(assignment.total != before[name] for name, assignment in assignments.items())
        if (
            has_shrunk
            and snapshot.strategy
            and not snapshot.is_edited
            and any(r.active for r in assignments.values())
        ):
            self.pending.fields |= units(
                appraise(self._market.announce(self.requests.as_recorded(assignments)), {})
            )


def _count(strategy: str, outcome: Outcome, seconds: float, rounds: int) -> None:
    metrics.AUCTIONS.labels(strategy, outcome).inc()
    metrics.AUCTION_SECONDS.labels(strategy).observe(seconds)
    metrics.AUCTION_ROUNDS.labels(strategy).observe(rounds)
