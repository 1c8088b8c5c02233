"""A snapshot of one app: what its spec asks for, what is allocated, and what is running."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from pydantic import ValidationError

from swarmbid.api.app import AppSpec, Microservice
from swarmbid.api.errors import problems
from swarmbid.api.reasons import Reason
from swarmbid.controller.informers import Informers, WorkloadInfo
from swarmbid.controller.workloads.render import DECLARED_REPLICAS_ANNOTATION, workload_name
from swarmbid.kube.objects import digest
from swarmbid.scheduling.pod_constraints import PodRequirements
from swarmbid.scheduling.requests import covers, larger
from swarmbid.scheduling.resolve import Resolved, Unplaceable, demand_for, resolve, strategy_of
from swarmbid.state.allocation import Assignment, WorkloadId
from swarmbid.state.apps import App
from swarmbid.state.auction_status import Precedence
from swarmbid.state.pods import PodState


@dataclass(frozen=True, slots=True)
class ParsedSpec:
    """One generation of an app's spec, parsed once."""

    generation: int
    spec: AppSpec | None
    fault: Unplaceable | None
    rules_digests: Mapping[str, str]
    spec_digests: Mapping[str, str]

    @classmethod
    def of(cls, app: App) -> "ParsedSpec":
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
class Desired:
    """A microservice of the spec, with the pods that it wants now."""

    resolved: Resolved
    target: WorkloadId
    pods: list[PodState]
    requirements: (
        PodRequirements  # at least as large as the existing pods, which a webhook or a resize may have grown
    )
    replicas: int
    scaled_outside: bool  # the count comes from the workload, not from the app's spec


@dataclass(frozen=True, slots=True)
class Observed:
    """An allocated microservice, with its workload and pods."""

    assignment: Assignment
    workload: WorkloadInfo | None
    pods: list[PodState]

    @property
    def on_capacity(self) -> list[PodState]:
        """Its ungated pods on its assigned capacity."""
        capacity = self.assignment.capacity
        return [p for p in self.pods if p.pod.capacity == capacity and not p.gated and not p.pod.deleting]


class AppSnapshot:
    def __init__(self, app: App, parsed: ParsedSpec, informers: Informers, default_strategy: str) -> None:
        self.app, self.parsed, self._informers = app, parsed, informers
        self.faults = [parsed.fault] if parsed.fault else []
        self.specs = {each.name: each for each in parsed.spec.microservices} if parsed.spec else {}
        self.strategy = ""
        self.precedence = precedence_of(app, informers)
        self.desired: dict[str, Desired] = {}
        self.observed = {
            name: self._observed(assignment) for name, assignment in app.claim.assignments.items()
        }
        try:
            self.strategy = strategy_of(app.annotations, default_strategy)
        except Unplaceable as fault:
            self.faults.append(fault)
        if (
            self.is_edited
            and (name := app.spec.get("priorityClassName"))
            and not informers.get("PriorityClass", "", name)
        ):
            self.faults.append(Unplaceable(Reason.PriorityClassMissing, f"there is no PriorityClass {name}"))
        for name, microservice in self.specs.items():
            try:
                self.desired[name] = self._desired(microservice)
            except Unplaceable as fault:
                if not self._has_ended(name):  # A finished Job may have been cleaned up.
                    self.faults.append(fault)

    @property
    def is_edited(self) -> bool:
        """Whether the current spec has not been allocated yet."""
        return self.app.status.allocated_generation != self.app.generation

    def is_scaled_past(self, name: str) -> bool:
        """Whether the workload has been scaled to more replicas than are allocated."""
        desired = self.desired.get(name)
        return (
            desired is not None
            and desired.scaled_outside
            and desired.replicas > self.observed[name].assignment.replicas
        )

    def _has_ended(self, name: str) -> bool:
        assignment = self.app.claim.assignments.get(name)
        return (
            assignment is not None
            and not assignment.active
            and assignment.spec_digest == self.parsed.spec_digests[name]
        )

    def _desired(self, microservice: Microservice) -> Desired:
        resolved = resolve(microservice, self.app.namespace, self._informers)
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
        pods = self._informers.pods_of(workload)
        requests = larger(
            resolved.requirements.requests, *(state.pod.requests for state in _alike(pods, resolved, target))
        )
        replicas, scaled_outside = resolved.replicas, not target.owned
        if (
            workload
            and target.owned
            and workload.annotations.get(DECLARED_REPLICAS_ANNOTATION) == str(replicas)
        ):
            replicas, scaled_outside = workload.spec["replicas"], True
        target = replace(target, uid=workload.uid if workload else None)
        return Desired(
            resolved,
            target,
            pods,
            replace(resolved.requirements, requests=requests),
            replicas,
            scaled_outside,
        )

    def _observed(self, assignment: Assignment) -> Observed:
        workload = self._workload(assignment.workload)
        if workload and not assignment.workload.owned and self._rival(assignment.workload):
            workload = None
        return Observed(assignment, workload, self._informers.pods_of(workload))

    def _workload(self, named: WorkloadId) -> WorkloadInfo | None:
        found = self._informers.find(named.kind, self.app.namespace, named.name)
        return found if found and (not named.owned or found.owner == self.app.uid) else None

    def _rival(self, workload: WorkloadId) -> App | None:
        """Another app with a better claim: one that has the workload allocated, or else an older one."""

        def rank(app: App) -> tuple[bool, str, str]:
            recorded = (assignment.workload for assignment in app.claim.assignments.values())
            return (
                all((w.kind, w.name) != (workload.kind, workload.name) for w in recorded),
                app.created,
                app.uid,
            )

        claimants = self._informers.apps_naming[self.app.namespace, workload.kind, workload.name]
        first = min(claimants, key=rank, default=self.app)
        return None if first.uid == self.app.uid else first


def is_same_workload(assignment: Assignment, desired: Desired) -> bool:
    return replace(assignment.workload, uid=desired.target.uid) == desired.target


def shrunk(assignment: Assignment, desired: Desired) -> Assignment:
    fits = covers(assignment.requirements.requests, desired.requirements.requests)
    requirements = (
        replace(assignment.requirements, requests=desired.requirements.requests)
        if fits
        else assignment.requirements
    )
    return replace(assignment, requirements=requirements, replicas=min(assignment.replicas, desired.replicas))


def _alike(pods: list[PodState], resolved: Resolved, target: WorkloadId) -> list[PodState]:
    """The pods that predict the size of the next ones. Pods of an earlier owned template do not."""
    staying = [state for state in pods if not state.pod.deleting]
    template = digest(resolved.template) if target.owned and staying else None
    return [state for state in staying if not target.owned or state.template == template]


def precedence_of(app: App, informers: Informers) -> Precedence:
    if name := app.spec.get("priorityClassName"):
        priority_class = informers.get("PriorityClass", "", name)
    else:
        priority_class = next(
            (each for each in informers.all("PriorityClass", "") if each.get("globalDefault")), None
        )
    return Precedence(-(priority_class or {}).get("value", 0), app.created, app.uid)
