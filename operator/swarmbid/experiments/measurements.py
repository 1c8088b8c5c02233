"""One run of the paper's experiment: random apps placed one after another, by one method."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from random import Random
from time import process_time

from swarmbid.auction.breakdown import appraise
from swarmbid.auction.in_process import Result, TrueToTerms, exchange, hold_auction
from swarmbid.auction.market import Market
from swarmbid.auction.problem import Request
from swarmbid.auction.protocol import Auction
from swarmbid.experiments.workload import random_app, random_capacities, use_up

ALL_SPEAK = "cbba-all-speak"  # CBBA as in the paper: every bidder writes, whether or not it can win
ATTRIBUTES = ("price", "energy", "bandwidth", "latency")
# Five microservices on 15 capacities make at most 759,375 combinations, so `centralised` always enumerates.
ENUMERATION_LIMIT = 1_000_000


@dataclass(frozen=True)
class Run:
    experiment: str  # small, no-discount or scale
    apps: int
    capacities: int
    method: str
    repetition: int


@dataclass(frozen=True)
class Measurement:
    """One app of a run. The cost and its four parts are None if it was not placed."""

    experiment: str
    capacities: int
    method: str
    repetition: int
    app: int
    microservices: int
    seconds: float
    rounds: int
    messages: int
    optimum: float | None  # the least cost possible in the state that this app met
    cost: float | None = None
    price: float | None = None
    energy: float | None = None
    bandwidth: float | None = None
    latency: float | None = None


def perform(run: Run, seed: int) -> Iterator[Measurement]:
    """Every method gets the same capacities and apps, and each app gets the room that its method has left."""
    random = Random(f"{seed}/{run.apps}/{run.capacities}/{run.repetition}")
    market = Market(random_capacities(random, run.capacities, discounts=run.experiment != "no-discount"))
    for number in range(run.apps):
        request = random_app(random, f"app{number}")
        start = process_time()
        result = _place(market, request, run.method)
        seconds = process_time() - start
        best = result if run.method == "cbba-plus" else _place(market, request, "cbba-plus")
        yield Measurement(
            run.experiment,
            run.capacities,
            run.method,
            run.repetition,
            number,
            len(request.demands),
            seconds,
            result.rounds,
            result.messages,
            _figures(best).get("cost"),
            **_figures(result),
        )
        if result.verdict.allocation is not None:
            use_up(market, request, result.verdict.allocation)


def _place(market: Market, request: Request, method: str) -> Result:
    if method != ALL_SPEAK:
        return hold_auction(market, replace(request, strategy=method), enumeration_limit=ENUMERATION_LIMIT)
    announcement = market.announce(replace(request, strategy="cbba"), complete=True)
    return exchange(Auction(announcement), lambda _: TrueToTerms(), all_speak=True)


def _figures(result: Result) -> dict[str, float]:
    if result.verdict.allocation is None:
        return {}
    breakdown = appraise(result.announcement, result.verdict.allocation)
    parts = {name: sum(getattr(p.parts, name) for p in breakdown.placements) for name in ATTRIBUTES}
    return {"cost": breakdown.cost, **parts}
