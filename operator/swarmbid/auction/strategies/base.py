"""What every strategy implements. Bidders are identified by their number in the cost matrix."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum

from swarmbid.auction.costs.cost_matrix import CostMatrix
from swarmbid.auction.market.announcement import Announcement
from swarmbid.auction.model.messages import Message, Offer, Verdict
from swarmbid.auction.model.problem import Cover, Rates
from swarmbid.auction.strategies.bidder import Bidder
from swarmbid.auction.strategies.refusals import with_offers

Messages = Mapping[int, Message]  # each bidder's newest valid message


class DecidedBy(StrEnum):
    CONSENSUS = "Consensus"
    PACKAGES = "Packages"
    CONTROLLER = "Controller"


@dataclass(frozen=True)
class Decision:
    """The end of an auction, as it follows from the messages."""

    matrix: CostMatrix  # with the agents' offers
    cover: Cover | None
    decided_by: DecidedBy
    proven: bool = False  # no cheaper cover exists or, without a cover, none at all
    consensus: Cover | None = None  # CBBA's allocation, if it found one
    widen: bool = False
    # Repeats the search of the agent that claims the proof, for a reader that does not trust it.
    recheck: Callable[[], bool] | None = field(default=None, compare=False)

    @property
    def verdict(self) -> Verdict:
        if self.cover is None:
            return Verdict(None, widen=self.widen)
        return Verdict(self.matrix.allocation(self.cover), optimal=self.proven)

    @property
    def quoted(self) -> dict[str, Rates]:
        """By capacity, the quoted rates that differ from the announced ones."""
        return {self.matrix.table.terms[row].name: rates for row, rates in self.matrix.quoted.items()}

    def checked(self) -> "Decision":
        """Without the claim of a proof, unless the reader's own search confirms it."""
        return replace(self, proven=self.proven and self.recheck(), recheck=None) if self.recheck else self


@dataclass(frozen=True)
class AuctionState:
    """What follows from one set of messages."""

    messages: Messages
    called: frozenset[int]  # the bidders that must write now
    decision: Decision | None = None

    def awaits_others(self, bidder: int) -> bool:
        """Whether no message of this bidder can settle anything before others have written."""
        return bidder not in self.messages and not self.called - {bidder} <= self.messages.keys()


class Strategy(ABC):
    """One auction under one strategy. It caches only what follows from the announcement and the messages."""

    central = False  # the controller chooses the allocation
    may_solve = False  # a step may search at length
    max_rounds = 0  # of package rounds

    def __init__(self, announcement: Announcement) -> None:
        self.announcement = announcement
        self.matrix = announcement.matrix
        self._offered: tuple[Mapping[int, Offer], CostMatrix] = {}, self.matrix

    @abstractmethod
    def assess(self, messages: Messages, ruling: Message | None) -> AuctionState:
        """Who must write next, or the decision. `ruling` is the controller's message, if it has one."""

    @abstractmethod
    def respond(self, me: Bidder, message: Message, state: AuctionState) -> Message:
        """Adds what an open auction needs from the agent, whose offer is in the message already."""

    def with_verdict(self, me: Bidder, message: Message, state: AuctionState) -> Message:
        """An agent's last message, which states the verdict."""
        assert state.decision is not None
        return replace(message, verdict=state.decision.verdict)

    def rule(self, state: AuctionState, ruling: Message | None) -> Message | None:
        """The controller's next message. It has none unless the strategy is central."""
        return None

    def offered(self, offers: Mapping[int, Offer]) -> CostMatrix:
        """The true costs and limits of the bidders that have made an offer, and bounds for the others."""
        known, matrix = self._offered
        new = {bidder: offer for bidder, offer in offers.items() if bidder not in known}
        if {**known, **new} != offers:
            new, matrix = dict(offers), self.matrix
        matrix = with_offers(matrix, new)
        self._offered = offers, matrix
        return matrix

    def must_state(self, messages: Messages, decision: Decision) -> frozenset[int]:
        """Every winner must state the verdict; if there are none, one agent does."""
        verdict = decision.verdict
        stated = {bidder for bidder, message in messages.items() if message.verdict == verdict}
        if decision.cover is not None:
            return frozenset(decision.cover).difference(stated)
        return frozenset() if stated or not self.matrix.names else frozenset([min(messages, default=0)])


def offers_in(messages: Messages) -> dict[int, Offer]:
    return {bidder: message.offer for bidder, message in messages.items() if message.offer}
