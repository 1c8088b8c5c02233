"""One run of the paper's experiment: random apps placed one after another, by one method."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from random import Random
from time import process_time

from swarmbid.auction.explain.breakdown import appraise
from swarmbid.auction.market.market import Market
from swarmbid.auction.model.problem import Request
from swarmbid.auction.protocol.auction import Auction
from swarmbid.auction.protocol.in_process import Result, TrueToTerms, exchange, hold_auction
from swarmbid.experiments.optimum import Optimum
from swarmbid.experiments.workload import random_app, random_capacities, use_up

ALL_SPEAK = "cbba-all-speak"  # on published terms, but every bidder writes, whether or not it can win
ATTRIBUTES = ("price", "energy", "bandwidth", "latency")
# Five microservices on 15 capacities make at most 759,375 combinations, so `centralised` always enumerates.
ENUMERATION_LIMIT = 1_000_000


@dataclass(frozen=True)
class Run:
    experiment: str  # small, no-discount, scale, private-small or private-scale
    apps: int
    capacities: int
    method: str
    repetition: int
    measured: int | None = None  # how many of the apps are placed; all by default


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
    fleet = random_capacities(random, run.capacities, discounts=run.experiment != "no-discount")
    market = Market(replace(terms, private=run.experiment.startswith("private")) for terms in fleet)
    optimum = Optimum(fleet)
    for number in range(run.measured or run.apps):
        request = random_app(random, f"app{number}")
        start = process_time()
        result = _place(market, request, run.method)
        seconds = process_time() - start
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
            optimum.cost(request),
            **_figures(result),
        )
        if result.verdict.allocation is not None:
            for terms in use_up(market, request, result.verdict.allocation):
                optimum.update(terms)


def _place(market: Market, request: Request, method: str) -> Result:
    def host(name: str) -> TrueToTerms:
        return TrueToTerms(market.get(name))

    if method != ALL_SPEAK:
        return hold_auction(
            market, replace(request, strategy=method), host, enumeration_limit=ENUMERATION_LIMIT
        )
    announcement = market.announce(replace(request, strategy="cbba"), complete=True)
    return exchange(Auction(announcement), host, all_speak=True)


def _figures(result: Result) -> dict[str, float]:
    if result.verdict.allocation is None:
        return {}
    breakdown = appraise(result.announcement, result.verdict.allocation)
    parts = {name: sum(getattr(p.parts, name) for p in breakdown.placements) for name in ATTRIBUTES}
    return {"cost": breakdown.cost, **parts}
