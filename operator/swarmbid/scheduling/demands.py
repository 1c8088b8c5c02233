"""An app's spec as the auction sees it: demands, groups and calls."""

from collections.abc import Iterable

from swarmbid.api.app import AppSpec, Microservice
from swarmbid.api.groups import ANYWHERE
from swarmbid.api.pods import LabelSelector
from swarmbid.auction.model.problem import (
    DEFAULT_HOURS,
    Attributes,
    Call,
    Demand,
    Request,
    Requirement,
    Resources,
)


def demand_for(microservice: Microservice, requests: Resources, replicas: int) -> Demand:
    location = (microservice.location or ANYWHERE).strip().casefold()
    seconds = microservice.running_seconds
    return Demand(
        name=microservice.name,
        requests=requests,
        replicas=replicas,
        hours=DEFAULT_HOURS if seconds is None else seconds / 3600,
        location=None if location == ANYWHERE else location,
        max_latency=microservice.max_latency_ms,
        min_bandwidth=microservice.min_bandwidth_mbps,
        selector=_requirements(microservice.capacity_selector),
    )


def request_for(app: str, spec: AppSpec, strategy: str, demands: Iterable[Demand]) -> Request:
    """The auction's view of the app. Groups and calls leave out the microservices that have no demand."""
    demands = tuple(demands)
    present = {demand.name for demand in demands}

    def groups(written: Iterable[Iterable[str]]) -> tuple[tuple[str, ...], ...]:
        narrowed = (tuple(name for name in group if name in present) for group in written)
        return tuple(group for group in narrowed if len(group) > 1)

    weights = spec.weights
    calls = tuple(call for call in calls_of(spec) if {call.caller, call.callee} <= present)
    traffic_weight = 1.0 if weights.traffic is None else weights.traffic
    return Request(
        app=app,
        demands=demands,
        strategy=strategy,
        weights=Attributes(weights.price, weights.energy, weights.bandwidth, weights.latency),
        colocate=groups(spec.colocate),
        spread=groups(spec.spread),
        max_price=spec.max_price_per_hour,
        calls=calls,
        traffic_weight=traffic_weight if calls else 0.0,
    )


def calls_of(spec: AppSpec) -> list[Call]:
    return [
        Call(each.name, call.to, call.max_latency_ms, call.gb_per_hour or 0.0)
        for each in spec.microservices
        for call in each.calls or ()
    ]


def _requirements(written: LabelSelector | None) -> tuple[Requirement, ...]:
    selector = written.model_dump(by_alias=True, exclude_none=True) if written else {}
    equal = (
        Requirement(key, "In", (value,)) for key, value in sorted(selector.get("matchLabels", {}).items())
    )
    clauses = (
        Requirement(clause["key"], clause["operator"], tuple(clause.get("values", ())))
        for clause in selector.get("matchExpressions", ())
    )
    return (*equal, *clauses)
