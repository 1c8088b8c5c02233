"""An app's placement requests, in the order to try: placement or edit, resizes, moves, scale-ups, spreading.

Requests depend on the app, its workloads and its capacities' health, never on free room. So any controller
can tell whether an open auction is still needed, whichever controller announced it.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import product

from swarmbid.api.groups import merge_groups
from swarmbid.auction.model.problem import Demand, Request
from swarmbid.controller.app.microservice import is_owned_job, is_same_workload, shrunk
from swarmbid.controller.app.snapshot import AppSnapshot
from swarmbid.controller.capacity.registry import CapacityRegistry, MoveReason
from swarmbid.controller.disruption.moves import (
    Moves,
    capacities_to_avoid,
    move_groups,
    reasons_to_move,
    would_lose_work,
)
from swarmbid.controller.placement.request import PlacementRequest, Purpose
from swarmbid.controller.placement.request_builder import RequestBuilder
from swarmbid.controller.placement.spread import SpreadRules
from swarmbid.kube.resources import BATCH_KINDS, CRON_JOBS
from swarmbid.scheduling.demands import demand_for
from swarmbid.scheduling.requests import covers
from swarmbid.state.allocation import Assignment

_FREED_ONE_BY_ONE = 8
_STILL_SERVING = frozenset(
    (MoveReason.Drain, MoveReason.CapacityDeleted, MoveReason.NoRoomToSurge, MoveReason.NotReady)
)


class PlacementRequests:
    def __init__(
        self,
        snapshot: AppSnapshot,
        assignments: Mapping[str, Assignment],
        registry: CapacityRegistry,
        stuck: Moves,
    ) -> None:
        """`stuck` names the shares whose pods have been unschedulable for too long."""
        self._snapshot, self._assignments, self._registry = snapshot, assignments, registry
        self._spec = snapshot.parsed.spec
        self._active = {name: r for name, r in assignments.items() if r.active and name in snapshot.specs}
        self.new = [name for name in snapshot.desired if self._is_new(name)]
        self._staying = [name for name in self._active if name in snapshot.desired and name not in self.new]
        reasons = reasons_to_move({n: assignments[n] for n in self._staying}, stuck, registry)
        self.moves = {name: why for name, why in reasons.items() if self._keeps_its_work(name)}
        self.deferred_moves = {name: why for name, why in reasons.items() if name not in self.moves}
        self.may_move = self._spec is not None and self._spec.move_policy == "Auto"
        self._spread = SpreadRules(snapshot, assignments, registry)
        self._builder = RequestBuilder(snapshot, assignments, registry, self._spread, self._active, self.new)
        self._not_spread: list[str] = []

    @property
    def not_spread(self) -> list[str]:
        """The microservices that are on too few capacities or zones, and may not be spread further."""
        _ = self._in_order
        return self._not_spread

    @property
    def is_as_stored(self) -> bool:
        """Whether this reconcile has changed nothing in the allocation."""
        return self._assignments == self._snapshot.app.claim.assignments

    def __iter__(self) -> Iterator[PlacementRequest]:
        return iter(self._in_order)

    @cached_property
    def _in_order(self) -> list[PlacementRequest]:
        return list(self._generate())

    def _generate(self) -> Iterator[PlacementRequest]:
        snapshot = self._snapshot
        if self._spec is None or not snapshot.strategy or snapshot.app.deleting or snapshot.is_settling:
            return
        changed = [name for name in self._staying if self._has_changed(name)]
        if (snapshot.is_edited or self.new) and not snapshot.faults:
            yield from self._placing(changed)
        for name in changed:
            yield from self._builder.requests(Purpose.RESIZE, self._in_place([name]))
            if self.may_move and self._may_leave(name):
                yield from self._builder.requests(
                    Purpose.RESIZE, self._anywhere(self._with_colocated([name]))
                )
                if partners := self._partners([name]):
                    yield from self._builder.requests(
                        Purpose.RESIZE, self._anywhere(self._with_colocated([name, *partners]))
                    )
        if self.may_move:
            yield from self._moving()
        unchanged = [name for name in self._staying if name not in changed]
        yield from self._scaling(unchanged)
        yield from self._spreading(unchanged)

    def as_recorded(self, assignments: Mapping[str, Assignment]) -> Request:
        """The app with every microservice kept where `assignments` has it."""
        return self._builder.problem({}, {name: each for name, each in assignments.items() if each.active})

    def rebalancing(self, movable: Iterable[str], avoid: frozenset[str]) -> PlacementRequest | None:
        """These microservices anywhere. Of the ways to meet their pod affinity only the first is tried."""
        demands = {
            name: replace(demand, avoid=avoid.union(self._assignments[name].avoided))
            for name, demand in self._anywhere(movable).items()
        }
        return next(self._builder.requests(Purpose.REBALANCE, demands), None) if demands else None

    def _is_new(self, name: str) -> bool:
        assignment, desired = self._assignments.get(name), self._snapshot.desired[name]
        if assignment is None or not is_same_workload(assignment, desired):
            return True
        made_again = not assignment.workload.owned and desired.target.uid != assignment.workload.uid
        return not assignment.active and (
            made_again or assignment.spec_digest != self._snapshot.parsed.spec_digests[name]
        )

    def _has_changed(self, name: str) -> bool:
        assignment, desired = self._assignments[name], self._snapshot.desired[name]
        return (
            assignment.rules_digest != self._snapshot.parsed.rules_digests[name]
            or assignment.requirements.constraints != desired.requirements.constraints
            or not covers(assignment.requirements.requests, desired.requirements.requests)
            or self._count(name) > assignment.replicas
            or len(assignment.shares) > desired.resolved.spec.most_capacities
        )

    def _count(self, name: str) -> int:
        """Excludes an autoscaler's extra replicas.

        They are a separate request, so they block nothing else.
        """
        desired = self._snapshot.desired[name]
        is_staying = name in self._active and name not in self.new
        return (
            min(desired.replicas, self._assignments[name].replicas)
            if desired.scaled_outside and is_staying
            else desired.replicas
        )

    def _placing(self, changed: list[str]) -> Iterator[PlacementRequest]:
        """First with every microservice in place, then with one changed one free to move, then with all of
        them.
        """
        snapshot, spec = self._snapshot, self._spec
        assert spec is not None
        arriving = self._anywhere(self.new)
        if snapshot.is_edited and (changed or self.new):  # Room freed by shrinking can be reused.
            arriving |= self._in_place(name for name in self._staying if self._shrinks(name))
        adopted = {
            name: replace(arriving[name], only=next(iter(shares)))
            for name in self.new
            if (shares := snapshot.current_shares(name))
        }
        changed = changed if snapshot.is_edited else []
        waking = [name for name in changed if self._is_idle(name) and self._count(name)]
        staying = arriving | adopted | self._in_place(changed) | self._anywhere(self._with_idle(waking))
        yield from self._builder.requests(Purpose.PLACE, staying)

        movable = [name for name in (*adopted, *changed) if name in adopted or self._may_leave(name)]
        steps = [[name] for name in movable] if 1 < len(movable) <= _FREED_ONE_BY_ONE else []
        for names in [*steps, movable] if movable else ():
            yield from self._builder.requests(
                Purpose.PLACE, staying | self._anywhere(self._with_colocated(names))
            )
        if partners := self._partners([*self.new, *movable]):
            yield from self._builder.requests(
                Purpose.PLACE, staying | self._anywhere(self._with_colocated([*movable, *partners]))
            )
        if snapshot.is_edited and self._staying and spec.max_price_per_hour is not None:
            everything = (name for name in self._staying if self._may_leave(name))
            yield from self._builder.requests(
                Purpose.PLACE, staying | self._anywhere((*adopted, *everything))
            )

    def _moving(self) -> Iterator[PlacementRequest]:
        """What cannot run where it is may at last go to fewer capacities or zones than it asks for."""
        groups = [(names, list[str]()) for names in move_groups(self.moves, self._with_colocated)]
        groups += [(names, partners) for names, _ in groups if (partners := self._partners(names))]
        for names, partners in groups:
            moves = {name: self.moves[name] for name in names if name in self.moves}
            demands = {
                name: replace(demand, avoid=capacities_to_avoid(self._assignments[name], moves.get(name, {})))
                for name, demand in self._anywhere(names).items()
            }
            demands |= self._anywhere(partners)
            choices = {name: self._spread.after_leaving(name, moves.get(name, {})) for name in names}
            down = [
                name for name, reasons in moves.items() if not _STILL_SERVING.issuperset(reasons.values())
            ]
            tried = set()
            for relaxed, choice in product(((), down), (0, -1)):
                kept = {name: shares[choice] for name, shares in choices.items()}
                for request in self._builder.requests(Purpose.MOVE, demands, kept, relaxed):
                    if request.id not in tried:
                        tried.add(request.id)
                        yield replace(request, moves=moves)

    def _scaling(self, names: list[str]) -> Iterator[PlacementRequest]:
        """All extra replicas at once, then for each microservice half as many each time."""
        desired, assignments = self._snapshot.desired, self._assignments
        growing = [name for name in names if desired[name].replicas > assignments[name].replicas]
        wanted = {name: desired[name].replicas for name in growing}
        if len(growing) > 1:
            yield from self._scaled(wanted)
        for name in growing:
            admitted = assignments[name].replicas
            extra = wanted[name] - admitted
            yield from self._scaled({name: wanted[name]})
            if self.may_move and self._may_leave(name):
                yield from self._scaled_elsewhere(name, wanted[name])
            while extra := extra // 2:
                yield from self._scaled({name: admitted + extra})

    def _scaled_elsewhere(self, name: str, replicas: int) -> Iterator[PlacementRequest]:
        assignment, desired = self._assignments[name], self._snapshot.desired[name]
        demands = self._anywhere(self._with_colocated([name]))
        demands[name] = replace(demands[name], replicas=replicas)
        most, counts = desired.resolved.spec.most_capacities, assignment.counts
        if not assignment.replicas and (partners := self._partners([name])) and assignment.preempted:
            yield from self._builder.requests(Purpose.SCALE, self._anywhere(partners) | demands)
        if self._is_idle(name):
            if assignment.preempted and len(demands) > 1:  # Its colocate group must come along.
                yield from self._builder.requests(Purpose.SCALE, demands)
        elif not assignment.replicas or all(map(self._registry.lacks_usable_node, counts)):
            yield from self._builder.requests(Purpose.SCALE, demands)
        elif most > 1:
            if len(counts) == most:  # The smallest share gives way to a capacity with more room.
                smallest = min(reversed(counts), key=counts.__getitem__)
                kept = {capacity: count for capacity, count in counts.items() if capacity != smallest}
                yield from self._builder.requests(Purpose.SCALE, demands, {name: kept})
        elif assignment.workload.kind == CRON_JOBS.kind and len(demands) == 1:
            # A run that overlaps another goes elsewhere, and the earlier one finishes where it is.
            started = [
                state.pod.owner for state in self._snapshot.observed[name].on_capacity if state.pod.node
            ]
            waiting = {state.pod.owner for state in desired.live_pods if state.gated}
            if len(started) >= assignment.replicas and waiting and waiting.isdisjoint(started):
                demand = replace(demands[name], replicas=replicas - len(started), avoid=frozenset(counts))
                yield from self._builder.requests(Purpose.SCALE, {name: demand})
        elif self._spread.is_short(name, replicas) and not self._spread.is_short(name):
            yield from self._builder.requests(Purpose.SCALE, demands)

    def _spreading(self, names: list[str]) -> Iterator[PlacementRequest]:
        for name in names:
            desired, assignment = self._snapshot.desired[name], self._assignments[name]
            is_settled = name not in self.moves and assignment.replicas <= desired.replicas
            if not (desired.spreads_evenly and is_settled) or assignment.workload.kind in BATCH_KINDS:
                continue
            is_short = self._spread.is_short(name)
            may_move = self.may_move and not any(desired.requirements.rules.replica_volumes)
            wanted = is_short or self._spread.is_uneven(name)
            requests = (
                self._builder.requests(Purpose.SPREAD, self._in_place([name])) if may_move and wanted else ()
            )
            if splitting := [request for request in requests if request.rules]:
                yield from splitting
            elif is_short:
                self._not_spread.append(name)

    def _scaled(self, replicas: Mapping[str, int]) -> Iterator[PlacementRequest]:
        """In place, except that a microservice without pods is placed afresh."""
        demands = self._in_place(replicas) | self._anywhere(self._with_idle(filter(self._is_idle, replicas)))
        demands |= {name: replace(demands[name], replicas=count) for name, count in replicas.items()}
        return self._builder.requests(Purpose.SCALE, demands)

    def _is_idle(self, name: str) -> bool:
        """Whether nothing ties it to its capacity: no replica is admitted and no pod is pinned there."""
        desired = self._snapshot.desired[name]
        is_pinned = any(state.pod.capacity for state in desired.live_pods)
        is_resumed_job = is_owned_job(desired.target) and desired.workload is not None
        return self.may_move and not (self._assignments[name].replicas or is_pinned or is_resumed_job)

    def _with_idle(self, names: Iterable[str]) -> list[str]:
        """With the idle members of their colocate groups, which would otherwise hold them in place."""
        return [name for name in self._with_colocated(names) if name in self._staying and self._is_idle(name)]

    def _keeps_its_work(self, name: str) -> bool:
        """Whether it can move, with its colocate group, and end no running Job."""
        return not any(would_lose_work(self._snapshot, each) for each in self._with_colocated([name]))

    def _shrinks(self, name: str) -> bool:
        assignment, desired = self._assignments[name], self._snapshot.desired[name]
        return shrunk(assignment, desired) != assignment and all(
            map(self._registry.is_open, assignment.counts)
        )

    def _may_leave(self, name: str) -> bool:
        """False while its agent is down, because only the agent can tell that it no longer fits there."""
        if self._snapshot.is_current(name) and not self._keeps_its_work(name):
            return False
        return name in self.moves or not any(map(self._registry.lacks_agent, self._assignments[name].counts))

    def _with_colocated(self, names: Iterable[str]) -> list[str]:
        assert self._spec is not None
        together = set(names)
        together.update(*[group for group in merge_groups(self._spec.colocate) if group & together])
        return [
            name
            for name in self._snapshot.desired
            if name in together and (name in self._staying or name in self.new)
        ]

    def _partners(self, names: Iterable[str]) -> list[str]:
        """The others that limited calls tie to these, directly or through others, and that may move too."""
        calls, own = self._snapshot.parsed.limited_calls, set(names)
        if not (calls and self.may_move and self._spec):
            return []
        free = own.union(
            name for name in self._staying if self._may_leave(name) and self._snapshot.is_current(name)
        )
        ties = [*((call.caller, call.callee) for call in calls), *self._spec.colocate]
        tied = set().union(
            *(group for group in merge_groups(free.intersection(t) for t in ties) if group & own)
        )
        together = self._with_colocated(own)
        return [name for name in self._staying if name in tied and name not in together]

    def _anywhere(self, names: Iterable[str]) -> dict[str, Demand]:
        desired = self._snapshot.desired
        return {
            n: demand_for(desired[n].resolved.spec, desired[n].requirements.requests, self._count(n))
            for n in names
        }

    def _in_place(self, names: Iterable[str]) -> dict[str, Demand]:
        return {
            name: replace(d, only=self._assignments[name].capacity)
            for name, d in self._anywhere(names).items()
        }
