"""First-fit: starts from each offer in turn, completes it with the first that fit, and keeps the cheapest.

Offers are ordered by capacity name and then by task. Many starts are completed at once, as rows of arrays.
"""

import numpy as np

from swarmbid.auction.costs.cost import TaskCosts
from swarmbid.auction.costs.cost_matrix import CostMatrix
from swarmbid.auction.model.arrays import Flags, Indices, Integers
from swarmbid.auction.model.problem import NOBODY, Cover
from swarmbid.auction.model.tasks import members

MOST_CHECKS = 100_000_000  # of a task on a capacity, over all starts
_BATCH = 50_000  # starts times capacities


def first_fit(matrix: CostMatrix) -> Cover | None:
    if matrix.lacks_bidder:
        return None
    count, by_name = len(matrix.tasks), np.array(matrix.names).argsort()
    eligible = matrix.eligible[:, by_name]
    # One of a task's first `count` hosts is always empty, so a later one gets a task only as the start.
    is_early = (eligible & (eligible.cumsum(axis=1) <= count)).any(axis=0)
    if matrix.traffic:  # A limit may rule out that host, and traffic makes every start differ.
        is_early = eligible.any(axis=0)
    early = matrix.select(by_name[is_early])
    hosts, tasks = np.nonzero(eligible.T)
    # So all starts of one task on later hosts have the same completion.
    columns = np.where(is_early, is_early.cumsum() - 1, NOBODY)[hosts]
    _, firsts, completion_of = np.unique(columns * count + tasks, return_index=True, return_inverse=True)
    checks = count + 2 * len(matrix.traffic.tasks.edges if matrix.traffic else ())
    tried = np.sort(firsts)[: MOST_CHECKS // (checks * len(early.rows))]

    covers = np.full((len(firsts), count), NOBODY)
    is_whole = np.zeros(len(firsts), dtype=bool)
    for batch in np.array_split(tried, len(tried) * len(early.rows) // _BATCH + 1):
        rows = completion_of[batch]
        covers[rows], is_whole[rows] = _completed(early, tasks[batch], columns[batch])

    def totals(of_all: TaskCosts, of_early: TaskCosts) -> Integers:
        start = np.where(columns == NOBODY, of_all.alone[tasks, by_name[hosts]], 0)
        sums: Integers = cover_totals(of_early, covers)[completion_of] + start
        return sums

    is_valid = is_whole[completion_of]
    if matrix.request.max_price is not None:
        is_valid &= totals(matrix.prices, matrix.prices.of(by_name[is_early])) <= matrix.budget
    starts = np.flatnonzero(is_valid)
    traffic = early.traffic.totals(covers[completion_of[starts]]) if early.traffic and len(starts) else 0
    costs = totals(matrix.costs, early.costs)[starts] + traffic
    for start in starts[costs.argsort(kind="stable")].tolist():
        chosen = by_name[is_early][covers[completion_of[start]]]
        chosen[tasks[start]] = by_name[hosts[start]]
        if matrix.affords(cover := tuple(chosen.tolist())):
            return cover
    return None


def _completed(matrix: CostMatrix, first_tasks: Indices, first_hosts: Indices) -> tuple[Indices, Flags]:
    """For each start, each task's bidder, and whether all have one. A first host may be NOBODY."""
    count, width, starts = len(matrix.tasks), len(matrix.rows), np.arange(len(first_tasks))
    covers = np.full((len(starts), count), NOBODY)
    room = {resource: np.tile(column, (len(starts), 1)) for resource, column in matrix.room.items()}
    is_empty = np.ones((len(starts), width), dtype=bool)
    is_shareable = is_empty.copy()

    def put(rows: Indices, tasks: Indices | int, bidders: Indices) -> None:
        covers[rows, tasks] = bidders
        is_empty[rows, bidders] = False
        is_shareable[rows, bidders] &= matrix.shareable[tasks, bidders]
        for resource, left in room.items():
            left[rows, bidders] -= matrix.needs[resource][tasks]

    inside = first_hosts != NOBODY
    put(starts[inside], first_tasks[inside], first_hosts[inside])
    is_whole = np.ones(len(starts), dtype=bool)
    refused = [(bidder, package) for bidder, sets in matrix.refused_sets.items() for package in sets]
    for task in range(count):
        fits = np.zeros((len(starts), width + 1), dtype=bool)  # NOBODY indexes the spare column
        fits[:, :width] = is_shareable & matrix.shareable[task]
        for resource, left in room.items():
            fits[:, :width] &= left >= matrix.needs[resource][task]
        if conflicts := list(members(matrix.rules.conflicts[task])):
            fits[starts[:, None], covers[:, conflicts]] = False
        for bidder, refused_set in refused:
            if refused_set >> task & 1:
                fits[:, bidder] &= (covers[:, list(members(refused_set ^ 1 << task))] != bidder).any(axis=1)
        fits[:, :width] |= is_empty & matrix.eligible[task]
        if matrix.traffic:
            fits[:, :width] &= matrix.traffic.within_limits(task, covers)
        bidders = fits.argmax(axis=1)
        is_open, has_host = first_tasks != task, fits[starts, bidders]
        is_whole &= has_host | ~is_open
        put(starts[is_open & has_host], task, bidders[is_open & has_host])
    return covers, is_whole


def cover_totals(costs: TaskCosts, covers: Indices) -> Integers:
    """Each cover's total, without the tasks that have NOBODY."""
    rows, tasks = np.arange(len(covers))[:, None], np.arange(covers.shape[1])
    counts = np.zeros((len(covers), len(costs.unlocked) + 1), dtype=np.int16)
    for column in covers.T:
        counts[rows[:, 0], column] += 1
    by_task = np.where(counts[rows, covers] == 1, costs.alone[tasks, covers], costs.shared[tasks, covers])
    totals: Integers = (by_task * (covers != NOBODY)).sum(axis=1) + (counts[:, :-1] > 1) @ costs.unlocked
    return totals
