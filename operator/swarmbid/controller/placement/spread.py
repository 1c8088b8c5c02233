"""What each microservice of an app asks of its shares, by its capacity counts and its spread constraints."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial

from swarmbid.auction.model.problem import Demand, Request
from swarmbid.controller.app.microservice import is_same_workload
from swarmbid.controller.app.snapshot import AppSnapshot
from swarmbid.controller.capacity.registry import CapacityRegistry, MoveReason
from swarmbid.controller.placement.request import Purpose
from swarmbid.scheduling.demands import request_for
from swarmbid.scheduling.pod_constraints import PodRequirements, Spread
from swarmbid.scheduling.resolve import with_priority
from swarmbid.scheduling.share_sizes import ShareRule, Shares, is_even, reduced
from swarmbid.scheduling.topology_spread import domains_reached, with_reach, with_spread
from swarmbid.state.allocation import Assignment


class SpreadRules:
    def __init__(
        self, snapshot: AppSnapshot, assignments: Mapping[str, Assignment], registry: CapacityRegistry
    ) -> None:
        self._snapshot, self._assignments, self._registry = snapshot, assignments, registry
        self._reach: dict[str, list[Spread]] = {}

    def is_short(self, name: str, replicas: int | None = None) -> bool:
        """Whether its replicas, or so many on its one capacity, are on too few capacities or zones."""
        assignment, desired = self._assignments.get(name), self._snapshot.desired[name]
        if assignment and replicas is not None:
            assignment = replace(assignment, replicas=replicas)
        if assignment is None or assignment.replicas < 2 or not desired.spreads_evenly:
            return False
        if len(assignment.counts) < min(desired.resolved.spec.min_capacities or 1, assignment.replicas):
            return True

        def domains(key: str, capacity: str) -> frozenset[str]:
            room = self._registry.empty_room(capacity)
            return room.nodes.domains(desired.requirements, key) if room and room.nodes else frozenset()

        return any(
            max(domains_reached(assignment.counts, partial(domains, rule.key)), 1)
            < min(rule.reach, assignment.replicas)
            for rule in self._spread(name)
        )

    def is_uneven(self, name: str) -> bool:
        fewest = self._snapshot.desired[name].resolved.spec.min_capacities or 1
        return fewest > 1 and not is_even(self._assignments[name].counts)

    def announced(
        self, demand: Demand, requirements: PodRequirements, *, is_relaxed: bool
    ) -> PodRequirements:
        """With the constraints that are derived for each auction."""
        snapshot, desired = self._snapshot, self._snapshot.desired[demand.name]
        requirements = with_spread(
            requirements, self._spread(demand.name), 0 if is_relaxed else demand.replicas
        )
        return with_priority(
            requirements, desired.resolved, snapshot.app.priority_class_name, snapshot.informers
        )

    def rule(
        self, demand: Demand, purpose: Purpose, kept: Shares | None, *, is_relaxed: bool
    ) -> ShareRule | None:
        """`kept` are the shares that stay; left out, all do if the demand is in place."""
        name, desired = demand.name, self._snapshot.desired[demand.name]
        most, assignment = desired.resolved.spec.most_capacities, self._assignments.get(name)
        if most == 1 or demand.replicas < 2:
            return None
        if kept is None and demand.only:
            goes_on = (
                assignment
                if assignment and assignment.active and is_same_workload(assignment, desired)
                else None
            )
            kept = goes_on.counts if goes_on else self._snapshot.current_shares(name)
        largest = dict(Counter(kept or {}).most_common(most))
        running = reduced(
            {c: n for c, n in (kept or {}).items() if c in largest},
            demand.replicas,
            evenly=desired.spreads_evenly,
        )
        avoided = {
            *demand.avoid,
            *(assignment.avoided if assignment and purpose is not Purpose.PLACE else ()),
        }
        return ShareRule(
            fewest=1 if is_relaxed else desired.resolved.spec.min_capacities or 1,
            most=most,
            running=running,
            ceilings={capacity: running.get(capacity, 0) for capacity in sorted(avoided)},
            is_recorded=purpose in (Purpose.MOVE, Purpose.SCALE, Purpose.SPREAD),
            may_even=purpose in (Purpose.PLACE, Purpose.SPREAD),
            must_be_even=purpose is Purpose.SPREAD and not self.is_short(name),
        )

    def after_leaving(self, name: str, reasons: Mapping[str, MoveReason]) -> list[Shares]:
        """The shares that could stay in a move: first with the pods that have found a node, then without."""
        counts = self._assignments[name].counts
        staying = {
            capacity: count for capacity, count in counts.items() if reasons and capacity not in reasons
        }
        bound = Counter(
            state.pod.capacity for state in self._snapshot.observed[name].on_capacity if state.pod.node
        )
        partly = {
            capacity: min(bound[capacity], counts[capacity] - 1)
            for capacity, reason in reasons.items()
            if reason is MoveReason.Unschedulable and bound[capacity] and counts[capacity] > 1
        }
        may_split = self._snapshot.desired[name].resolved.spec.most_capacities > 1
        return [staying | partly, staying] if partly and may_split else [staying]

    def _spread(self, name: str) -> list[Spread]:
        desired, registry = self._snapshot.desired[name], self._registry
        if desired.spread and name not in self._reach:
            self._reach[name] = with_reach(
                desired.spread,
                desired.requirements,
                name,
                self._all_free,
                registry.market,
                registry.empty_room,
            )
        return self._reach.get(name, [])

    @cached_property
    def _all_free(self) -> Request:
        snapshot = self._snapshot
        assert snapshot.parsed.spec is not None
        demands = (replace(each.resolved.demand, replicas=1) for each in snapshot.desired.values())
        return request_for(snapshot.app.uid, snapshot.parsed.spec, snapshot.strategy, demands)
