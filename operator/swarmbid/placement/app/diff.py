"""How an app differs from its allocation, and which of its microservices may go where."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, partial

from swarmbid.api.groups import merge_groups
from swarmbid.auction.model.problem import Demand, Request
from swarmbid.placement.app.assignments import updated_assignments
from swarmbid.placement.app.moves import Moves, find_stuck
from swarmbid.placement.view import AppView
from swarmbid.scheduling.demands import demand_for, request_for
from swarmbid.scheduling.pod_constraints import Spread
from swarmbid.scheduling.requests import covers
from swarmbid.scheduling.share_sizes import domains_reached
from swarmbid.scheduling.topology_spread import with_cluster_domains, with_reach
from swarmbid.state.fleet import MoveReason
from swarmbid.workloads.owned import owned_kind


class AppDiff:
    """It depends on the app, its workloads and its capacities' health, and never on free room."""

    def __init__(self, view: AppView) -> None:
        self.view, self.assignments, self.stuck = view, updated_assignments(view), find_stuck(view)
        self.active = {name: a for name, a in self.assignments.items() if a.active and name in view.specs}
        self.new = [name for name in view.desired if self._is_new(name)]
        self.staying = [name for name in self.active if name in view.desired and name not in self.new]
        self.changed = [name for name in self.staying if self._has_changed(name)]
        self.unchanged = [name for name in self.staying if name not in self.changed]
        reasons = {name: why for name in self.staying if (why := self._reasons_to_leave(name))}
        self.moves: Moves = {name: why for name, why in reasons.items() if self._keeps_its_work(name)}
        self.deferred_moves: Moves = {name: why for name, why in reasons.items() if name not in self.moves}
        self._reach: dict[str, list[Spread]] = {}

    def count(self, name: str) -> int:
        """Excludes an autoscaler's extra replicas. They are a separate request, so they block no other."""
        desired = self.view.desired[name]
        if desired.scaled_outside and name in self.active and name not in self.new:
            return min(desired.replicas, self.assignments[name].replicas)
        return desired.replicas

    def anywhere(self, names: Iterable[str]) -> dict[str, Demand]:
        specs, desired = self.view.specs, self.view.desired
        return {n: demand_for(specs[n], desired[n].requirements.requests, self.count(n)) for n in names}

    def in_place(self, names: Iterable[str]) -> dict[str, Demand]:
        demands = self.anywhere(names).items()
        return {name: replace(demand, only=self.assignments[name].capacity) for name, demand in demands}

    def with_colocated(self, names: Iterable[str]) -> list[str]:
        together, spec = set(names), self.view.parsed.spec
        together.update(*[group for group in merge_groups(spec.colocate if spec else ()) if group & together])
        return [n for n in self.view.desired if n in together and (n in self.staying or n in self.new)]

    def has_free_runs(self, name: str) -> bool:
        """Whether each of its runs may go to another capacity than the others."""
        is_alone = self.with_colocated([name]) == [name]
        return self.view.desired[name].has_room_by_run and self.view.may_move and is_alone

    def is_idle(self, name: str) -> bool:
        """Whether nothing ties it to its capacity: no replica is admitted and no pod is pinned there."""
        desired = self.view.desired[name]
        is_pinned = any(state.pod.capacity and not state.gated for state in desired.live_pods)
        is_resumed = desired.moves_by_recreation and desired.workload is not None
        return self.view.may_move and not (self.assignments[name].replicas or is_pinned or is_resumed)

    def with_idle(self, names: Iterable[str]) -> list[str]:
        """With the idle members of their colocate groups, which would otherwise hold them in place."""
        return [name for name in self.with_colocated(names) if name in self.staying and self.is_idle(name)]

    def may_leave(self, name: str) -> bool:
        """False while its agent is down, because only the agent can tell that it no longer fits there."""
        if self.view.is_current(name) and not self._keeps_its_work(name):
            return False
        return name in self.moves or not any(map(self.view.fleet.lacks_agent, self.assignments[name].counts))

    def partners(self, names: Iterable[str]) -> list[str]:
        """The others that limited calls tie to these, directly or through others, and that may move too."""
        view, own = self.view, set(names)
        if not (view.parsed.limited_calls and view.may_move and view.parsed.spec):
            return []
        movable = (name for name in self.staying if self.may_leave(name) and view.is_current(name))
        # A Job's running pods would stay, and keep their room.
        jobs = {name for name, of in view.observed.items() if of.kind.is_batch and of.released}
        free = own.union(name for name in movable if name not in jobs)
        calls = [(call.caller, call.callee) for call in view.parsed.limited_calls]
        ties = [*calls, *view.parsed.spec.colocate]
        groups = merge_groups(free.intersection(tie) for tie in ties)
        tied = set().union(*(group for group in groups if group & own)).difference(self.with_colocated(own))
        return [name for name in self.staying if name in tied]

    def spread_constraints(self, name: str) -> list[Spread]:
        """Its topology spread constraints, each with the number of domains that it can reach."""
        desired, fleet = self.view.desired[name], self.view.fleet
        if desired.spread and name not in self._reach:
            rules = desired.spread
            if any(rule.ignores_affinity for rule in rules):
                rules = with_cluster_domains(
                    rules, desired.requirements, self.view.cluster.all_nodes().values()
                )
            self._reach[name] = with_reach(
                rules, desired.requirements, name, self._all_free, fleet.market, fleet.lasting_room
            )
        return self._reach.get(name, [])

    def is_short(self, name: str, replicas: int | None = None) -> bool:
        """Whether its replicas, or so many on its one capacity, are on too few capacities or zones."""
        assignment, desired = self.assignments.get(name), self.view.desired[name]
        if assignment and replicas is not None:
            assignment = replace(assignment, replicas=replicas)
        if assignment is None or assignment.replicas < 2 or not desired.spreads_evenly:
            return False
        if len(assignment.counts) < min(desired.resolved.spec.min_capacities or 1, assignment.replicas):
            return True

        def domains(key: str, capacity: str) -> frozenset[str]:
            room = self.view.fleet.lasting_room(capacity)
            return room.nodes.domains(desired.requirements, key) if room and room.nodes else frozenset()

        for rule in self.spread_constraints(name):
            reached = max(domains_reached(assignment.counts, partial(domains, rule.key)), 1)
            if reached < min(rule.reach, assignment.replicas):
                return True
        return False

    @cached_property
    def _all_free(self) -> Request:
        view = self.view
        assert view.parsed.spec is not None
        resolved = (desired.resolved for desired in view.desired.values())
        demands = (demand_for(member.spec, member.requirements.requests, 1) for member in resolved)
        return request_for(view.app.uid, view.parsed.spec, view.strategy, demands)

    def _is_new(self, name: str) -> bool:
        assignment, desired = self.assignments.get(name), self.view.desired[name]
        if assignment is None or not desired.has_workload_of(assignment):
            return True
        made_again = not assignment.workload.owned and desired.target.uid != assignment.workload.uid
        is_edited = not self.view.parsed.is_allocated(self.view.app, name)
        return not assignment.active and (made_again or is_edited)

    def _has_changed(self, name: str) -> bool:
        assignment, desired = self.assignments[name], self.view.desired[name]
        is_by_run = self.has_free_runs(name)  # Each run is auctioned with its own constraints.
        return (
            assignment.rules_digest != self.view.parsed.rules_digests[name]
            or (assignment.requirements.constraints != desired.requirements.constraints and not is_by_run)
            or not covers(assignment.requirements.requests, desired.requirements.requests)
            or self.count(name) > assignment.replicas
            or (
                len(assignment.shares) > desired.resolved.spec.most_capacities and not desired.has_room_by_run
            )
        )

    def _reasons_to_leave(self, name: str) -> dict[str, MoveReason]:
        assignment, stuck = self.assignments[name], self.stuck.to_move.get(name, {})
        # A suspended workload would be recreated as a running one. It is placed anew when it is resumed.
        is_suspended = self.view.desired[name].moves_by_recreation and not assignment.replicas
        by_fleet = {} if is_suspended else {c: self.view.fleet.move_reason(c) for c in assignment.counts}
        reasons = {capacity: by_fleet.get(capacity) or stuck.get(capacity) for capacity in assignment.counts}
        return {capacity: reason for capacity, reason in reasons.items() if reason}

    def _keeps_its_work(self, name: str) -> bool:
        """Whether it can move, with its colocate group, without running anything twice."""
        for member in self.with_colocated([name]):
            desired = self.view.desired[member]
            if desired.moves_by_recreation and desired.workload:
                nodes = [self.view.cluster.node(state.pod.node) for state in desired.live_pods]
                if owned_kind(desired.resolved).would_lose_work(desired.workload, nodes):
                    return False
        return True
