"""Facts that count for a while after they have ended."""

import math
from collections.abc import Callable, Hashable, Iterator
from typing import Generic, TypeVar

K = TypeVar("K", bound=Hashable)


class Recent(Generic[K]):
    """A fact is forgotten when the cluster next comes to rest, and at the latest after `memory` seconds."""

    def __init__(self, clock: Callable[[], float], memory: float) -> None:
        self._clock, self._memory = clock, memory
        self._until: dict[K, float] = {}

    def __contains__(self, fact: K) -> bool:
        return fact in self._until and self._until[fact] >= self._clock() - self._memory

    def __iter__(self) -> Iterator[K]:
        return filter(self.__contains__, list(self._until))

    def set(self, fact: K, holds: bool) -> None:
        if holds:
            self._until[fact] = math.inf
        elif self._until.get(fact) == math.inf:
            self._until[fact] = self._clock()

    def note(self, fact: K) -> None:
        """For something that has just happened."""
        self._until[fact] = max(self._until.get(fact, -math.inf), self._clock())

    def forget_ended(self) -> None:
        self._until = {fact: until for fact, until in self._until.items() if until == math.inf}
