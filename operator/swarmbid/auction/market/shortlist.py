"""Selects the bidders of a large fleet that can affect the result, if their published terms are accurate."""

import numpy as np

from swarmbid.auction.costs.cost_matrix import CostMatrix
from swarmbid.auction.model.arrays import Indices
from swarmbid.auction.solvers.subset_dp import (
    BARRED,
    SMALL_APP,
    cheapest_cover,
    cheapest_hosts,
    host_depths,
    package_costs,
)

SMALL_FLEET = 16  # up to this many bidders, all are on the roster
RUNNERS_UP = 3  # that an explanation shows


def bid_depth(matrix: CostMatrix) -> int:
    """How many of a task's best bidders are listed. The other tasks can fill all of them but one."""
    return max(len(matrix.tasks), 1 + RUNNERS_UP)


def shortlist(matrix: CostMatrix) -> Indices:
    """The bidders that contain the greedy result and, under cbba-plus, the optimum. Otherwise all bidders.

    Only published terms can leave a capacity out, so every private one is listed.
    """
    count, strategy = len(matrix.tasks), matrix.request.strategy
    everyone, listed = np.arange(len(matrix.rows)), matrix.table.private[matrix.rows]
    packaged = strategy == "cbba-plus" and count <= SMALL_APP and matrix.task_traffic is None
    if len(everyone) - listed.sum() <= SMALL_FLEET or not (packaged or strategy == "cbba"):
        return everyone
    if packaged and _cap_binds(matrix):
        return everyone

    contests = [(np.where(matrix.eligible, matrix.costs.full, BARRED), np.full(count, bid_depth(matrix)))]
    if packaged and not matrix.lacks_bidder:
        contests.append((package_costs(matrix, matrix.costs), host_depths(count)))
    private = np.flatnonzero(listed)
    for costs, depths in contests:
        costs[:, private] = BARRED
        for _, bidders, _ in cheapest_hosts(costs, depths):
            listed[bidders] = True
    listed[matrix.kept_hosts] = True
    return np.flatnonzero(listed)


def _cap_binds(matrix: CostMatrix) -> bool:
    if matrix.request.max_price is None:
        return False
    cover = cheapest_cover(matrix, matrix.costs)
    return cover is not None and not matrix.affords(cover)
