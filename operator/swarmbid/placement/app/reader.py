"""Builds the view of an app from the cluster's objects."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

from swarmbid.api.app import Microservice
from swarmbid.api.names import CAPACITY_LABEL
from swarmbid.api.reasons import Reason
from swarmbid.placement.app.namespace_quota import quota_fault
from swarmbid.placement.app.refusals import refusal_fault, with_creatable_replicas
from swarmbid.placement.view import AppView, Cluster, ParsedSpec, precedence_of
from swarmbid.scheduling.priority import lowest_class, priority_class
from swarmbid.scheduling.resource_quota import QuotaUsage
from swarmbid.scheduling.topology_spread import spread_of
from swarmbid.state.apps import App
from swarmbid.state.fleet import Fleet
from swarmbid.workloads.assignment import WorkloadId
from swarmbid.workloads.dry_run import PodDryRun, dry_run_key
from swarmbid.workloads.kind import Kind
from swarmbid.workloads.microservice import Desired, Observed, Resolved
from swarmbid.workloads.next_pod import NextPod
from swarmbid.workloads.owned import Owned
from swarmbid.workloads.pods import PodState
from swarmbid.workloads.referenced import Referenced
from swarmbid.workloads.registry import KINDS
from swarmbid.workloads.resolve import Unplaceable, may_have_ended, resolve, strategy_of
from swarmbid.workloads.workload import WorkloadInfo

_ABSENT = (Reason.WorkloadMissing, Reason.GateMissing, Reason.WorkloadClaimed)
_UNKNOWN = Kind()  # of a malformed entry of the allocation


@dataclass(frozen=True, slots=True)
class Answers:
    """What the controller has asked the API server directly, or has seen happen."""

    dry_runs: Mapping[str, PodDryRun] = field(default_factory=dict)  # by microservice
    deleted: Collection[WorkloadId] | None = None
    template_fault: Unplaceable | None = None
    unschedulable_since: Mapping[str, float] = field(default_factory=dict)  # by UID, as its watch has seen


@dataclass(frozen=True)
class AppReader:
    app: App
    parsed: ParsedSpec
    cluster: Cluster
    answers: Answers = field(default_factory=Answers)

    def view(
        self, fleet: Fleet, now: float, default_strategy: str, promised: Sequence[QuotaUsage] = ()
    ) -> AppView:
        """`promised` is what other apps of the namespace are about to create."""
        app, parsed, strategy = self.app, self.parsed, ""
        faults = [parsed.fault] if parsed.fault else []
        try:
            strategy = strategy_of(app.annotations, default_strategy)
        except Unplaceable as fault:
            faults.append(fault)
        if app.is_edited and (name := app.priority_class_name) and not priority_class(name, self.cluster):
            faults.append(Unplaceable(Reason.PriorityClassMissing, f"there is no PriorityClass {name}"))
        desired, absent, dry_runs = {}, {}, dict[str, PodDryRun]()
        for name, microservice in parsed.microservices.items():
            try:
                desired[name], dry_run = self._desired(microservice)
                dry_runs |= {name: dry_run} if dry_run else {}
            except Unplaceable as fault:
                observed = self._observed.get(name)
                if observed and not observed.assignment.active and parsed.is_allocated(app, name):
                    continue
                if self._may_be_absent(microservice, fault):
                    absent[name] = fault
                else:
                    faults.append(fault)
        if not (desired or self._observed or faults):
            faults += absent.values()
        ended = {name for name, found in self._observed.items() if not found.assignment.active}
        of_pods = [d.pod_spec.get("priorityClassName") for name, d in desired.items() if name not in ended]
        class_name = app.priority_class_name or lowest_class(of_pods, self.cluster)
        view = AppView(
            app=app,
            parsed=parsed,
            cluster=self.cluster,
            fleet=fleet,
            now=now,
            priority_class_name=class_name,
            precedence=precedence_of(app, self.cluster, class_name or ""),
            strategy=strategy,
            owned=self._owned,
            observed={name: replace(found, now=now) for name, found in self._observed.items()},
            desired=desired,
            dry_runs=dry_runs,
            absent=absent,
            faults=tuple(faults),
            deleted=self.answers.deleted,
        ).with_fault(self.answers.template_fault)
        view = view.with_fault(quota_fault(view, promised))
        return with_creatable_replicas(view.with_fault(refusal_fault(view)))

    def resolved(self, microservice: Microservice) -> Resolved:
        """Raises Unplaceable."""
        key, cluster = self.app.key, self.cluster
        if reference := microservice.workload_ref:
            return resolve(microservice, key, cluster, cluster.find(reference.kind, key[0], reference.name))
        return self.parsed.resolved(microservice, key, cluster, cluster.dependencies_version)

    @cached_property
    def _owned(self) -> Owned:
        app = self.app
        return Owned(app.key, app.uid, app.priority_class_name, partial(self.parsed.is_allocated, app))

    @cached_property
    def _observed(self) -> dict[str, Observed]:
        found = {}
        for name, assignment in self.app.claim.assignments.items():
            workload = self._workload(assignment.workload, name)
            if workload and not assignment.workload.owned and self._rival(assignment.workload):
                workload = None
            kind = KINDS.get(assignment.workload.kind, _UNKNOWN)
            pods, owners = self._pods_of(workload, name), self.cluster.pod_owners(workload)
            found[name] = Observed(assignment, kind, workload, pods, owners)
        return found

    def _may_be_absent(self, microservice: Microservice, fault: Unplaceable) -> bool:
        """All or none applies to the first placement, and never to a workload that may have ended."""
        reference, assignment = microservice.workload_ref, self.app.claim.assignments.get(microservice.name)
        if reference is None or fault.reason not in _ABSENT:
            return False
        recorded = assignment and assignment.active and assignment.workload
        if recorded and (recorded.kind, recorded.name) != (reference.kind, reference.name):
            return False
        # After a restore the allocation is gone, but pods that were placed under this name still run.
        earlier_pods = (self.cluster.labelled_pods(self.app, name) for name in self.parsed.microservices)
        return bool(self._observed) or may_have_ended(microservice, fault) or any(earlier_pods)

    def _desired(self, microservice: Microservice) -> tuple[Desired, PodDryRun | None]:
        app, name, reference = self.app, microservice.name, microservice.workload_ref
        resolved = self.resolved(microservice)
        ownership = Referenced(self.cluster.runs_of) if reference else self._owned
        target = ownership.target(resolved)
        if reference and (rival := self._rival(target)):
            message = f"{target.kind} {target.name} belongs to app {rival.name}"
            message += "; remove it from one of the two"
            raise Unplaceable(Reason.WorkloadClaimed, message)
        workload = self._workload(target, name)
        target = replace(target, uid=workload.uid) if workload else target
        pods = self._pods_of(workload, name)
        recorded = app.claim.assignments.get(name)
        replicas, is_theirs = ownership.replicas(resolved, workload, recorded, pods)
        dry_run = self.answers.dry_runs.get(name)
        if dry_run and dry_run.key != dry_run_key(resolved, app.priority_class_name):
            dry_run = None
        live = [s for s in pods if workload and not (s.pod.deleting or workload.kind.is_stale(s, workload))]
        alike = [
            s
            for s in ownership.current_pods(resolved, live)
            if not (workload and workload.kind.is_detached(s.pod, workload))
        ]
        is_same = recorded and recorded.active and replace(recorded.workload, uid=target.uid) == target
        is_held = workload is not None and workload.held_at is not None
        revisions = {o.uid: o.revision for o in self.cluster.owners_between(workload)} if workload else {}
        same = recorded if is_same else None
        next_pod = NextPod(app.namespace, resolved, alike, same, dry_run, is_held, revisions)
        desired = Desired(
            resolved=resolved,
            target=target,
            workload=workload,
            pods=pods,
            requirements=next_pod.requirements,
            replicas=replicas,
            scaled_outside=is_theirs,
            spread=spread_of(next_pod.spec, {**(alike[-1].labels if alike else {}), **resolved.labels}),
            runs=Referenced(self.cluster.runs_of).runs(workload)
            if workload and workload.kind.has_runs
            else {},
            pod_spec=next_pod.spec,
            admitted_from=next_pod.admitted_from,
            needs_dry_run=next_pod.needs_dry_run,
            has_recorded_size=next_pod.has_recorded_size,
            loses_pin=next_pod.loses_pin(is_edited=not self.parsed.is_allocated(app, name)),
        )
        return desired, dry_run

    def _pods_of(self, workload: WorkloadInfo | None, microservice: str) -> list[PodState]:
        """A pod's selector cannot change. If its node has joined the assigned capacity, it counts as there.

        It then gets that capacity's label, so that a further change of the node does not restart it either.
        """
        pods, assignment = self.cluster.pods_of(workload), self.app.claim.assignments.get(microservice)
        if seen := self.answers.unschedulable_since:
            # The condition's time is that of the pod's creation, if it has waited at a gate.
            pods = [replace(s, unschedulable_since=seen[s.pod.uid]) if s.pod.uid in seen else s for s in pods]
        if assignment is None or assignment.is_pinned_by_template:
            return pods
        assigned = assignment.counts

        def counted(state: PodState) -> PodState:
            if not state.pod.node or state.pod.capacity is None or state.pod.capacity in assigned:
                return state
            now_in = (self.cluster.capacity_of(state.pod), state.labels.get(CAPACITY_LABEL))
            capacity = next((name for name in now_in if name in assigned), None)
            return replace(state, pod=replace(state.pod, capacity=capacity)) if capacity else state

        return list(map(counted, pods))

    def _workload(self, named: WorkloadId, microservice: str) -> WorkloadInfo | None:
        found = self.cluster.find(named.kind, self.app.namespace, named.name)
        if found is None or not named.owned:
            return found
        return found if found.owner == self.app.uid or self._owned.may_adopt(found, microservice) else None

    def _rival(self, workload: WorkloadId) -> App | None:
        """Another app with a better claim: one that has the workload allocated, or else an older one."""

        def rank(app: App) -> tuple[bool, str, str]:
            recorded = {(a.workload.kind, a.workload.name) for a in app.claim.assignments.values()}
            return (workload.kind, workload.name) not in recorded, app.created, app.uid

        claimants = self.cluster.apps_naming[self.app.namespace, workload.kind, workload.name]
        first = min(claimants, key=rank, default=self.app)
        return None if first.uid == self.app.uid else first
