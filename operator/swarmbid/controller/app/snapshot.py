"""One app as it stands: what its spec asks for, what its record grants, and what runs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from pydantic import ValidationError

from swarmbid.api.app import AppSpec, Microservice
from swarmbid.api.errors import problems
from swarmbid.api.reasons import Reason
from swarmbid.controller.informers import Caches, Existing
from swarmbid.controller.workloads.render import DECLARED_NOTE, workload_name
from swarmbid.kube.objects import digest
from swarmbid.scheduling.pod_constraints import PodShape
from swarmbid.scheduling.requests import covers, larger
from swarmbid.scheduling.resolve import Resolved, Unplaceable, demand_for, resolve, strategy_of
from swarmbid.state.allocation import Record, WorkloadId
from swarmbid.state.apps import App
from swarmbid.state.auction_status import Seniority
from swarmbid.state.pods import PodState


@dataclass(frozen=True, slots=True)
class Reading:
    """One generation of an app's spec, read once."""

    generation: int
    spec: AppSpec | None
    fault: Unplaceable | None
    rules_digests: Mapping[str, str]
    spec_digests: Mapping[str, str]

    @classmethod
    def of(cls, app: App) -> "Reading":
        try:
            spec = AppSpec.model_validate(app.spec)
        except ValidationError as error:
            return cls(
                app.generation,
                None,
                Unplaceable(Reason.InvalidSpec, "; ".join(problems(error, AppSpec))),
                {},
                {},
            )
        rules = {each.name: _rules_digest(each, spec) for each in spec.microservices}
        written = {each["name"]: digest(each) for each in app.spec["microservices"]}
        return cls(app.generation, spec, None, rules, written)


def _rules_digest(microservice: Microservice, spec: AppSpec) -> str:
    demand = demand_for(microservice, {}, 0)
    groups = [
        [sorted(group) for group in rule if demand.name in group] for rule in (spec.colocate, spec.spread)
    ]
    return digest([demand.location, demand.max_latency, demand.min_bandwidth, demand.selector, groups])


@dataclass(frozen=True, slots=True)
class Part:
    """A microservice of the spec, with the pods that it wants now."""

    resolved: Resolved
    target: WorkloadId
    pods: list[PodState]
    shape: PodShape  # large enough for the pods that exist, which a webhook or a resize may have grown
    replicas: int
    scaled_outside: bool  # the count is not the app's own


@dataclass(frozen=True, slots=True)
class Running:
    """A recorded microservice, with what there is of it."""

    record: Record
    workload: Existing | None
    pods: list[PodState]

    @property
    def at_home(self) -> list[PodState]:
        """Its released pods on its own capacity."""
        capacity = self.record.capacity
        return [p for p in self.pods if p.pod.capacity == capacity and not p.gated and not p.pod.leaving]


class Survey:
    def __init__(self, app: App, reading: Reading, caches: Caches, default_strategy: str) -> None:
        self.app, self.reading, self._caches = app, reading, caches
        self.faults = [reading.fault] if reading.fault else []
        self.specs = {each.name: each for each in reading.spec.microservices} if reading.spec else {}
        self.strategy = ""
        self.seniority = seniority_of(app, caches)
        self.parts: dict[str, Part] = {}
        self.running = {name: self._running(record) for name, record in app.stake.records.items()}
        try:
            self.strategy = strategy_of(app.annotations, default_strategy)
        except Unplaceable as fault:
            self.faults.append(fault)
        if (
            self.is_edited
            and (name := app.spec.get("priorityClassName"))
            and not caches.get("PriorityClass", "", name)
        ):
            self.faults.append(Unplaceable(Reason.PriorityClassMissing, f"there is no PriorityClass {name}"))
        for name, microservice in self.specs.items():
            try:
                self.parts[name] = self._part(microservice)
            except Unplaceable as fault:
                if not self._has_ended(name):  # A finished Job may well have been cleaned up.
                    self.faults.append(fault)

    @property
    def is_edited(self) -> bool:
        """Whether the record, if there is one, is for an earlier spec."""
        return self.app.status.get("allocatedGeneration") != self.app.generation

    def is_scaled_past(self, name: str) -> bool:
        """Whether somebody has scaled the workload to more replicas than its record covers."""
        part = self.parts.get(name)
        return part is not None and part.scaled_outside and part.replicas > self.running[name].record.replicas

    def _has_ended(self, name: str) -> bool:
        record = self.app.stake.records.get(name)
        return (
            record is not None and not record.active and record.spec_digest == self.reading.spec_digests[name]
        )

    def _part(self, microservice: Microservice) -> Part:
        resolved = resolve(microservice, self.app.namespace, self._caches)
        if reference := microservice.workload_ref:
            target = WorkloadId(reference.kind, reference.name, None, owned=False)
            if rival := self._rival(target):
                message = (
                    f"{target.kind} {target.name} belongs to app {rival.name}; remove it from one of the two"
                )
                raise Unplaceable(Reason.WorkloadClaimed, message)
        else:
            target = WorkloadId(
                resolved.kind, workload_name(self.app.name, microservice.name), None, owned=True
            )
        workload = self._workload(target)
        pods = self._caches.pods_of(workload)
        requests = larger(
            resolved.shape.requests, *(state.pod.requests for state in _alike(pods, resolved, target))
        )
        replicas, scaled_outside = resolved.replicas, not target.owned
        if workload and target.owned and workload.notes.get(DECLARED_NOTE) == str(replicas):
            replicas, scaled_outside = workload.spec["replicas"], True
        target = replace(target, uid=workload.uid if workload else None)
        return Part(
            resolved, target, pods, replace(resolved.shape, requests=requests), replicas, scaled_outside
        )

    def _running(self, record: Record) -> Running:
        workload = self._workload(record.workload)
        if workload and not record.workload.owned and self._rival(record.workload):
            workload = None
        return Running(record, workload, self._caches.pods_of(workload))

    def _workload(self, named: WorkloadId) -> Existing | None:
        found = self._caches.find(named.kind, self.app.namespace, named.name)
        return found if found and (not named.owned or found.owner == self.app.uid) else None

    def _rival(self, workload: WorkloadId) -> App | None:
        """Another app with the better claim: the one that has recorded the workload, or else the older."""

        def rank(app: App) -> tuple[bool, str, str]:
            recorded = (record.workload for record in app.stake.records.values())
            return (
                all((w.kind, w.name) != (workload.kind, workload.name) for w in recorded),
                app.created,
                app.uid,
            )

        claimants = self._caches.apps_naming[self.app.namespace, workload.kind, workload.name]
        first = min(claimants, key=rank, default=self.app)
        return None if first.uid == self.app.uid else first


def is_same_workload(record: Record, part: Part) -> bool:
    return replace(record.workload, uid=part.target.uid) == part.target


def shrunk(record: Record, part: Part) -> Record:
    fits = covers(record.shape.requests, part.shape.requests)
    shape = replace(record.shape, requests=part.shape.requests) if fits else record.shape
    return replace(record, shape=shape, replicas=min(record.replicas, part.replicas))


def _alike(pods: list[PodState], resolved: Resolved, target: WorkloadId) -> list[PodState]:
    """The pods that show how large the next ones will be. Those of our own earlier templates do not."""
    staying = [state for state in pods if not state.pod.leaving]
    template = digest(resolved.template) if target.owned and staying else None
    return [state for state in staying if not target.owned or state.template == template]


def seniority_of(app: App, caches: Caches) -> Seniority:
    if name := app.spec.get("priorityClassName"):
        priority_class = caches.get("PriorityClass", "", name)
    else:
        priority_class = next(
            (each for each in caches.all("PriorityClass", "") if each.get("globalDefault")), None
        )
    return Seniority(-(priority_class or {}).get("value", 0), app.created, app.uid)
