"""Ranks each task's hosts, so that a search on a large fleet can keep to the best of them.

A measure never falls when a bidder turns out to offer less than it published. So once the best bidders have
all made their offers, they are the best by their true terms too.
"""

import numpy as np

from swarmbid.auction.costs.cost import UNIT
from swarmbid.auction.costs.cost_matrix import CostMatrix
from swarmbid.auction.model.arrays import Floats, Indices
from swarmbid.auction.solvers.subset_dp import BARRED

_CENTRES = 4
_OUT_OF_REACH = 1e3 * UNIT  # so large that it decides, and so small that costs still break ties


def rankings(matrix: CostMatrix) -> list[Indices]:
    """By task, the bidders from the best on, with the ineligible ones last: for each of `matrix.measures`."""
    return [_ranking(matrix, np.where(matrix.eligible, measure, BARRED)) for measure in matrix.measures]


def centres(matrix: CostMatrix) -> list[int]:
    """The bidders that are cheapest for all of an app with calls, or for as much of it as they may host."""
    totals = np.where(matrix.eligible, _with_kept_calls(matrix), _OUT_OF_REACH).cumsum(axis=0)[-1]
    best = _ranking(matrix, totals[None])[0, :_CENTRES]
    return list(best[matrix.eligible[:, best].any(axis=0)].tolist())


def rankings_near(matrix: CostMatrix, bidders: list[int]) -> list[Indices]:
    """Like `rankings`, with the calls to kept microservices; then with all other tasks on each bidder."""
    assert matrix.traffic is not None
    own = np.where(matrix.eligible, _with_kept_calls(matrix), np.inf)
    measures = [own]
    for distances in map(matrix.traffic.of, bidders):
        measures.append(costs := own.copy())
        for task, other, edge in matrix.traffic.tasks.edges:
            costs[[task, other]] += np.minimum(distances.costs_within_limit(edge), _OUT_OF_REACH)
    return [_ranking(matrix, measure) for measure in measures]


def best_places(matrix: CostMatrix, ranked: list[Indices]) -> Indices:
    """By task and bidder, its best place in any of the rankings; BARRED where it is not eligible."""
    return np.where(matrix.eligible, np.min([ranking.argsort(axis=1) for ranking in ranked], axis=0), BARRED)


def _with_kept_calls(matrix: CostMatrix) -> Floats:
    assert matrix.traffic is not None
    return matrix.costs.shared + matrix.traffic.kept_costs


def _ranking(matrix: CostMatrix, measure: np.ndarray) -> Indices:
    return matrix.order[measure[:, matrix.order].argsort(axis=1, kind="stable")]
