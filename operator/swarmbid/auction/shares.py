"""A microservice whose replicas span capacities is auctioned as shares: demands that must stay apart."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from swarmbid.auction.problem import Demand, Request

_SEPARATOR = "#"  # no microservice's name has it


def share_name(microservice: str, index: int) -> str:
    return f"{microservice}{_SEPARATOR}{index + 1}" if index else microservice


def microservice_of(name: str) -> str:
    return name.partition(_SEPARATOR)[0]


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
