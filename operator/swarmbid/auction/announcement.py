"""What an auction starts from. It is self-contained, so every agent derives the same from it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from pydantic import ConfigDict, TypeAdapter

from swarmbid.auction.capacity_table import CapacityTable
from swarmbid.auction.cost_matrix import CostMatrix
from swarmbid.auction.problem import STRATEGIES, Attributes, Request, Terms

# Terms travel as rows, since field names would double the size of a long roster.
_Amounts = dict[str, int]
_Qos = tuple[float, float, float, float]
_Row = tuple[str, bool, str, _Qos, float, _Amounts, _Amounts, bool, dict[str, str], list[str], str, bool, str]
_STRICT = ConfigDict(allow_inf_nan=False, extra="forbid")
_WIRE = TypeAdapter(tuple[Request, Attributes, bool, list[_Row], list[_Row]], config=_STRICT)
_REQUEST = TypeAdapter(Request)
_PARTS = ("request", "scales", "complete", "bidders", "kept")
_LARGEST = 1e100  # keeps every product of the cost finite


@dataclass(frozen=True)
class Announcement:
    request: Request
    scales: Attributes
    bidders: tuple[str, ...]
    terms: Mapping[str, Terms]  # of bidders and of kept microservices' capacities; room includes credit
    complete: bool  # False: a shortlist, which holds the result only if the terms are true

    @cached_property
    def matrix(self) -> CostMatrix:
        table, bidders = CapacityTable(len(self.terms)), set(self.bidders)
        for name, terms in self.terms.items():
            table.put(terms if name in bidders else replace(terms, closed="not on the roster"))
        return CostMatrix.of(table, self.request, self.scales, credit={})

    @property
    def lacks_bidder(self) -> bool:
        """Some auctioned microservice has no bidder."""
        return self.matrix.lacks_bidder

    def permits(self, allocation: Mapping[str, str]) -> bool:
        """Whether it places exactly the auctioned microservices, within the terms and the app's rules."""
        matrix = self.matrix
        cover = tuple(matrix.numbers.get(allocation.get(task.names[0], ""), -1) for task in matrix.tasks)
        return matrix.permits(cover) and matrix.allocation(cover) == dict(allocation)

    def to_json(self) -> dict[str, Any]:
        request = _REQUEST.dump_python(self.request, mode="json", exclude_defaults=True)
        for demand in request["demands"]:
            demand.get("avoid", []).sort()
        keys = {clause.key for demand in self.request.demands for clause in demand.selector}
        rows = {name: _row(terms, keys) for name, terms in self.terms.items()}
        bidders = [rows.pop(name) for name in self.bidders]
        scales = {name: getattr(self.scales, name) for name in Attributes.__slots__}
        return dict(zip(_PARTS, (request, scales, self.complete, bidders, list(rows.values())), strict=True))

    @classmethod
    def from_json(cls, data: object) -> "Announcement":
        """Of the labels, only those that a selector reads have travelled."""
        if not isinstance(data, Mapping):
            raise ValueError("an announcement is a JSON object")
        request, scales, complete, bidders, kept = _WIRE.validate_python([data.get(part) for part in _PARTS])
        terms = {row[0]: _terms(row) for row in (*bidders, *kept)}
        if len(terms) < len(bidders) + len(kept):
            raise ValueError("the announcement lists a capacity twice")
        _check(request, scales, terms)
        return cls(request, scales, tuple(row[0] for row in bidders), terms, complete)


def _row(terms: Terms, label_keys: set[str]) -> list[Any]:
    return [
        terms.name,
        terms.edge,
        terms.location,
        list(_values(terms.qos)),
        terms.discount,
        dict(terms.room),
        dict(terms.size),
        terms.lists_all,
        {key: value for key, value in terms.labels.items() if key in label_keys},
        sorted(terms.tenants),
        terms.closed,
        terms.scaled,
        terms.revision,
    ]


def _terms(row: _Row) -> Terms:
    name, edge, location, qos, discount, room, size, lists_all, labels, tenants = row[:10]
    return Terms(
        name,
        edge,
        location,
        Attributes(*qos),
        discount,
        room,
        size,
        lists_all,
        labels,
        frozenset(tenants),
        *row[10:],
    )


def _values(attributes: Attributes) -> _Qos:
    return attributes.price, attributes.energy, attributes.bandwidth, attributes.latency


def _check(request: Request, scales: Attributes, terms: Mapping[str, Terms]) -> None:
    if request.strategy not in STRATEGIES:
        raise ValueError(f"unknown strategy {request.strategy!r}")
    if len({demand.name for demand in request.demands}) < len(request.demands):
        raise ValueError("the announcement lists a microservice twice")
    numbers = [*_values(scales), *_values(request.weights)]
    for demand in request.demands:
        numbers += (demand.replicas, demand.hours, *demand.requests.values())
    for each in terms.values():
        numbers += _values(each.qos)
    if min(numbers) < 0 or max(numbers) > _LARGEST or not all(0 <= t.discount <= 1 for t in terms.values()):
        raise ValueError("the announcement holds a number out of range")
