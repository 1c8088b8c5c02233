"""Gives a placement request the shares that the free room calls for."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache

from swarmbid.auction.explain.diagnosis import Refusal
from swarmbid.auction.model.problem import Rates
from swarmbid.auction.model.shares import microservice_of
from swarmbid.auction.protocol.evidence import Evidence
from swarmbid.controller.capacity.registry import CapacityRegistry
from swarmbid.controller.placement.request import PlacementRequest, Purpose
from swarmbid.scheduling.capacity_fit import from_scratch
from swarmbid.scheduling.estimate import Fit
from swarmbid.scheduling.splitting import Splitting, layout_of
from swarmbid.state.auction_status import PodSetSpec


@dataclass(frozen=True)
class Forms:
    registry: CapacityRegistry
    rates: Mapping[str, Rates]  # the private ones that agents have quoted to this app

    def splitting(self, request: PlacementRequest) -> Splitting:
        return Splitting(
            self.registry.market, request.problem, request.query.pod_sets, request.rules, self.rates
        )

    def of(self, request: PlacementRequest) -> list[PlacementRequest]:
        """The auctions to try, in order: with shares, and then with every microservice on one capacity."""
        if not request.rules:
            return [request]
        splitting = self.splitting(request)
        fit = splitting.estimate.fit(self.registry.usages.rooms(request.query))
        if request.purpose is Purpose.SPREAD:
            is_news = any(fit.layout.get(name) != rule.running for name, rule in request.rules.items())
            return [form] if is_news and (form := self.split(request, splitting, fit)) else []
        forms = (self.split(request, splitting, fit), request if splitting.may_stay_whole else None)
        return [form for form in forms if form]

    def split(self, request: PlacementRequest, splitting: Splitting, fit: Fit) -> PlacementRequest | None:
        if (split := splitting.split(fit)) is None:
            return None
        problem, pod_sets = split
        pod_specs = {
            name: PodSetSpec(each.requirements.constraints, request.pod_specs[microservice_of(name)].workload)
            for name, each in pod_sets.items()
        }
        return replace(request, problem=problem, pod_specs=pod_specs, origin=request)

    def judged(self, form: PlacementRequest, allocation: Mapping[str, str]) -> PlacementRequest:
        """An auction's proof holds only for the shares that it has offered."""
        if not (form.rules and form.is_exact):
            return form
        request = form.origin or form
        rooms, layout = self.registry.usages.rooms(request.query), layout_of(form.problem, allocation)
        return replace(form, is_exact=self.splitting(request).is_optimal(layout, rooms))

    def refusal(self, request: PlacementRequest, evidence: Evidence) -> Refusal:
        """For a request with a microservice that may be split."""
        pod_sets = from_scratch(request.query.pod_sets)
        idle_rooms = cache(lambda name: (self.registry.layout(name)().when_idle(), pod_sets))
        return self.splitting(request).refusal(
            evidence, self.registry.usages.rooms(request.query), idle_rooms
        )
