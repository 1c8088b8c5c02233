"""Limits how many apps move in a minute, so that one fault cannot disrupt the whole cluster."""

import math
from collections import deque

_WINDOW = 60.0
_HEAD_START = 5.0  # for a waiting move to take its turn


class MoveBudget:
    def __init__(self, per_minute: int) -> None:
        self._spent: deque[float] = deque(maxlen=per_minute)
        self._promised_until = -math.inf

    def wait(self, now: float, *, is_optional: bool = False) -> float:
        """The seconds until another app may move. A move that is needed goes before one that only saves."""
        rest = self._rest(now)
        if is_optional:
            return max(rest, self._promised_until - now)
        if rest:
            self._promised_until = now + rest + _HEAD_START
        return rest

    def _rest(self, now: float) -> float:
        if len(self._spent) != self._spent.maxlen:
            return 0.0
        return max(self._spent[0] + _WINDOW - now, 0.0) if self._spent else _WINDOW

    def spend(self, now: float) -> None:
        self._spent.append(now)
