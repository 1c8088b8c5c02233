"""A microservice whose replicas span capacities is auctioned as shares: demands that must stay apart."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from swarmbid.auction.model.problem import Call, Demand, Request

_SEPARATOR = "#"  # no microservice's name has it


def share_name(microservice: str, index: int) -> str:
    return f"{microservice}{_SEPARATOR}{index + 1}" if index else microservice


def microservice_of(name: str) -> str:
    return name.partition(_SEPARATOR)[0]


class Flow(NamedTuple):
    """The part of a call that runs between one share of each end."""

    call: Call
    caller: Demand
    callee: Demand

    @property
    def fraction(self) -> float:
        return self.caller.fraction * self.callee.fraction

    @property
    def gb_per_hour(self) -> float:
        """No data flows while either end has no replica."""
        return self.call.gb_per_hour * self.fraction if self.caller.replicas and self.callee.replicas else 0.0


def flows_of(request: Request) -> list[Flow]:
    if not request.calls:
        return []
    shares: dict[str, list[Demand]] = {}
    for demand in request.demands:
        shares.setdefault(microservice_of(demand.name), []).append(demand)
    return [
        Flow(call, caller, callee)
        for call in request.calls
        for caller in shares.get(call.caller, ())
        for callee in shares.get(call.callee, ())
    ]


def with_shares(request: Request, shares: Mapping[str, Sequence[Demand]]) -> Request:
    """Replaces microservices by their shares. A spread rule binds every share of its members."""
    if not shares:
        return request
    demands: list[Demand] = []
    names: dict[str, tuple[str, ...]] = {}
    for demand in request.demands:
        parts = shares.get(demand.name, (demand,))
        names[demand.name] = tuple(share_name(demand.name, index) for index in range(len(parts)))
        total = sum(part.replicas for part in parts)
        for name, part in zip(names[demand.name], parts, strict=True):
            demands.append(replace(part, name=name, fraction=part.replicas / total) if parts[1:] else part)
    groups = (*request.spread, *((name,) for name in shares if names[name][1:]))
    spread = tuple(tuple(share for name in group for share in names[name]) for group in groups)
    return replace(request, demands=tuple(demands), spread=spread)
