"""Runs `decide` as the controller does, with the agents' part of each auction done in this process."""

import itertools
import time
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from functools import cache

from swarmbid.auction.explain.trace import Trace
from swarmbid.auction.model.messages import Board, Message
from swarmbid.auction.model.problem import STRATEGIES, Host, Rates
from swarmbid.auction.protocol.auction import Auction
from swarmbid.auction.protocol.in_process import exchange
from swarmbid.kube.objects import Json, without_empty
from swarmbid.placement.auctions import AuctionResult, Auctions, OpenAuction
from swarmbid.placement.decide import METHODS, Methods, decide
from swarmbid.placement.plan import AppMemory, Plan
from swarmbid.placement.view import AppView
from swarmbid.planner.inventory import GivenApp
from swarmbid.scheduling.capacity_fit import RoomHost
from swarmbid.state.auction_status import Epoch, RoomQuery
from swarmbid.state.fleet import Fleet

WITHOUT_REBALANCING = tuple(method for method in METHODS if method.policy.waits_for_room)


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


class DryRun:
    """That of one app under one strategy. It adds up the time, rounds and messages of its auctions."""

    def __init__(self, run: Run, rates: Mapping[str, Rates], strategy: str, *, is_final: bool) -> None:
        """`rates` are the private terms that could be read. Only a final run uses up room."""
        self.run, self.strategy, self.is_final, self._rates = run, strategy, is_final, rates
        self._trace = Trace() if run.trace and is_final else None
        self._seconds, self._rounds, self._messages = 0.0, 0, 0

    def decide(self, view: AppView, methods: Methods = WITHOUT_REBALANCING) -> Plan:
        """The first plan that changes the allocation or preempts, or that has nothing left to try."""
        memory, auctions = AppMemory(rates=self._rates), Auctions()
        while True:
            plan = decide(view, memory, auctions, methods)
            if plan.epoch:
                auctions = Auctions(open=self._hold(view.fleet, plan.epoch), idle=auctions.idle)
            elif idle := plan.idle_auction:
                self.run.step = "trying it on empty capacities"
                auctions = Auctions(idle=idle.job()())
            else:
                return plan
            memory = plan.memory

    def _hold(self, fleet: Fleet, epoch: Epoch) -> OpenAuction:
        started, rounds = time.perf_counter(), itertools.count(1)

        def observe(auction: Auction, board: Board, ruling: Message | None) -> None:
            self.run.step = f"{self.strategy}, round {next(rounds)}, {len(board)} agents have bid"
            if self._trace:
                self._trace(auction, board, ruling)

        result = exchange(epoch.auction, hosts(fleet, epoch.query, self._rates), observer=observe)
        self._seconds += time.perf_counter() - started
        self._rounds += result.rounds
        self._messages += result.messages
        return OpenAuction(epoch, AuctionResult.of(result.decision), result.board)

    def to_json(self) -> Json:
        fields: Json = {
            "seconds": round(self._seconds, 6),
            "rounds": self._rounds,
            "messages": self._messages,
        }
        if self._trace:
            events = self._trace.events
            listed = (asdict(event) | {"microservices": list(event.microservices)} for event in events)
            fields["trace"] = list(map(without_empty, listed))
        return fields


def hosts(fleet: Fleet, query: RoomQuery, rates: Mapping[str, Rates]) -> Callable[[str], Host]:
    """What each capacity's agent would answer."""

    @cache
    def host(name: str) -> Host:
        (room, pod_sets), terms = fleet.room_for(name, query), fleet.market.get(name)
        private = rates.get(name, terms.rates) if terms and terms.private else None
        return RoomHost(room, query.request.app, pod_sets, private)

    return host


def place(
    app: GivenApp, own: str, run: Run, rates: Mapping[str, Rates], outcome: Callable[[DryRun], Json]
) -> Json:
    """The outcome by the app's `own` strategy. With `--compare` the others come first, on the same state."""
    outcomes, run.app = {}, app.name
    for strategy in (*(other for other in STRATEGIES if run.compare and other != own), own):
        dry_run = DryRun(run, rates, strategy, is_final=strategy == own)
        outcomes[strategy] = {"strategy": strategy} | outcome(dry_run) | dry_run.to_json()
    result: Json = {"name": app.name, "namespace": app.namespace} | outcomes[own]
    if run.compare:
        compared = (outcomes[strategy].items() for strategy in STRATEGIES)
        result["comparison"] = [{k: v for k, v in items if k not in ("trace", "bids")} for items in compared]
    return result
