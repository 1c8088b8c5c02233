"""The costs and limits of one app's tasks on its bidders: the input of every strategy.

Bidders are numbered in the order that breaks ties, so among equal costs the lower number wins.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from swarmbid.auction.capacity_table import CapacityTable, Flags, Indices
from swarmbid.auction.cost import UNIT, TaskCosts, hourly_price, price_limit, task_costs, task_prices
from swarmbid.auction.filters import RoomColumns, eligible_rows, room_for
from swarmbid.auction.problem import Attributes, Request, Resources, Terms
from swarmbid.auction.tasks import Cover, Task, members, package_of, packages_of, spread_packages, tasks_of


@dataclass(frozen=True, eq=False)
class CostMatrix:
    request: Request
    tasks: tuple[Task, ...]
    table: CapacityTable
    rows: Indices  # by bidder, its row of the table
    costs: TaskCosts
    eligible: Flags  # by task and bidder: it may go there alone
    shareable: Flags  # by task and bidder: it may go there beside other tasks
    room: RoomColumns  # by resource and bidder, for packages of several tasks
    # Corrections from the agents' messages:
    refused_sets: Mapping[int, Sequence[int]] = field(
        default_factory=dict
    )  # by bidder, packages it cannot host
    exact: bool = True  # False once something that might fit has been ruled out

    @classmethod
    def of(
        cls,
        table: CapacityTable,
        request: Request,
        scales: Attributes,
        credit: Mapping[str, Resources],
        *,
        idle: bool = False,
    ) -> "CostMatrix":
        """The bidders are the capacities that may host some task."""
        tasks = tasks_of(request)
        room = room_for(table, tasks, credit, idle=idle)
        eligible = np.zeros((len(tasks), len(table.present)), dtype=bool)
        for index, task in enumerate(tasks):
            eligible[index] = eligible_rows(table, task, request.app, room, idle=idle)
        rows = table.ranked[np.take(eligible.any(axis=0), table.ranked)]
        eligible = eligible.take(rows, axis=1)
        costs = task_costs(table, rows, request, tasks, scales)
        return cls(
            request, tasks, table, rows, costs, eligible, eligible, {r: c[rows] for r, c in room.items()}
        )

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(self.table.terms[row].name for row in self.rows.tolist())

    @cached_property
    def numbers(self) -> dict[str, int]:
        return {name: bidder for bidder, name in enumerate(self.names)}

    @cached_property
    def spread(self) -> tuple[int, ...]:
        return spread_packages(self.request, self.tasks)

    @property
    def everything(self) -> int:
        return (1 << len(self.tasks)) - 1

    @property
    def lacks_bidder(self) -> bool:
        return not self.eligible.any(axis=1).all()

    @cached_property
    def _priced(self) -> tuple[TaskCosts, float]:
        return task_prices(self.table, self.rows, self.request, self.tasks)

    @property
    def prices(self) -> TaskCosts:
        return self._priced[0]

    @property
    def budget(self) -> float:
        """What the price cap leaves after the kept microservices, in the units of `prices`."""
        left = (price_limit(self.request) - self._price_of({})) / self._priced[1]
        return max(-2.0, min(left, 2.0)) * UNIT  # all charges together lie between -UNIT and UNIT

    def price_at(self, charges: int) -> float:
        """The app's price per hour if its tasks add `charges`, in the units of `prices`."""
        return self._price_of({}) + charges / UNIT * self._priced[1]

    def singles(self, bidder: int) -> int:
        """The package of all tasks that the bidder may host alone."""
        return package_of(task for task, may in enumerate(self.eligible[:, bidder].tolist()) if may)

    def load(self, package: int, resource: str) -> int:
        return sum(self.tasks[task].needs.get(resource, 0) for task in members(package))

    def allows(self, bidder: int, package: int) -> bool:
        if package.bit_count() == 1:
            return bool(self.eligible[package.bit_length() - 1, bidder])
        return (
            all(self.shareable[task, bidder] for task in members(package))
            and all((package & group).bit_count() < 2 for group in self.spread)
            and all(package & refused_set != refused_set for refused_set in self.refused_sets.get(bidder, ()))
            and all(self.load(package, resource) <= room[bidder] for resource, room in self.room.items())
        )

    def cost(self, bidder: int, package: int) -> int:
        if package.bit_count() == 1:
            return int(self.costs.alone[package.bit_length() - 1, bidder])
        shared = sum(int(self.costs.shared[task, bidder]) for task in members(package))
        return shared + int(self.costs.unlocked[bidder]) if package else 0

    def total(self, cover: Cover) -> int:
        return sum(self.cost(bidder, package) for bidder, package in packages_of(cover).items())

    def price(self, cover: Cover) -> float:
        return self._price_of(self.allocation(cover))

    def affords(self, cover: Cover) -> bool:
        return self.request.max_price is None or self.price(cover) <= price_limit(self.request)

    def permits(self, cover: Cover) -> bool:
        return (
            len(cover) == len(self.tasks)
            and all(isinstance(bidder, int) and 0 <= bidder < len(self.rows) for bidder in cover)
            and all(self.allows(bidder, package) for bidder, package in packages_of(cover).items())
            and self.affords(cover)
        )

    def allocation(self, cover: Cover) -> dict[str, str]:
        """A cover by names, in demand order."""
        assigned = {
            demand.name: self.table.terms[self.rows[bidder]].name
            for task, bidder in zip(self.tasks, cover, strict=True)
            for demand in task.demands
        }
        return {
            demand.name: assigned[demand.name] for demand in self.request.demands if demand.name in assigned
        }

    def microservices(self, package: int) -> tuple[str, ...]:
        return tuple(demand.name for task in members(package) for demand in self.tasks[task].demands)

    def _price_of(self, allocation: Mapping[str, str]) -> float:
        names = {*allocation.values(), *(demand.kept or "" for demand in self.request.demands)}
        terms: dict[str, Terms] = {
            n: self.table.terms[self.table.rows[n]] for n in names if n in self.table.rows
        }
        return hourly_price(self.request, terms, allocation)
