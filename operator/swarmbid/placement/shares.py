"""Tries a request with the shares that the free room calls for."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache

from swarmbid.auction.explain.diagnosis import Refusal
from swarmbid.auction.model.problem import Rates
from swarmbid.auction.model.shares import microservice_of
from swarmbid.auction.protocol.evidence import Evidence
from swarmbid.placement.request import PlacementRequest
from swarmbid.scheduling.capacity_fit import from_scratch
from swarmbid.scheduling.estimate import Fit
from swarmbid.scheduling.splitting import Splitting, layout_of
from swarmbid.state.auction_status import PodSetSpec
from swarmbid.state.fleet import Fleet


@dataclass(frozen=True)
class Splitter:
    fleet: Fleet
    rates: Mapping[str, Rates]  # the private ones that agents have quoted to this app

    def splitting(self, request: PlacementRequest) -> Splitting:
        pod_sets = request.query.pod_sets
        return Splitting(self.fleet.market, request.problem, pod_sets, request.rules, self.rates)

    def variants(
        self, request: PlacementRequest, is_useful: Callable[[Fit], bool] = lambda _: True
    ) -> list[PlacementRequest]:
        """The auctions to try, in order: with shares, and then with every microservice on one capacity."""
        if not request.rules:
            return [request]
        splitting = self.splitting(request)
        fit = splitting.estimate.fit(self.fleet.rooms(request.query))
        split = with_fit(request, splitting, fit) if is_useful(fit) else None
        return list(filter(None, (split, request if splitting.may_stay_whole else None)))

    def with_exactness(self, variant: PlacementRequest, allocation: Mapping[str, str]) -> PlacementRequest:
        """An auction's proof holds only for the shares that it has offered."""
        if not (variant.rules and variant.is_exact):
            return variant
        request, layout = variant.origin or variant, layout_of(variant.problem, allocation)
        rooms = self.fleet.rooms(request.query)
        return replace(variant, is_exact=self.splitting(request).is_optimal(layout, rooms))

    def refusal(self, request: PlacementRequest, evidence: Evidence) -> Refusal:
        pod_sets = from_scratch(request.query.pod_sets)
        idle_rooms = cache(lambda name: (self.fleet.layout(name)().when_idle(), pod_sets))
        return self.splitting(request).refusal(evidence, self.fleet.rooms(request.query), idle_rooms)


def with_fit(request: PlacementRequest, splitting: Splitting, fit: Fit) -> PlacementRequest | None:
    """The variant that has the estimate's shares; None if the estimate has split nothing."""
    if (split := splitting.split(fit)) is None:
        return None
    problem, pod_sets = split
    pod_specs = {
        name: PodSetSpec(pod_set.requirements.constraints, request.pod_specs[microservice_of(name)].workload)
        for name, pod_set in pod_sets.items()
    }
    return replace(request, problem=problem, pod_specs=pod_specs, origin=request)
