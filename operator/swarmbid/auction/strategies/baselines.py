"""The paper's two central methods, which choose among the agents' offers."""

from functools import cache
from math import prod

import numpy as np

from swarmbid.auction.cost_matrix import CostMatrix
from swarmbid.auction.solvers.milp import solve
from swarmbid.auction.tasks import Cover

ENUMERATION_LIMIT = 100_000  # combinations of offers


def first_fit(matrix: CostMatrix) -> Cover | None:
    """Starts from each offer in turn, completes it with the first that fit, and keeps the cheapest."""
    allows, cost = cache(matrix.allows), cache(matrix.cost)
    hosts = _hosts_by_name(matrix)
    best: tuple[int, Cover] | None = None
    starts = sorted((matrix.names[b], task, b) for task, bidders in enumerate(hosts) for b in bidders)
    for _, first, starter in starts:
        packages, cover = {starter: 1 << first}, [starter] * len(hosts)
        for task, bidders in enumerate(hosts):
            if task == first:
                continue
            for bidder in bidders:
                if allows(bidder, package := packages.get(bidder, 0) | 1 << task):
                    packages[bidder], cover[task] = package, bidder
                    break
            else:
                break
        else:
            total = sum(map(cost, packages, packages.values()))
            if (best is None or total < best[0]) and matrix.affords(tuple(cover)):
                best = total, tuple(cover)
    return best[1] if best else None


def centralised(matrix: CostMatrix, limit: int) -> tuple[Cover | None, bool]:
    """The cheapest cover and whether that is proven: by enumeration, or past the limit by HiGHS."""
    hosts = _hosts_by_name(matrix)
    if prod(map(len, hosts)) > limit:
        return solve(matrix)
    return _enumerate(matrix, hosts), matrix.exact


def _enumerate(matrix: CostMatrix, hosts: list[list[int]]) -> Cover | None:
    """Prices every valid allocation; nothing is pruned by cost."""
    packages, cover = [0] * len(matrix.rows), [0] * len(hosts)
    order = sorted(range(len(hosts)), key=lambda task: len(hosts[task]))  # tasks with no choice go first
    best: tuple[int, Cover] | None = None

    @cache
    def added_cost(bidder: int, package: int, task: int) -> int | None:
        if not matrix.allows(bidder, package | 1 << task):
            return None
        return matrix.cost(bidder, package | 1 << task) - matrix.cost(bidder, package)

    def place(depth: int, total: int) -> None:
        nonlocal best
        if depth == len(order):
            if (best is None or total < best[0]) and matrix.affords(tuple(cover)):
                best = total, tuple(cover)
            return
        task = order[depth]
        for bidder in hosts[task]:
            if (added := added_cost(bidder, packages[bidder], task)) is not None:
                cover[task] = bidder
                packages[bidder] ^= 1 << task
                place(depth + 1, total + added)
                packages[bidder] ^= 1 << task

    place(0, 0)
    return best[1] if best else None


def _hosts_by_name(matrix: CostMatrix) -> list[list[int]]:
    return [sorted(np.flatnonzero(row).tolist(), key=matrix.names.__getitem__) for row in matrix.eligible]
