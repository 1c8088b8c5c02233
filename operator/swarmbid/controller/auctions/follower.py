"""Follows one open auction: keeps its deadline, and tells from the agents' entries whether it is over.

The controller replays the agents' messages. It records only the allocation that follows from them, and only
once each of its winners holds room for it.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

from swarmbid.auction.market.market import Market
from swarmbid.auction.model.messages import Board, Message
from swarmbid.auction.protocol.auction import Auction
from swarmbid.auction.strategies.base import DecidedBy, Decision
from swarmbid.kube.workers import Latest
from swarmbid.placement.auctions import AuctionResult, OpenAuction, Outcome
from swarmbid.state.auction_status import Epoch, EpochId
from swarmbid.state.bid_status import AuctionEntry
from swarmbid.state.capacity_informer import CapacityInformer

_MOST_DEADLINES = 10  # after these, heartbeats no longer keep an auction open


@dataclass(frozen=True)
class Replay:
    """What follows from one board."""

    board: Board
    earlier_ruling: Message | None
    ruling: Message | None  # under a baseline, the controller's next message
    decision: Decision | None
    silent: tuple[str, ...]  # whom an undecided auction waits for
    is_late: bool

    @classmethod
    def of(cls, auction: Auction, board: Board, earlier_ruling: Message | None, *, is_late: bool) -> "Replay":
        ruling = auction.rule(board, earlier_ruling)
        decision = auction.decision(board, ruling)
        # Every live bidder writes by half of the deadline.
        unheard = set(auction.announcement.bidders) - auction.speakers(board, ruling)
        silent = tuple(sorted(unheard) or auction.due(board, ruling))
        return cls(board, earlier_ruling, ruling, decision and decision.checked(), silent, is_late)


@dataclass(slots=True)
class Follower:
    epoch: EpochId
    opened_at: float
    replays: Latest[Replay]  # for a heavy auction
    extended_at: float = 0.0  # when its deadline last started again
    heard: int = 0  # how many of the agents that always speak have done so
    heartbeats: int = 0
    ends_at: float = math.inf  # its deadline, as last worked out
    listed_at: float = -math.inf  # the cached entries are at least this new
    start_replay: Callable[[], object] = lambda: None  # call it if the auction stays open

    def needs_list(self, now: float) -> bool:
        """At the deadline the cache may only lag, and no agent must be blamed for that."""
        return self.listed_at < self.ends_at <= now

    def follow(self, epoch: Epoch, capacities: CapacityInformer, market: Market, now: float) -> OpenAuction:
        entries, board = capacities.entries_in(epoch), capacities.messages_in(epoch)
        if epoch.is_inherited:
            return OpenAuction(epoch, inherited_result(epoch, entries, market), board, entries)
        # A pool's agents write one after another, so a long roster gets time for as long as they do.
        heard = sum(epoch.auction.central or epoch.announcement.terms[agent].private for agent in entries)
        if heard > self.heard:
            self.heard, self.extended_at = heard, now
        heartbeats = sum(entry.heartbeats for entry in entries.values())
        if heartbeats > self.heartbeats and now < self.opened_at + _MOST_DEADLINES * epoch.deadline:
            self.heartbeats, self.extended_at = heartbeats, now
        self.ends_at = max(self.opened_at, self.extended_at) + epoch.deadline
        is_late = self.listed_at >= self.ends_at
        is_due = is_late or epoch.auction.central or may_be_over(entries)
        replay, ruled = self._replay(epoch, board, is_late=is_late) if is_due else None, epoch
        if replay and replay.ruling != epoch.ruling:
            # The agents get a whole deadline to answer, however long the search took.
            ruled, self.extended_at = replace(epoch, ruling=replay.ruling), now
            replay, is_late, self.ends_at = replace(replay, is_late=False), False, now + epoch.deadline
        result = result_of(epoch, entries, board, replay, market)
        return OpenAuction(ruled, result, board, entries, math.inf if is_late else self.ends_at - now)

    def _replay(self, epoch: Epoch, board: Board, *, is_late: bool) -> Replay | None:
        job = partial(Replay.of, epoch.auction, board, epoch.ruling, is_late=is_late)
        if not epoch.auction.heavy:
            return job()
        self.start_replay = partial(self.replays.result, (board, epoch.ruling, is_late), lambda: job)
        replay = self.replays.newest()
        # Its ruling must build on the stored one.
        return replay if replay and replay.earlier_ruling == epoch.ruling else None


def may_be_over(entries: Mapping[str, AuctionEntry]) -> bool:
    """Until an agent says so, a replay would be wasted."""
    return any(entry.is_final or (entry.message and entry.message.verdict) for entry in entries.values())


def result_of(
    epoch: Epoch, entries: Mapping[str, AuctionEntry], board: Board, replay: Replay | None, market: Market
) -> AuctionResult | None:
    """None while the auction is still open. The replay may be of an earlier board."""
    decision = replay and replay.decision
    allocation = (decision and decision.verdict.allocation) or {}
    named = sorted(set(allocation.values()))
    winners = {agent: entries.get(agent) or AuctionEntry(epoch.id) for agent in named}
    # Once there are holds, only the winners' terms still matter.
    concerned = winners if any(entry.hold for entry in winners.values()) else epoch.bidders
    if any(_has_new_terms(epoch, bidder, market) for bidder in concerned):
        return AuctionResult(Outcome.OUTDATED)
    if replay is None:
        return None
    held = {agent for agent, entry in winners.items() if entry.hold and entry.hold.allocation == allocation}
    if decision and held == winners.keys():
        return AuctionResult.of(decision)
    # A hold for another allocation is as final as a withdrawal. It comes if room changes during the bidding.
    withdrawn = tuple(agent for agent, entry in winners.items() if entry.is_final and agent not in held)
    if withdrawn and (replay.board is board or replay.is_late):
        return AuctionResult(Outcome.WITHDRAWN, agents=withdrawn)
    if not replay.is_late:
        return None
    unanswered = tuple(agent for agent, entry in winners.items() if not (entry.hold or entry.waits))
    return AuctionResult(Outcome.TIMED_OUT, agents=unanswered if decision else replay.silent)


def inherited_result(epoch: Epoch, entries: Mapping[str, AuctionEntry], market: Market) -> AuctionResult:
    """For an auction that an earlier release announced, whose messages cannot be replayed.

    It is recorded, without a claim of proof, if it has all of its holds. Otherwise it is announced again.
    """
    holds = {agent: hold for agent, entry in entries.items() if (hold := entry.hold) and epoch.permits(hold)}
    allocation = next((hold.allocation for hold in holds.values()), None) or {}
    is_agreed = all(hold.allocation == allocation for hold in holds.values())
    is_held = is_agreed and holds.keys() == set(allocation.values())
    if not (holds and is_held) or any(_has_new_terms(epoch, winner, market) for winner in holds):
        return AuctionResult(Outcome.OUTDATED)
    matrix = epoch.announcement.matrix
    by = DecidedBy.CONSENSUS if matrix.request.strategy == "cbba" else DecidedBy.PACKAGES
    return AuctionResult(Outcome.ALLOCATED, Decision(matrix, epoch.announcement.cover_of(allocation), by))


def _has_new_terms(epoch: Epoch, bidder: str, market: Market) -> bool:
    terms = market.get(bidder)
    return terms is None or bool(terms.closed) or terms.revision != epoch.revision_of(bidder)
