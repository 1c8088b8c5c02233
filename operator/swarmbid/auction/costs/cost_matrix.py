"""The costs and limits of one app's tasks on its bidders: the input of every strategy.

Bidders are numbered by their announced discount, larger first, and then by name.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import fsum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from swarmbid.auction.costs.capacity_table import CapacityTable
from swarmbid.auction.costs.cost import UNIT, CostModel, TaskCosts, hourly_price, price_limit
from swarmbid.auction.costs.filters import RoomColumns, eligible_rows, room_for, total_needs
from swarmbid.auction.costs.traffic import FLOAT_NOISE, TaskTraffic, Traffic
from swarmbid.auction.model.arrays import Flags, Floats, Indices, Integers
from swarmbid.auction.model.problem import Attributes, Cover, Rates, Request, Resources, Terms
from swarmbid.auction.model.quantities import units
from swarmbid.auction.model.tasks import Task, TaskRules, contains_any, members, packages_of, tasks_of


@dataclass(frozen=True, eq=False)
class CostMatrix:
    request: Request
    tasks: tuple[Task, ...]
    rules: TaskRules
    model: CostModel
    table: CapacityTable
    rows: Indices  # by bidder, its row of the table
    costs: TaskCosts
    eligible: Flags  # by task and bidder: it may go there alone
    shareable: Flags  # by task and bidder: it may go there beside other tasks
    room: RoomColumns  # by resource and bidder, for packages of several tasks
    task_traffic: TaskTraffic | None = None  # None unless a task calls or is called by something else
    # Corrections from the agents' messages:
    quoted: Mapping[int, Rates] = field(default_factory=dict)  # by row, where they differ from the table's
    refused_sets: Mapping[int, Sequence[int]] = field(default_factory=dict)  # by bidder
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
        as_announced: bool = False,
    ) -> "CostMatrix":
        """The bidders are the capacities that may host some task. As announced, private room is unbounded."""
        tasks = tasks_of(request)
        room = room_for(table, tasks, credit, idle=idle)
        if as_announced:
            for resource, total in total_needs(tasks).items():
                room[resource][table.private] = total
        eligible = np.zeros((len(tasks), len(table.present)), dtype=bool)
        for index, task in enumerate(tasks):
            eligible[index] = eligible_rows(table, task, request.app, room, idle=idle)
        rows = table.ranked[np.take(eligible.any(axis=0), table.ranked)]
        eligible, room = eligible.take(rows, axis=1), {name: column[rows] for name, column in room.items()}
        model = CostModel(request, tasks, scales)
        costs = model.costs(table.columns(rows), _kept_hosts(model, table, rows))
        rules, traffic = TaskRules(request, tasks), TaskTraffic.of(request, tasks, scales)
        return cls(request, tasks, rules, model, table, rows, costs, eligible, eligible, room, traffic)

    def with_rates(self, rates: Mapping[int, Rates]) -> "CostMatrix":
        """With these bidders' costs at the given rates."""
        if not rates:
            return self
        bidders = np.array(list(rates), dtype=np.intp)
        rows = self.rows[bidders]
        quoted = dict(zip(rows.tolist(), map(Rates.rounded, rates.values()), strict=True))
        theirs = self.model.costs(self.table.columns(rows, quoted), _kept_hosts(self.model, self.table, rows))
        return replace(self, costs=self.costs.replaced(bidders, theirs), quoted={**self.quoted, **quoted})

    def select(self, bidders: Indices) -> "CostMatrix":
        """Only these bidders, numbered in the given order."""
        refused_sets = self.refused_sets
        return replace(
            self,
            rows=self.rows[bidders],
            costs=self.costs.of(bidders),
            eligible=self.eligible.take(bidders, axis=1),
            shareable=self.shareable.take(bidders, axis=1),
            room={resource: column[bidders] for resource, column in self.room.items()},
            refused_sets={
                new: refused_sets[old] for new, old in enumerate(bidders.tolist()) if old in refused_sets
            },
        )

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(self.table.terms[row].name for row in self.rows.tolist())

    @cached_property
    def numbers(self) -> dict[str, int]:
        return {name: bidder for bidder, name in enumerate(self.names)}

    @cached_property
    def columns(self) -> Floats:
        return self.table.columns(self.rows, self.quoted)

    @cached_property
    def order(self) -> Indices:
        """The bidders in the order that breaks ties: the larger quoted discount, then the lower name."""
        if not self.quoted:
            return np.arange(len(self.rows))
        return np.lexsort((np.array(self.names), -self.columns[4]))

    @cached_property
    def ranks(self) -> Indices:
        """By bidder, its place in `order`."""
        return self.order.argsort()

    @cached_property
    def kept_hosts(self) -> list[int]:
        """The bidders that host a kept microservice."""
        return list(_kept_hosts(self.model, self.table, self.rows).values())

    @cached_property
    def needs(self) -> dict[str, NDArray[Any]]:
        """By resource and task, in the number type of `room`."""
        return {
            resource: np.array([task.needs.get(resource, 0) for task in self.tasks], dtype=column.dtype)
            for resource, column in self.room.items()
        }

    @cached_property
    def traffic(self) -> Traffic | None:
        if self.task_traffic is None:
            return None
        return Traffic(self.task_traffic, self.table.network, self.rows, self.names)

    @property
    def spread(self) -> tuple[int, ...]:
        return self.rules.spread

    def terms(self, row: int) -> Terms:
        """The terms that the row's costs follow from."""
        terms = self.table.terms[row]
        return terms.with_rates(self.quoted[row]) if row in self.quoted else terms.as_announced()

    @property
    def everything(self) -> int:
        return (1 << len(self.tasks)) - 1

    @property
    def lacks_bidder(self) -> bool:
        return not self.eligible.any(axis=1).all()

    @cached_property
    def _priced(self) -> tuple[TaskCosts, float]:
        return self.model.prices(self.columns, _kept_hosts(self.model, self.table, self.rows))

    @property
    def prices(self) -> TaskCosts:
        return self._priced[0]

    @property
    def measures(self) -> list[Integers]:
        """What ranks a task's hosts: the cost shared and alone, then under a price cap the price likewise."""
        objectives = [self.costs] if self.request.max_price is None else [self.costs, self.prices]
        return [measure for objective in objectives for measure in (objective.shared, objective.alone)]

    @property
    def price_unit(self) -> float:
        """The price per hour that 1 stands for in `prices`."""
        return self._priced[1] / UNIT

    @cached_property
    def budget(self) -> float:
        """What the price cap leaves after the kept microservices, in the units of `prices`.

        It allows for rounding, so a cover that is within it must still pass `affords`.
        """
        left = (price_limit(self.request) - self._price_of({})) / self._priced[1]
        # All charges together lie between -UNIT and UNIT.
        return max(-2.0, min(left, 2.0)) * UNIT + self.rounding + 2

    def price_at(self, charges: int) -> float:
        """The app's price per hour if its tasks add `charges`, in the units of `prices`."""
        return self._price_of({}) + charges * self.price_unit

    def discounted_price(self, task: int, bidder: int) -> float:
        """Per hour."""
        price, *_, discount = self.columns[:, bidder].tolist()
        return float(price * (1.0 - discount) * fsum(map(units, self.tasks[task].demands)))

    def floor(self, objective: TaskCosts) -> int:
        """No cover costs less: every task on its cheapest host, with every discount."""
        lowest = objective.shared.min(axis=1, where=self.eligible, initial=objective.shared.max())
        return int(lowest.sum() + objective.unlocked.sum())

    def singles(self, bidder: int) -> int:
        """The package of all tasks that the bidder may host alone."""
        return int.from_bytes(np.packbits(self.eligible[:, bidder], bitorder="little").tobytes(), "little")

    def load(self, package: int, resource: str) -> int:
        return sum(self.tasks[task].needs.get(resource, 0) for task in members(package))

    def allows(self, bidder: int, package: int) -> bool:
        if package.bit_count() == 1:
            return bool(self.eligible[package.bit_length() - 1, bidder])
        tasks, conflicts = list(members(package)), self.rules.conflicts
        return (
            all(self.load(package, resource) <= room[bidder] for resource, room in self.room.items())
            and all(self.shareable[task, bidder] and not package & conflicts[task] for task in tasks)
            and not contains_any(package, self.refused_sets.get(bidder, ()))
        )

    def total(self, cover: Cover) -> int:
        return self.costs.cover(cover) + (self.traffic.total(cover) if self.traffic else 0)

    def is_cheaper(self, cover: Cover | None, other: Cover | None) -> bool:
        """By more than rounding can explain. None stands for no cover."""
        if cover is None or other is None:
            return cover is not None
        lower = self.total(cover)
        return lower + self.rounding + (int(abs(lower) * FLOAT_NOISE) if self.traffic else 0) < self.total(
            other
        )

    def cheapest(self, *covers: Cover | None) -> Cover | None:
        """Of those that are permitted."""
        return min((cover for cover in covers if cover and self.permits(cover)), key=self.total, default=None)

    def price(self, cover: Cover) -> float:
        return self._price_of(self.allocation(cover))

    def affords(self, cover: Cover) -> bool:
        return self.request.max_price is None or self.price(cover) <= price_limit(self.request)

    def permits(self, cover: Cover) -> bool:
        return (
            len(cover) == len(self.tasks)
            and all(isinstance(bidder, int) and 0 <= bidder < len(self.rows) for bidder in cover)
            and all(self.allows(bidder, package) for bidder, package in packages_of(cover).items())
            and (self.traffic is None or self.traffic.is_within_limits(cover))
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

    @property
    def rounding(self) -> int:
        """By how much rounding can change the integer total of a cover."""
        return 2 * len(self.tasks)

    def microservices(self, package: int) -> tuple[str, ...]:
        return tuple(demand.name for task in members(package) for demand in self.tasks[task].demands)

    def _price_of(self, allocation: Mapping[str, str]) -> float:
        names = {*allocation.values(), *(demand.kept or "" for demand in self.request.demands)}
        terms = {name: self.terms(self.table.rows[name]) for name in names if name in self.table.rows}
        return hourly_price(self.request, terms, allocation)


def _kept_hosts(model: CostModel, table: CapacityTable, rows: Indices) -> dict[str, int]:
    return {
        name: bidder
        for name in model.kept_on
        if name in table.rows
        for bidder in np.flatnonzero(rows == table.rows[name]).tolist()
    }
