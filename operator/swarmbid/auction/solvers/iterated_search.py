"""Short local searches for an app with calls, each from a changed copy of a good cover.

A task costs more away from those that it calls, so no move of one task takes a group elsewhere. Between two
searches, whole groups move instead.
"""

from collections import Counter
from typing import TypeAlias

import numpy as np

from swarmbid.auction.costs.cost_matrix import CostMatrix
from swarmbid.auction.model.problem import Cover
from swarmbid.auction.solvers.first_fit import cover_totals
from swarmbid.auction.solvers.local_search import improved

_Random: TypeAlias = "np.random.RandomState"  # its stream is the same in every release of numpy

MOST_SEARCHES = 50
_FULL_SIZE = 25 * 55  # tasks times the sum of tasks and bidders; a larger problem gets fewer searches
_EFFORT = 0.012  # of one search, for a problem of that size
_MOST_EXCHANGES = 400_000  # that are priced between two searches, times their tasks and calls
_TOLERANCE = 0.04  # it goes on from a cover that is this much dearer than the best


def iterated(matrix: CostMatrix, start: Cover, effort: float) -> Cover | None:
    """The cheapest permitted cover that it meets. `start` need not be permitted."""
    count, random = len(matrix.tasks), np.random.RandomState(0)  # seeded, so that every agent finds the same
    growth = max(count * (count + len(matrix.rows)) / _FULL_SIZE, 1.0) ** 0.75
    best = matrix.cheapest(start)
    current = changed = start
    for search in range(max(round(MOST_SEARCHES * effort / growth), 1)):
        if found := improved(matrix, changed, _EFFORT * growth):
            best = matrix.cheapest(best, found)
            assert best is not None
            lowest = matrix.total(best)
            current = found if matrix.total(found) <= lowest + _TOLERANCE * abs(lowest) else current
        change = (_exchanged, _exchanged, _regrouped, _regrouped, _recentred)[search % 5]
        changed = change(matrix, current, random)
    return best


def _exchanged(matrix: CostMatrix, cover: Cover, random: _Random) -> Cover:
    """Two bidders trade all of their tasks. It is one of the cheapest such trades, room aside."""
    assert matrix.traffic is not None
    at, tasks, width = np.array(cover), np.arange(len(cover)), len(matrix.rows)
    used = set(cover)
    pairs = [
        (one, other) for one in sorted(used) for other in range(width) if other > one or other not in used
    ]
    most = _MOST_EXCHANGES // (len(cover) + len(matrix.traffic.tasks.edges))
    if not pairs:
        return cover
    one, other = random.permutation(np.array(pairs))[:most].T[:, :, None]
    covers = np.where(at == one, other, np.where(at == other, one, at))
    covers = np.where(matrix.eligible[tasks, covers], covers, at)
    totals = cover_totals(matrix.costs, covers) + matrix.traffic.totals(covers)
    totals[(covers == at).all(axis=1)] = np.inf
    rank = int(random.random() ** 3 * min(len(covers), 3 * len(used)))
    return tuple(covers[totals.argsort(kind="stable")[rank]].tolist())


def _recentred(matrix: CostMatrix, cover: Cover, random: _Random) -> Cover:
    """Every group goes to a cheap bidder near a new centre, the largest group first."""
    assert matrix.traffic is not None
    at, costs = np.array(cover), np.where(matrix.eligible, matrix.costs.shared, np.inf)
    cheapest = matrix.costs.shared.sum(axis=0).argsort(kind="stable")
    distances = matrix.traffic.of(int(cheapest[int(random.random() ** 2 * len(cheapest))]))
    pull = distances.delays * float(matrix.traffic.tasks.weights[0].max(initial=0.0))
    changed, is_taken = at.copy(), np.zeros(len(cheapest), dtype=bool)
    for host, _ in Counter(cover).most_common():
        totals = np.where(is_taken, np.inf, (costs[at == host] + pull).cumsum(axis=0)[-1])
        changed[at == host] = bidder = totals.argmin() if totals.min() < np.inf else host
        is_taken[bidder] = True
    return tuple(changed.tolist())


def _regrouped(matrix: CostMatrix, cover: Cover, random: _Random) -> Cover:
    """A few tasks that call each other go to one bidder, whose own tasks take their places."""
    assert matrix.traffic is not None
    group = [int(random.randint(len(cover)))]
    for _ in range(random.randint(1, 5)):
        neighbours = sorted({n for task in group for n in matrix.traffic.tasks.neighbours[task]} - set(group))
        group += random.permutation(neighbours)[:1].tolist()
    changed, bidder = list(cover), int(random.choice(cover))
    residents = [task for task, host in enumerate(cover) if host == bidder and task not in group]
    random.shuffle(residents)
    for task in group:
        if residents and cover[task] != bidder:
            changed[residents.pop()] = cover[task]
        changed[task] = bidder
    return tuple(changed)
