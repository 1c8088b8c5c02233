"""The input of an auction. Every agent derives the same rules, and the same bounds on costs, from it."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

from pydantic import ConfigDict, TypeAdapter

from swarmbid.auction.costs.capacity_table import CapacityTable
from swarmbid.auction.costs.cost_matrix import CostMatrix
from swarmbid.auction.model import wire_v1
from swarmbid.auction.model.messages import PROTOCOL_VERSION
from swarmbid.auction.model.problem import (
    LARGEST_NUMBER,
    LOWEST_RATES,
    NO_SITE,
    NOBODY,
    STRATEGIES,
    Attributes,
    Cover,
    Request,
    Site,
    Terms,
)

_HEAD = TypeAdapter(
    tuple[Request, Attributes, bool, list[Any], list[Any]],
    config=ConfigDict(allow_inf_nan=False, extra="forbid"),
)
_TERMS = TypeAdapter(list[Terms], config=ConfigDict(allow_inf_nan=False, extra="ignore"))
_REQUEST = TypeAdapter(Request)
_NAMES = TypeAdapter(frozenset[str])
_PARTS = ("request", "scales", "complete", "bidders", "kept")


@dataclass(frozen=True)
class Announcement:
    request: Request
    scales: Attributes
    bidders: tuple[str, ...]
    terms: Mapping[str, Terms]  # of bidders and of kept microservices' capacities; room includes credit
    complete: bool  # False for a shortlist, which contains the winners only if the terms are accurate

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
        cover = self.cover_of(allocation)
        return self.matrix.permits(cover) and self.matrix.allocation(cover) == dict(allocation)

    def cover_of(self, allocation: Mapping[str, str]) -> Cover:
        matrix = self.matrix
        return tuple(matrix.numbers.get(allocation.get(task.names[0], ""), NOBODY) for task in matrix.tasks)

    def to_json(self, version: int = PROTOCOL_VERSION) -> dict[str, Any]:
        """Of a capacity's labels and links, only those that this auction reads are written."""
        request = _REQUEST.dump_python(self.request, mode="json", exclude_defaults=True)
        for demand in request["demands"]:
            demand.get("avoid", []).sort()
        keys = {clause.key for demand in self.request.demands for clause in demand.selector}
        write = wire_v1.to_row if version == 1 else _named_fields
        written = {
            name: write(
                terms if terms.site == NO_SITE else replace(terms, site=self._site_of(terms)),
                {key: value for key, value in terms.labels.items() if key in keys},
            )
            for name, terms in self.terms.items()
        }
        bidders = [written.pop(name) for name in self.bidders]
        parts = request, asdict(self.scales), self.complete, bidders, list(written.values())
        private = [name for name, terms in self.terms.items() if terms.private] if version == 1 else []
        return dict(zip(_PARTS, parts, strict=True)) | ({"private": private} if private else {})

    def _site_of(self, terms: Terms) -> Site:
        links = {name: round_trip for name, round_trip in terms.site.links.items() if name in self.terms}
        return replace(terms.site, links=links) if self.request.calls else NO_SITE

    @classmethod
    def from_json(cls, data: object) -> "Announcement":
        """Reads every protocol version. Raises ValueError."""
        if not isinstance(data, Mapping):
            raise ValueError("an announcement is a JSON object")
        request, scales, complete, bidders, kept = _HEAD.validate_python([data.get(part) for part in _PARTS])
        listed = _TERMS.validate_python([_completed(fields) for fields in (*bidders, *kept)])
        private = _NAMES.validate_python(data.get("private", ()))  # version 1 has no column for it
        terms = {
            capacity.name: replace(capacity, private=True) if capacity.name in private else capacity
            for capacity in listed
        }
        if len(terms) < len(listed):
            raise ValueError("the announcement lists a capacity twice")
        _check(request, scales, terms)
        return cls(request, scales, tuple(terms)[: len(bidders)], terms, complete)


def _named_fields(terms: Terms, labels: dict[str, str]) -> dict[str, Any]:
    """Leaves out defaults, and `size`, which no bidder reads, to keep a long roster small."""
    (fields,) = _TERMS.dump_python([terms], mode="json", exclude_defaults=True)
    del fields["size"]
    if terms.private:
        del fields["qos"]["price"], fields["qos"]["energy"], fields["discount"], fields["room"]
    fields.get("tenants", []).sort()
    fields.pop("labels", None)
    return dict(fields, labels=labels) if labels else dict(fields)


def _completed(fields: object) -> object:
    if isinstance(fields, list):
        return wire_v1.named_fields(fields)
    if not isinstance(fields, dict):
        return fields
    if fields.get("private") is True and isinstance(qos := fields.get("qos"), dict):
        qos = qos | {"price": LOWEST_RATES.price, "energy": LOWEST_RATES.energy}
        fields = fields | {"qos": qos, "discount": LOWEST_RATES.discount, "room": {}}
    return {"size": {}} | fields


def _values(attributes: Attributes) -> tuple[float, ...]:
    return attributes.price, attributes.energy, attributes.bandwidth, attributes.latency


def _check(request: Request, scales: Attributes, terms: Mapping[str, Terms]) -> None:
    if request.strategy not in STRATEGIES:
        raise ValueError(f"unknown strategy {request.strategy!r}")
    if len({demand.name for demand in request.demands}) < len(request.demands):
        raise ValueError("the announcement lists a microservice twice")
    numbers = [*_values(scales), *_values(request.weights), request.traffic_weight]
    for call in request.calls:
        numbers += (call.max_latency or 0, call.gb_per_hour)
    for demand in request.demands:
        numbers += (demand.replicas, demand.hours, demand.fraction, *demand.requests.values())
    for capacity in terms.values():
        numbers += (*_values(capacity.qos), capacity.site.egress_price)
        numbers += (*capacity.site.links.values(), *capacity.site.location_links.values())
    has_valid_discounts = all(0 <= t.discount <= 1 for t in terms.values())
    if min(numbers) < 0 or max(numbers) > LARGEST_NUMBER or not has_valid_discounts:
        raise ValueError("the announcement holds a number out of range")
