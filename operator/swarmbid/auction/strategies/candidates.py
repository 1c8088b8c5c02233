"""Which bidders the search in package rounds considers.

The choice follows from true costs alone, so the search gets the same problem whatever was published.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from swarmbid.auction.costs.cost_matrix import CostMatrix
from swarmbid.auction.model.messages import Offer
from swarmbid.auction.model.problem import NOBODY, Cover
from swarmbid.auction.solvers.milp import Outside
from swarmbid.auction.solvers.rankings import centres, rankings, rankings_near
from swarmbid.auction.solvers.search import Problem
from swarmbid.auction.solvers.subset_dp import SMALL_APP

WIDENINGS = 2  # the last takes every bidder
_FIRST_DEPTH = 16
_GROWTH = 4


def problem_for(
    matrix: CostMatrix, offers: Mapping[int, Offer], agreed: Cover, widenings: int, lookahead: int
) -> Problem | frozenset[int]:
    """The problem on CBBA's winners and each task's cheapest hosts, or those of them that are still silent.

    An app with calls also gets the hosts that are cheapest near its likely centres. With silent ones, the
    next `lookahead` hosts of each task are called too.
    """
    count, tasks = len(matrix.tasks), np.arange(len(matrix.tasks))[:, None]
    is_chosen, outside = matrix.eligible.any(axis=0), None
    upcoming: list[int] = []
    if widenings < WIDENINGS:
        least = _FIRST_DEPTH * (2 if matrix.traffic and count > SMALL_APP else 1)
        depth = max(least, count if NOBODY in agreed else 2 * len(set(agreed))) * _GROWTH**widenings
        ranked = rankings(matrix)
        seeds = centres(matrix) if matrix.traffic else []
        near = [(order, depth // 2) for order in rankings_near(matrix, seeds)] if matrix.traffic else []
        is_chosen = np.zeros(len(matrix.rows), dtype=bool)
        is_chosen[[*matrix.kept_hosts, *seeds, *set(agreed) - {NOBODY}]] = True
        for ranking, wanted in (*((order, depth) for order in ranked), *near):
            best, more = ranking[:, :wanted], ranking[:, wanted : wanted + lookahead]
            is_chosen[best[matrix.eligible[tasks, best]]] = True
            upcoming += more[matrix.eligible[tasks, more]].tolist()
        # No host that is left out is cheaper for a task than the last one that was chosen for it.
        if deep := np.flatnonzero(matrix.eligible.sum(axis=1) >= depth).tolist():
            costs = {t: int(matrix.costs.shared[t, ranked[0][t, depth - 1]]) for t in deep}
            hosts = {t: int(ranked[2][t, depth - 1]) for t in deep} if len(ranked) > 2 else {}
            prices = {t: matrix.discounted_price(t, bidder) for t, bidder in hosts.items()}
            outside = Outside(costs, prices, is_near=not widenings)
    chosen = np.flatnonzero(is_chosen).tolist()
    if silent := frozenset(chosen).difference(offers):
        return silent.union(upcoming).difference(offers)
    eligible = matrix.eligible & is_chosen
    exact = all(offer.proven for offer in offers.values())
    start = None if NOBODY in agreed else agreed
    return Problem(replace(matrix, eligible=eligible, shareable=eligible, exact=exact), outside, start)
