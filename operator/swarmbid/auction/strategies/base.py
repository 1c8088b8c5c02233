"""What every strategy implements. Bidders are identified by their number in the cost matrix."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace

from swarmbid.auction.announcement import Announcement
from swarmbid.auction.bidder import Bidder
from swarmbid.auction.messages import Message, Verdict
from swarmbid.auction.tasks import Cover

Messages = Mapping[int, Message]  # each bidder's newest valid message

WIDEN = Verdict(None, widen=True)


@dataclass(frozen=True)
class AuctionState:
    """What follows from one set of messages."""

    messages: Messages
    called: frozenset[int]  # the bidders that must write now
    verdict: Verdict | None

    @property
    def due(self) -> frozenset[int]:
        """The bidders that may have something new to write."""
        return self.called


class Strategy(ABC):
    """One auction under one strategy. It caches only what follows from the announcement and the messages."""

    central = False  # the controller chooses the allocation
    shortlist_holds_optimum = False

    def __init__(self, announcement: Announcement) -> None:
        self.announcement = announcement
        self.matrix = announcement.matrix

    @property
    def heavy(self) -> bool:
        """Whether a step may call HiGHS or search at length, and so belongs in a worker thread."""
        return False

    @abstractmethod
    def assess(self, messages: Messages, ruling: Message | None) -> AuctionState:
        """Who must write next, or the verdict. `ruling` is the controller's message, if it has one."""

    @abstractmethod
    def respond(
        self, me: Bidder, message: Message, state: AuctionState, ruling: Message | None
    ) -> tuple[Message, AuctionState]:
        """An agent's next message and the state with it: the same `message` object if nothing is new."""

    def with_verdict(self, me: Bidder, message: Message, state: AuctionState) -> Message:
        """An agent's last message, which states the verdict."""
        return replace(message, verdict=state.verdict)

    def rule(self, state: AuctionState, ruling: Message | None) -> Message | None:
        """The controller's next message. It has none unless the strategy is central."""
        return None

    def verdict_for(self, cover: Cover | None, *, proven: bool) -> Verdict:
        return Verdict(None) if cover is None else Verdict(self.matrix.allocation(cover), optimal=proven)

    def decided(self, messages: Messages, verdict: Verdict) -> AuctionState:
        """The final state. Every winner must state the verdict; if there are none, one agent does."""
        if verdict.allocation is not None:
            called = {self.matrix.numbers[name] for name in verdict.allocation.values()}
        elif any(message.verdict == verdict for message in messages.values()) or not self.matrix.names:
            called = set()
        else:
            called = {min((b for b, message in messages.items() if message.verdict is None), default=0)}
        return AuctionState(messages, frozenset(called), verdict)
