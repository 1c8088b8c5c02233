"""The cheapest cover of a large app, or of one under a price cap that binds.

An app with calls goes to `traffic_search`. For any other:

1. The linear relaxation gives a lower bound, and often the optimum itself.
2. A short local search improves on the rounded relaxation.
3. HiGHS searches among the choices that the bound has not ruled out, which may prove the result.
4. Failing that, the local search goes on.

Every step is bounded by counts, never by time, so a slow machine gives the same answer as a fast one.
"""

import heapq
from dataclasses import dataclass, replace

import numpy as np

from swarmbid.auction.costs.cost_matrix import CostMatrix
from swarmbid.auction.model.arrays import Flags
from swarmbid.auction.model.problem import NOBODY, Cover
from swarmbid.auction.model.tasks import members
from swarmbid.auction.solvers.local_search import improved
from swarmbid.auction.solvers.milp import Model, Outside
from swarmbid.auction.solvers.rankings import best_places, rankings
from swarmbid.auction.solvers.subset_dp import BARRED, FEASIBLE, SMALL_APP, host_depths, package_costs
from swarmbid.auction.solvers.traffic_search import solve_with_traffic

MOST_PAIRS = 6_000  # of a task and a bidder, in one model
_FIRST_PART = 0.15  # of the local search
_CLOSE_ENOUGH = 0.005  # to the lower bound, to skip the rest of it
_HOSTS_PER_TASK = 3  # in a local search on more pairs than that


@dataclass(frozen=True, slots=True)
class Problem:
    matrix: CostMatrix
    outside: Outside | None = None
    start: Cover | None = None  # it need not be permitted
    effort: float = 1.0  # scales every bound on work


def solve(problem: Problem) -> tuple[Cover | None, bool]:
    """A cover, if one was found, and whether it is proven that none is cheaper.

    NOBODY in the cover means that a bidder outside the matrix might do better.
    """
    matrix = problem.matrix
    if matrix.lacks_bidder:
        return (None, matrix.exact) if problem.outside is None else ((NOBODY,) * len(matrix.tasks), False)
    # In the order of their ranks, so that the search does not depend on how the bidders are numbered.
    bidders = matrix.order[matrix.eligible[:, matrix.order].any(axis=0)]
    column_of = {bidder: column for column, bidder in enumerate(bidders.tolist())}
    start = problem.start and tuple(column_of.get(bidder, NOBODY) for bidder in problem.start)
    search = _solve_with_calls if matrix.traffic else _solve
    cover, proven = search(Problem(matrix.select(bidders), problem.outside, start, problem.effort))
    if cover is None and not proven and problem.outside is not None:
        cover = (NOBODY,) * len(matrix.tasks)
    if cover is None or NOBODY in cover:
        return cover and (NOBODY,) * len(cover), proven and cover is None and matrix.exact
    return tuple(bidders[list(cover)].tolist()), proven and matrix.exact


def _solve_with_calls(problem: Problem) -> tuple[Cover | None, bool]:
    matrix, outside = problem.matrix, problem.outside

    def without_calls(of: CostMatrix) -> tuple[Cover | None, bool]:
        plain = replace(of, request=replace(of.request, calls=()), task_traffic=None)
        return _solve(Problem(plain, effort=problem.effort))

    cover, proven = solve_with_traffic(matrix, problem.start, problem.effort, without_calls)
    if outside is None or cover is None:
        return cover, proven and outside is None
    # A cover that uses a bidder outside costs at least this much, even if its calls are free.
    lowest = matrix.costs.shared.min(axis=1, where=matrix.eligible, initial=BARRED).tolist()
    bound = matrix.floor(matrix.costs) + min(cost - lowest[task] for task, cost in outside.costs.items())
    if bound >= matrix.total(cover):
        return cover, proven
    return (NOBODY,) * len(cover) if proven and outside.is_near else cover, False


def _solve(problem: Problem) -> tuple[Cover | None, bool]:
    matrix, is_small = problem.matrix, len(problem.matrix.tasks) <= SMALL_APP
    pairs, whole = promising_pairs(matrix)
    model = Model(matrix, pairs, problem.outside)
    best = matrix.cheapest(problem.start)

    relaxed = model.relax(problem.effort)
    if relaxed is not None:
        if relaxed.cover is None and whole:
            return None, True
        if relaxed.cover is not None and NOBODY in relaxed.cover:
            return relaxed.cover, False
        best = matrix.cheapest(best, relaxed.cover)
        if best is not None and relaxed.proves(matrix.total(best)):
            return best, whole

    def searched_locally(start: Cover | None, part: float) -> Cover | None:
        return _searched_locally(matrix, start, whole, part * problem.effort)

    start = problem.start if problem.effort < 1 or relaxed is None else relaxed.cover
    if not is_small:
        best = matrix.cheapest(best, searched_locally(start, _FIRST_PART))
    if is_small or (relaxed is not None and relaxed.cover is not None):
        found, proven = model.run(relaxed, best, effort=problem.effort, is_bounded=not is_small)
        if found is not None and NOBODY in found:
            return found, False
        best = matrix.cheapest(best, found)
        if proven or is_small:
            return best, proven and whole
        if (
            best is not None
            and relaxed is not None
            and relaxed.proves(matrix.total(best) * (1 - _CLOSE_ENOUGH))
        ):
            return best, False
    return matrix.cheapest(best, searched_locally(best or start, 1 - _FIRST_PART)), False


def _searched_locally(matrix: CostMatrix, start: Cover | None, whole: bool, effort: float) -> Cover | None:
    if whole:
        return improved(matrix, start, effort)
    ranks = best_places(matrix, rankings(matrix)).min(axis=0)
    ranks[[bidder for bidder in start or () if bidder != NOBODY]] = -1
    bidders = np.sort(ranks.argsort(kind="stable")[: _HOSTS_PER_TASK * len(matrix.tasks)])
    start = start and tuple(NOBODY if b == NOBODY else int(bidders.searchsorted(b)) for b in start)
    found = improved(matrix.select(bidders), start, effort)
    return found and tuple(bidders[list(found)].tolist())


def promising_pairs(matrix: CostMatrix) -> tuple[Flags, bool]:
    """The pairs of a task and a bidder to model, and whether they are sure to hold an optimum."""
    pairs = _undominated(matrix) if len(matrix.tasks) <= SMALL_APP else matrix.eligible
    if pairs.sum() <= MOST_PAIRS:
        return pairs, True
    best = np.zeros(pairs.shape, dtype=bool)
    among = replace(matrix, eligible=pairs)
    best.flat[best_places(among, rankings(among)).argsort(axis=None, kind="stable")[:MOST_PAIRS]] = True
    return best, False


def _undominated(matrix: CostMatrix) -> Flags:
    """Drops a package's host if more hosts than a cover can occupy are as good in both cost and price."""
    costs = package_costs(matrix, matrix.costs)
    prices = costs if matrix.request.max_price is None else package_costs(matrix, matrix.prices)
    pairs = np.zeros(matrix.eligible.shape, dtype=bool)
    for package, depth in enumerate(host_depths(len(matrix.tasks)).tolist()):
        hosts = np.flatnonzero(costs[package] < FEASIBLE)
        hosts = hosts[costs[package, hosts].argsort(kind="stable")]
        lowest = [-BARRED] * depth  # a heap of the lowest prices so far, negated
        kept = []
        for bidder, price in zip(hosts.tolist(), prices[package, hosts].tolist(), strict=True):
            if -price > lowest[0]:
                heapq.heapreplace(lowest, -price)
                kept.append(bidder)
        for task in members(package):
            pairs[task, kept] = True
    return pairs
