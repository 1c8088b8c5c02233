"""Decides from the agents' entries whether an auction is over. Under CBBA the controller chooses nothing."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum

from swarmbid.auction.market import Market
from swarmbid.auction.messages import Message, Verdict
from swarmbid.state.auction_status import Epoch
from swarmbid.state.bid_status import AuctionEntry


class Outcome(StrEnum):
    ALLOCATED = "allocated"
    NO_ROOM = "no_room"
    WIDENED = "widened"
    WITHDRAWN = "withdrawn"
    TIMED_OUT = "timed_out"
    OUTDATED = "outdated"


@dataclass(frozen=True)
class AuctionResult:
    outcome: Outcome
    verdict: Verdict | None = None
    agents: tuple[str, ...] = ()  # those that withdrew, or did not answer


def result_of(
    epoch: Epoch,
    entries: Mapping[str, AuctionEntry],
    board: Mapping[str, Message],
    market: Market,
    *,
    is_late: bool,
) -> AuctionResult | None:
    """None while the auction is still open."""
    holds = {agent: entry.hold for agent, entry in entries.items() if entry.hold}
    held = _winning_holds(epoch, holds)
    verdict = next(iter(held.values()), None)
    winners = set((verdict.allocation or {}).values()) if verdict else set()

    if any(_has_new_terms(epoch, bidder, market) for bidder in winners or epoch.bidders):
        return AuctionResult(Outcome.OUTDATED)
    if verdict and any(hold.allocation != verdict.allocation for hold in held.values()):
        # Room changed during the bidding, and the agents hold for different allocations.
        return AuctionResult(Outcome.OUTDATED)
    if verdict and winners <= held.keys():
        return AuctionResult(Outcome.ALLOCATED, verdict)
    if withdrawn := tuple(sorted(agent for agent, entry in entries.items() if entry.withdrawn)):
        return AuctionResult(Outcome.WITHDRAWN, agents=withdrawn)
    if not verdict and (failure := _failure(epoch, board)):
        return AuctionResult(Outcome.WIDENED if failure.widen else Outcome.NO_ROOM)
    return (
        AuctionResult(Outcome.TIMED_OUT, agents=_silent(epoch, entries, board, winners)) if is_late else None
    )


def _winning_holds(epoch: Epoch, holds: Mapping[str, Verdict]) -> dict[str, Verdict]:
    """The holds that count: a winner's own, for an allocation that the announced terms and rules allow."""
    return {
        agent: hold
        for agent, hold in sorted(holds.items())
        if agent in (hold.allocation or {}).values() and epoch.permits(hold)
    }


def _has_new_terms(epoch: Epoch, bidder: str, market: Market) -> bool:
    terms = market.get(bidder)
    return terms is None or bool(terms.closed) or terms.revision != epoch.revision_of(bidder)


def _failure(epoch: Epoch, board: Mapping[str, Message]) -> Verdict | None:
    """A stated verdict without an allocation. It is checked against all messages, so no agent has a veto."""
    stated = (message.verdict for message in (*board.values(), epoch.ruling) if message)
    if any(verdict and verdict.allocation is None for verdict in stated):
        verdict = epoch.auction.verdict(board, epoch.ruling)
        if verdict and verdict.allocation is None:
            return verdict
    return None


def _silent(
    epoch: Epoch, entries: Mapping[str, AuctionEntry], board: Mapping[str, Message], winners: set[str]
) -> tuple[str, ...]:
    """The agents that made the auction time out. Every live bidder writes by half of the deadline."""
    answered = {agent for agent, entry in entries.items() if entry.hold or entry.waits}
    if winners or answered:
        return tuple(sorted(winners - answered))
    return tuple(sorted(epoch.bidders - entries.keys()) or epoch.auction.due(board, epoch.ruling))
