"""What offline and live planning share: the dry run of one app, and its outcome as JSON."""

import itertools
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from math import fsum
from typing import Protocol

from swarmbid.api.capacity import CapacitySpec
from swarmbid.api.reasons import Reason
from swarmbid.auction.explain.breakdown import CostBreakdown, MicroserviceCost, consensus_cost, runners_up
from swarmbid.auction.explain.diagnosis import Refusal, refusal
from swarmbid.auction.explain.idle_auction import needs_idle_auction, with_idle_result
from swarmbid.auction.explain.trace import Event, Trace
from swarmbid.auction.market.market import Market
from swarmbid.auction.model.messages import Board, Message
from swarmbid.auction.model.problem import STRATEGIES, Host, Request
from swarmbid.auction.protocol.auction import Auction
from swarmbid.auction.protocol.evidence import Evidence
from swarmbid.auction.protocol.in_process import Result, hold_auction
from swarmbid.kube.objects import Json, without_empty
from swarmbid.planner.caveats import note_uncounted
from swarmbid.planner.inventory import GivenApp
from swarmbid.scheduling.requests import quantities
from swarmbid.state.calls import call_figures
from swarmbid.state.explanation import RankedBid, explanation_to_json
from swarmbid.state.status import to_json

_CALL_DIGITS = 9


@dataclass
class Run:
    """One `plan` command: its options, and how far it has got."""

    strategy: str | None = None  # for every app, whatever its annotation says
    compare: bool = False
    trace: bool = False
    explain: bool = False
    rebalance: bool = False
    prometheus_url: str | None = None
    app: str = ""
    step: str = "reading the input"

    def describe(self) -> str:
        return f"{self.app}: {self.step}" if self.app else self.step


class Effort:
    """Runs auctions, and adds up their time, rounds and messages."""

    def __init__(self, run: Run, *, is_traced: bool) -> None:
        self.explains = run.explain
        self._run, self._trace = run, Trace() if is_traced else None
        self._seconds, self._rounds, self._messages = 0.0, 0, 0

    def auction(self, market: Market, request: Request, hosts: Callable[[str], Host]) -> Result:
        started, rounds = time.perf_counter(), itertools.count(1)

        def observe(auction: Auction, board: Board, ruling: Message | None) -> None:
            self._run.step = f"{request.strategy}, round {next(rounds)}, {len(board)} agents have bid"
            if self._trace:
                self._trace(auction, board, ruling)

        result = hold_auction(market, request, hosts, observer=observe)
        self._seconds += time.perf_counter() - started
        self._rounds += result.rounds
        self._messages += result.messages
        return result

    def diagnosed(
        self, market: Market, request: Request, evidence: Evidence, idle: Callable[[], Result]
    ) -> Refusal:
        found = refusal(market, request, evidence)
        self._run.step = "trying it on empty capacities"
        return with_idle_result(found, idle()) if needs_idle_auction(found, request) else found

    def to_json(self) -> Json:
        effort: Json = {
            "seconds": round(self._seconds, 6),
            "rounds": self._rounds,
            "messages": self._messages,
        }
        if self._trace:
            effort["trace"] = [_event(event) for event in self._trace.events]
        return effort


def _event(event: Event) -> Json:
    return without_empty(asdict(event) | {"microservices": list(event.microservices)})


class Trial(Protocol):
    """The dry run of one app."""

    @property
    def strategy(self) -> str:
        """The strategy that the app itself asks for."""

    def outcome(self, strategy: str, effort: Effort, *, keep: bool) -> Json:
        """With `keep`, the app uses up its room for those that follow."""


def place(app: GivenApp, trial: Trial, run: Run) -> Json:
    """The outcome by the app's own strategy. The others are tried first, on the same state."""
    own, outcomes, run.app = trial.strategy, {}, app.name
    for strategy in (*(each for each in STRATEGIES if run.compare and each != own), own):
        effort = Effort(run, is_traced=run.trace and strategy == own)
        outcome = trial.outcome(strategy, effort, keep=strategy == own)
        outcomes[strategy] = {"strategy": strategy} | outcome | effort.to_json()
    compared = [
        {key: value for key, value in outcomes[each].items() if key not in ("trace", "bids")}
        for each in STRATEGIES
        if run.compare
    ]
    return (
        {"name": app.name, "namespace": app.namespace}
        | outcomes[own]
        | without_empty({"comparison": compared})
    )


def placed(
    breakdown: CostBreakdown, *, optimal: bool, decided_by: str | None, consensus_cost: float | None
) -> Json:
    return {
        "allocated": True,
        "cost": breakdown.cost,
        "optimal": optimal,
        **without_empty({"decidedBy": decided_by, "consensusCost": consensus_cost}),
        "pricePerHour": _tidy(breakdown.price),
        "listPricePerHour": _tidy(breakdown.list_price),
        "energyPerHour": _tidy(breakdown.energy),
        "worstLatencyMs": breakdown.worst_latency,
        "leastBandwidthMbps": breakdown.least_bandwidth,
        **_calls(breakdown),
        "allocation": [_placement(name, shares) for name, shares in breakdown.by_microservice().items()],
    }


def auctioned(breakdown: CostBreakdown, result: Result, effort: Effort, *, is_exact: bool) -> Json:
    """The outcome of an auction that found an allocation."""
    announcement, decision = result.announcement, result.decision
    outcome = placed(
        breakdown,
        optimal=decision.proven and is_exact,
        decided_by=decision.decided_by.value,
        consensus_cost=consensus_cost(announcement, decision),
    )
    if effort.explains:
        outcome["bids"] = _ranked_bids(breakdown, runners_up(announcement, decision))
    return outcome


def _ranked_bids(breakdown: CostBreakdown, others: Mapping[str, Sequence[MicroserviceCost]]) -> Json:
    return explanation_to_json(
        {
            each.microservice: list(map(RankedBid.of, (each, *others.get(each.microservice, ()))))
            for each in breakdown.placements
        }
    )


def _calls(breakdown: CostBreakdown) -> Json:
    egress, worst, calls = call_figures(breakdown, _CALL_DIGITS)
    return without_empty(
        {"egressPerHour": egress, "worstCallMs": worst, "calls": list(map(to_json, calls or ()))}
    )


def _placement(name: str, shares: Sequence[MicroserviceCost]) -> Json:
    requests = shares[0].demand.requests
    return {
        "microservice": name,
        "capacity": max(shares, key=lambda each: each.demand.replicas).capacity,
        "cost": fsum(each.cost for each in shares),
        "replicas": sum(each.demand.replicas for each in shares),
        **(
            {"shares": [{"capacity": e.capacity, "replicas": e.demand.replicas} for e in shares]}
            if shares[1:]
            else {}
        ),
        "resources": quantities({resource: amount for resource, amount in requests.items() if amount}),
        "pricePerHour": _tidy(fsum(each.price for each in shares)),
    }


def report(outcomes: list[Json], specs: Mapping[str, CapacitySpec], market: Market) -> Json:
    """The result of `plan`: the apps, and what each capacity has left after them."""
    note_uncounted(outcomes, market)
    capacities = [
        {"name": name, "type": spec.type, "location": spec.location, "free": quantities(terms.room)}
        for name, spec in sorted(specs.items())
        if (terms := market.get(name))
    ]
    return {"apps": outcomes, "capacities": capacities}


def not_placed(reason: Reason, message: str) -> Json:
    return {"allocated": False, "reason": reason.name, "message": message}


def _tidy(value: float) -> float:
    return float(f"{value:.12g}")
