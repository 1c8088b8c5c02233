"""The cheapest cover of an app with calls.

1. Branch and bound finds a good cover, and for a small app proves the best.
2. If it has found none, a local search tries. Then the search that ignores calls may prove that there is
   none, or find a tight packing to start from.
3. Failing a proof, iterated local search improves on the cover.
"""

from collections.abc import Callable

import numpy as np

from swarmbid.auction.costs.cost_matrix import CostMatrix
from swarmbid.auction.model.problem import NOBODY, Cover
from swarmbid.auction.solvers.branch_and_bound import branch_and_bound
from swarmbid.auction.solvers.iterated_search import iterated
from swarmbid.auction.solvers.local_search import improved
from swarmbid.auction.solvers.rankings import best_places, centres, rankings, rankings_near
from swarmbid.auction.solvers.subset_dp import SMALL_APP

MOST_HOSTS = 128  # or `_HOSTS_PER_TASK` for each task, if that is more
MOST_WORK = 150_000_000  # of branch and bound, in elements of arrays
MOST_WORK_FOR_PROOF = 600_000_000  # for a small app; it is enough to try all of 6 tasks on 12 bidders
_HOSTS_PER_TASK = 2
_FIRST_COVER = 0.3  # of the usual effort of a local search

Found = tuple[Cover | None, bool]


def solve_with_traffic(
    matrix: CostMatrix, start: Cover | None, effort: float, without_calls: Callable[[CostMatrix], Found]
) -> Found:
    """A cover, if one was found, and whether it is proven that none is cheaper."""
    most = max(MOST_HOSTS, _HOSTS_PER_TASK * len(matrix.tasks))
    if len(matrix.rows) <= most:
        return _solve(matrix, start, effort, without_calls)
    places = best_places(matrix, [*rankings(matrix), *rankings_near(matrix, centres(matrix))]).min(axis=0)
    bidders = np.sort(places.argsort(kind="stable")[:most])
    cover, _ = _solve(matrix.select(bidders), None, effort, without_calls)
    return cover and tuple(bidders[list(cover)].tolist()), False


def _solve(
    matrix: CostMatrix, start: Cover | None, effort: float, without_calls: Callable[[CostMatrix], Found]
) -> Found:
    if matrix.lacks_bidder:
        return None, False
    is_small = len(matrix.tasks) <= SMALL_APP
    best = matrix.cheapest(None if start is None or NOBODY in start else start)
    best, proven = branch_and_bound(
        matrix, best, MOST_WORK_FOR_PROOF if is_small else int(effort * MOST_WORK)
    )
    if proven:
        return best, True
    best = best or improved(matrix, start, effort * _FIRST_COVER)
    if best is None:
        best, proven = without_calls(matrix)
    return (None, proven) if best is None else (iterated(matrix, best, effort), False)
