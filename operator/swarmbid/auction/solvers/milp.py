"""The cheapest cover as an integer programme, for HiGHS."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from swarmbid.auction.costs.cost import UNIT, TaskCosts
from swarmbid.auction.costs.cost_matrix import CostMatrix
from swarmbid.auction.model.arrays import Flags, Floats
from swarmbid.auction.model.problem import NOBODY, Cover
from swarmbid.auction.model.tasks import members, package_of, packages_of

# Work is counted as steps times the model's nonzeros.
MOST_SIMPLEX_WORK = 600_000_000  # a step is an iteration on the relaxation
MOST_BRANCHING_WORK = 1_000_000  # a step is a round of cuts, or `_NODES_PER_STEP` visits to nodes
MOST_NONZEROS = 12_000  # in a model that is searched for a large app
MOST_STEPS = 300
MOST_STEPS_FOR_PROOF = 2_000  # for a small app, which is meant to be exact
_NODES_PER_STEP = 5
_ATTEMPTS = 4
_OBJECTIVE_SCALE = 1e4 / UNIT  # lifts real differences above the solver's tolerances
_TOLERANCE = 1e-6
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
    "mip_heuristic_run_rens": False,  # its work cannot be counted
    "mip_heuristic_run_root_reduced_cost": False,
}


@dataclass(frozen=True, slots=True)
class Outside:
    """By task, the least that it could cost on a bidder that is not in the matrix."""

    costs: Mapping[int, int]
    prices: Mapping[int, float]  # per hour; only under a price cap
    is_near: bool = False  # an app with calls asks for more bidders even though it has a cover


@dataclass(frozen=True, slots=True)
class Relaxation:
    cover: Cover | None  # rounded, so it may break a limit; None if the model has no solution
    bound: float
    reduced_costs: Floats  # by column: the least that choosing it adds to the bound

    def proves(self, total: float) -> bool:
        return self.cover is not None and total * _OBJECTIVE_SCALE <= self.bound + _TOLERANCE


class Model:
    """Has three kinds of binary column: a task is alone on a bidder, a task shares a bidder, a bidder is
    shared. A task that goes outside is alone on NOBODY.
    """

    def __init__(self, matrix: CostMatrix, pairs: Flags, outside: Outside | None) -> None:
        self._matrix, self._outside = matrix, outside or Outside({}, {})
        self._alone: dict[tuple[int, int], int] = {}
        self._shared: dict[tuple[int, int], int] = {}
        self._several: dict[int, int] = {}
        self._width = 0
        self._rows: list[tuple[Sequence[int], Sequence[float], float, float]] = []
        for bidder in np.flatnonzero(pairs.any(axis=0)).tolist():
            self._add_bidder(bidder, np.flatnonzero(pairs[:, bidder]).tolist())
        self._alone |= {(task, NOBODY): self._column() for task in self._outside.costs}
        ways: list[list[int]] = [[] for _ in matrix.tasks]
        for (task, _), column in (*self._alone.items(), *self._shared.items()):
            ways[task].append(column)
        self._rows += [(columns, [1.0] * len(columns), 1.0, 1.0) for columns in ways]
        if matrix.request.max_price is not None:
            scale = max(abs(matrix.budget), UNIT * 1e-6) / 1e3
            elsewhere = {task: price / matrix.price_unit for task, price in self._outside.prices.items()}
            prices = self._charges(matrix.prices, elsewhere) / scale
            self._at_most(range(self._width), prices.tolist(), matrix.budget / scale)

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
        for group in (group & package_of(shared) for group in matrix.spread):
            if group.bit_count() > 1:
                limit(dict.fromkeys(members(group), 1.0), 1.0)
        for refused_set in matrix.refused_sets.get(bidder, ()):
            if all(task in shared for task in members(refused_set)):
                limit(dict.fromkeys(members(refused_set), 1.0), refused_set.bit_count() - 1)

    def _charges(self, objective: TaskCosts, elsewhere: Mapping[int, float]) -> Floats:
        charges = np.zeros(self._width)
        for columns, amounts in ((self._alone, objective.alone), (self._shared, objective.shared)):
            tasks, bidders = np.array(list(columns), dtype=np.intp).reshape(-1, 2).T
            charges[list(columns.values())] = amounts[tasks, bidders]
        charges[list(self._several.values())] = objective.unlocked[list(self._several)]
        charges[[self._alone[task, NOBODY] for task in elsewhere]] = list(elsewhere.values())
        return charges

    def relax(self, effort: float) -> Relaxation | None:
        """None if the bound on work is reached first."""
        import highspy

        nonzeros = sum(len(row[0]) for row in self._rows)
        highs = self._highs(np.ones(self._width, dtype=bool))
        highs.setOptionValue("simplex_iteration_limit", int(effort * MOST_SIMPLEX_WORK) // nonzeros)
        highs.run()
        if highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
            return Relaxation(None, np.inf, np.zeros(self._width))
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        solution = highs.getSolution()
        bound = highs.getInfo().objective_function_value
        return Relaxation(self._cover(solution.col_value), bound, np.array(solution.col_dual))

    def run(
        self, relaxed: Relaxation | None, best: Cover | None, *, effort: float, is_bounded: bool
    ) -> tuple[Cover | None, bool]:
        """A cover, if it finds one, and whether it is proven that none beats both that and `best`."""
        known = self._columns_of(best) if best else None
        usable, is_whole = np.ones(self._width, dtype=bool), True
        steps = MOST_STEPS_FOR_PROOF
        if relaxed is not None and best is not None:
            gap = self._matrix.total(best) * _OBJECTIVE_SCALE - relaxed.bound
            usable = relaxed.reduced_costs <= gap + _TOLERANCE
        if relaxed is not None and is_bounded:
            sizes = (
                np.bincount(np.concatenate([row[0] for row in self._rows]), minlength=self._width) * usable
            )
            order = relaxed.reduced_costs.argsort(kind="stable")
            dropped = order[sizes[order].cumsum() > MOST_NONZEROS]
            is_whole, usable[dropped] = not usable[dropped].any(), False
            steps = min(int(effort * MOST_BRANCHING_WORK / sizes[usable].sum()), MOST_STEPS)
        usable[known or []] = True
        for _ in range(_ATTEMPTS):
            cover, proven = self._branch(usable, known, steps)
            if cover is None or NOBODY in cover or self._matrix.permits(cover):
                return cover, proven and is_whole
            self._exclude(cover)  # the solver's tolerance let it pass a limit by a few bytes
        return None, False

    def _branch(self, usable: Flags, known: list[int] | None, steps: int) -> tuple[Cover | None, bool]:
        import highspy

        highs, left = self._highs(usable), steps * _NODES_PER_STEP

        def count(event: Any) -> None:
            nonlocal left
            left -= 1 if event.data_out.mip_node_count else _NODES_PER_STEP
            event.interrupt(left < 0)

        everything = np.arange(self._width, dtype=np.int32)
        highs.changeColsIntegrality(self._width, everything, np.ones(self._width, dtype=np.uint8))
        if known:
            highs.setSolution(self._width, everything, np.isin(everything, known).astype(float))
        highs.cbMipInterrupt.subscribe(count)
        highs.run()
        status = highs.getModelStatus()
        if highs.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
            return None, status == highspy.HighsModelStatus.kInfeasible
        return self._cover(highs.getSolution().col_value), status == highspy.HighsModelStatus.kOptimal

    def _highs(self, usable: Flags) -> Any:
        import highspy  # large, and most processes never need it

        highs, width = highspy.Highs(), self._width
        for name, value in _OPTIONS.items():
            highs.setOptionValue(name, value)
        highs.addVars(width, np.zeros(width), usable.astype(float))
        costs = self._charges(self._matrix.costs, self._outside.costs) * _OBJECTIVE_SCALE
        highs.changeColsCost(width, np.arange(width, dtype=np.int32), costs)
        columns, weights, lower, upper = zip(*self._rows, strict=True)
        starts = np.cumsum([0, *map(len, columns)], dtype=np.int32)
        indices = np.fromiter(chain.from_iterable(columns), np.int32)
        values = np.fromiter(chain.from_iterable(weights), float)
        highs.addRows(len(lower), np.array(lower), np.array(upper), len(values), starts[:-1], indices, values)
        return highs

    def _cover(self, values: Sequence[float]) -> Cover:
        """Each task on the bidder that has most of it, or on NOBODY if any of it is outside."""
        parts = np.zeros((len(self._matrix.tasks), len(self._matrix.rows) + 1))
        for (task, bidder), column in (*self._alone.items(), *self._shared.items()):
            parts[task, bidder] += values[column]
        return tuple(np.where(parts[:, NOBODY] > _TOLERANCE, NOBODY, parts.argmax(axis=1)).tolist())

    def _columns(self, bidder: int, package: int) -> list[int]:
        """Raises KeyError if the model lacks one of the pairs."""
        columns = self._shared if package.bit_count() > 1 else self._alone
        return [columns[task, bidder] for task in members(package)]

    def _columns_of(self, cover: Cover) -> list[int] | None:
        packages = packages_of(cover).items()
        try:
            several = [self._several[bidder] for bidder, package in packages if package.bit_count() > 1]
            return several + [column for award in packages for column in self._columns(*award)]
        except KeyError:
            return None

    def _exclude(self, cover: Cover) -> None:
        packages = packages_of(cover).items()
        overfull = [award for award in packages if not self._matrix.allows(*award)]
        for culprits in [[award] for award in overfull] or [list(packages)]:
            columns = [column for award in culprits for column in self._columns(*award)]
            self._at_most(columns, [1.0] * len(columns), len(columns) - 1)
