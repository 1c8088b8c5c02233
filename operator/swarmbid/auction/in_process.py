"""Runs a whole auction in one process, with the agents' own protocol and instant delivery."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

from swarmbid.auction.announcement import Announcement
from swarmbid.auction.market import Market
from swarmbid.auction.messages import Message, Verdict
from swarmbid.auction.problem import Decline, Host, Request, Resources
from swarmbid.auction.protocol import Auction
from swarmbid.auction.strategies.baselines import ENUMERATION_LIMIT


@dataclass(frozen=True, slots=True)
class Result:
    announcement: Announcement
    verdict: Verdict
    heard: Mapping[str, Mapping[str, Decline]]  # the hosts' reasons, by capacity and microservice
    rounds: int  # steps in which some agent wrote
    messages: int  # writes; every peer reads each


class TrueToTerms:
    """A host that refuses nothing beyond what its published terms rule out."""

    def room(self) -> Resources:
        return {}

    def decline(self, package: Sequence[str]) -> Decline | None:
        return None


def hold_auction(
    market: Market,
    request: Request,
    hosts: Callable[[str], Host] | None = None,
    *,
    enumeration_limit: int = ENUMERATION_LIMIT,
) -> Result:
    host_of = cache(hosts or (lambda _: TrueToTerms()))
    first = exchange(Auction(market.announce(request), enumeration_limit=enumeration_limit), host_of)
    if not first.verdict.widen:
        return first
    second = exchange(Auction(market.announce(request, complete=True)), host_of)
    return replace(second, rounds=first.rounds + second.rounds, messages=first.messages + second.messages)


def exchange(auction: Auction, hosts: Callable[[str], Host], *, all_speak: bool = False) -> Result:
    """Runs one epoch in lockstep until no agent has news. With `all_speak`, no bidder waits to be called."""
    board: dict[str, Message] = {}
    ruling: Message | None = None
    rounds = messages = 0
    while True:
        speakers = auction.announcement.bidders if all_speak else auction.due(board, ruling)
        spoken = ((agent, auction.speak(agent, board, hosts(agent), ruling)) for agent in speakers)
        news = {agent: message for agent, message in spoken if message != board.get(agent)}
        ruled = auction.rule(board, ruling)
        if not news and ruled is ruling:
            break
        rounds, messages = rounds + 1, messages + len(news) + (ruled is not ruling)
        board, ruling = board | news, ruled
    verdict = auction.verdict(board, ruling)
    assert verdict is not None, "the agents fell silent without a verdict"
    heard = {agent: message.declines for agent, message in board.items() if message.declines}
    return Result(auction.announcement, verdict, heard, rounds, messages)
