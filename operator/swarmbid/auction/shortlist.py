"""Which bidders of a large fleet can matter, if published terms are true."""

import numpy as np

from swarmbid.auction.capacity_table import Indices
from swarmbid.auction.cost_matrix import Sheet
from swarmbid.auction.solvers.subset_dp import (
    BARRED,
    SMALL_APP,
    cheapest_cover,
    cheapest_hosts,
    host_depths,
    package_costs,
)

SMALL_FLEET = 16  # up to this many bidders, all are on the roster
_WINNER_AND_RUNNERS_UP = 4


def bid_depth(sheet: Sheet) -> int:
    """How many of a task's best bidders are listed. The other tasks can fill all of them but one."""
    return max(len(sheet.tasks), _WINNER_AND_RUNNERS_UP)


def shortlist(sheet: Sheet) -> Indices:
    """The bidders that hold the greedy result and, under cbba-plus, the optimum; else all of them."""
    count, strategy = len(sheet.tasks), sheet.request.strategy
    everyone = np.arange(len(sheet.rows))
    packaged = strategy == "cbba-plus" and count <= SMALL_APP
    if len(everyone) <= SMALL_FLEET or not (packaged or strategy == "cbba"):
        return everyone
    if packaged and _cap_binds(sheet):
        return everyone

    listed = np.zeros(len(everyone), dtype=bool)
    contests = [(np.where(sheet.eligible, sheet.costs.full, BARRED), np.full(count, bid_depth(sheet)))]
    if packaged and not sheet.hopeless:
        contests.append((package_costs(sheet, sheet.costs), host_depths(count)))
    for costs, depths in contests:
        for _, bidders, _ in cheapest_hosts(costs, depths):
            listed[bidders] = True
    return everyone[listed]


def _cap_binds(sheet: Sheet) -> bool:
    if sheet.request.max_price is None:
        return False
    cover = cheapest_cover(sheet, sheet.costs)
    return cover is not None and not sheet.affords(cover)
