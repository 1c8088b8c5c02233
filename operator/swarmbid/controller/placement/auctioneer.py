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
from swarmbid.controller.app.pending_status import Draft, Memory, Opening, Refused
from swarmbid.controller.app.snapshot import Survey, seniority_of
from swarmbid.controller.app.status import declined, most_telling, why_refused, why_unmoved
from swarmbid.controller.context import House
from swarmbid.controller.placement.queue import History
from swarmbid.controller.placement.requests import Purpose, Wish, Wishes
from swarmbid.controller.placement.result import Close, Outcome, close_of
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

    house: House
    survey: Survey
    memory: Memory
    wishes: Wishes
    draft: Draft

    def __post_init__(self) -> None:
        self._key = self.survey.app.key
        self._now = asyncio.get_running_loop().time()
        self._market = self.house.fleet.market

    def advance(self) -> None:
        wishes = list(self.wishes)
        if self.draft.records != self.survey.app.stake.records:
            self._reprice()
        if epoch := self.draft.epoch:
            wish = next((wish for wish in wishes if wish.id == epoch.wish), None)
            close = self._follow(epoch, wish)
            if close is None:
                return
            self._close(epoch, wish, close)
            if close.outcome is Outcome.ALLOCATED:
                self.draft.when_written.append(partial(self.house.turns.leave, self._key))
                return
        self._try(wishes)

    def _follow(self, epoch: Epoch, wish: Wish | None) -> Close | None:
        house, memory = self.house, self.memory
        if memory.opening is None or memory.opening.epoch != epoch.id:
            memory.opening = Opening(epoch.id, self._now, None)
        if wish is None or (wish.purpose is Purpose.MOVE and house.moves.wait(self._now)):
            return Close(Outcome.OUTDATED)
        house.turns.note_open(self._key, self.survey.seniority, memory.history, epoch.announcement)
        words, board = house.caches.board.words_in(epoch), house.caches.board.messages_in(epoch)
        if epoch.auction.central and (ruling := epoch.auction.rule(board, epoch.ruling)) != epoch.ruling:
            epoch = self.draft.epoch = replace(epoch, ruling=ruling)
        left = memory.opening.at + epoch.deadline - self._now
        close = close_of(epoch, words, board, self._market, is_late=left <= 0)
        if close is None:
            house.queue.wake_in(self._key, left)
        return close

    def _close(self, epoch: Epoch, wish: Wish | None, close: Close) -> None:
        house, memory, draft = self.house, self.memory, self.draft
        assert memory.opening is not None
        draft.epoch = None
        rounds = max((word.count for word in house.caches.board.words_in(epoch).values()), default=0)
        strategy, seconds = epoch.announcement.request.strategy, self._now - memory.opening.at
        draft.when_written.append(partial(_count, strategy, close.outcome, seconds, rounds))
        match close.outcome:
            case Outcome.ALLOCATED:
                assert wish and close.verdict and close.verdict.allocation
                before = draft.records
                self._record(wish, epoch.announcement, dict(close.verdict.allocation))
                steer(draft, before, house.caches.board.words_in(epoch))
                draft.fields["optimal"] = close.verdict.optimal
            case Outcome.NO_ROOM:
                board = house.caches.board.messages_in(epoch)
                heard = {agent: message.declines for agent, message in board.items() if message.declines}
                memory.refused[epoch.wish] = Refused(memory.opening.stamp, heard)
                memory.history, memory.explained = History(refused_at=house.turns.ticket()), None
                memory.withdrawals.clear()
                house.turns.leave(self._key)
            case Outcome.WIDENED:
                memory.widened.add(epoch.wish)
            case Outcome.WITHDRAWN:
                memory.history = replace(memory.history, has_lost=True)
                memory.withdrawals.update(close.agents)
                for agent in close.agents:
                    if memory.withdrawals[agent] >= _WITHDRAWALS_IN_A_ROW:
                        house.fleet.suspend(agent)
            case Outcome.TIMED_OUT if close.agents:
                for agent in close.agents:
                    house.fleet.suspend(agent)
                silent = f"no answer from {', '.join(close.agents[:10])}; the auction goes on without"
                draft.when_written.append(
                    partial(house.tell, self.survey.app, "AgentSilent", silent, warning=True)
                )

    def _record(self, wish: Wish, announcement: Announcement, allocation: dict[str, str]) -> None:
        house, draft, before = self.house, self.draft, self.draft.records
        record_result(draft, self.survey, wish, announcement, allocation, house.fleet, house.settings.clock())
        if wish.purpose is Purpose.MOVE:
            house.moves.spend(self._now)
        self._forget_wishes()
        cause = next(iter(wish.troubles.values()), None)
        for name, capacity in allocation.items():
            if name in before and before[name].active and (left := before[name].capacity) != capacity:
                trouble = wish.troubles.get(name, cause)
                message = (
                    f"{name} moves from {left}{f', which {trouble.value},' if trouble else ''} to {capacity}"
                )
                draft.when_written.append(partial(house.tell, self.survey.app, "Moved", message))
                draft.when_written.append(metrics.MOVES.labels(trouble.name if trouble else "Edit").inc)

    def _try(self, wishes: list[Wish]) -> None:
        """Announces the first wish that has not been refused on today's room."""
        house, memory, draft = self.house, self.memory, self.draft
        wanted = {wish.id for wish in wishes}
        memory.refused = {wish: refused for wish, refused in memory.refused.items() if wish in wanted}
        memory.widened &= wanted
        if self.wishes.troubles and not self.wishes.may_move:
            draft.pending = why_unmoved(self.survey, self.wishes, Reason.MovesDisabled)
        refused = []
        for wish in wishes:
            if wish.purpose is Purpose.MOVE and (rest := house.moves.wait(self._now)):
                draft.pending = why_unmoved(self.survey, self.wishes, Reason.MoveRateLimited)
                house.queue.wake_in(self._key, rest)
                continue
            if wish.purpose is Purpose.PLACE and wish.lots and self._waits_for_agents():
                break
            announcement = self._market.announce(wish.request, complete=wish.id in memory.widened)
            if not wish.lots and announcement.permits({}):
                self._record(wish, announcement, {})
                break
            if not self._is_futile(wish, announcement):
                draft.wants_room = True
                self._announce(wish, announcement)
                return
            refused.append(wish)
        else:
            if refused:
                self._explain(most_telling(refused))
            elif not wishes:
                self._forget_wishes()
        house.turns.leave(self._key)

    def _is_futile(self, wish: Wish, announcement: Announcement) -> bool:
        if not wish.lots or announcement.hopeless:
            self.memory.refused.pop(wish.id, None)
            return True
        earlier = self.memory.refused.get(wish.id)
        if earlier and earlier.stamp == self.house.fleet.stamp(announcement.bidders):
            return True
        # The first auction is always the agents'; only retries that are sure to fail are spared.
        return self.memory.history.is_marked and Auction(announcement).ruled_out

    def _announce(self, wish: Wish, announcement: Announcement) -> None:
        house, memory, app = self.house, self.memory, self.survey.app
        if (count := len(announcement.bidders)) > _MAX_BIDDERS:
            message = f"{count} capacities would bid, and an announcement holds {_MAX_BIDDERS}"
            if wish.purpose is Purpose.PLACE:
                self.draft.unplaced = Finding(False, Reason.TooManyBidders, message)
            else:
                self.draft.pending = Finding(True, Reason.TooManyBidders, message)
            house.turns.leave(self._key)
            return
        if self._defers() or not house.turns.ask(
            self._key, self.survey.seniority, memory.history, announcement
        ):
            return
        number = app.status.get("epoch", 0) + 1
        deadline = house.settings.auction_deadline * (_SOLVER_PATIENCE if Auction(announcement).heavy else 1)
        identity = EpochId(app.uid, app.generation, number)
        self.draft.epoch = Epoch(
            identity, self.survey.seniority, announcement, wish.lots, wish.released, wish.id, deadline
        )
        self.draft.fields |= {"epoch": number, "strategy": wish.request.strategy}
        # Only once it is written: a twin may announce this very epoch first, on other room.
        opening = Opening(identity, self._now, house.fleet.stamp(announcement.bidders))
        self.draft.when_written.append(partial(setattr, memory, "opening", opening))

    def _defers(self) -> bool:
        """Lets waiting seniors look at new room before this app takes it."""
        house, memory, mine = self.house, self.memory, self.survey.seniority
        due = (
            house.caches.apps.items.get(key)
            for key in house.queue.due() & house.waiting
            if key not in house.turns
        )
        if any(app and seniority_of(app, house.caches) < mine for app in due):
            memory.deferred_since = self._now if memory.deferred_since is None else memory.deferred_since
            if self._now - memory.deferred_since < _LONGEST_DEFERRAL:
                house.queue.wake_in(self._key, 0.01)
                return True
        memory.deferred_since = None
        return False

    def _waits_for_agents(self) -> bool:
        """Capacities and an app are often applied together; the first agent up must not win by default."""
        fleet = self.house.fleet
        if self._now - self.memory.first_seen >= fleet.start_grace or not (starting := fleet.starting()):
            return False
        message = f"waiting for new agents to start, such as that of {starting[0]}"
        self.draft.unplaced, self.draft.wants_room = Finding(False, Reason.WaitingForAgents, message), True
        self.house.queue.wake_in(self._key, 0.5)
        return True

    def _explain(self, wish: Wish) -> None:
        memory, draft = self.memory, self.draft
        heard = memory.refused[wish.id].heard if wish.id in memory.refused else {}
        last = memory.explained if memory.explained and memory.explained[0] == wish.id else None
        if last is None or (last[1] != self._market.version and self._now - last[2] >= _EXPLAIN_EVERY):
            finding = why_refused(self.survey, wish, self._market, heard)
            last = memory.explained = wish.id, self._market.version, self._now, finding
        elif last[1] != self._market.version:
            self.house.queue.wake_in(self._key, last[2] + _EXPLAIN_EVERY - self._now)
        if not memory.history.refused_at:
            memory.history = replace(memory.history, refused_at=self.house.turns.ticket())
        draft.wants_room, draft.fields["declined"] = True, declined(heard)
        if wish.purpose is Purpose.PLACE:
            draft.unplaced = last[3]
        else:
            draft.pending = draft.pending or last[3]

    def _forget_wishes(self) -> None:
        self.memory.history, self.memory.explained = History(), None
        self.memory.withdrawals.clear()
        self.draft.fields["declined"] = None

    def _reprice(self) -> None:
        """The price follows what still runs; the cost stays that of the last decision."""
        records, survey = self.draft.records, self.survey
        before = {name: record.total for name, record in survey.app.stake.records.items()}
        has_shrunk = any(record.total != before[name] for name, record in records.items())
        if (
            has_shrunk
            and survey.strategy
            and not survey.is_edited
            and any(r.active for r in records.values())
        ):
            self.draft.fields |= units(appraise(self._market.announce(self.wishes.as_recorded(records)), {}))


def _count(strategy: str, outcome: Outcome, seconds: float, rounds: int) -> None:
    metrics.AUCTIONS.labels(strategy, outcome).inc()
    metrics.AUCTION_SECONDS.labels(strategy).observe(seconds)
    metrics.AUCTION_ROUNDS.labels(strategy).observe(rounds)
