"""Chooses the fewest victims with which an app fits."""

from bisect import bisect_left
from collections.abc import Callable, Hashable, Sequence
from itertools import chain, combinations, islice
from typing import TypeVar

T = TypeVar("T", bound=Hashable)

MOST_COMBINATIONS = 128  # that are tried once a greedy choice is known
_MOST_SPARINGS = 256  # attempts to spare some of a greedy choice


def fewest_victims(
    candidates: Sequence[T],
    size: Callable[[T], float],
    fits: Callable[[Sequence[T]], bool],
    is_allowed: Callable[[Sequence[T]], bool],
) -> list[T] | None:
    """Of equally many, those that come first in `candidates`. `is_allowed` checks the disruption budgets."""
    candidates = [each for each in candidates if is_allowed([each])]
    if not (candidates and fits(candidates)):
        return None
    greedy = (
        _greedy(order, fits, is_allowed) for order in (candidates, sorted(candidates, key=size, reverse=True))
    )
    rank = {each: index for index, each in enumerate(candidates)}

    def merit(victims: Sequence[T]) -> tuple[int, list[int]]:
        return len(victims), sorted((rank[each] for each in victims), reverse=True)

    best = min(filter(None, greedy), key=merit, default=None)
    sets = chain.from_iterable(
        combinations(candidates, count + 1) for count in range(len(best or candidates))
    )
    for victims in sorted(islice(sets, MOST_COMBINATIONS), key=merit):
        if best and merit(victims) >= merit(best):
            break
        if is_allowed(victims) and fits(victims):
            return list(victims)
    return best and sorted(best, key=rank.__getitem__)


def _greedy(
    order: Sequence[T], fits: Callable[[Sequence[T]], bool], is_allowed: Callable[[Sequence[T]], bool]
) -> list[T] | None:
    """Takes candidates in order until the app fits, and then spares each that it can, the last first."""
    victims = list(order)
    if not is_allowed(victims):
        victims = []
        for candidate in order:
            victims += [candidate] if is_allowed([*victims, candidate]) else []
    if not fits(victims):
        return None
    fewer_fit = bisect_left(range(1, len(victims)), True, key=lambda count: fits(victims[:count]))
    victims = victims[: fewer_fit + 1]
    # Hundreds may be on other nodes than the one that is needed, so they are spared in halves.
    groups = [victims[:-1]]
    for _ in range(_MOST_SPARINGS):
        if not (groups and (group := groups.pop())):
            break
        spared = set(group)
        if fits(fewer := [victim for victim in victims if victim not in spared]):
            victims = fewer
        elif group[1:]:
            groups += group[: len(group) // 2], group[len(group) // 2 :]
    return victims
