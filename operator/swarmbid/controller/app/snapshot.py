"""A snapshot of one app: what its spec asks for, what is allocated, and what is running."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

from swarmbid.api.app import Microservice
from swarmbid.api.names import CAPACITY_LABEL
from swarmbid.api.reasons import Reason
from swarmbid.controller.app.microservice import Desired, Observed, is_stale
from swarmbid.controller.app.spec import ParsedSpec
from swarmbid.controller.informers import Informers
from swarmbid.controller.workloads.admission import PodDryRun, as_admitted, as_estimated, dry_run_key
from swarmbid.controller.workloads.render import DECLARED_REPLICAS_ANNOTATION, is_adoptable, workload_name
from swarmbid.kube.objects import digest
from swarmbid.kube.resources import BATCH_KINDS, CRON_JOBS, JOBS
from swarmbid.scheduling.pod_constraints import PodRequirements
from swarmbid.scheduling.requests import larger
from swarmbid.scheduling.resolve import (
    Resolved,
    Unplaceable,
    has_gate,
    is_missing_job,
    priority_class,
    replicas_of,
    strategy_of,
)
from swarmbid.scheduling.topology_spread import spread_of
from swarmbid.state.allocation import Assignment, WorkloadId
from swarmbid.state.apps import App
from swarmbid.state.auction_status import Precedence
from swarmbid.state.pods import PodState
from swarmbid.state.workloads import WorkloadInfo

_ABSENT = (Reason.WorkloadMissing, Reason.GateMissing, Reason.WorkloadClaimed)


@dataclass(frozen=True, slots=True)
class Lookups:
    """What the controller has asked the API server directly. The planner asks nothing."""

    dry_runs: Mapping[str, PodDryRun] = field(default_factory=dict)  # by microservice
    deleted: Collection[WorkloadId] | None = None  # confirmed not to exist; None trusts the cache


class AppSnapshot:
    def __init__(
        self, app: App, parsed: ParsedSpec, informers: Informers, default_strategy: str, lookups: Lookups
    ) -> None:
        self.app, self.parsed, self.informers, self._lookups = app, parsed, informers, lookups
        self.specs = {each.name: each for each in parsed.spec.microservices} if parsed.spec else {}
        self.precedence = precedence_of(app, informers)
        self.observed = {name: self._observed(each) for name, each in app.claim.assignments.items()}
        self.desired: dict[str, Desired] = {}
        self.faults = [parsed.fault] if parsed.fault else []  # these keep the app, or its edit, unplaced
        self.absent: dict[str, Unplaceable] = {}  # members that the rest of the app does not wait for
        self.is_settling = False  # a new app's other objects may still be on their way
        self.strategy = ""
        try:
            self.strategy = strategy_of(app.annotations, default_strategy)
        except Unplaceable as fault:
            self.faults.append(fault)
        name = app.priority_class_name
        if self.is_edited and name and not informers.get("PriorityClass", "", name):
            self.faults.append(Unplaceable(Reason.PriorityClassMissing, f"there is no PriorityClass {name}"))
        for name, microservice in self.specs.items():
            try:
                self.desired[name] = self._desired(microservice)
            except Unplaceable as fault:
                self._note(microservice, fault)
        if not (self.desired or self.observed or self.faults):
            self.faults += self.absent.values()

    @property
    def is_edited(self) -> bool:
        return self.app.is_edited

    @property
    def observed_shares(self) -> list[Observed]:
        return [share for each in self.observed.values() for share in each.by_share]

    @property
    def priority(self) -> int:
        return -self.precedence.negated_priority

    @property
    def outranks_some(self) -> bool:
        """Whether any app could have a lower priority."""
        classes = self.informers.all("PriorityClass", "")
        return self.priority > 0 or any(each.get("value", 0) < self.priority for each in classes)

    def is_current(self, name: str) -> bool:
        """Whether the microservice may heal, scale and move: no edit that is still pending changes it."""
        if not self.is_edited:
            return True
        assignment, desired = self.app.claim.assignments.get(name), self.desired.get(name)
        if assignment is None or desired is None or not self._is_unchanged(name):
            return False
        if assignment.rules_digest != self.parsed.rules_digests[name]:
            return False
        if not desired.target.owned:
            return True
        if desired.workload is None:
            return not self.faults
        own_class = (desired.resolved.template.get("spec") or {}).get("priorityClassName")
        wanted_class = self.app.priority_class_name or own_class
        return bool(desired.workload.pod_spec.get("priorityClassName") == wanted_class)

    def is_scaled_past(self, name: str) -> bool:
        """Whether the workload has been scaled to more replicas than are allocated."""
        desired, allocated = self.desired.get(name), self.observed[name].assignment.replicas
        return desired is not None and desired.scaled_outside and desired.replicas > allocated

    def is_uncached(self, name: str) -> bool:
        """Whether its allocated workload is not cached, and the controller is not about to create it."""
        assignment = self.observed[name].assignment
        workload = assignment.workload
        if not assignment.active or self.informers.find(workload.kind, self.app.namespace, workload.name):
            return False
        if not workload.owned:
            return bool(workload.uid)
        return not self.is_current(name) or (workload.kind == JOBS.kind and workload.uid is not None)

    def is_deleted(self, name: str) -> bool:
        confirmed, workload = self._lookups.deleted, self.observed[name].assignment.workload
        return self.is_uncached(name) and (confirmed is None or workload in confirmed)

    def current_shares(self, name: str) -> dict[str, int]:
        """Where the microservice's pods are already pinned, as after a restore; empty if on too many."""
        desired = self.desired[name]
        pods = (*desired.live_pods, *self.informers.unowned_pods(self.app, name))
        counts = Counter(state.pod.capacity for state in pods if state.pod.capacity and not state.gated)
        if not counts and desired.target.owned and desired.workload and desired.workload.owner is None:
            pinned = desired.workload.node_selector.get(CAPACITY_LABEL)
            return {pinned: 0} if pinned else {}
        return dict(counts.most_common()) if len(counts) <= desired.resolved.spec.most_capacities else {}

    def runs_as_assigned(self, assignment: Assignment) -> bool:
        """Whether an owned workload has the present template, and is pinned to the assignment's capacity."""
        desired = self.desired.get(assignment.microservice)
        if desired is None or desired.workload is None or not desired.has_current_template:
            return False
        if assignment.gated:
            return has_gate(desired.workload.pod_spec)
        return desired.workload.node_selector.get(CAPACITY_LABEL) == assignment.capacity

    def _note(self, microservice: Microservice, fault: Unplaceable) -> None:
        """All or none applies to the first placement, and never to a Job that may have been cleaned up."""
        name, reference = microservice.name, microservice.workload_ref
        assignment = self.app.claim.assignments.get(name)
        if assignment and not assignment.active and self._is_unchanged(name):
            return
        if reference is None or fault.reason not in _ABSENT:
            self.faults.append(fault)
            return
        recorded = assignment and assignment.active and assignment.workload
        replaces_another = recorded and (recorded.kind, recorded.name) != (reference.kind, reference.name)
        is_gone_job = is_missing_job(microservice, fault)
        if (self.observed or is_gone_job or self._has_run_before()) and not replaces_another:
            self.absent[name] = fault
        else:
            self.faults.append(fault)

    def _has_run_before(self) -> bool:
        """After a restore the allocation is gone, but pods that were placed under this name still run."""
        return any(self.informers.labelled_pods(self.app, name) for name in self.specs)

    def _is_unchanged(self, name: str) -> bool:
        assignment = self.app.claim.assignments.get(name)
        return assignment is not None and assignment.spec_digest == self.parsed.spec_digests[name]

    def _desired(self, microservice: Microservice) -> Desired:
        name = microservice.name
        resolved = self.parsed.resolved(microservice, self.app.key, self.informers)
        if reference := microservice.workload_ref:
            target = WorkloadId(reference.kind, reference.name, None, owned=False)
            if rival := self._rival(target):
                message = (
                    f"{target.kind} {target.name} belongs to app {rival.name}; remove it from one of the two"
                )
                raise Unplaceable(Reason.WorkloadClaimed, message)
        else:
            target = WorkloadId(resolved.kind, workload_name(self.app.name, name), None, owned=True)
        workload = self._workload(target, name)
        target = replace(target, uid=workload.uid if workload else None)
        pods = self._pods_of(workload, name)
        replicas, scaled_outside = self._replicas(resolved, workload, pods)
        dry_run = self._lookups.dry_runs.get(name)
        if dry_run and dry_run.key != dry_run_key(self.app, resolved):
            dry_run = None
        requirements = self._requirements(resolved, workload, pods, dry_run)
        spread = spread_of(resolved)
        return Desired(
            resolved, target, workload, pods, requirements, replicas, scaled_outside, dry_run, spread
        )

    def _replicas(
        self, resolved: Resolved, workload: WorkloadInfo | None, pods: list[PodState]
    ) -> tuple[int, bool]:
        """How many pods can run on the microservice's capacity, and whether the workload decides that."""
        name = resolved.spec.name
        assignment = self.app.claim.assignments.get(name)
        if resolved.spec.workload_ref:
            replicas = resolved.replicas
            if workload and workload.resource is CRON_JOBS:
                runs = self.informers.runs_of[workload.uid]
                replicas = sum(replicas_of(run.body()) for run in runs if not (run.outcome or run.deleting))
            if resolved.kind not in BATCH_KINDS or assignment is None or not assignment.active:
                return replicas, True
            # After a move, a Job's running pods finish where they are, and are charged there.
            bound = (state.pod for state in pods if state.pod.node and not state.pod.deleting)
            elsewhere = sum(pod.capacity not in assignment.counts for pod in bound)
            return max(replicas - elsewhere, 0), True
        if resolved.kind == "Job":
            goes_on = assignment if assignment and assignment.active and self._is_unchanged(name) else None
            is_recorded = workload and goes_on and workload.uid == goes_on.workload.uid
            is_restored = (
                workload and not assignment and workload.template_digest == digest(resolved.template)
            )
            if workload and (is_recorded or is_restored):
                return min(replicas_of(workload.body()), resolved.replicas), True
            # If it goes on, it is being recreated for the completions that are left.
            return (goes_on or resolved).replicas, False
        if workload and workload.annotations.get(DECLARED_REPLICAS_ANNOTATION) == str(resolved.replicas):
            return workload.spec["replicas"], True
        return resolved.replicas, False

    def _requirements(
        self,
        resolved: Resolved,
        workload: WorkloadInfo | None,
        pods: list[PodState],
        dry_run: PodDryRun | None,
    ) -> PodRequirements:
        """Those of the next pod. A pod that has a node may have been resized, and is charged by itself."""
        name, is_owned = resolved.spec.name, resolved.spec.workload_ref is None
        alike = [state for state in pods if not state.pod.deleting and not is_stale(state, workload)]
        if is_owned and alike:
            template = digest(resolved.template)
            alike = [state for state in alike if state.template == template]
        if dry_run and dry_run.spec:
            requirements = as_admitted(resolved, dry_run.spec)
        else:
            assignment = self.app.claim.assignments.get(name)
            requirements = as_estimated(resolved, assignment.requirements if assignment else None, alike)
        waiting = [state.pod.requests for state in alike if not state.pod.node]
        return replace(requirements, requests=larger(requirements.requests, *waiting))

    def _observed(self, assignment: Assignment) -> Observed:
        workload = self._workload(assignment.workload, assignment.microservice)
        if workload and not assignment.workload.owned and self._rival(assignment.workload):
            workload = None
        return Observed(assignment, workload, self._pods_of(workload, assignment.microservice))

    def _pods_of(self, workload: WorkloadInfo | None, microservice: str) -> list[PodState]:
        """A pod's selector cannot change. If its node has joined the assigned capacity, it counts as there.

        It then gets that capacity's label, so that a further change of the node does not restart it either.
        """
        pods, assignment = self.informers.pods_of(workload), self.app.claim.assignments.get(microservice)
        if assignment is None or assignment.is_pinned_by_template:
            return pods
        assigned = assignment.counts

        def counted(state: PodState) -> PodState:
            if not state.pod.node or state.pod.capacity is None or state.pod.capacity in assigned:
                return state
            now_in = (self.informers.capacity_of(state.pod), state.labels.get(CAPACITY_LABEL))
            capacity = next((each for each in now_in if each in assigned), None)
            return replace(state, pod=replace(state.pod, capacity=capacity)) if capacity else state

        return list(map(counted, pods))

    def _workload(self, named: WorkloadId, microservice: str) -> WorkloadInfo | None:
        found = self.informers.find(named.kind, self.app.namespace, named.name)
        if found is None or not named.owned:
            return found
        return found if found.owner == self.app.uid or is_adoptable(found, self.app, microservice) else None

    def _rival(self, workload: WorkloadId) -> App | None:
        """Another app with a better claim: one that has the workload allocated, or else an older one."""

        def rank(app: App) -> tuple[bool, str, str]:
            recorded = (assignment.workload for assignment in app.claim.assignments.values())
            return (
                all((w.kind, w.name) != (workload.kind, workload.name) for w in recorded),
                app.created,
                app.uid,
            )

        claimants = self.informers.apps_naming[self.app.namespace, workload.kind, workload.name]
        first = min(claimants, key=rank, default=self.app)
        return None if first.uid == self.app.uid else first


def precedence_of(app: App, informers: Informers) -> Precedence:
    of_class = priority_class(app.priority_class_name, informers)
    return Precedence(-of_class.get("value", 0), app.created, app.uid)
