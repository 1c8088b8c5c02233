"""What offline and live planning share: the dry run of one app, and its outcome as JSON."""

import time
from collections.abc import Callable
from typing import Protocol

from swarmbid.api.reasons import Reason
from swarmbid.auction.breakdown import CostBreakdown
from swarmbid.auction.in_process import Result, hold_auction
from swarmbid.auction.market import Market
from swarmbid.auction.problem import STRATEGIES, Host, Request
from swarmbid.kube.objects import Json


class Trial(Protocol):
    """The dry run of one app."""

    @property
    def strategy(self) -> str:
        """The strategy that the app itself asks for."""

    def outcome(self, strategy: str, *, keep: bool) -> Json:
        """With `keep`, the app uses up its room for those that follow."""


def place(trial: Trial, *, compare: bool) -> Json:
    """The outcome by the app's own strategy. The others are tried first, on the same state."""
    own = trial.strategy
    others = [strategy for strategy in STRATEGIES if compare and strategy != own]
    outcomes = {each: {"strategy": each} | trial.outcome(each, keep=each == own) for each in (*others, own)}
    return outcomes[own] | ({"comparison": [outcomes[each] for each in STRATEGIES]} if compare else {})


class Effort:
    """Runs auctions, and adds up their time, rounds and messages."""

    def __init__(self) -> None:
        self._seconds, self._rounds, self._messages = 0.0, 0, 0

    def auction(self, market: Market, request: Request, hosts: Callable[[str], Host]) -> Result:
        started = time.perf_counter()
        result = hold_auction(market, request, hosts)
        self._seconds += time.perf_counter() - started
        self._rounds += result.rounds
        self._messages += result.messages
        return result

    def to_json(self) -> Json:
        return {"seconds": round(self._seconds, 6), "rounds": self._rounds, "messages": self._messages}


def placed(breakdown: CostBreakdown, *, optimal: bool) -> Json:
    return {
        "allocated": True,
        "cost": breakdown.cost,
        "optimal": optimal,
        "pricePerHour": _tidy(breakdown.price),
        "listPricePerHour": _tidy(breakdown.list_price),
        "energyPerHour": _tidy(breakdown.energy),
        "worstLatencyMs": breakdown.worst_latency,
        "leastBandwidthMbps": breakdown.least_bandwidth,
        "allocation": [
            {"microservice": each.microservice, "capacity": each.capacity, "cost": each.cost}
            for each in breakdown.placements
        ],
    }


def not_placed(reason: Reason, message: str) -> Json:
    return {"allocated": False, "reason": reason.name, "message": message}


def _tidy(value: float) -> float:
    return float(f"{value:.12g}")
