"""The calls of an app during an estimate, where a microservice may be on several capacities."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from swarmbid.auction.costs.capacity_table import CapacityTable
from swarmbid.auction.costs.traffic import TaskTraffic, Traffic
from swarmbid.auction.model.arrays import Floats
from swarmbid.auction.model.problem import Request
from swarmbid.auction.model.tasks import Task

_Layout = Mapping[str, Mapping[str, int]]  # replicas by microservice and capacity


@dataclass(frozen=True)
class EstimatedTraffic:
    _traffic: Traffic
    _tasks: Sequence[Task]
    _numbers: Mapping[str, int]

    @classmethod
    def of(
        cls, request: Request, tasks: Sequence[Task], table: CapacityTable, names: Sequence[str]
    ) -> "EstimatedTraffic | None":
        """`names` are the table's capacities in the order of their rank."""
        if (by_task := TaskTraffic.of(request, tasks, table.scales())) is None:
            return None
        numbers = {name: number for number, name in enumerate(names)}
        return cls(Traffic(by_task, table.network, table.ranked, names), tasks, numbers)

    def beside(self, task: int, layout: _Layout, centre: str | None = None) -> Floats:
        """By capacity, what the task's calls cost; infinite if some share of a partner is too far.

        A partner that has no place yet is expected at the centre, if there is one.
        """
        costs: Floats = self._traffic.kept_costs[task]
        for other, edge in self._traffic.tasks.neighbours[task].items():
            fractions = self._fractions(other, layout)
            for number, fraction in fractions.items():
                costs = costs + fraction * self._traffic.of(number).costs_within_limit(edge)
            if centre and not fractions:
                costs = costs + self._traffic.of(self._numbers[centre]).costs(edge)
        return costs

    def total(self, layout: _Layout) -> float:
        """For a layout that keeps the limits."""
        total = 0.0
        for task in range(len(self._tasks)):
            # Both ends count a call between two tasks.
            costs = (self.beside(task, layout) + self._traffic.kept_costs[task]) / 2
            fractions = self._fractions(task, layout)
            total += float(np.dot(costs[list(fractions)], list(fractions.values())))
        return total

    def _fractions(self, task: int, layout: _Layout) -> dict[int, float]:
        shares = layout.get(self._tasks[task].names[0], {})
        return {
            self._numbers[capacity]: count / sum(shares.values()) if count else 1 / len(shares)
            for capacity, count in shares.items()
            if capacity in self._numbers
        }
