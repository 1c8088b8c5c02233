"""An app's placement requests, in the order to try: its placement or edit, resizes, moves, then scale-ups.

Requests depend on the app, its workloads and its capacities' health, never on free room. So any controller
can tell whether an open auction is still needed, whichever controller announced it.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property

from swarmbid.api.groups import merge_groups
from swarmbid.auction.problem import Demand, Request, Resources
from swarmbid.auction.quantities import add
from swarmbid.controller.app.snapshot import AppSnapshot, is_same_workload, shrunk
from swarmbid.controller.capacity.registry import CapacityRegistry, MoveReason
from swarmbid.controller.disruption.drain import capacities_to_avoid, move_groups, reasons_to_move
from swarmbid.kube.objects import digest
from swarmbid.scheduling.requests import covers
from swarmbid.scheduling.resolve import demand_for, request_for
from swarmbid.state.allocation import Assignment
from swarmbid.state.auction_status import PodSetSpec

_FREED_ONE_BY_ONE = 8


class Purpose(Enum):
    PLACE = auto()  # a new app, an edit, or a recreated Job: all or nothing
    RESIZE = auto()  # a workload's pods have outgrown their allocation
    MOVE = auto()
    SCALE = auto()


@dataclass(frozen=True)
class PlacementRequest:
    purpose: Purpose
    generation: int
    problem: Request
    pod_specs: Mapping[str, PodSetSpec]
    released: tuple[str, ...] = ()
    move_reasons: Mapping[str, MoveReason] = field(default_factory=dict)

    @cached_property
    def id(self) -> str:
        demands = [
            [d.name, d.requests, d.replicas, d.only, sorted(d.avoid), d.kept] for d in self.problem.demands
        ]
        constraints = [pod_spec.constraints for pod_spec in self.pod_specs.values()]
        return digest([self.purpose.name, self.generation, self.problem.strategy, demands, constraints], 16)


class PlacementRequests:
    def __init__(
        self,
        snapshot: AppSnapshot,
        assignments: Mapping[str, Assignment],
        registry: CapacityRegistry,
        stuck: Iterable[str],
    ) -> None:
        """`stuck` names the microservices whose pods have been unschedulable for too long."""
        self._snapshot, self._assignments, self._registry = snapshot, assignments, registry
        self._spec = snapshot.parsed.spec
        self._active = {name: r for name, r in assignments.items() if r.active and name in snapshot.specs}
        self.new = [name for name in snapshot.desired if self._is_new(name)]
        self._staying = [name for name in self._active if name in snapshot.desired and name not in self.new]
        self.move_reasons = reasons_to_move({n: assignments[n] for n in self._staying}, stuck, registry)
        self.may_move = self._spec is not None and self._spec.move_policy == "Auto"

    @property
    def is_placing(self) -> bool:
        return self._snapshot.is_edited or bool(self.new)

    def __iter__(self) -> Iterator[PlacementRequest]:
        return iter(self._in_order)

    def __bool__(self) -> bool:
        return bool(self._in_order)

    @cached_property
    def _in_order(self) -> list[PlacementRequest]:
        return list(self._generate())

    def _generate(self) -> Iterator[PlacementRequest]:
        snapshot = self._snapshot
        if self._spec is None or not snapshot.strategy or snapshot.app.deleting:
            return
        changed = [name for name in self._staying if self._has_changed(name)]
        if self.is_placing and not snapshot.faults:
            yield from self._placing(changed)
        if snapshot.is_edited:
            return
        for name in changed:
            yield self._request(Purpose.RESIZE, self._in_place([name]))
            if self.may_move and self._may_leave(name):
                yield self._request(Purpose.RESIZE, self._anywhere(self._with_colocated([name])))
        if self.may_move:
            yield from self._moving()
        yield from self._scaling([name for name in self._staying if name not in changed])

    def as_recorded(self, assignments: Mapping[str, Assignment]) -> Request:
        """The app with every microservice kept where `assignments` has it."""
        assert self._spec is not None
        demands = [
            self._kept(assignment)
            for name, assignment in assignments.items()
            if assignment.active and name in self._snapshot.specs
        ]
        return request_for(self._snapshot.app.uid, self._spec, self._snapshot.strategy, demands)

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
            name: replace(arriving[name], only=capacity)
            for name in self.new
            if (capacity := self._current_capacity(name))
        }
        changed = changed if snapshot.is_edited else []
        staying = arriving | adopted | self._in_place(changed)
        yield self._request(Purpose.PLACE, staying)

        movable = [name for name in (*adopted, *changed) if name in adopted or self._may_leave(name)]
        steps = [[name] for name in movable] if 1 < len(movable) <= _FREED_ONE_BY_ONE else []
        for names in [*steps, movable] if movable else ():
            yield self._request(Purpose.PLACE, staying | self._anywhere(self._with_colocated(names)))
        if snapshot.is_edited and self._staying and spec.max_price_per_hour is not None:
            everything = (name for name in self._staying if self._may_leave(name))
            yield self._request(Purpose.PLACE, staying | self._anywhere((*adopted, *everything)))

    def _moving(self) -> Iterator[PlacementRequest]:
        for names in move_groups(self.move_reasons, self._with_colocated):
            reasons = {name: self.move_reasons[name] for name in names if name in self.move_reasons}
            demands = {
                name: replace(demand, avoid=capacities_to_avoid(self._assignments[name], reasons.get(name)))
                for name, demand in self._anywhere(names).items()
            }
            yield replace(self._request(Purpose.MOVE, demands), move_reasons=reasons)

    def _scaling(self, names: list[str]) -> Iterator[PlacementRequest]:
        """All extra replicas at once, then for each microservice half as many each time."""
        extra = {
            name: self._snapshot.desired[name].replicas - self._assignments[name].replicas for name in names
        }
        growing = self._in_place(name for name in names if extra[name] > 0)
        if len(growing) > 1:
            yield self._request(
                Purpose.SCALE, {n: replace(d, replicas=d.replicas + extra[n]) for n, d in growing.items()}
            )
        for name, demand in growing.items():
            while extra[name]:
                yield self._request(
                    Purpose.SCALE, {name: replace(demand, replicas=demand.replicas + extra[name])}
                )
                extra[name] //= 2

    def _shrinks(self, name: str) -> bool:
        assignment, desired = self._assignments[name], self._snapshot.desired[name]
        return shrunk(assignment, desired) != assignment and self._registry.is_open(assignment.capacity)

    def _may_leave(self, name: str) -> bool:
        """False while its agent is down, because only the agent can tell that it no longer fits there."""
        return name in self.move_reasons or not self._registry.lacks_agent(self._assignments[name].capacity)

    def _current_capacity(self, name: str) -> str | None:
        """The one capacity on which the workload's pods already run, as after an earlier app placed them."""
        pods = (state.pod for state in self._snapshot.desired[name].pods)
        capacities = {pod.capacity for pod in pods if pod.node and pod.capacity is not None}
        return capacities.pop() if len(capacities) == 1 else None

    def _with_colocated(self, names: Iterable[str]) -> list[str]:
        assert self._spec is not None
        together = set(names)
        together.update(*[group for group in merge_groups(self._spec.colocate) if group & together])
        return [
            name
            for name in self._snapshot.desired
            if name in together and (name in self._staying or name in self.new)
        ]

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

    def _kept(self, assignment: Assignment) -> Demand:
        demand = demand_for(
            self._snapshot.specs[assignment.microservice],
            assignment.requirements.requests,
            assignment.replicas,
        )
        return replace(demand, kept=assignment.capacity)

    def _request(self, purpose: Purpose, auctioned: Mapping[str, Demand]) -> PlacementRequest:
        snapshot, desired = self._snapshot, self._snapshot.desired
        assert self._spec is not None
        demands = []
        for name in snapshot.specs:
            if name in auctioned:
                demands.append(auctioned[name])
            elif assignment := self._active.get(name):
                demands.append(
                    self._kept(shrunk(assignment, desired[name]) if name in desired else assignment)
                )
        released = tuple(
            name for name, r in self._assignments.items() if r.active and name not in snapshot.specs
        )
        credit: dict[str, Resources] = {}
        for name in (*auctioned, *released):
            if assignment := self._assignments.get(name):
                credit[assignment.capacity] = add(credit.get(assignment.capacity, {}), assignment.total)
        for name in auctioned.keys() - self._assignments.keys():
            for pod in (state.pod for state in desired[name].pods if state.pod.node and state.pod.capacity):
                credit[str(pod.capacity)] = add(credit.get(str(pod.capacity), {}), pod.requests)
        problem = replace(
            request_for(snapshot.app.uid, self._spec, snapshot.strategy, demands), credit=credit
        )
        pod_specs = {
            n: PodSetSpec(desired[n].requirements.constraints, desired[n].target.uid)
            for n in snapshot.specs
            if n in auctioned
        }
        return PlacementRequest(purpose, snapshot.app.generation, problem, pod_specs, released)
