"""Which apps may open an auction now.

New apps of one priority all go at once: most find room, and holds settle the rest. An app waits for
its seniors only where they could take the same scarce room, and either it or they have been turned
away before, or their priority is higher.
"""

import bisect
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from swarmbid.auction.announcement import Announcement
from swarmbid.auction.problem import Resources, Terms
from swarmbid.auction.quantities import add, times
from swarmbid.kube.objects import Key
from swarmbid.state.auction_status import Seniority

MAX_OPEN = 64  # keeps each agent's status small, and each auction inside its deadline


@dataclass(frozen=True, slots=True)
class History:
    """How an app's earlier auctions went."""

    refused_at: int = 0  # the ticket at which it last found no room
    has_lost: bool = False  # a senior's hold was in its way

    @property
    def is_marked(self) -> bool:
        return bool(self.refused_at) or self.has_lost


@dataclass(slots=True)
class _Turn:
    key: Key
    seniority: Seniority
    history: History
    ticket: int
    bidders: Mapping[str, Terms]
    need: Resources
    is_open: bool = False


class Turns:
    def __init__(self, wake: Callable[[Key], None]) -> None:
        self._wake = wake
        self._by_key: dict[Key, _Turn] = {}
        self._in_order: list[_Turn] = []
        self._open = 0
        self._tickets = itertools.count(1)

    def __contains__(self, key: Key) -> bool:
        return key in self._by_key

    def ticket(self) -> int:
        return next(self._tickets)

    def ask(self, key: Key, seniority: Seniority, history: History, announcement: Announcement) -> bool:
        """Whether the app may open this auction. If not, it is woken when it may."""
        turn = self._enter(key, seniority, history, announcement)
        if not self._is_blocked(turn, self._open):
            self._mark_open(turn)
        return turn.is_open

    def note_open(self, key: Key, seniority: Seniority, history: History, announcement: Announcement) -> None:
        """Counts an auction that is open already, perhaps from an earlier controller."""
        if key not in self._by_key or not self._by_key[key].is_open:
            self._mark_open(self._enter(key, seniority, history, announcement))

    def leave(self, key: Key) -> None:
        if self._remove(key):
            expected = self._open
            for turn in self._in_order:
                if not turn.is_open and not self._is_blocked(turn, expected):
                    expected += 1
                    self._wake(turn.key)

    def _mark_open(self, turn: _Turn) -> None:
        turn.is_open = True
        self._open += 1

    def _enter(self, key: Key, seniority: Seniority, history: History, announcement: Announcement) -> _Turn:
        earlier = self._remove(key)
        need: Resources = {}
        for demand in announcement.request.demands:
            need = need if demand.kept else add(need, times(demand.requests, demand.replicas))
        bidders = {name: announcement.terms[name] for name in announcement.bidders}
        turn = _Turn(key, seniority, history, earlier.ticket if earlier else self.ticket(), bidders, need)
        self._by_key[key] = turn
        bisect.insort(self._in_order, turn, key=lambda each: each.seniority)
        return turn

    def _remove(self, key: Key) -> _Turn | None:
        if turn := self._by_key.pop(key, None):
            del self._in_order[
                bisect.bisect_left(self._in_order, turn.seniority, key=lambda each: each.seniority)
            ]
            self._open -= turn.is_open
        return turn

    def _is_blocked(self, turn: _Turn, open_now: int) -> bool:
        if open_now >= MAX_OPEN:
            return True
        wanted: dict[str, Resources] = {}
        for senior in itertools.takewhile(lambda each: each is not turn, self._in_order):
            if not _goes_first(senior, turn):
                continue
            for name in turn.bidders.keys() & senior.bidders.keys():
                terms = turn.bidders[name]
                wanted[name] = add(wanted.get(name, turn.need), senior.need)
                is_scarce = any(
                    amount > terms.room.get(resource, amount) for resource, amount in wanted[name].items()
                )
                if is_scarce or terms.edge or turn.history.has_lost:
                    return True
        return False


def _goes_first(senior: _Turn, junior: _Turn) -> bool:
    if senior.history.refused_at > junior.ticket:
        return False  # It has had its try since the junior came. An app that cannot fit blocks nobody.
    is_higher = senior.seniority.negated_priority < junior.seniority.negated_priority
    return is_higher or senior.history.is_marked or junior.history.is_marked
