"""A tabu search for a cheap cover. Each step moves one task or swaps two.

A step may break a limit, at a penalty. The penalty of a limit grows while it is broken, and all shrink while
none is, so the search alternates between covers that just fit and covers that just do not.
"""

import numpy as np

from swarmbid.auction.costs.cost import TaskCosts, price_limit
from swarmbid.auction.costs.cost_matrix import CostMatrix
from swarmbid.auction.model.arrays import Floats, Indices
from swarmbid.auction.model.problem import NOBODY, Cover
from swarmbid.auction.model.tasks import flags_of
from swarmbid.auction.solvers.pair_costs import PairCosts

MOST_NEIGHBOURS = 100_000_000  # moves and swaps that are priced, over all steps
_STEP_OVERHEAD = 5_000  # what a step costs besides its neighbours, counted in neighbours
_TRAFFIC_SLOWDOWN = 2
_PATIENCE = 3  # steps without a better cover, for each pair of tasks
_RAISE, _LOWER = 1.1, 0.9
_LONGEST_TENURE, _LONGEST_TENURE_WITH_CALLS = 5, 20


def improved(matrix: CostMatrix, start: Cover | None, effort: float) -> Cover | None:
    """The cheapest permitted cover that it meets. `start` need not be permitted."""
    if matrix.lacks_bidder:
        return None
    count = len(matrix.tasks)
    search = _Search(matrix, start or (NOBODY,) * count)
    steps = int(effort * MOST_NEIGHBOURS) // (_STEP_OVERHEAD + count * (count + len(matrix.rows)))
    steps //= _TRAFFIC_SLOWDOWN if matrix.traffic else 1
    longest = _LONGEST_TENURE_WITH_CALLS if matrix.traffic else _LONGEST_TENURE
    best, lowest, found_at = None, np.inf, 0
    for step in range(steps):
        if search.adapt_penalties() and (total := search.total_cost()) < lowest - 1e-9:
            cover = tuple(search.at.tolist())
            if matrix.permits(cover):
                best, lowest, found_at = cover, total, step
        if best is not None and step - found_at > _PATIENCE * count * count:
            break
        for task, bidder in search.best_neighbour(step):
            search.tabu_until[task, search.at[task]] = step + _tenure(step, task, longest)
            search.move(task, bidder)
    return best


def _tenure(step: int, task: int, longest: int) -> int:
    """For how many steps a task may not return. A multiplicative hash varies it, which breaks cycles."""
    return 1 + ((step + 1) * (2 * task + 1) * 2_654_435_761 >> 16) % longest


def _scaled(costs: TaskCosts, unit: float) -> Floats:
    """By task and bidder: the cost beside others, what is added when alone, and the bidder's own part."""
    unlocked = np.broadcast_to(costs.unlocked, costs.shared.shape)
    return np.array([costs.shared, costs.alone - costs.shared - unlocked, unlocked]) / unit


class _Search:
    def __init__(self, matrix: CostMatrix, start: Cover) -> None:
        count, width = matrix.eligible.shape
        self._tasks = np.arange(count)
        self._barred = np.where(matrix.eligible, 0.0, np.inf)
        lowest = matrix.costs.shared + self._barred
        cost_unit, price_unit = max(float(lowest.min(axis=1).mean()), 1.0), 1.0
        if matrix.traffic:
            cost_unit += float(matrix.traffic.tasks.weights[0].sum()) / count
        self._cost = _scaled(matrix.costs, cost_unit)
        self._price, self._budget = None, 0.0
        if matrix.request.max_price is not None:
            budget = matrix.budget
            if matrix.traffic:  # Egress can take the price past the range of `budget`.
                budget = max(budget, (price_limit(matrix.request) - matrix.price_at(0)) / matrix.price_unit)
            price_unit = max(abs(budget) / count, 1.0)
            self._price, self._budget = _scaled(matrix.prices, price_unit), budget / price_unit
        self._pairs = matrix.traffic and PairCosts(matrix.traffic, cost_unit, price_unit * matrix.price_unit)

        needs = np.array(list(matrix.needs.values()), dtype=float).reshape(-1, count)
        units = needs.mean(axis=1, keepdims=True)
        self._needs = needs / units
        self._excess = -np.array(list(matrix.room.values()), dtype=float).reshape(-1, width) / units
        self._conflicts = matrix.rules.conflict_matrix.astype(float)
        self._clashes = np.zeros((count, width))  # by task and bidder: the tasks there that it conflicts with
        self._alone_only = (matrix.eligible & ~matrix.shareable).astype(float)
        self._has_clashes = bool(matrix.spread or matrix.refused_sets or self._alone_only.any())
        refused = [(bidder, package) for bidder, sets in matrix.refused_sets.items() for package in sets]
        self._refusers = np.array([bidder for bidder, _ in refused], dtype=np.intp)
        refused_flags = [flags_of(package, count) for _, package in refused]
        self._refused = np.array(refused_flags, dtype=bool).reshape(-1, count)

        self._weights, self._clash_weights = np.ones(self._excess.shape), np.ones(width)
        self._price_weight = 0.1
        self.tabu_until = np.full((count, width), -1)
        self._counts = np.zeros(width, dtype=np.intp)
        self.at: Indices = np.full(count, NOBODY)
        for task, bidder in enumerate(start):
            is_usable = bidder != NOBODY and matrix.eligible[task, bidder]
            self.move(task, bidder if is_usable else int(lowest[task].argmin()))

    def move(self, task: int, bidder: int) -> None:
        for column, sign in ((self.at[task], -1), (bidder, 1)):
            if column != NOBODY:
                self._counts[column] += sign
                self._excess[:, column] += sign * self._needs[:, task]
                self._clashes[:, column] += sign * self._conflicts[task]
        self.at[task] = bidder
        if self._pairs:
            self._pairs.move(task, bidder)

    def total_cost(self) -> float:
        return self._total(self._cost) + (self._pairs.cost() if self._pairs else 0.0)

    def _total(self, objective: Floats) -> float:
        shared, extra, unlocked = objective[:, self._tasks, self.at]
        counts = self._counts[self.at]
        return float((shared + extra * (counts == 1) + unlocked / counts).sum())

    def adapt_penalties(self) -> bool:
        """Returns whether no limit is broken."""
        overfull = self._excess > 1e-9
        self._weights[overfull] *= _RAISE
        is_within = not overfull.any()
        if self._has_clashes:
            self._broken = self._all_clashes()
            clashing = self.at[self._broken[self._tasks, self.at] > 0]
            self._clash_weights[clashing] *= _RAISE
            is_within = is_within and not len(clashing)
        if self._pairs:
            is_within = self._pairs.raise_broken_limits(_RAISE) and is_within
        egress = self._pairs.price() if self._pairs and self._price is not None else 0.0
        if self._price is not None and self._total(self._price) + egress > self._budget:
            self._price_weight, is_within = self._price_weight * _RAISE, False
        if is_within:
            self._weights *= _LOWER
            self._clash_weights *= _LOWER
            self._price_weight *= _LOWER
            if self._pairs:
                self._pairs.lower_limits(_LOWER)
        for weights in (self._weights, self._clash_weights):
            np.clip(weights, 1e-3, 1e6, out=weights)
        self._price_weight = min(max(self._price_weight, 1e-3), 1e6)
        return is_within

    def best_neighbour(self, step: int) -> list[tuple[int, int]]:
        """The tasks to move, each with its new bidder."""
        tasks, at, counts = self._tasks, self.at, self._counts
        objective = self._cost if self._price is None else self._cost + self._price_weight * self._price
        shared, extra, unlocked = objective
        extras = np.bincount(at, extra[tasks, at], len(counts))  # by bidder, summed over its tasks
        clashes = self._broken * self._clash_weights if self._has_clashes else 0.0

        # What a task costs on a bidder, if it takes the place of another there.
        in_place = shared + extra * (counts == 1) + clashes
        if self._pairs:
            beside, between = self._pairs.penalised(0.0 if self._price is None else self._price_weight)
            in_place += beside
        own = in_place[tasks, at]
        in_place += self._barred
        in_place[self.tabu_until >= step] = np.inf
        in_place[tasks, at] = np.inf
        swaps = in_place[:, at] - own
        if self._pairs:
            swaps += between  # Each of the two counts their own edge as gone, but it stays.
        if self._has_clashes:
            swaps -= self._conflicts * self._clash_weights[at]

        moves = in_place + np.where(counts == 0, unlocked + extra, np.where(counts == 1, -extra - extras, 0))
        left_alone = np.where(counts[at] == 2, extras[at] - extra[tasks, at], 0)
        leaving = left_alone - own - unlocked[0, at] * (counts[at] == 1)
        for needs, excess, weights in zip(self._needs, self._excess, self._weights, strict=True):
            over, without = np.maximum(excess, 0), excess[at] - needs
            moves += weights * (np.maximum(excess + needs[:, None], 0) - over)
            leaving += weights[at] * (np.maximum(without, 0) - over[at])
            swaps += weights[at] * (np.maximum(without + needs[:, None], 0) - over[at])
        moves += leaving[:, None]
        swaps = swaps + swaps.T

        task, bidder = divmod(int(moves.argmin()), len(counts))
        one, other = divmod(int(swaps.argmin()), len(tasks))
        if swaps[one, other] < moves[task, bidder]:
            return [(one, int(at[other])), (other, int(at[one]))]
        return [(task, bidder)] if moves[task, bidder] < np.inf else []

    def _all_clashes(self) -> Floats:
        """By task and bidder: how many rules besides room it breaks there, or would break."""
        tasks, at = self._tasks, self.at
        clashes = self._clashes.copy()
        if self._alone_only.any():
            here = np.zeros(clashes.shape)
            here[tasks, at] = 1
            loners = here * self._alone_only
            clashes += self._alone_only * (self._counts - here) + loners.sum(axis=0) - loners
        if len(self._refusers):
            missing = self._refused & (at != self._refusers[:, None])
            sets, completing = np.nonzero(self._refused & (missing.sum(axis=1, keepdims=True) == missing))
            np.add.at(clashes, (completing, self._refusers[sets]), 1)
        return clashes
