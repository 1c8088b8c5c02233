"""One app and its fleet, frozen: what the spec asks for, what is allocated, and what is running."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

from pydantic import ValidationError

from swarmbid.api.app import AppSpec, Microservice
from swarmbid.api.errors import problems
from swarmbid.api.names import CAPACITY_LABEL
from swarmbid.api.reasons import Reason
from swarmbid.auction.model.problem import Call
from swarmbid.kube.index import Index
from swarmbid.kube.objects import Json, Key, Lookup, digest
from swarmbid.scheduling.demands import calls_of, demand_for
from swarmbid.scheduling.node import Node
from swarmbid.scheduling.pod_affinity import Topology
from swarmbid.scheduling.priority import priority_class
from swarmbid.scheduling.resource_quota import ResourceQuota
from swarmbid.state.apps import App, AppClaim
from swarmbid.state.auction_status import Precedence
from swarmbid.state.budgets import DisruptionBudget
from swarmbid.state.fleet import Fleet
from swarmbid.workloads.assignment import WorkloadId
from swarmbid.workloads.dry_run import PodDryRun
from swarmbid.workloads.microservice import Desired, Observed, Resolved
from swarmbid.workloads.owned import Owned
from swarmbid.workloads.pods import Owner, Pod, PodState
from swarmbid.workloads.referenced import Referenced
from swarmbid.workloads.resolve import Unplaceable, resolve
from swarmbid.workloads.workload import WorkloadInfo


@dataclass(frozen=True, slots=True)
class ParsedSpec:
    """An app's spec, parsed once for each generation."""

    generation: int
    spec: AppSpec | None
    fault: Unplaceable | None = None
    microservices: Mapping[str, Microservice] = field(default_factory=dict)
    rules_digests: Mapping[str, str] = field(default_factory=dict)
    spec_digests: Mapping[str, str] = field(default_factory=dict)
    limited_calls: Sequence[Call] = ()
    _resolved: dict[str, tuple[int, Resolved]] = field(default_factory=dict)

    @classmethod
    def of(cls, app: App, spec: AppSpec | None = None) -> "ParsedSpec":
        """Pass `spec` if it has been validated already."""
        try:
            spec = spec or AppSpec.model_validate(app.spec)
        except ValidationError as error:
            fault = Unplaceable(Reason.InvalidSpec, "; ".join(problems(error, AppSpec)))
            return cls(app.generation, None, fault)
        by_name = {microservice.name: microservice for microservice in spec.microservices}
        limited = tuple(call for call in calls_of(spec) if call.max_latency is not None)
        rules = {name: _rules_digest(microservice, spec, limited) for name, microservice in by_name.items()}
        digests = {written["name"]: _spec_digest(written) for written in app.spec["microservices"]}
        return cls(app.generation, spec, None, by_name, rules, digests, limited)

    def is_allocated(self, app: App, name: str) -> bool:
        """Whether the microservice's allocation is for this spec of it."""
        assignment = app.claim.assignments.get(name)
        return assignment is not None and assignment.spec_digest == self.spec_digests[name]

    def resolved(self, microservice: Microservice, app: Key, lookup: Lookup, version: int) -> Resolved:
        """For an `image` or a `template`. Only a new `version` of the lookup can change the result."""
        name = microservice.name
        if name not in self._resolved or self._resolved[name][0] != version:
            self._resolved[name] = version, resolve(microservice, app, lookup)
        return self._resolved[name][1]


def _spec_digest(written: Json) -> str:
    """New calls are no reason to run a finished microservice again."""
    return digest({key: value for key, value in written.items() if key != "calls"})


def _rules_digest(microservice: Microservice, spec: AppSpec, limited: Sequence[Call]) -> str:
    demand, name = demand_for(microservice, {}, 0), microservice.name
    groups = [[sorted(group) for group in rule if name in group] for rule in (spec.colocate, spec.spread)]
    limits = sorted([c.caller, c.callee, c.max_latency] for c in limited if name in (c.caller, c.callee))
    # Without limits the digest is that of earlier releases.
    places = [demand.location, demand.max_latency, demand.min_bandwidth, demand.selector]
    return digest([*places, groups, *limits])


class Cluster(Lookup, Topology, Protocol):
    """The other objects that a decision may read. They are not copied, so a view lasts until they change."""

    dependencies_version: int  # changes with any object of the `Lookup`
    app_by_uid: Index[App]
    apps_naming: Index[App]  # by the namespace, kind and name of a workload
    apps_preempting: Index[App]  # by the UID of a victim
    nodes_of: Index[Node]  # by capacity
    budgets_in: Index[DisruptionBudget]  # by namespace
    quotas_in: Index[ResourceQuota]  # by namespace

    def find(self, kind: str, namespace: str, name: str) -> WorkloadInfo | None: ...
    def owned_by(self, app: App) -> list[WorkloadInfo]: ...
    def runs_of(self, workload: WorkloadInfo) -> list[WorkloadInfo]: ...
    def pods_of(self, workload: WorkloadInfo | None) -> list[PodState]: ...
    def labelled_pods(self, app: App, microservice: str) -> list[PodState]: ...
    def unowned_pods(self, app: App, microservice: str) -> list[PodState]: ...
    def node(self, name: str) -> Node | None: ...
    def capacity_of(self, pod: Pod) -> str | None: ...
    def state_of(self, pod: Pod) -> PodState: ...
    def pod_owners(self, workload: WorkloadInfo | None) -> list[str]: ...
    def owners_between(self, workload: WorkloadInfo) -> list[Owner]: ...
    def claims_reserving(self, capacity: str) -> list[AppClaim]: ...


@dataclass(frozen=True, eq=False)
class AppView:
    app: App
    parsed: ParsedSpec
    cluster: Cluster
    fleet: Fleet
    now: float  # by the wall clock
    priority_class_name: str | None  # the spec's, or else the lowest of its pods'
    precedence: Precedence
    strategy: str  # empty if the app names an unknown one
    owned: Owned
    observed: Mapping[str, Observed]
    desired: Mapping[str, Desired]
    dry_runs: Mapping[str, PodDryRun]  # of the pods as they are desired now
    absent: Mapping[str, Unplaceable]  # members that the rest of the app does not wait for
    faults: tuple[Unplaceable, ...]  # these keep the app, or its edit, unplaced
    deleted: Collection[WorkloadId] | None  # confirmed not to exist; None trusts the cluster
    is_settling: bool = False  # a new app's other objects may still be on their way

    @property
    def specs(self) -> Mapping[str, Microservice]:
        return self.parsed.microservices

    @property
    def is_edited(self) -> bool:
        return self.app.is_edited

    @property
    def may_ask(self) -> bool:
        """Whether the app may ask for room at all."""
        return bool(self.parsed.spec and self.strategy) and not (self.app.deleting or self.is_settling)

    @property
    def may_move(self) -> bool:
        return self.parsed.spec is not None and self.parsed.spec.move_policy == "Auto"

    @property
    def observed_shares(self) -> list[Observed]:
        return [share for observed in self.observed.values() for share in observed.by_share]

    @property
    def priority(self) -> int:
        return -self.precedence.negated_priority

    @property
    def outranks_some(self) -> bool:
        """Whether any app could have a lower priority."""
        classes = self.cluster.all("PriorityClass", "")
        return self.priority > 0 or any(other.get("value", 0) < self.priority for other in classes)

    def is_doubtful(self, names: Iterable[str]) -> bool:
        """Whether a dry run of a pod is refused, and no pod shows that one of these can be created."""
        refused = (
            name for name in names if name in self.dry_runs and self.dry_runs[name].refused_since is not None
        )
        return any(not self.desired[name].live_pods for name in refused)

    def with_fault(self, fault: Unplaceable | None) -> "AppView":
        return replace(self, faults=(*self.faults, fault)) if fault else self

    def ownership(self, workload: WorkloadId) -> Owned | Referenced:
        return self.owned if workload.owned else Referenced(self.cluster.runs_of)

    def is_current(self, name: str) -> bool:
        """Whether the microservice may heal, scale and move: no edit that is still pending changes it."""
        if not self.is_edited:
            return True
        assignment, desired = self.app.claim.assignments.get(name), self.desired.get(name)
        if assignment is None or desired is None or not self.parsed.is_allocated(self.app, name):
            return False
        if assignment.rules_digest != self.parsed.rules_digests[name]:
            return False
        if not desired.target.owned:
            return True
        if desired.workload is None:
            return not self.faults
        wanted_class = self.app.priority_class_name or desired.resolved.pod_spec.get("priorityClassName")
        return bool(desired.workload.pod_spec.get("priorityClassName") == wanted_class)

    def is_scaled_past(self, name: str) -> bool:
        """Whether the workload has been scaled to more replicas than are allocated."""
        desired, allocated = self.desired.get(name), self.observed[name].assignment.replicas
        return (
            desired is not None and desired.scaled_outside and desired.replicas + desired.refused > allocated
        )

    def is_uncached(self, name: str) -> bool:
        """Whether its allocated workload is not cached, and the controller is not about to create it."""
        observed = self.observed[name]
        workload = observed.assignment.workload
        is_cached = self.cluster.find(workload.kind, self.app.namespace, workload.name) is not None
        if is_cached or not observed.assignment.active:
            return False
        if not workload.owned:
            return bool(workload.uid)
        return not self.is_current(name) or (observed.kind.runs_once and workload.uid is not None)

    def is_deleted(self, name: str) -> bool:
        workload = self.observed[name].assignment.workload
        return self.is_uncached(name) and (self.deleted is None or workload in self.deleted)

    def current_shares(self, name: str) -> dict[str, int]:
        """Where the microservice's pods are already pinned, as after a restore; empty if on too many."""
        desired = self.desired[name]
        pods = (*desired.live_pods, *self.cluster.unowned_pods(self.app, name))
        counts = Counter(state.pod.capacity for state in pods if state.pod.capacity and not state.gated)
        if not counts and desired.target.owned and desired.workload and desired.workload.owner is None:
            pinned = desired.workload.node_selector.get(CAPACITY_LABEL)
            return {pinned: 0} if pinned else {}
        return dict(counts.most_common()) if len(counts) <= desired.resolved.spec.most_capacities else {}


def precedence_of(app: App, lookup: Lookup, class_name: str | None = None) -> Precedence:
    """Without `class_name`, by the class in its spec or its status."""
    if class_name is None:
        class_name = app.priority_class_name or app.status.priority_class_name
    return Precedence(-priority_class(class_name, lookup).get("value", 0), app.created, app.uid)
