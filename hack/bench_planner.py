"""Measures the planner against its targets: `python -m hack.bench_planner`. Exits 1 if one is missed.

Times are the CPU time of this process, so other work on the machine does not count.
"""

import json
import sys
import tracemalloc
from collections.abc import Callable, Iterator
from random import Random
from statistics import mean, median
from time import process_time

from hack.bench_commands import commands, with_nodes
from hack.bench_figures import Figure, seconds
from hack.hard_apps import HARD_APPS, HardApp
from swarmbid.auction.explain.breakdown import appraise
from swarmbid.auction.market.announcement import Announcement
from swarmbid.auction.market.market import Market
from swarmbid.auction.model.problem import STRATEGIES, Request, Terms
from swarmbid.auction.protocol.auction import Auction
from swarmbid.auction.protocol.in_process import hold_auction
from swarmbid.auction.solvers.search import Problem, solve
from swarmbid.experiments.workload import random_app, random_capacities, use_up
from swarmbid.planner.dry_run import Run
from swarmbid.planner.input.loader import Manifest
from swarmbid.planner.offline import plan_offline

SOLVER_SAMPLE = 200  # of the 1,000 apps, evenly spaced, are also given to HiGHS
LARGE_APPS = 20  # of each size
# On a hard app no strategy may take longer than this many times `cbba`, or these seconds if that is more.
HARD_APP_FACTOR, HARD_APP_SECONDS = 4, 15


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


def against_highs() -> Iterator[Figure]:
    fleet, apps = workload(1000, 3000)
    ours = seconds(lambda: plan(fleet, apps)) / len(apps)
    sample = {request.app for request in apps[:: len(apps) // SOLVER_SAMPLE]}
    auction_times, times, gaps = [], [], []

    def solve_both(market: Market, request: Request) -> None:
        if request.app not in sample:
            return
        start = process_time()
        found = hold_auction(market, request).verdict.allocation
        auction_times.append(process_time() - start)
        start = process_time()
        listed = market.announce(request)  # the same filters and shortlist
        cover, proven = solve(Problem(listed.matrix))  # and no host that the exchange argument rules out
        times.append(process_time() - start)
        assert proven and cover is not None and found is not None
        gaps.append(appraise(listed, found).cost - appraise(listed, listed.matrix.allocation(cover)).cost)

    placed = len(plan(fleet, apps, solve_both))
    yield Figure("1,000 apps on 3,000 capacities", f"{ours * 1e3:.2f} ms an app, {placed} placed")
    yield Figure("HiGHS with the same pruning", f"{mean(times) / mean(auction_times):.2f} times as long")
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
        yield _under_two_seconds(f"{microservices} microservices on 50 capacities", times, proven)


def apps_with_calls() -> Iterator[Figure]:
    """Each has half as many calls again as microservices, and a tenth of them have a limit."""
    for count in (12, 25, 64):
        app = HardApp("", 50, 10.0, microservices=count, calls=count * 3 // 2, limited=0.1)
        times, proven = [], 0
        for seed in range(LARGE_APPS):
            manifests = [Manifest(app.what, body) for body in app.manifests(seed)]
            start = process_time()
            proven += plan_offline(manifests, "default", Run())["apps"][0]["optimal"]
            times.append(process_time() - start)
        yield _under_two_seconds(f"{count} with calls on 50 capacities", times, proven)


def _under_two_seconds(what: str, times: list[float], proven: int) -> Figure:
    measured = (
        f"median {median(times):.2f} s, worst {max(times):.2f} s, {proven} of {len(times)} proven optimal"
    )
    return Figure(f"{what}, under 2 s", measured, max(times) < 2)


def hard_apps() -> Iterator[Figure]:
    """The whole plan of an app that has been read, with the diagnosis if it is not placed."""
    for app in HARD_APPS:
        manifests = [Manifest(app.what, body) for body in app.manifests()]
        times, costs = {}, {}
        for strategy in STRATEGIES:
            start = process_time()
            (outcome,) = plan_offline(manifests, "default", Run(strategy))["apps"]
            times[strategy], costs[strategy] = process_time() - start, outcome.get("cost")
        limit = max(HARD_APP_SECONDS, HARD_APP_FACTOR * times["cbba"])
        misses_none = costs["cbba-plus"] is not None or costs["first-fit"] is None
        measured = ", ".join(
            f"{each} {times[each]:.1f} s ({'none' if cost is None else f'{cost:.3f}'})"
            for each, cost in costs.items()
        )
        yield Figure(app.what, measured, max(times.values()) <= limit and misses_none)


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
    benchmarks = {
        each.__name__: each
        for each in (
            against_highs,
            growth,
            with_nodes,
            commands,
            large_apps,
            apps_with_calls,
            hard_apps,
            agents_share,
        )
    }
    if unknown := set(sys.argv[1:]) - benchmarks.keys():
        sys.exit(f"error: there is no benchmark {min(unknown)}; choose from {', '.join(benchmarks)}")
    for name in sys.argv[1:] or benchmarks:
        for figure in benchmarks[name]():
            verdict = {True: "met", False: "MISSED", None: ""}[figure.met]
            print(f"{figure.what:<48}{verdict:<8}{figure.measured}", flush=True)
            missed |= figure.met is False
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
