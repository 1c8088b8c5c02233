"""Decides which apps may open an auction now.

New apps of one priority are auctioned in parallel: most find room, and holds resolve the conflicts. An app
waits for one that is ahead of it only if both could take the same scarce room, and either of them has failed
before or the other's priority is higher.
"""

import bisect
import itertools
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from swarmbid.auction.market.announcement import Announcement
from swarmbid.auction.market.market import Market
from swarmbid.auction.model.problem import Resources, Terms
from swarmbid.auction.model.quantities import add, times
from swarmbid.kube.objects import Key
from swarmbid.state.auction_status import Precedence
from swarmbid.state.reservations import BELOW_EVERY_APP

MAX_OPEN = 64  # keeps each agent's status small, and each auction inside its deadline
MAX_REBALANCING = 4  # of those; more would only compete for the same room and the same move budget


@dataclass(frozen=True, slots=True)
class AuctionHistory:
    """How an app's earlier auctions went."""

    refused_at: int = 0  # the ticket at which it last found no room
    has_lost: bool = False  # the hold of an app ahead of it made a winner withdraw

    @property
    def has_failed(self) -> bool:
        return bool(self.refused_at) or self.has_lost


@dataclass(slots=True)
class _Item:
    key: Key
    precedence: Precedence
    history: AuctionHistory
    ticket: int
    bidders: Mapping[str, Terms]
    need: Resources
    is_open: bool = False

    @property
    def is_rebalancing(self) -> bool:
        return self.precedence.negated_priority == -BELOW_EVERY_APP


class AuctionQueue:
    def __init__(self, market: Market, enqueue: Callable[[Key], None]) -> None:
        self._market, self._enqueue = market, enqueue
        self._by_key: dict[Key, _Item] = {}
        self._in_order: list[_Item] = []
        self._open: Counter[bool] = Counter()  # by whether they rebalance
        self._tickets = itertools.count(1)

    def __contains__(self, key: Key) -> bool:
        return key in self._by_key

    def ticket(self) -> int:
        return next(self._tickets)

    def try_open(
        self, key: Key, precedence: Precedence, history: AuctionHistory, announcement: Announcement
    ) -> bool:
        """Whether the app may open this auction. If not, it is enqueued when it may."""
        item = self._enter(key, precedence, history, announcement)
        if not self._is_blocked(item, self._open):
            self._mark_open(item)
        return item.is_open

    def note_open(
        self, key: Key, precedence: Precedence, history: AuctionHistory, announcement: Announcement
    ) -> None:
        """Counts an auction that is open already, perhaps from an earlier controller."""
        if key not in self._by_key or not self._by_key[key].is_open:
            self._mark_open(self._enter(key, precedence, history, announcement))

    def remove(self, key: Key) -> None:
        if self._remove(key):
            expected = self._open.copy()
            for item in self._in_order:
                if not item.is_open and not self._is_blocked(item, expected):
                    expected[item.is_rebalancing] += 1
                    self._enqueue(item.key)

    def _mark_open(self, item: _Item) -> None:
        item.is_open = True
        self._open[item.is_rebalancing] += 1

    def _enter(
        self, key: Key, precedence: Precedence, history: AuctionHistory, announcement: Announcement
    ) -> _Item:
        earlier = self._remove(key)
        need: Resources = {}
        for demand in announcement.request.demands:
            need = need if demand.kept else add(need, times(demand.requests, demand.replicas))
        bidders = {name: announcement.terms[name] for name in announcement.bidders}
        # A private capacity's room is not announced, but its status shows whether that is scarce.
        bidders |= {name: self._market.get(name) or each for name, each in bidders.items() if each.private}
        item = _Item(key, precedence, history, earlier.ticket if earlier else self.ticket(), bidders, need)
        self._by_key[key] = item
        bisect.insort(self._in_order, item, key=lambda each: each.precedence)
        return item

    def _remove(self, key: Key) -> _Item | None:
        if item := self._by_key.pop(key, None):
            del self._in_order[
                bisect.bisect_left(self._in_order, item.precedence, key=lambda each: each.precedence)
            ]
            self._open[item.is_rebalancing] -= item.is_open
        return item

    def _is_blocked(self, item: _Item, open_now: Counter[bool]) -> bool:
        if open_now.total() >= MAX_OPEN or (item.is_rebalancing and open_now[True] >= MAX_REBALANCING):
            return True
        wanted: dict[str, Resources] = {}
        for ahead in itertools.takewhile(lambda each: each is not item, self._in_order):
            if not _goes_first(ahead, item):
                continue
            for name in item.bidders.keys() & ahead.bidders.keys():
                terms = item.bidders[name]
                wanted[name] = add(wanted.get(name, item.need), ahead.need)
                is_scarce = any(
                    amount > terms.room.get(resource, amount) for resource, amount in wanted[name].items()
                )
                if is_scarce or terms.edge or item.history.has_lost:
                    return True
        return False


def _goes_first(ahead: _Item, behind: _Item) -> bool:
    if ahead.history.refused_at > behind.ticket:
        return False  # An older or higher-priority app that has just failed to fit does not block later apps.
    is_higher = ahead.precedence.negated_priority < behind.precedence.negated_priority
    return is_higher or ahead.history.has_failed or behind.history.has_failed
