"""Capacities' terms as numpy columns, so that a filter or a cost is computed for all of them at once."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from swarmbid.auction.costs.network import Network
from swarmbid.auction.model.arrays import Flags, Floats, Indices, Integers
from swarmbid.auction.model.problem import LOWEST_RATES, Attributes, Rates, Resources, Terms

# Columns are capped at this amount. An app that needs more is compared with Python integers.
_MAX_AMOUNT = 2**62
_MOST_COLUMNS = 32  # cached resource columns; apps may name any number of resources
_Tag = tuple[str, ...]


def available(terms: Terms, resource: str, wanted: int, *, idle: bool = False) -> int:
    """How much of `wanted` the capacity has free, or with `idle` would have if it were empty."""
    amount = (terms.size if idle else terms.room).get(resource, 0 if terms.lists_all else wanted)
    return max(0, min(amount, wanted))


def credited(terms: Terms, credit: Resources | None) -> Terms:
    if not credit:
        return terms
    room = dict(terms.room)
    for resource, amount in credit.items():
        if resource in room or terms.lists_all:
            room[resource] = room.get(resource, 0) + amount
    return replace(terms, room=room)


class CapacityTable:
    """A capacity keeps its row until it is removed. `present` marks the rows that are in use.

    The columns of a private capacity's rates hold the lowest possible. Its list rates count for the scales.
    """

    def __init__(self, length: int = 16) -> None:
        self.terms: dict[int, Terms] = {}
        self.rows: dict[str, int] = {}
        self._vacant: list[int] = []
        self._numbers: Floats = np.zeros((7, max(length, 1)))
        self._flags: Flags = np.zeros((5, max(length, 1)), dtype=bool)
        self._amounts: dict[tuple[str, bool], Integers] = {}
        self._tagged: dict[_Tag, set[int]] = {}
        self._places: dict[str, Flags] = {}
        self._ranked: Indices | None = None
        self._network: Network | None = None
        self._name_columns()

    def _name_columns(self) -> None:
        self.bandwidth, self.latency = self._numbers[2:4]
        self.present, self.open, self.occupied, self.private, self._scaled = self._flags

    def put(self, terms: Terms) -> None:
        row = self.rows.get(terms.name)
        if row is None:
            row = self.rows[terms.name] = self._vacant.pop() if self._vacant else len(self.terms)
            if row == len(self.present):
                self._grow()
        old = self.terms.get(row)
        if old is None or (old.discount, old.private) != (terms.discount, terms.private):
            self._ranked = None
        if old is None or old.location != terms.location:
            self._places.clear()
        if old is None or (old.location, old.site) != (terms.location, terms.site):
            self._network = None
        if old is not None:
            self._untag(row, old)
        for tag in _tags(terms):
            self._tagged.setdefault(tag, set()).add(row)
        self.terms[row] = terms
        qos, occupied = terms.qos, terms.edge and bool(terms.tenants)
        rates = LOWEST_RATES if terms.private else terms.rates.rounded()
        self._numbers[:5, row] = rates.price, rates.energy, qos.bandwidth, qos.latency, rates.discount
        self._numbers[5:, row] = qos.price, qos.energy
        self._flags[:, row] = True, not terms.closed, occupied, terms.private, terms.scaled
        for (resource, idle), column in self._amounts.items():
            column[row] = available(terms, resource, _MAX_AMOUNT, idle=idle)

    def remove(self, name: str) -> None:
        row = self.rows.pop(name)
        self._untag(row, self.terms.pop(row))
        self._flags[:, row] = False
        self._vacant.append(row)
        self._ranked = self._network = None

    @property
    def network(self) -> Network:
        """Its arrays are by row."""
        if self._network is None:
            self._network = Network(self.terms, len(self.present))
        return self._network

    @property
    def ranked(self) -> Indices:
        """The rows in the order that breaks ties: the larger discount, then the lower name."""
        if self._ranked is None:
            discounts = self._numbers[4].tolist()
            order = sorted(self.terms, key=lambda row: (-discounts[row], self.terms[row].name))
            self._ranked = np.array(order, dtype=np.intp)
        return self._ranked

    def scales(self) -> Attributes:
        bandwidth, latency, _, price, energy = (self._numbers[2:] * self._scaled).max(axis=1).tolist()
        return Attributes(price, energy, bandwidth, latency)

    def columns(self, rows: Indices, quoted: Mapping[int, Rates] | None = None) -> Floats:
        """A copy of the rows' price, energy, bandwidth, latency and discount. `quoted` is by row."""
        columns = self._numbers[:5].take(rows, axis=1)
        if quoted:
            for index, row in enumerate(rows.tolist()):
                if rates := quoted.get(row):
                    columns[0, index] = rates.price
                    columns[1, index] = rates.energy
                    columns[4, index] = rates.discount
        return columns

    def room(
        self, resource: str, wanted: int, credit: Mapping[str, Resources], *, idle: bool = False
    ) -> NDArray[Any]:
        """`available` for every row, exact for amounts of any size."""
        if wanted >= _MAX_AMOUNT:
            column = self._gather(resource, wanted, idle, object)
        else:
            if (resource, idle) not in self._amounts:
                if len(self._amounts) >= _MOST_COLUMNS:
                    self._amounts.clear()
                self._amounts[resource, idle] = self._gather(resource, _MAX_AMOUNT, idle, np.int64)
            column = np.minimum(self._amounts[resource, idle], wanted)
        for name, amounts in credit.items():
            if (row := self.rows.get(name)) is not None:
                column[row] = available(credited(self.terms[row], amounts), resource, wanted, idle=idle)
        return column

    def located(self, location: str) -> Flags:
        if location not in self._places:
            here = self._marked(self._tagged.get(("location", location), ()))
            if not here.any():  # not cached, because apps may name any number of unknown locations
                return here
            self._places[location] = here
        return self._places[location]

    def named(self, names: Iterable[str]) -> Flags:
        return self._marked(self.rows[name] for name in names if name in self.rows)

    def serving_only(self, app: str) -> Flags:
        return self._marked(self._tagged.get(("tenant", app), ()))

    def labelled(self, key: str, values: Iterable[str] | None) -> Flags:
        """The rows whose label has one of the values, or any value if None."""
        tags: list[_Tag] = [("label", key)] if values is None else [("label", key, v) for v in values]
        return self._marked(row for tag in tags for row in self._tagged.get(tag, ()))

    def _marked(self, rows: Iterable[int]) -> Flags:
        marks = np.zeros(len(self.present), dtype=bool)
        marks[list(rows)] = True
        return marks

    def _gather(self, resource: str, wanted: int, idle: bool, dtype: type) -> NDArray[Any]:
        column: NDArray[Any] = np.zeros(len(self.present), dtype=dtype)
        column[list(self.terms)] = [available(t, resource, wanted, idle=idle) for t in self.terms.values()]
        return column

    def _untag(self, row: int, terms: Terms) -> None:
        for tag in _tags(terms):
            self._tagged[tag].discard(row)
            if not self._tagged[tag]:
                del self._tagged[tag]

    def _grow(self) -> None:
        self._numbers = np.hstack([self._numbers, np.zeros_like(self._numbers)])
        self._flags = np.hstack([self._flags, np.zeros_like(self._flags)])
        self._amounts.clear()
        self._name_columns()


def _tags(terms: Terms) -> Iterator[_Tag]:
    yield "location", terms.location
    if terms.edge and len(terms.tenants) == 1:
        yield "tenant", *terms.tenants
    for key, value in terms.labels.items():
        yield "label", key
        yield "label", key, value
