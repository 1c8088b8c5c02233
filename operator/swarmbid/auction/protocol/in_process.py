"""Runs a whole auction in one process, with the agents' own protocol and instant delivery."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

from swarmbid.auction.market.announcement import Announcement
from swarmbid.auction.market.market import Market
from swarmbid.auction.model.messages import NO_MESSAGE, Board, Message, Verdict
from swarmbid.auction.model.problem import Decline, Host, Rates, Request, Resources, Terms
from swarmbid.auction.protocol.auction import Auction
from swarmbid.auction.protocol.evidence import Evidence
from swarmbid.auction.strategies.base import Decision
from swarmbid.auction.strategies.baselines import ENUMERATION_LIMIT

# Is called before the first round and after each, with the board and the controller's message.
Observer = Callable[[Auction, Board, Message | None], None]


@dataclass(frozen=True, slots=True)
class Result:
    announcement: Announcement  # from `hold_auction`, at the quoted rates
    decision: Decision
    board: Board
    rounds: int  # steps in which some agent wrote
    messages: int  # writes; every peer reads each

    @property
    def verdict(self) -> Verdict:
        return self.decision.verdict

    @property
    def evidence(self) -> Evidence:
        return Evidence.of(self.decision, self.board)


@dataclass(frozen=True, slots=True)
class TrueToTerms:
    """A host that refuses nothing beyond what its terms rule out. Without `terms`, the announced ones."""

    terms: Terms | None = None

    def rates(self) -> Rates | None:
        return self.terms.rates if self.terms else None

    def room(self) -> Resources:
        return self.terms.room if self.terms else {}

    def decline(self, package: Sequence[str]) -> Decline | None:
        return None

    def fits_easily(self, package: Sequence[str]) -> bool:
        return True

    def is_limited_by_room_alone(self, package: Sequence[str]) -> bool:
        return True


def hold_auction(
    market: Market,
    request: Request,
    hosts: Callable[[str], Host] | None = None,
    *,
    enumeration_limit: int = ENUMERATION_LIMIT,
) -> Result:
    host_of = cache(hosts or (lambda _: TrueToTerms()))
    auction = Auction(market.announce(request), enumeration_limit=enumeration_limit)
    result = first = exchange(auction, host_of)
    if first.decision.widen:
        second = exchange(Auction(market.announce(request, complete=True)), host_of)
        rounds, messages = first.rounds + second.rounds, first.messages + second.messages
        result = replace(second, rounds=rounds, messages=messages)
    return replace(result, announcement=market.priced(request, result.announcement, result.decision.quoted))


def exchange(
    auction: Auction,
    hosts: Callable[[str], Host],
    *,
    all_speak: bool = False,
    observer: Observer | None = None,
) -> Result:
    """Runs one epoch in lockstep until no agent has news. With `all_speak`, no bidder waits to be called."""
    board: dict[str, Message] = {}
    ruling: Message | None = None
    rounds = messages = 0
    while True:
        if observer:
            observer(auction, board, ruling)
        speakers = auction.announcement.bidders if all_speak and not board else auction.due(board, ruling)
        spoken = ((agent, auction.speak(agent, board, hosts(agent), ruling)) for agent in speakers)
        news = {agent: message for agent, message in spoken if message != board.get(agent, NO_MESSAGE)}
        ruled = auction.rule(board, ruling)
        if not news and ruled is ruling:
            break
        rounds, messages = rounds + 1, messages + len(news) + (ruled is not ruling)
        board, ruling = board | news, ruled
    decision = auction.decision(board, ruling)
    assert decision is not None, "the agents fell silent without a verdict"
    return Result(auction.announcement, decision, board, rounds, messages)
