"""Limits how many apps move in a minute, so that one fault cannot disrupt the whole cluster."""

import math

from swarmbid.placement.request import MoveBudgetUse
from swarmbid.state.auction_status import EpochId

_WINDOW = 60.0
_HEAD_START = 5.0  # for a waiting move to take its turn


class MoveBudget:
    """A move is known by its auction, so it counts once however often its write is tried."""

    def __init__(self, per_minute: int) -> None:
        self._per_minute = per_minute
        self._spent: dict[EpochId, float] = {}  # the oldest first
        self._promised_until = -math.inf

    def waits(self, now: float, own: EpochId | None = None) -> dict[MoveBudgetUse, float]:
        """The seconds until an app may move. `own` is its open auction."""
        others = [spent_at for epoch, spent_at in self._spent.items() if epoch != own]
        if len(others) < self._per_minute:
            rest = 0.0
        else:
            rest = max(others[-self._per_minute] + _WINDOW - now, 0.0) if self._per_minute else _WINDOW
        return {MoveBudgetUse.FIRST: rest, MoveBudgetUse.LAST: max(rest, self._promised_until - now)}

    def promise(self, now: float) -> None:
        """Keeps the next turn for a move that is needed."""
        self._promised_until = now + self.waits(now)[MoveBudgetUse.FIRST] + _HEAD_START

    def spend(self, epoch: EpochId, now: float) -> None:
        self._spent = {other: at for other, at in self._spent.items() if at > now - _WINDOW}
        self._spent.setdefault(epoch, now)

    def refund(self, epoch: EpochId) -> None:
        self._spent.pop(epoch, None)
