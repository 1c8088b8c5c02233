"""What a decision is told of auctions: how the app's open one stands, and whether it may open another."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum

from swarmbid.auction.market.announcement import Announcement
from swarmbid.auction.model.messages import Board
from swarmbid.auction.model.problem import Resources, Terms
from swarmbid.auction.protocol.in_process import Result
from swarmbid.auction.strategies.base import Decision
from swarmbid.placement.request import MoveBudgetUse, Policy
from swarmbid.state.auction_status import Epoch, Precedence, RequestId
from swarmbid.state.bid_status import AuctionEntry


class Outcome(StrEnum):
    ALLOCATED = "allocated"
    PREEMPTING = "preempting"
    NO_ROOM = "no_room"
    WIDENED = "widened"
    WITHDRAWN = "withdrawn"
    TIMED_OUT = "timed_out"
    OUTDATED = "outdated"
    STAYED = "stayed"


@dataclass(frozen=True)
class AuctionResult:
    outcome: Outcome
    decision: Decision | None = None
    agents: tuple[str, ...] = ()  # those that withdrew, or did not answer

    @classmethod
    def of(cls, decision: Decision) -> "AuctionResult":
        """Once every winner has its hold."""
        if decision.verdict.allocation:
            return cls(Outcome.ALLOCATED, decision)
        return cls(Outcome.WIDENED if decision.widen else Outcome.NO_ROOM, decision)


@dataclass(frozen=True)
class OpenAuction:
    epoch: Epoch  # with the newest ruling
    result: AuctionResult | None  # None while it goes on
    board: Board
    entries: Mapping[str, AuctionEntry] = field(default_factory=dict)  # by agent
    time_left: float = math.inf


@dataclass(frozen=True, slots=True)
class AuctionHistory:
    """How an app's earlier auctions went."""

    refused_at: int = 0  # the ticket at which it last found no room
    has_lost: bool = False  # the hold of an app ahead of it made a winner withdraw

    @property
    def has_failed(self) -> bool:
        return bool(self.refused_at) or self.has_lost


@dataclass(frozen=True, slots=True)
class QueueEntry:
    """An app's place among those that have an auction open, or wait to open one."""

    precedence: Precedence
    policy: Policy
    history: AuctionHistory
    ticket: int
    bidders: Mapping[str, Terms]
    need: Resources
    is_open: bool = False


@dataclass(frozen=True, eq=False)
class IdleAuction:
    """The auction of a refused request on empty capacities. It may take long, so the caller runs it."""

    request: RequestId
    inputs: tuple[object, ...]
    prepare: Callable[[], Callable[[], Result]]

    def job(self) -> Callable[[], tuple["IdleAuction", Result]]:
        """The job reads no cache, so it may run in a thread."""
        run = self.prepare()
        return lambda: (self, run())


@dataclass(frozen=True)
class Auctions:
    """The defaults are those of a dry run, in which no other app competes and nothing is stored."""

    open: OpenAuction | None = None
    idle: tuple[IdleAuction, Result] | None = None  # the last that has ended
    entry: QueueEntry | None = None
    ticket: int = 1  # greater in each decision
    move_wait: Mapping[MoveBudgetUse, float] = field(default_factory=dict)  # in seconds
    saves_writes: bool = False  # otherwise even a hopeless auction is held, since its messages say why
    is_blocked: Callable[[QueueEntry], bool] = lambda _: False
    is_earlier_app_due: Callable[[], bool] = lambda: False  # one that waits for room is about to be decided
    why_too_large: Callable[[Announcement], str] = lambda _: ""
