"""Limits how many apps move in a minute, so that one fault cannot disrupt the whole cluster."""

from collections import deque

_WINDOW = 60.0


class MoveBudget:
    def __init__(self, per_minute: int) -> None:
        self._spent: deque[float] = deque(maxlen=per_minute)

    def wait(self, now: float) -> float:
        """The seconds until another app may move."""
        if len(self._spent) != self._spent.maxlen:
            return 0.0
        return max(self._spent[0] + _WINDOW - now, 0.0) if self._spent else _WINDOW

    def spend(self, now: float) -> None:
        self._spent.append(now)
