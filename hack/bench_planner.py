"""Measures the planner against its targets: `python -m hack.bench_planner`. Exits 1 if one is missed.

Times are the CPU time of this process, so other work on the machine does not count.
"""

import json
import sys
import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from random import Random
from statistics import mean, median
from time import process_time

from swarmbid.auction.announcement import Announcement
from swarmbid.auction.breakdown import appraise
from swarmbid.auction.in_process import hold_auction
from swarmbid.auction.market import Market
from swarmbid.auction.problem import Request, Terms
from swarmbid.auction.protocol import Auction
from swarmbid.auction.solvers.milp import Model
from swarmbid.experiments.workload import random_app, random_capacities, use_up

SOLVER_SAMPLE = 40  # of the 1,000 apps, evenly spaced, are also given to HiGHS
LARGE_APPS = 20  # of each size


@dataclass(frozen=True)
class Figure:
    what: str
    measured: str
    met: bool | None = None  # None where there is no target


def workload(apps: int, capacities: int) -> tuple[list[Terms], list[Request]]:
    random = Random(0)
    return random_capacities(Random(1), capacities), [random_app(random, f"a{i}") for i in range(apps)]


def plan(
    fleet: list[Terms], apps: list[Request], before: Callable[[Market, Request], None] | None = None
) -> list[float]:
    market, costs = Market(fleet), []
    for request in apps:
        if before:
            before(market, request)
        result = hold_auction(market, request)
        if (allocation := result.verdict.allocation) is not None:
            costs.append(appraise(result.announcement, allocation).cost)
            use_up(market, request, allocation)
    return costs


def seconds(action: Callable[[], object]) -> float:
    start = process_time()
    action()
    return process_time() - start


def against_highs() -> Iterator[Figure]:
    fleet, apps = workload(1000, 3000)
    ours = seconds(lambda: plan(fleet, apps)) / len(apps)
    sample = {request.app for request in apps[:: len(apps) // SOLVER_SAMPLE]}
    times, gaps = [], []

    def solve_whole(market: Market, request: Request) -> None:
        if request.app not in sample:
            return
        whole = market.announce(request, complete=True)
        model = Model(whole.matrix, whole.matrix.eligible)  # stating the problem is not timed
        start = process_time()
        cover, proven = model.run()
        times.append(process_time() - start)
        found = hold_auction(market, request).verdict.allocation
        assert proven and cover is not None and found is not None
        gaps.append(appraise(whole, found).cost - appraise(whole, whole.matrix.allocation(cover)).cost)

    placed = len(plan(fleet, apps, solve_whole))
    yield Figure("1,000 apps on 3,000 capacities", f"{ours * 1e3:.2f} ms an app, {placed} placed")
    yield Figure("HiGHS given the whole problem", f"mean {mean(times):.3f} s, median {median(times):.3f} s")
    yield Figure("  speed-up, at least 100", f"{mean(times) / ours:.0f} times", mean(times) / ours >= 100)
    yield Figure(f"  cost above HiGHS, worst of {len(gaps)}", f"{max(gaps):.1e}", max(gaps) < 1e-9)


def footprint(apps: int, capacities: int) -> tuple[float, int]:
    """CPU seconds, and peak bytes with the input included."""
    fleet, requests = workload(apps, capacities)
    time = min(seconds(lambda: plan(fleet, requests)) for _ in range(2))
    tracemalloc.start()
    plan(*workload(apps, capacities))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return time, peak


def growth() -> Iterator[Figure]:
    time, peak = footprint(1000, 3000)
    for what, smaller in (("100 to 1,000 apps", (100, 3000)), ("300 to 3,000 capacities", (1000, 300))):
        base_time, base_peak = footprint(*smaller)
        ratios = time / base_time, peak / base_peak
        yield Figure(
            f"{what}, at most 12 times", "time x{:.1f}, memory x{:.1f}".format(*ratios), max(ratios) <= 12
        )


def large_apps() -> Iterator[Figure]:
    for microservices in (12, 25, 64):
        times, proven = [], 0
        for seed in range(LARGE_APPS):
            random = Random(seed)
            market, request = Market(random_capacities(random, 50)), random_app(random, "a", microservices)
            start = process_time()
            proven += hold_auction(market, request).verdict.optimal
            times.append(process_time() - start)
        measured = (
            f"median {median(times):.2f} s, worst {max(times):.2f} s, {proven} of {len(times)} proven optimal"
        )
        yield Figure(f"{microservices} microservices on 50 capacities, under 2 s", measured, max(times) < 2)


def agents_share() -> Iterator[Figure]:
    """The time from an agent reading an announcement to knowing whether it must write."""
    for capacities in (12, 1000):
        random = Random(2)
        market = Market(random_capacities(random, capacities))
        texts = [json.dumps(market.announce(random_app(random, "a", 3)).to_json()) for _ in range(200)]
        start = process_time()
        for text in texts:
            Auction(Announcement.from_json(json.loads(text))).due({})
        each = (process_time() - start) / len(texts)
        measured = f"{each * 1e3:.2f} ms, {mean(map(len, texts)):.0f} bytes"
        yield Figure(f"Reading an announcement, {capacities:,} capacities", measured)


def main() -> int:
    missed = False
    for benchmark in (against_highs, growth, large_apps, agents_share):
        for figure in benchmark():
            verdict = {True: "met", False: "MISSED", None: ""}[figure.met]
            print(f"{figure.what:<48}{verdict:<8}{figure.measured}", flush=True)
            missed |= figure.met is False
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
