"""Places apps one after another, by the agents' own auction and their own checks of room."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Protocol

from swarmbid.api.reasons import Reason
from swarmbid.auction.local import Result, hold_auction
from swarmbid.auction.market import Market
from swarmbid.auction.outcome import appraise
from swarmbid.auction.problem import STRATEGIES, Host, Request
from swarmbid.auction.reasons import refusal
from swarmbid.kube.objects import Json


class Trial(Protocol):
    """One app, ready to be put to auction."""

    @property
    def request(self) -> Request: ...

    @property
    def market(self) -> Market: ...

    def host(self, capacity: str) -> Host:
        """What that capacity's agent would answer."""

    def take(self, allocation: Mapping[str, str]) -> None:
        """Uses up the room, for the apps that follow."""


@dataclass(frozen=True, slots=True)
class Attempt:
    result: Result
    outcome: Json


def attempt(trial: Trial, strategy: str) -> Attempt:
    """Holds the auction, and takes nothing."""
    request = replace(trial.request, strategy=strategy)
    started = time.perf_counter()
    result = hold_auction(trial.market, request, trial.host)
    seconds = time.perf_counter() - started
    allocation = result.verdict.allocation
    figures = _refused(trial.market, request, result) if allocation is None else _placed(result, allocation)
    effort = {"seconds": round(seconds, 6), "rounds": result.rounds, "messages": result.messages}
    return Attempt(result, {"strategy": strategy, "allocated": allocation is not None, **figures, **effort})


def place(trial: Trial, *, compare: bool) -> Json:
    """The outcome by the app's own strategy, which takes the room. The others see the same state."""
    own = trial.request.strategy
    attempts = {strategy: attempt(trial, strategy) for strategy in (STRATEGIES if compare else (own,))}
    if (allocation := attempts[own].result.verdict.allocation) is not None:
        trial.take(allocation)
    comparison = {"comparison": [each.outcome for each in attempts.values()]} if compare else {}
    return attempts[own].outcome | comparison


def _placed(result: Result, allocation: Mapping[str, str]) -> Json:
    appraisal = appraise(result.announcement, allocation)
    return {
        "cost": appraisal.cost,
        "optimal": result.verdict.optimal,
        "pricePerHour": _tidy(appraisal.price),
        "listPricePerHour": _tidy(appraisal.list_price),
        "energyPerHour": _tidy(appraisal.energy),
        "worstLatencyMs": appraisal.worst_latency,
        "leastBandwidthMbps": appraisal.least_bandwidth,
        "allocation": [
            {"microservice": each.microservice, "capacity": each.capacity, "cost": each.cost}
            for each in appraisal.placements
        ],
    }


def _refused(market: Market, request: Request, result: Result) -> Json:
    why = refusal(market, request, result.heard)
    reason = (
        Reason.CanNeverFit if why.lasting else Reason.StrategyMissed if why.missed else Reason.WaitingForRoom
    )
    return {"reason": reason.name, "message": why.message}


def _tidy(value: float) -> float:
    return float(f"{value:.12g}")
