"""Decides which apps may open an auction now.

New apps of one priority are auctioned in parallel: most find room, and holds resolve the conflicts. An app
waits for one that is ahead of it only if both could take the same scarce room, and either of them has failed
before or the other's priority is higher.
"""

import bisect
import itertools
from collections import Counter
from collections.abc import Callable

from swarmbid.auction.model.problem import Resources
from swarmbid.auction.model.quantities import add
from swarmbid.kube.objects import Key
from swarmbid.placement.auctions import QueueEntry
from swarmbid.placement.request import MAX_OPEN
from swarmbid.state.auction_status import Precedence


class AuctionQueue:
    def __init__(self, enqueue: Callable[[Key], None]) -> None:
        self._enqueue = enqueue
        self.entries: dict[Key, QueueEntry] = {}
        self._in_order: list[tuple[Precedence, Key]] = []
        self._open: Counter[str] = Counter()  # by policy
        self.tickets = itertools.count(1)

    def is_blocked(self, key: Key, entry: QueueEntry) -> bool:
        own = self.entries.get(key)
        own_auction = Counter([own.policy.name] if own and own.is_open else [])
        return self._is_blocked(key, entry, self._open - own_auction)

    def put(self, key: Key, entry: QueueEntry | None) -> None:
        """If the app gives up its place, the apps that may now open an auction are enqueued."""
        if (earlier := self.entries.get(key)) is entry:
            return
        if earlier:
            del self.entries[key]
            del self._in_order[bisect.bisect_left(self._in_order, (earlier.precedence, key))]
            self._open[earlier.policy.name] -= earlier.is_open
            if entry is None or entry.ticket != earlier.ticket:
                self._enqueue_unblocked()
        if entry:
            self.entries[key] = entry
            bisect.insort(self._in_order, (entry.precedence, key))
            self._open[entry.policy.name] += entry.is_open

    def _enqueue_unblocked(self) -> None:
        expected = self._open.copy()
        for _, key in self._in_order:
            if not (entry := self.entries[key]).is_open and not self._is_blocked(key, entry, expected):
                expected[entry.policy.name] += 1
                self._enqueue(key)

    def _is_blocked(self, key: Key, entry: QueueEntry, open_now: Counter[str]) -> bool:
        if open_now.total() >= MAX_OPEN or open_now[entry.policy.name] >= entry.policy.most_open:
            return True
        wanted: dict[str, Resources] = {}
        for _, other in itertools.takewhile(lambda place: place[0] < entry.precedence, self._in_order):
            if other == key or not _goes_first(ahead := self.entries[other], entry):
                continue
            for name in entry.bidders.keys() & ahead.bidders.keys():
                terms = entry.bidders[name]
                wanted[name] = add(wanted.get(name, entry.need), ahead.need)
                is_scarce = any(need > terms.room.get(kind, need) for kind, need in wanted[name].items())
                if is_scarce or terms.edge or entry.history.has_lost:
                    return True
        return False


def _goes_first(ahead: QueueEntry, behind: QueueEntry) -> bool:
    if ahead.history.refused_at > behind.ticket:
        return False  # An older or higher-priority app that has just failed to fit does not block later apps.
    is_higher = ahead.precedence.negated_priority < behind.precedence.negated_priority
    return is_higher or ahead.history.has_failed or behind.history.has_failed
