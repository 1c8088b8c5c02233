"""What an app would like auctioned, best first: its placement or edit, moves, then more replicas.

Wishes follow from the app, its workloads and its capacities' troubles, never from the room. So any
controller can tell whether an open auction is still wanted, whoever announced it.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property

from swarmbid.auction.problem import Demand, Request, Resources
from swarmbid.auction.quantities import add
from swarmbid.controller.app.snapshot import Survey, is_same_workload, shrunk
from swarmbid.controller.capacity.registry import Fleet, Trouble
from swarmbid.kube.objects import digest
from swarmbid.scheduling.requests import covers
from swarmbid.scheduling.resolve import demand_for, request_for
from swarmbid.state.allocation import Record
from swarmbid.state.auction_status import Lot

_FREED_ONE_BY_ONE = 8


class Purpose(Enum):
    PLACE = auto()  # a new app, an edit, or a Job made again: all of it or nothing
    RESIZE = auto()  # a workload's pods have outgrown the record
    MOVE = auto()
    SCALE = auto()


@dataclass(frozen=True)
class Wish:
    purpose: Purpose
    generation: int
    request: Request
    lots: Mapping[str, Lot]
    released: tuple[str, ...] = ()
    troubles: Mapping[str, Trouble] = field(default_factory=dict)

    @cached_property
    def id(self) -> str:
        demands = [
            [d.name, d.requests, d.replicas, d.only, sorted(d.avoid), d.kept] for d in self.request.demands
        ]
        constraints = [lot.constraints for lot in self.lots.values()]
        return digest([self.purpose.name, self.generation, self.request.strategy, demands, constraints], 16)


class Wishes:
    def __init__(
        self, survey: Survey, records: Mapping[str, Record], fleet: Fleet, stuck: Iterable[str]
    ) -> None:
        """`stuck` names the microservices whose pods have been unschedulable for too long."""
        self._survey, self._records, self._fleet = survey, records, fleet
        self._spec = survey.reading.spec
        self._active = {name: r for name, r in records.items() if r.active and name in survey.specs}
        self.new = [name for name in survey.parts if self._is_new(name)]
        self._staying = [name for name in self._active if name in survey.parts and name not in self.new]
        self.troubles = {name: Trouble.Unschedulable for name in stuck if name in self._staying}
        for name in self._staying:
            if trouble := fleet.trouble(records[name].capacity):
                self.troubles[name] = trouble
        self.may_move = self._spec is not None and self._spec.move_policy == "Auto"

    @property
    def is_placing(self) -> bool:
        return self._survey.is_edited or bool(self.new)

    def __iter__(self) -> Iterator[Wish]:
        survey = self._survey
        if self._spec is None or not survey.strategy or survey.app.leaving:
            return
        changed = [name for name in self._staying if self._has_changed(name)]
        if self.is_placing and not survey.faults:
            yield from self._placing(changed)
        if survey.is_edited:
            return
        for name in changed:
            yield self._wish(Purpose.RESIZE, self._in_place([name]))
            if self.may_move and self._may_leave(name):
                yield self._wish(Purpose.RESIZE, self._anywhere(self._with_mates([name])))
        if self.may_move:
            yield from self._moving()
        yield from self._scaling([name for name in self._staying if name not in changed])

    def as_recorded(self, records: Mapping[str, Record]) -> Request:
        """The app with every microservice kept where `records` has it."""
        assert self._spec is not None
        demands = [
            self._kept(record)
            for name, record in records.items()
            if record.active and name in self._survey.specs
        ]
        return request_for(self._survey.app.uid, self._spec, self._survey.strategy, demands)

    def _is_new(self, name: str) -> bool:
        record, part = self._records.get(name), self._survey.parts[name]
        if record is None or not is_same_workload(record, part):
            return True
        made_again = not record.workload.owned and part.target.uid != record.workload.uid
        return not record.active and (
            made_again or record.spec_digest != self._survey.reading.spec_digests[name]
        )

    def _has_changed(self, name: str) -> bool:
        record, part = self._records[name], self._survey.parts[name]
        return (
            record.rules_digest != self._survey.reading.rules_digests[name]
            or record.shape.constraints != part.shape.constraints
            or not covers(record.shape.requests, part.shape.requests)
            or self._count(name) > record.replicas
        )

    def _count(self, name: str) -> int:
        """An autoscaler's extra replicas are a wish of their own, so that they hold up nothing else."""
        part = self._survey.parts[name]
        is_staying = name in self._active and name not in self.new
        return (
            min(part.replicas, self._records[name].replicas)
            if part.scaled_outside and is_staying
            else part.replicas
        )

    def _placing(self, changed: list[str]) -> Iterator[Wish]:
        """Stay where you are if you can; then one at a time may move; then all that have changed."""
        survey, spec = self._survey, self._spec
        assert spec is not None
        arriving = self._anywhere(self.new)
        if survey.is_edited and (changed or self.new):  # What shrinks makes room for what grows.
            arriving |= self._in_place(name for name in self._staying if self._shrinks(name))
        adopted = {
            name: replace(arriving[name], only=home)
            for name in self.new
            if (home := self._present_home(name))
        }
        changed = changed if survey.is_edited else []
        staying = arriving | adopted | self._in_place(changed)
        yield self._wish(Purpose.PLACE, staying)

        movable = [name for name in (*adopted, *changed) if name in adopted or self._may_leave(name)]
        steps = [[name] for name in movable] if 1 < len(movable) <= _FREED_ONE_BY_ONE else []
        for names in [*steps, movable] if movable else ():
            yield self._wish(Purpose.PLACE, staying | self._anywhere(self._with_mates(names)))
        if survey.is_edited and self._staying and spec.max_price_per_hour is not None:
            everything = (name for name in self._staying if self._may_leave(name))
            yield self._wish(Purpose.PLACE, staying | self._anywhere((*adopted, *everything)))

    def _moving(self) -> Iterator[Wish]:
        groups = list(dict.fromkeys(tuple(self._with_mates([name])) for name in self.troubles))
        for names in [self._with_mates(self.troubles), *groups] if len(groups) > 1 else groups:
            demands = {
                name: replace(d, avoid=self._to_avoid(name)) for name, d in self._anywhere(names).items()
            }
            troubles = {name: self.troubles[name] for name in names if name in self.troubles}
            yield replace(self._wish(Purpose.MOVE, demands), troubles=troubles)

    def _scaling(self, names: list[str]) -> Iterator[Wish]:
        """All extra replicas at once, then for each microservice ever fewer."""
        extra = {name: self._survey.parts[name].replicas - self._records[name].replicas for name in names}
        growing = self._in_place(name for name in names if extra[name] > 0)
        if len(growing) > 1:
            yield self._wish(
                Purpose.SCALE, {n: replace(d, replicas=d.replicas + extra[n]) for n, d in growing.items()}
            )
        for name, demand in growing.items():
            while extra[name]:
                yield self._wish(
                    Purpose.SCALE, {name: replace(demand, replicas=demand.replicas + extra[name])}
                )
                extra[name] //= 2

    def _shrinks(self, name: str) -> bool:
        record = self._records[name]
        return shrunk(record, self._survey.parts[name]) != record and self._fleet.is_open(record.capacity)

    def _may_leave(self, name: str) -> bool:
        """While only its agent is away, nobody can tell that it has to."""
        return name in self.troubles or not self._fleet.lacks_agent(self._records[name].capacity)

    def _present_home(self, name: str) -> str | None:
        """Where an earlier app left the workload's pods."""
        homes = {state.pod.capacity for state in self._survey.parts[name].pods if state.pod.node} - {None}
        return homes.pop() if len(homes) == 1 else None

    def _to_avoid(self, name: str) -> frozenset[str]:
        record = self._records[name]
        failed_before = record.avoided if self.troubles.get(name) is Trouble.Unschedulable else ()
        return frozenset((record.capacity, *failed_before))

    def _with_mates(self, names: Iterable[str]) -> list[str]:
        assert self._spec is not None
        together, size = set(names), -1
        while size != len(together):
            size = len(together)
            together.update(*(group for group in self._spec.colocate if not together.isdisjoint(group)))
        return [
            name
            for name in self._survey.parts
            if name in together and (name in self._staying or name in self.new)
        ]

    def _anywhere(self, names: Iterable[str]) -> dict[str, Demand]:
        parts = self._survey.parts
        return {n: demand_for(parts[n].resolved.spec, parts[n].shape.requests, self._count(n)) for n in names}

    def _in_place(self, names: Iterable[str]) -> dict[str, Demand]:
        return {
            name: replace(d, only=self._records[name].capacity) for name, d in self._anywhere(names).items()
        }

    def _kept(self, record: Record) -> Demand:
        demand = demand_for(self._survey.specs[record.microservice], record.shape.requests, record.replicas)
        return replace(demand, kept=record.capacity)

    def _wish(self, purpose: Purpose, auctioned: Mapping[str, Demand]) -> Wish:
        survey, parts = self._survey, self._survey.parts
        assert self._spec is not None
        demands = []
        for name in survey.specs:
            if name in auctioned:
                demands.append(auctioned[name])
            elif record := self._active.get(name):
                demands.append(self._kept(shrunk(record, parts[name]) if name in parts else record))
        released = tuple(name for name, r in self._records.items() if r.active and name not in survey.specs)
        credit: dict[str, Resources] = {}
        for name in (*auctioned, *released):
            if record := self._records.get(name):
                credit[record.capacity] = add(credit.get(record.capacity, {}), record.total)
        for name in auctioned.keys() - self._records.keys():
            for pod in (state.pod for state in parts[name].pods if state.pod.node and state.pod.capacity):
                credit[str(pod.capacity)] = add(credit.get(str(pod.capacity), {}), pod.requests)
        request = replace(request_for(survey.app.uid, self._spec, survey.strategy, demands), credit=credit)
        lots = {
            n: Lot(parts[n].shape.constraints, parts[n].target.uid) for n in survey.specs if n in auctioned
        }
        return Wish(purpose, survey.app.generation, request, lots, released)
