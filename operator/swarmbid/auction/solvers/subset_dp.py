"""The exact cheapest cover of a small app, by dynamic programming over its packages.

Everything rests on one exchange argument. Beside a package of p tasks, a cover of n tasks uses at most
n - p other capacities. So one of the package's n - p + 1 cheapest hosts is free, and no other matters.
"""

from collections.abc import Iterator

import numpy as np

from swarmbid.auction.costs.cost import TaskCosts
from swarmbid.auction.costs.cost_matrix import CostMatrix
from swarmbid.auction.model.arrays import Indices, Integers
from swarmbid.auction.model.problem import Cover
from swarmbid.auction.model.tasks import members

SMALL_APP = 8  # tasks; the work grows as 3 to this power
BARRED = 2**58  # the cost of a forbidden choice; eight of them still fit in 64 bits
FEASIBLE = BARRED // 2  # every real cost is below this, every barred one above

_Choice = tuple[int, int]  # a bidder's rank and its package


def package_costs(matrix: CostMatrix, objective: TaskCosts) -> Integers:
    """By package and bidder, the true cost, or more than FEASIBLE where the bidder may not host it."""
    count = len(matrix.tasks)
    packages = np.arange(1 << count)
    shared = np.where(matrix.shareable, objective.shared, BARRED)
    costs = np.empty((1 << count, len(matrix.rows)), dtype=np.int64)
    costs[0] = objective.unlocked
    for task in range(count):
        np.add(costs[: 1 << task], shared[task], out=costs[1 << task : 2 << task])

    barred = np.zeros(costs.shape, dtype=bool)
    for resource, room in matrix.room.items():
        loads = [0]
        for task in range(count):
            need = matrix.tasks[task].needs.get(resource, 0)
            loads += [load + need for load in loads]
        barred |= np.array(loads, dtype=room.dtype)[:, None] > room
    for group in matrix.spread:
        barred[np.bitwise_count(packages & group) > 1] = True
    for bidder, refused_sets in matrix.refused_sets.items():
        for refused_set in refused_sets:
            barred[packages & refused_set == refused_set, bidder] = True
    np.putmask(costs, barred, BARRED)
    costs[0] = BARRED
    costs[1 << np.arange(count)] = np.where(matrix.eligible, objective.alone, BARRED)
    return costs


def cheapest_hosts(costs: Integers, depths: Integers) -> Iterator[tuple[Indices, Indices, Integers]]:
    """The rows, columns and costs of each row's cheapest entries, `depths` deep. It overwrites `costs`."""
    rows = np.arange(len(costs))
    for depth in range(int(depths.max(initial=0)) if costs.size else 0):
        columns = costs.argmin(axis=1)
        lowest = costs[rows, columns]
        costs[rows, columns] = BARRED
        wanted = (lowest < FEASIBLE) & (depths > depth)
        yield rows[wanted], columns[wanted], lowest[wanted]


def host_depths(count: int) -> Integers:
    """By package, how many of its cheapest hosts can matter."""
    depths = count + 1 - np.bitwise_count(np.arange(1 << count)).astype(np.int64)
    depths[0] = 0
    return depths


def cheapest_cover(matrix: CostMatrix, objective: TaskCosts) -> Cover | None:
    """Ignores the price cap.

    Among equal covers, the first task goes to the bidder that ranks best, then the second, and so on. So the
    result does not depend on bidders that are not in it.
    """
    if matrix.lacks_bidder:
        return None
    if not matrix.tasks:
        return ()
    count, order = len(matrix.tasks), matrix.order
    costs = package_costs(matrix, objective).take(order, axis=1)
    keys = _Keys(count, len(order))
    choices = _cheapest_partition(costs, keys)
    if len(dict(choices)) < len(choices):
        choices = _cheapest_matching(costs, count, keys)
    assigned = {task: int(order[rank]) for rank, package in choices for task in members(package)}
    return tuple(assigned[task] for task in range(count)) if assigned else None


class _Keys:
    """Makes numbers that add up like costs, with each task's rank in a digit below the cost."""

    def __init__(self, count: int, bidders: int) -> None:
        self._unit: int = bidders**count
        self._digits = [0]  # by package
        for task in range(count):
            digit = bidders ** (count - 1 - task)
            self._digits += [digits + digit for digits in self._digits]
        self.feasible = FEASIBLE * self._unit

    def of(self, package: int, rank: int, cost: int) -> int:
        return cost * self._unit + rank * self._digits[package]


def _cheapest_partition(costs: Integers, keys: _Keys) -> list[_Choice]:
    """Gives each package to its cheapest host. That is optimal unless it uses some host twice."""
    hosts = costs.argmin(axis=1).tolist()
    own = list(map(keys.of, range(len(costs)), hosts, costs.min(axis=1).tolist()))
    best, first = list(own), list(range(len(own)))
    for tasks in range(3, len(own)):
        rest = others = tasks & (tasks - 1)  # the first package always holds the lowest task
        while rest:
            if (cost := own[tasks ^ rest] + best[rest]) < best[tasks]:
                best[tasks], first[tasks] = cost, tasks ^ rest
            rest = (rest - 1) & others
    choices = []
    tasks = len(own) - 1 if best[-1] < keys.feasible else 0
    while tasks:
        choices.append((hosts[first[tasks]], first[tasks]))
        tasks ^= first[tasks]
    return choices


def _cheapest_matching(costs: Integers, count: int, keys: _Keys) -> list[_Choice]:
    """Takes the bidders in turn and gives each at most one package."""
    offers: dict[int, list[tuple[int, int]]] = {}
    for packages, bidders, lowest in cheapest_hosts(costs, host_depths(count)):
        for package, bidder, cost in zip(packages.tolist(), bidders.tolist(), lowest.tolist(), strict=True):
            offers.setdefault(bidder, []).append((package, keys.of(package, bidder, cost)))
    everything = len(costs) - 1
    feasible = keys.feasible
    best = [0] + [2 * feasible] * everything
    choices: list[tuple[_Choice, ...]] = [()] * len(best)
    for bidder in sorted(offers):
        before, chosen = list(best), list(choices)
        for package, cost in sorted(offers[bidder]):
            rest = others = everything ^ package
            while True:
                if before[rest] < feasible and before[rest] + cost < best[rest | package]:
                    best[rest | package] = before[rest] + cost
                    choices[rest | package] = (*chosen[rest], (bidder, package))
                if not rest:
                    break
                rest = (rest - 1) & others
    return list(choices[everything])
