"""The costs and limits of calls during a local search, kept up to date as tasks move."""

import numpy as np

from swarmbid.auction.costs.traffic import Traffic
from swarmbid.auction.model.arrays import Floats, Indices
from swarmbid.auction.model.problem import NOBODY


class PairCosts:
    """By task and bidder, it sums what the task's calls would come to there, with the others in place."""

    def __init__(self, traffic: Traffic, cost_unit: float, price_unit: float) -> None:
        by_pair, self._pairs = traffic.tasks.by_pair, traffic.all_pairs
        self._delay_weights = by_pair("delay_weight") / cost_unit
        self._egress_weights = by_pair("egress_weight") / cost_unit
        self._gigabytes, self._limits = by_pair("gb_per_hour") / price_unit, by_pair("limit", np.inf)
        self._has_egress, self._has_limits = bool(self._gigabytes.any()), bool(traffic.tasks.limited)
        self._kept_costs, self._kept_prices = traffic.kept_costs / cost_unit, traffic.kept_prices / price_unit
        self._costs, self._prices, self._penalties = np.zeros((3, *self._kept_costs.shape))
        self._limit_weights = np.where(np.isfinite(self._limits), 1.0, 0.0)
        self._tasks = np.arange(len(self._limits))
        self._at: Indices = np.full(len(self._tasks), NOBODY)

    def move(self, task: int, bidder: int) -> None:
        for column, sign in ((self._at[task], -1.0), (bidder, 1.0)):
            if column == NOBODY:
                continue
            round_trips, delays, egress_prices = (values[column] for values in self._pairs)
            self._costs += np.outer(sign * self._delay_weights[task], delays)
            if self._has_egress:
                self._costs += np.outer(sign * self._egress_weights[task], egress_prices)
                self._prices += np.outer(sign * self._gigabytes[task], egress_prices)
            if self._has_limits:
                is_far = round_trips > self._limits[task][:, None]
                self._penalties += sign * self._limit_weights[task][:, None] * is_far
        self._at[task] = bidder

    def cost(self) -> float:
        return self._sum(self._costs, self._kept_costs)

    def price(self) -> float:
        return self._sum(self._prices, self._kept_prices)

    def raise_broken_limits(self, factor: float) -> bool:
        """Returns whether none is broken."""
        if not self._has_limits:
            return True
        tasks, others = np.nonzero(self._among(self._pairs.round_trips) > self._limits)
        added = self._limit_weights[tasks, others] * (factor - 1) * (self._limit_weights[tasks, others] < 1e6)
        self._limit_weights[tasks, others] += added
        is_far = self._pairs.round_trips[self._at[others]] > self._limits[tasks, others][:, None]
        np.add.at(self._penalties, tasks, added[:, None] * is_far)
        return not len(tasks)

    def lower_limits(self, factor: float) -> None:
        if self._has_limits and self._limit_weights.max() > 1e-3:
            self._limit_weights *= factor
            self._penalties *= factor

    def penalised(self, price_weight: float) -> tuple[Floats, Floats]:
        """The cost with all penalties: by task and bidder, and that of each pair of tasks where they are."""
        beside = self._costs + self._kept_costs
        between = self._delay_weights * self._among(self._pairs.delays)
        if price_weight:
            beside += price_weight * (self._prices + self._kept_prices)
        if self._has_egress:
            weights = self._egress_weights + price_weight * self._gigabytes
            between += weights * self._among(self._pairs.egress_prices)
        if self._has_limits:
            beside += self._penalties
            between += self._limit_weights * (self._among(self._pairs.round_trips) > self._limits)
        return beside, between

    def _among(self, by_bidders: Floats) -> Floats:
        return by_bidders[self._at][:, self._at]

    def _sum(self, of_pairs: Floats, of_kept: Floats) -> float:
        return float((of_pairs[self._tasks, self._at] / 2 + of_kept[self._tasks, self._at]).sum())
