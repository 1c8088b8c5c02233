"""How many replicas of one microservice each of its shares gets."""

import heapq
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations, islice
from typing import NamedTuple

Shares = dict[str, int]  # replicas by capacity

MOST_DOMAINS = 3  # that replicas are made to reach
_MOST_ZONE_SETS = 12  # capacities with different zones, among which a combination is sought


@dataclass(frozen=True)
class ShareRule:
    """How a microservice may be split in one auction."""

    fewest: int
    most: int
    running: Mapping[str, int] = field(default_factory=dict)  # the shares that it keeps
    ceilings: Mapping[str, int] = field(default_factory=dict)  # by capacity, the most that it may get
    is_recorded: bool = False  # the running shares have their room, so only one that grows is auctioned
    may_even: bool = False  # a running share may shrink, so that the shares become even
    must_be_even: bool = False


class Zones(NamedTuple):
    """What one spread constraint asks of the shares together."""

    needed: int
    of: Callable[[str], frozenset[str]]  # by capacity


@dataclass(frozen=True)
class Sizer:
    total: int
    rule: ShareRule
    order: Sequence[str]  # the eligible capacities, the cheapest first
    fit: Callable[[str], int]  # how many replicas a capacity can take, at most `total`
    floors: Mapping[str, int]
    zones: Sequence[Zones] = ()

    def shares(self) -> Shares | None:
        shares = self._shares()
        return shares if shares and (is_even(shares) or not self.rule.must_be_even) else None

    def _shares(self) -> Shares | None:
        running = [capacity for capacity in self.order if capacity in self.floors]
        if len(running) < len(self.floors) or len(running) > self.rule.most:
            return None
        if not self.rule.may_even and any(self.fit(each) < self.floors[each] for each in running):
            return None
        shares = self._spread(running) if self._fewest > 1 else self._overflowing(running)
        # Where one share reaches every zone, the others may be anywhere.
        if not self.zones or (shares and any(self._reach(dict([each])) for each in shares.items())):
            return shares
        if self._fewest == 1 and not running:
            whole = ({each: self.total} for each in self.order if self.fit(each) == self.total)
            if found := next(filter(self._reach, whole), None):
                return found
        return self._across_zones(running)

    @property
    def _fewest(self) -> int:
        return min(self.rule.fewest, self.total)

    @property
    def _most(self) -> int:
        return min(self.rule.most, self.total)

    def _others(self, chosen: Sequence[str], at_least: int = 1) -> Iterator[str]:
        return (each for each in self.order if each not in chosen and self.fit(each) >= at_least)

    def _overflowing(self, running: list[str]) -> Shares | None:
        """The running shares grow first, and then the cheapest other capacities are filled."""
        if (chosen := self._enough(running)) is None:
            return None
        shares = {each: min(self.floors.get(each, 0), self.fit(each)) for each in chosen}
        for each in chosen:
            shares[each] = min(self.fit(each), shares[each] + self.total - sum(shares.values()))
        return {capacity: count for capacity, count in shares.items() if count}

    def _spread(self, running: list[str]) -> Shares | None:
        """Even shares on as few capacities as possible, or else as even as the room allows."""
        for count in range(max(self._fewest, len(running)), self._most + 1):
            chosen = [*running, *islice(self._others(running, self.total // count), count - len(running))]
            shares = self._levelled(chosen) if len(chosen) == count else None
            if shares and is_even(shares):
                return shares
        enough = self._enough(running)
        return self._levelled(enough) if enough else None

    def _across_zones(self, running: list[str]) -> Shares | None:
        """The fewest and then cheapest further capacities with which the replicas reach their zones."""
        by_zones: dict[object, str] = {}
        for each in self._others(running):
            by_zones.setdefault(tuple(zones.of(each) for zones in self.zones), each)
            if len(by_zones) == _MOST_ZONE_SETS:
                break
        for count in range(min(self._most - len(running), MOST_DOMAINS) + 1):
            for added in combinations(by_zones.values(), count):
                chosen = [*running, *added]
                if self._reach(dict.fromkeys(chosen, self.total)):
                    enough = self._enough(chosen)
                    shares = enough and self._levelled(enough, by_zones=True)
                    if shares and self._reach(shares):
                        return shares
        return None

    def _reach(self, shares: Shares) -> bool:
        return all(domains_reached(shares, zones.of) >= zones.needed for zones in self.zones)

    def _enough(self, given: list[str]) -> list[str] | None:
        """With the cheapest further capacities that make room for all replicas."""
        chosen, others = list(given), self._others(given)
        while sum(map(self.fit, chosen)) < self.total or len(chosen) < self._fewest:
            if len(chosen) >= self._most:
                return self._enough_by_size(given)
            if (further := next(others, None)) is None:
                return None
            chosen.append(further)
        return chosen

    def _enough_by_size(self, given: list[str]) -> list[str] | None:
        """Passes over a cheap capacity if the shares that are left could then not take the rest."""
        chosen, others = list(given), list(self._others(given))
        fits, missing = list(map(self.fit, others)), self.total - sum(map(self.fit, given))
        for index, each in enumerate(others):
            slots = self._most - len(chosen)
            if slots > 0 and fits[index] + sum(heapq.nlargest(slots - 1, fits[index + 1 :])) >= missing:
                chosen.append(each)
                missing -= fits[index]
                if missing <= 0 and len(chosen) >= self._fewest:
                    return chosen
        return None

    def _levelled(self, chosen: Sequence[str], *, by_zones: bool = False) -> Shares | None:
        """Each further replica goes to the smallest share, or to the one with the fewest for each zone."""
        shares = {each: 1 if self.rule.may_even else self.floors.get(each, 1) for each in chosen}
        weights = {
            each: max(min(len(zones.of(each)) for zones in self.zones), 1) if by_zones else 1
            for each in chosen
        }
        if sum(shares.values()) > self.total or any(shares[each] > self.fit(each) for each in chosen):
            return None
        for _ in range(self.total - sum(shares.values())):
            open_ones = [each for each in chosen if shares[each] < self.fit(each)]
            if not open_ones:
                return None
            # Among equal ones, first those whose pod runs already.
            shares[
                min(open_ones, key=lambda c: (shares[c] / weights[c], shares[c] >= self.floors.get(c, 0)))
            ] += 1
        return shares


def is_even(shares: Mapping[str, int]) -> bool:
    return max(shares.values()) - min(shares.values()) <= 1


def reduced(
    shares: Mapping[str, int], total: int, *, evenly: bool, pods: Mapping[str, int] | None = None
) -> Shares:
    """The last and dearest shrinks first, or `evenly` the largest, but none below its `pods`."""
    left, rank = dict(shares), {capacity: index for index, capacity in enumerate(shares)}
    for _ in range(sum(shares.values()) - total):
        spare = [each for each in left if left[each] > (pods or {}).get(each, 0)]
        if not spare:
            break
        left[max(spare, key=lambda each: (left[each] if evenly else 0, rank[each]))] -= 1
    return {capacity: count for capacity, count in left.items() if count}


def domains_reached(shares: Mapping[str, int], domains_of: Callable[[str], frozenset[str]]) -> int:
    """The fewest domains that the shares can be in, if each spreads over those of its own capacity."""
    sure: set[str] = set()
    for capacity, replicas in shares.items():
        sure |= domains_of(capacity) if replicas >= len(domains_of(capacity)) else set()
    count, taken = len(sure), set(sure)
    for capacity, replicas in shares.items():
        if replicas < len(domains := domains_of(capacity)):
            count += max(replicas - len(domains & taken), 0)
            taken |= domains
    return count
