"""Whether a microservice is on as many capacities and zones as it asks for."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial

from swarmbid.auction.model.problem import Request
from swarmbid.placement.view import AppView
from swarmbid.scheduling.demands import demand_for, request_for
from swarmbid.scheduling.pod_constraints import Spread
from swarmbid.scheduling.share_sizes import domains_reached
from swarmbid.scheduling.topology_spread import with_reach
from swarmbid.workloads.assignment import Assignment


class SpreadRules:
    def __init__(self, view: AppView, assignments: Mapping[str, Assignment]) -> None:
        self._view, self._assignments = view, assignments
        self._reach: dict[str, list[Spread]] = {}

    def constraints(self, name: str) -> list[Spread]:
        """Its topology spread constraints, each with the number of domains that it can reach."""
        desired, fleet = self._view.desired[name], self._view.fleet
        if desired.spread and name not in self._reach:
            self._reach[name] = with_reach(
                desired.spread, desired.requirements, name, self._all_free, fleet.market, fleet.lasting_room
            )
        return self._reach.get(name, [])

    def is_short(self, name: str, replicas: int | None = None) -> bool:
        """Whether its replicas, or so many on its one capacity, are on too few capacities or zones."""
        assignment, desired = self._assignments.get(name), self._view.desired[name]
        if assignment and replicas is not None:
            assignment = replace(assignment, replicas=replicas)
        if assignment is None or assignment.replicas < 2 or not desired.spreads_evenly:
            return False
        if len(assignment.counts) < min(desired.resolved.spec.min_capacities or 1, assignment.replicas):
            return True

        def domains(key: str, capacity: str) -> frozenset[str]:
            room = self._view.fleet.lasting_room(capacity)
            return room.nodes.domains(desired.requirements, key) if room and room.nodes else frozenset()

        return any(
            max(domains_reached(assignment.counts, partial(domains, rule.key)), 1)
            < min(rule.reach, assignment.replicas)
            for rule in self.constraints(name)
        )

    @cached_property
    def _all_free(self) -> Request:
        view = self._view
        assert view.parsed.spec is not None
        demands = (
            demand_for(d.resolved.spec, d.resolved.requirements.requests, 1) for d in view.desired.values()
        )
        return request_for(view.app.uid, view.parsed.spec, view.strategy, demands)
