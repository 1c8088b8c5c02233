"""The cheapest cover of an app with calls, by branch and bound on many partial covers at once.

Tasks are placed in a fixed order. Each level keeps the partial covers whose lower bound beats the best cover
so far, and goes deeper with the most promising batch first. So the first descent is a beam search, and a
search that ends within its bound on work is a proof.

The lower bound gives every open task its cheapest bidder beside the tasks that are placed. Of the calls
between open tasks it counts a spanning forest, which is exact and cheap to work out beforehand.
"""

from typing import NamedTuple

import numpy as np

from swarmbid.auction.costs.cost import UNIT, price_limit
from swarmbid.auction.costs.cost_matrix import CostMatrix
from swarmbid.auction.costs.filters import RoomColumns
from swarmbid.auction.costs.traffic import FLOAT_NOISE, Distances, Edge, Traffic
from swarmbid.auction.model.arrays import Flags, Floats, Indices
from swarmbid.auction.model.problem import Cover
from swarmbid.auction.model.tasks import members
from swarmbid.auction.solvers.first_fit import cover_totals

_LARGEST_BATCH = 60_000  # partial covers times bidders
_DESCENTS = 3  # the work allows for at least this many
_STEP_OVERHEAD = 2_000  # what an operation on arrays costs besides its elements, counted in elements


class _Batch(NamedTuple):
    at: Indices  # by partial cover and level, the bidder
    costs: Floats  # of the placed tasks, with every discount
    prices: Floats  # likewise, per hour; only under a price cap


class _Room(NamedTuple):
    """By partial cover and bidder."""

    is_empty: Flags  # an empty bidder takes any task that it is eligible for
    left: RoomColumns


def branch_and_bound(matrix: CostMatrix, best: Cover | None, work: int) -> tuple[Cover | None, bool]:
    """The cheaper of `best` and what it finds, and whether none is cheaper still."""
    search = _Search(matrix, best, work)
    is_complete = search.descend(_Batch(np.zeros((1, 0), dtype=np.intp), np.zeros(1), np.zeros(1)))
    return search.best, is_complete


def _order(matrix: CostMatrix, traffic: Traffic) -> list[int]:
    """Tasks without a choice first, then always the one that is tied most to those before it."""
    by_pair, egress_price = traffic.tasks.by_pair, float(traffic.all_pairs.egress_prices.max())
    ties = by_pair("delay_weight") + by_pair("egress_weight") * egress_price
    ties += np.isfinite(by_pair("limit", np.inf)) * (ties.max() or UNIT)
    costs = np.where(matrix.eligible, matrix.costs.shared, np.nan)
    stakes = np.nanmax(costs, axis=1) - np.nanmin(costs, axis=1)
    pull = np.where(matrix.eligible.sum(axis=1) == 1, np.inf, (stakes + ties.max(axis=1)) / 4)
    order = []
    for _ in matrix.tasks:
        order.append(task := int(pull.argmax()))
        pull += ties[task]
        pull[order] = -np.inf
    return order


class _Search:
    def __init__(self, matrix: CostMatrix, best: Cover | None, work: int) -> None:
        assert matrix.traffic is not None
        self._matrix, self._traffic, self._pairs = matrix, matrix.traffic, matrix.traffic.all_pairs
        self._order = order = _order(matrix, self._traffic)
        self._level_of = level_of = np.argsort(order)
        # From here on, everything about tasks is by level.
        self._earlier: list[list[tuple[int, Edge]]] = [
            sorted(
                (int(level_of[other]), edge)
                for other, edge in self._traffic.tasks.neighbours[task].items()
                if level_of[other] < level
            )
            for level, task in enumerate(order)
        ]
        self._own = np.where(matrix.eligible, matrix.costs.shared + self._traffic.kept_costs, np.inf)[order]
        self._with_forest = self._own.copy()
        for level in reversed(range(len(order))):
            for parent, edge in self._earlier[level][:1]:
                beside = self._pairs.costs_within_limit(edge) + self._with_forest[level]
                self._with_forest[parent] += beside.min(axis=1)
        self._rebate = float(matrix.costs.unlocked.sum())
        self._is_capped = matrix.request.max_price is not None
        if self._is_capped:
            self._prices = (matrix.prices.shared * matrix.price_unit + self._traffic.kept_prices)[order]
            lowest = np.where(matrix.eligible[order], self._prices, np.inf).min(axis=1)
            budget = price_limit(matrix.request) - matrix.price_at(int(matrix.prices.unlocked.sum()))
            self._budgets = budget + matrix.rounding * matrix.price_unit - (lowest.sum() - lowest.cumsum())
        self._steps = [self._steps_at(level) for level in range(len(order))]
        width = len(matrix.rows)
        self._size = max(min(work // (_DESCENTS * sum(self._steps)), _LARGEST_BATCH) // width, 1)
        self._work = max(work, sum(self._steps) * (width + _STEP_OVERHEAD))
        self.best, self._ceiling = best, np.inf
        self._accept(best)

    def descend(self, batch: _Batch) -> bool:
        """Returns False once the work is used up."""
        level, width = batch.at.shape[1], len(self._matrix.rows)
        self._work -= self._steps[level] * (len(batch.at) * width + _STEP_OVERHEAD)
        if self._work < 0:
            return False
        room = self._room_left(batch.at)
        traffic = self._traffic_of(level, batch.at, self._fits(level, batch.at, room))
        rest = batch.costs + self._rebate
        for later in range(level + 1, len(self._order)):
            if not self._earlier[later] or self._earlier[later][0][0] < level:
                beside = self._traffic_of(later, batch.at, self._has_room(later, room))
                rest = rest + (beside + self._with_forest[later]).min(axis=1)
        bounds = rest[:, None] + traffic + self._with_forest[level]
        prices = self._prices_with(level, batch)
        if self._is_capped:
            bounds[prices > self._budgets[level]] = np.inf
        (chosen,) = np.nonzero(bounds.ravel() < self._ceiling)
        chosen = chosen[bounds.ravel()[chosen].argsort(kind="stable")]
        for start in range(0, len(chosen), self._size):
            part = chosen[start : start + self._size]
            parents, bidders = np.divmod(part[bounds.ravel()[part] < self._ceiling], width)
            if not len(parents):
                break
            costs = batch.costs[parents] + traffic[parents, bidders] + self._own[level, bidders]
            children = _Batch(np.column_stack([batch.at[parents], bidders]), costs, prices[parents, bidders])
            if not (self.descend(children) if level + 1 < len(self._order) else self._compare(children)):
                return False
        return True

    def _compare(self, batch: _Batch) -> bool:
        """Complete covers. Only now is it known which tasks earn a discount."""
        matrix, covers = self._matrix, batch.at[:, self._level_of]
        tasks = np.arange(covers.shape[1])
        self._work -= len(tasks) * (len(covers) * 8 + _STEP_OVERHEAD)
        totals = batch.costs + (
            cover_totals(matrix.costs, covers) - matrix.costs.shared[tasks, covers].sum(1)
        )
        if self._is_capped:
            lost = cover_totals(matrix.prices, covers) - matrix.prices.shared[tasks, covers].sum(1)
            lost -= matrix.prices.unlocked.sum()
            totals[batch.prices + lost * matrix.price_unit > self._budgets[-1]] = np.inf
        for index in totals.argsort(kind="stable").tolist():
            if totals[index] >= self._ceiling:
                break
            self._work -= len(tasks) * 4 * _STEP_OVERHEAD
            if matrix.permits(cover := tuple(covers[index].tolist())):
                self._accept(cover)
            elif self._work < 0:
                return False
        return True

    def _accept(self, cover: Cover | None) -> None:
        if cover is not None:
            total = self._matrix.total(cover)
            self.best, self._ceiling = cover, total - abs(total) * FLOAT_NOISE - self._matrix.rounding

    def _steps_at(self, level: int) -> int:
        """How many operations on whole arrays a batch takes."""
        resources, steps = len(self._matrix.room), 12 + level // 4
        for later in range(level, len(self._order)):
            placed = sum(earlier < level for earlier, _ in self._earlier[later])
            steps += 3 + resources + 3 * placed if placed or not self._earlier[later] else 0
        return steps

    def _traffic_of(self, level: int, at: Indices, allowed: Flags) -> Floats:
        """By partial cover and bidder, the cost of the task's calls with the placed tasks."""
        costs, pairs = np.where(allowed, 0.0, np.inf), self._pairs
        for earlier, edge in self._earlier[level]:
            if earlier >= at.shape[1]:
                break
            if len(at) > len(pairs.delays):
                costs += pairs.costs_within_limit(edge)[at[:, earlier]]
            else:
                costs += Distances(*(values[at[:, earlier]] for values in pairs)).costs_within_limit(edge)
        return costs

    def _prices_with(self, level: int, batch: _Batch) -> Floats:
        if not self._is_capped:
            return np.broadcast_to(0.0, (len(batch.at), len(self._matrix.rows)))
        prices: Floats = batch.prices[:, None] + self._prices[level]
        for earlier, edge in self._earlier[level]:
            if edge.gb_per_hour:
                prices += edge.gb_per_hour * self._pairs.egress_prices[batch.at[:, earlier]]
        return prices

    def _room_left(self, at: Indices) -> _Room:
        matrix, width = self._matrix, len(self._matrix.rows)
        cells, placed = (at + np.arange(len(at))[:, None] * width).ravel(), self._order[: at.shape[1]]
        is_empty, left = np.ones((len(at), width), dtype=bool), {}
        is_empty.ravel()[cells] = False
        for resource, room in matrix.room.items():
            left[resource] = np.tile(room, (len(at), 1))
            np.subtract.at(left[resource].ravel(), cells, np.tile(matrix.needs[resource][placed], len(at)))
        return _Room(is_empty, left)

    def _has_room(self, level: int, room: _Room) -> Flags:
        task = self._order[level]
        fits: Flags = self._matrix.shareable[task]
        for resource, left in room.left.items():
            fits = fits & (left >= self._matrix.needs[resource][task])
        return fits | room.is_empty

    def _fits(self, level: int, at: Indices, room: _Room) -> Flags:
        """By partial cover and bidder, whether the bidder may host the task beside what it has."""
        matrix, task, fits = self._matrix, self._order[level], self._has_room(level, room)
        rows = np.arange(len(at))[:, None]
        rivals = [self._level_of[rival] for rival in members(matrix.rules.conflicts[task])]
        fits[rows, at[:, [depth for depth in rivals if depth < level]]] = False
        if matrix.shareable is not matrix.eligible:
            covers, levels = np.nonzero(~matrix.shareable[self._order[:level], at])
            fits[covers, at[covers, levels]] = False
        for bidder, refused_sets in matrix.refused_sets.items():
            for refused_set in (package for package in refused_sets if package >> task & 1):
                others = self._level_of[list(members(refused_set ^ 1 << task))]
                if (others < level).all():
                    fits[:, bidder] &= (at[:, others] != bidder).any(axis=1)
        return fits
