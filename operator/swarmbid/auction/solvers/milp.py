"""The cheapest cover by integer programming, for large apps and for price caps that bind.

The work is bounded by the model's size and by branch-and-bound nodes, never by time, so a slow
machine gives the same answer as a fast one.
"""

import heapq
from collections.abc import Iterable, Sequence

import numpy as np

from swarmbid.auction.capacity_table import Flags
from swarmbid.auction.cost import UNIT, TaskCosts
from swarmbid.auction.cost_matrix import CostMatrix
from swarmbid.auction.solvers.subset_dp import BARRED, FEASIBLE, SMALL_APP, host_depths, package_costs
from swarmbid.auction.tasks import Cover, members, packages_of

MOST_PAIRS = 6_000  # of a task and a bidder, in one model
MOST_NODES = 100
MOST_NODES_FOR_PROOF = 5_000  # for small apps and `centralised`, which are meant to be exact
_ATTEMPTS = 4
_OBJECTIVE_SCALE = 1e4 / UNIT  # lifts real differences above the solver's tolerances
_OPTIONS = {
    "output_flag": False,
    "threads": 1,
    "mip_rel_gap": 0.0,
    # The relaxation is tight, so these features are not worth their time. Without them the hardest apps of 64
    # microservices are solved four times as fast.
    "presolve_rule_off": 1 << 15 | 1 << 16,  # probing and enumeration
    "mip_detect_symmetry": False,
    "mip_allow_restart": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pool_soft_limit": 10,
    "mip_lp_age_limit": 3,
    "mip_pscost_minreliable": 0,  # no strong branching
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
}


def solve(matrix: CostMatrix) -> tuple[Cover | None, bool]:
    """A cover, if one was found, and whether it is proven that none is cheaper."""
    if matrix.lacks_bidder:
        return None, matrix.exact
    pairs, whole = _candidates(matrix)
    model = Model(matrix, pairs)
    for _ in range(_ATTEMPTS):
        cover, proven = model.run()
        if cover is None or matrix.permits(cover):
            return cover, proven and whole and matrix.exact
        model.exclude(cover)  # the solver's tolerance let it pass a limit by a few bytes
    return None, False


def _candidates(matrix: CostMatrix) -> tuple[Flags, bool]:
    """The pairs to model, and whether they are sure to hold an optimum."""
    pairs = _undominated(matrix) if len(matrix.tasks) <= SMALL_APP else matrix.eligible
    if pairs.sum() <= MOST_PAIRS:
        return pairs, True
    measures = [matrix.costs.shared, matrix.costs.alone]
    if matrix.request.max_price is not None:
        measures += [matrix.prices.shared, matrix.prices.alone]
    ranks = [np.where(pairs, m, BARRED).argsort(axis=1, kind="stable").argsort(axis=1) for m in measures]
    order = np.where(pairs, np.min(ranks, axis=0), BARRED).argsort(axis=None, kind="stable")
    best = np.zeros(pairs.shape, dtype=bool)
    best.flat[order[:MOST_PAIRS]] = True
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


class Model:
    """Has three kinds of binary column: a task is alone on a bidder, a task shares a bidder, a bidder is
    shared.
    """

    def __init__(self, matrix: CostMatrix, pairs: Flags) -> None:
        self._matrix = matrix
        self._alone: dict[tuple[int, int], int] = {}
        self._shared: dict[tuple[int, int], int] = {}
        self._several: dict[int, int] = {}
        self._width = 0
        self._rows: list[tuple[Sequence[int], Sequence[float], float, float]] = []
        for bidder in np.flatnonzero(pairs.any(axis=0)).tolist():
            self._add_bidder(bidder, np.flatnonzero(pairs[:, bidder]).tolist())
        ways: list[list[int]] = [[] for _ in matrix.tasks]
        for (task, _), column in (*self._alone.items(), *self._shared.items()):
            ways[task].append(column)
        self._rows += [(columns, [1.0] * len(columns), 1.0, 1.0) for columns in ways]
        if matrix.request.max_price is not None:
            budget = matrix.budget + 2 * len(matrix.tasks) + 2  # allows for rounding to whole numbers
            scale = max(abs(budget), UNIT * 1e-6) / 1e3
            self._at_most(
                range(self._width), [p / scale for p in self._charges(matrix.prices)], budget / scale
            )

    def _column(self) -> int:
        self._width += 1
        return self._width - 1

    def _at_most(self, columns: Iterable[int], weights: Sequence[float], bound: float) -> None:
        self._rows.append((list(columns), weights, -np.inf, bound))

    def _add_bidder(self, bidder: int, tasks: list[int]) -> None:
        matrix = self._matrix
        alone = {task: self._column() for task in tasks}
        self._alone |= {(task, bidder): column for task, column in alone.items()}
        shareable = [
            task
            for task in tasks
            if matrix.shareable[task, bidder]
            and all(need <= matrix.room[name][bidder] for name, need in matrix.tasks[task].needs.items())
        ]
        if len(shareable) < 2:
            self._at_most(alone.values(), [1.0] * len(alone), 1.0)
            return
        shared = {task: self._column() for task in shareable}
        self._shared |= {(task, bidder): column for task, column in shared.items()}
        several = self._several[bidder] = self._column()

        def limit(weights: dict[int, float], bound: float) -> None:
            self._at_most([*map(shared.__getitem__, weights), several], [*weights.values(), -bound], 0.0)

        self._at_most([*alone.values(), several], [1.0] * (len(alone) + 1), 1.0)
        limit(dict.fromkeys(shared, -1.0), -2.0)
        for task in shared:
            limit({task: 1.0}, 1.0)
        for resource, rooms in matrix.room.items():
            room = int(rooms[bidder])
            needs = {task: need for task in shared if (need := matrix.tasks[task].needs.get(resource))}
            if sum(needs.values()) > room:
                limit({task: need / room * 1e3 for task, need in needs.items()}, 1e3)
        for group in matrix.spread:
            if len(rivals := [task for task in members(group) if task in shared]) > 1:
                limit(dict.fromkeys(rivals, 1.0), 1.0)
        for refused_set in matrix.refused_sets.get(bidder, ()):
            if all(task in shared for task in members(refused_set)):
                limit(dict.fromkeys(members(refused_set), 1.0), refused_set.bit_count() - 1)

    def _charges(self, objective: TaskCosts) -> list[int]:
        charges = [0] * self._width
        for columns, amounts in ((self._alone, objective.alone), (self._shared, objective.shared)):
            for pair, column in columns.items():
                charges[column] = int(amounts[pair])
        for bidder, column in self._several.items():
            charges[column] = int(objective.unlocked[bidder])
        return charges

    def exclude(self, cover: Cover) -> None:
        packages = packages_of(cover).items()
        overfull = [
            (bidder, package) for bidder, package in packages if not self._matrix.allows(bidder, package)
        ]
        for culprits in [[each] for each in overfull] or [list(packages)]:
            columns = [
                (self._shared if package.bit_count() > 1 else self._alone)[task, bidder]
                for bidder, package in culprits
                for task in members(package)
            ]
            self._at_most(columns, [1.0] * len(columns), len(columns) - 1)

    def run(self) -> tuple[Cover | None, bool]:
        import highspy  # large, and most processes never need it

        highs = highspy.Highs()
        exact = len(self._matrix.tasks) <= SMALL_APP or self._matrix.request.strategy == "centralised"
        options = _OPTIONS | {"mip_max_nodes": MOST_NODES_FOR_PROOF if exact else MOST_NODES}
        for name, value in options.items():
            highs.setOptionValue(name, value)
        width, everything = self._width, np.arange(self._width, dtype=np.int32)
        highs.addVars(width, np.zeros(width), np.ones(width))
        highs.changeColsCost(
            width, everything, np.array(self._charges(self._matrix.costs)) * _OBJECTIVE_SCALE
        )
        highs.changeColsIntegrality(width, everything, np.ones(width, dtype=np.uint8))
        columns, weights, lower, upper = zip(*self._rows, strict=True)
        starts = np.cumsum([0, *map(len, columns)], dtype=np.int32)
        indices, values = np.concatenate(columns).astype(np.int32), np.concatenate(weights)
        highs.addRows(len(lower), np.array(lower), np.array(upper), len(values), starts[:-1], indices, values)
        highs.run()

        status = highs.getModelStatus()
        if highs.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
            return None, status == highspy.HighsModelStatus.kInfeasible
        chosen = highs.getSolution().col_value
        assigned = dict(pair for pair, c in (*self._alone.items(), *self._shared.items()) if chosen[c] > 0.5)
        cover = tuple(assigned[task] for task in range(len(self._matrix.tasks)))
        return cover, status == highspy.HighsModelStatus.kOptimal
