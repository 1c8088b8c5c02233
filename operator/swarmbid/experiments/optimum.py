"""The least possible cost of one of the paper's apps, by a method that shares no code with the auction.

It tries every way to split the app into groups, and gives each group a capacity of its own by solving an
assignment problem. The cost is written out again from docs/cost.md.
"""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from swarmbid.auction.model.problem import Demand, Request, Terms

_RESOURCES = ("cpu", "memory", "storage")
_FORBIDDEN = 1e3  # a real cost is at most 1


class Optimum:
    """For apps with even weights, one replica of each microservice, and no rule but `location`."""

    def __init__(self, fleet: Sequence[Terms]) -> None:
        self._index = {terms.name: index for index, terms in enumerate(fleet)}
        qos = np.array([(t.qos.price, t.qos.energy, t.qos.bandwidth, t.qos.latency) for t in fleet])
        self._price, self._energy, self._bandwidth, self._latency = (qos / qos.max(axis=0)).T
        self._discount = np.array([terms.discount for terms in fleet])
        self._location = np.array([terms.location for terms in fleet])
        self._room = np.zeros((len(_RESOURCES), len(fleet)), dtype=np.int64)
        self._is_open = np.ones(len(fleet), dtype=bool)
        for terms in fleet:
            self.update(terms)

    def update(self, terms: Terms) -> None:
        """Takes over the capacity's room and tenants."""
        self._room[:, self._index[terms.name]] = [terms.room[resource] for resource in _RESOURCES]
        self._is_open[self._index[terms.name]] = not (terms.edge and terms.tenants)

    def cost(self, request: Request) -> float | None:
        """None if the app does not fit."""
        demands = request.demands
        sizes = [(d.requests["cpu"] / 1000 + d.requests["memory"] / 2**30) * d.hours for d in demands]

        @cache
        def costs(group: tuple[int, ...]) -> NDArray[np.float64]:
            price = self._price * (1 - self._discount) if len(group) > 1 else self._price
            by_size = sum(sizes[each] for each in group) / sum(sizes) * (price + self._energy)
            by_count = len(group) / len(demands) * (self._latency + 1 - self._bandwidth)
            return np.where(
                self._hosts([demands[each] for each in group]), (by_size + by_count) / 4, _FORBIDDEN
            )

        lowest = _FORBIDDEN
        for groups in _splits(tuple(range(len(demands)))):
            table = np.array([costs(group) for group in groups])
            if len(groups) <= len(self._index) and table.min(axis=1).sum() < lowest:
                lowest = min(lowest, float(table[linear_sum_assignment(table)].sum()))
        return lowest if lowest < _FORBIDDEN else None

    def _hosts(self, group: Sequence[Demand]) -> NDArray[np.bool_]:
        needs = np.array([[sum(demand.requests[resource] for demand in group)] for resource in _RESOURCES])
        hosts: NDArray[np.bool_] = self._is_open & (self._room >= needs).all(axis=0)
        for location in {demand.location for demand in group} - {None}:
            hosts &= self._location == location
        return hosts


def _splits(items: tuple[int, ...]) -> Iterator[list[tuple[int, ...]]]:
    if not items:
        yield []
        return
    for groups in _splits(items[1:]):
        yield [items[:1], *groups]
        for index, group in enumerate(groups):
            yield [*groups[:index], (items[0], *group), *groups[index + 1 :]]
