"""Builds a placement request from the demands to auction: what is kept, credited and may be split."""

from collections.abc import Container, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from swarmbid.auction.model.problem import Demand, Rates, Request, Resources
from swarmbid.auction.model.quantities import add
from swarmbid.auction.model.quote import Quote
from swarmbid.auction.model.shares import with_shares
from swarmbid.controller.app.microservice import is_owned_job, shrunk
from swarmbid.controller.app.snapshot import AppSnapshot
from swarmbid.controller.capacity.registry import CapacityRegistry
from swarmbid.controller.placement.request import PlacementRequest, Purpose
from swarmbid.controller.placement.spread import SpreadRules
from swarmbid.scheduling.demands import demand_for, request_for
from swarmbid.scheduling.pod_affinity import affinity_rules, member_of
from swarmbid.scheduling.requests import charge
from swarmbid.scheduling.share_sizes import Shares
from swarmbid.scheduling.splitting import splittable
from swarmbid.state.allocation import Assignment
from swarmbid.state.auction_status import PodSetSpec, pod_sets_of
from swarmbid.state.reservations import BELOW_EVERY_APP, Standing


@dataclass(frozen=True)
class RequestBuilder:
    _snapshot: AppSnapshot
    _assignments: Mapping[str, Assignment]
    _registry: CapacityRegistry
    _spread: SpreadRules
    _active: Mapping[str, Assignment]  # of the microservices that are still in the spec
    _new: Container[str]

    def problem(self, auctioned: Mapping[str, Demand], kept: Mapping[str, Assignment]) -> Request:
        snapshot, demands = self._snapshot, []
        assert snapshot.parsed.spec is not None
        shares: dict[str, list[Demand]] = {}
        for name, spec in snapshot.specs.items():
            if name in auctioned:
                demands.append(auctioned[name])
            elif assignment := kept.get(name):
                demand = demand_for(spec, assignment.requirements.requests, assignment.replicas)
                demands.append(replace(demand, kept=assignment.capacity))
                if assignment.shares:
                    shares[name] = [replace(demand, replicas=n, kept=c) for c, n in assignment.counts.items()]
        problem = request_for(snapshot.app.uid, snapshot.parsed.spec, snapshot.strategy, demands)
        return replace(with_shares(problem, shares), kept_rates=self._kept_rates)

    def requests(
        self,
        purpose: Purpose,
        auctioned: Mapping[str, Demand],
        kept_shares: Mapping[str, Shares] | None = None,
        relaxed: Container[str] = (),
    ) -> Iterator[PlacementRequest]:
        """One request for each way to meet the microservices' pod affinity; usually there is one."""
        snapshot, desired = self._snapshot, self._snapshot.desired
        if purpose is not Purpose.PLACE and not all(map(snapshot.is_current, auctioned)):
            return
        auctioned = {n: self._with_all_completions(auctioned[n]) for n in snapshot.specs if n in auctioned}
        kept = {n: shrunk(each, desired[n]) if n in desired else each for n, each in self._active.items()}
        is_relaxed = {
            name: name in relaxed or self._may_stay_short(d, purpose) for name, d in auctioned.items()
        }
        share_rules = {
            name: rule
            for name, demand in auctioned.items()
            if (
                rule := self._spread.rule(
                    demand, purpose, (kept_shares or {}).get(name), is_relaxed=is_relaxed[name]
                )
            )
        }
        has_calls = any(spec.calls for spec in snapshot.specs.values())
        if (
            share_rules
            or has_calls
            or purpose is Purpose.REBALANCE
            or any(each.shares for each in kept.values())
        ):
            lagging = self._registry.lagging()
            auctioned = {name: replace(d, avoid=d.avoid | lagging) for name, d in auctioned.items()}
        removed = (
            name for name, each in self._assignments.items() if each.active and name not in snapshot.specs
        )
        released = tuple(removed) if purpose is Purpose.PLACE else ()
        problem = replace(self.problem(auctioned, kept), credit=self._credit((*auctioned, *released)))
        members = {
            name: member_of(each.resolved, [s.pod.uid for s in each.live_pods if s.pod.node])
            for name, each in desired.items()
            if name in auctioned or name in kept
        }
        reservation = snapshot.app.claim.reservation
        standing = Standing.of(reservation) if reservation else Standing(0)
        standing = standing._replace(priority=snapshot.priority, is_move=purpose is Purpose.MOVE)
        if purpose is Purpose.REBALANCE:
            standing = Standing(BELOW_EVERY_APP)
        for rules in affinity_rules(snapshot.app.namespace, members, auctioned, snapshot.informers):
            pod_specs = {}
            for name, demand in auctioned.items():
                requirements = rules.added_to(name, desired[name].requirements)
                requirements = self._spread.announced(demand, requirements, is_relaxed=is_relaxed[name])
                pod_specs[name] = PodSetSpec(requirements.constraints, desired[name].target.uid)
            with_rules = replace(problem, colocate=problem.colocate + rules.colocate)
            yield PlacementRequest(
                purpose,
                snapshot.app.generation,
                with_rules,
                pod_specs,
                tuple(auctioned),
                standing,
                released,
                is_exact=rules.exact,
                rules=splittable(share_rules, with_rules, pod_sets_of(with_rules, pod_specs))
                if share_rules
                else {},
            )

    def _may_stay_short(self, demand: Demand, purpose: Purpose) -> bool:
        """What runs on too few capacities or zones already is not held back by that."""
        if purpose is Purpose.PLACE:
            return demand.name in self._new and demand.only is not None  # It is adopted.
        return purpose is not Purpose.SPREAD and self._spread.is_short(demand.name)

    def _with_all_completions(self, demand: Demand) -> Demand:
        """An owned Job that moves is recreated with as many completions as it has replicas."""
        desired = self._snapshot.desired[demand.name]
        is_job = is_owned_job(desired.target) and desired.scaled_outside
        if not (is_job and desired.workload and demand.replicas and demand.only is None):
            return demand
        succeeded = desired.workload.progress.get("succeeded", 0)
        return replace(
            demand, replicas=max(desired.workload.spec["completions"] - succeeded, demand.replicas)
        )

    def _credit(self, names: Iterable[str]) -> dict[str, Resources]:
        """By capacity, what these microservices are charged now."""
        credit: dict[str, Resources] = {}
        for name in names:
            assignment = self._assignments.get(name)
            pods = self._snapshot.observed[name].pods if assignment else self._snapshot.desired[name].pods
            sizes: dict[str, list[Resources]] = {c: [] for c in assignment.counts} if assignment else {}
            for pod in (state.pod for state in pods if state.pod.capacity):
                if capacity := self._snapshot.informers.capacity_of(pod):
                    sizes.setdefault(capacity, []).append(pod.requests)
            for capacity, of_pods in sizes.items():
                here = assignment.part_on(capacity) if assignment else None
                requests, replicas = (here.requirements.requests, here.replicas) if here else ({}, 0)
                credit[capacity] = add(credit.get(capacity, {}), charge(requests, replicas, of_pods))
        return credit

    @cached_property
    def _kept_rates(self) -> dict[str, Rates]:
        parts = (part for each in self._active.values() for part in each.parts if part.quote)
        quotes = {part.capacity: Quote.from_text(part.quote) for part in parts}
        return {capacity: quote.rates() for capacity, quote in quotes.items() if quote}
