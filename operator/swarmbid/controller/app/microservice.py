"""One microservice of an app: as its spec desires it, and as it is allocated and running."""

from collections import Counter
from dataclasses import dataclass, replace

from swarmbid.auction.model.problem import Resources
from swarmbid.controller.workloads.admission import PodDryRun
from swarmbid.kube.objects import digest
from swarmbid.kube.resources import BATCH_KINDS, DEPLOYMENTS, JOBS
from swarmbid.scheduling.pod_constraints import PodRequirements, Spread
from swarmbid.scheduling.requests import covers, excess
from swarmbid.scheduling.resolve import Resolved
from swarmbid.scheduling.share_sizes import reduced
from swarmbid.state.allocation import Assignment, WorkloadId
from swarmbid.state.pods import PodState
from swarmbid.state.workloads import WorkloadInfo


@dataclass(frozen=True, slots=True)
class Desired:
    """A microservice of the spec, with the pods that it wants now."""

    resolved: Resolved
    target: WorkloadId
    workload: WorkloadInfo | None
    pods: list[PodState]
    requirements: PodRequirements  # of its next pod
    replicas: int  # how many pods it can run now
    scaled_outside: bool  # the count comes from the workload, not from the app's spec
    dry_run: PodDryRun | None
    spread: list[Spread]

    @property
    def live_pods(self) -> list[PodState]:
        return [state for state in self.pods if not state.pod.deleting]

    @property
    def has_current_template(self) -> bool:
        """Whether an owned workload exists, and was made from the present `image` or `template`."""
        return self.workload is not None and self.workload.template_digest == digest(self.resolved.template)

    @property
    def is_gated(self) -> bool:
        """An owned workload's template cannot name the capacity of a pod if there may be several."""
        return self.target.owned and self.resolved.spec.most_capacities > 1

    @property
    def spreads_evenly(self) -> bool:
        return (self.resolved.spec.min_capacities or 1) > 1 or bool(self.spread)


@dataclass(frozen=True, slots=True)
class Observed:
    """An allocated microservice, with its workload and pods."""

    assignment: Assignment
    workload: WorkloadInfo | None
    pods: list[PodState]

    @property
    def released(self) -> list[PodState]:
        """Its pods that are pinned to a capacity, and neither gated nor being deleted."""
        return [each for each in self.pods if each.pod.capacity and not each.gated and not each.pod.deleting]

    @property
    def on_capacity(self) -> list[PodState]:
        """Its released pods within its shares, except those that a move is replacing."""
        assignment = self.assignment
        counts, evicted = assignment.counts, {state.pod.uid for state in self.evicted}
        pods = [
            each
            for each in self.released
            if each.pod.capacity in counts and not self.is_detached(each) and each.pod.uid not in evicted
        ]
        if not assignment.shares:
            return pods
        # A share that has shrunk keeps the pods that serve. A rollout's extra pods have another owner.
        seen, within = Counter[tuple[str | None, str | None]](), set()
        for pod in (each.pod for each in sorted(pods, key=lambda each: (not each.ready, not each.pod.node))):
            seen[pod.capacity, pod.owner] += 1
            if (self.is_batch and pod.node) or seen[pod.capacity, pod.owner] <= counts[pod.capacity or ""]:
                within.add(pod.uid)
        return [each for each in pods if each.pod.uid in within]

    @property
    def evicted(self) -> list[PodState]:
        """Its released pods on the capacities where it has been preempted."""
        if (preempted := self.assignment.preempted) is None:
            return []
        lost = {capacity for capacity in preempted.capacities if not self.assignment.counts.get(capacity)}
        return [each for each in self.released if each.pod.capacity in lost]

    @property
    def by_share(self) -> list["Observed"]:
        if not self.assignment.shares:
            return [self]
        return [
            Observed(part, self.workload, [each for each in self.pods if each.pod.capacity == part.capacity])
            for part in self.assignment.parts
        ]

    @property
    def is_batch(self) -> bool:
        return self.assignment.workload.kind in BATCH_KINDS

    @property
    def resized_by(self) -> Resources:
        """What its pods take beyond their allocation. During a rollout that is no sign of a resize."""
        pods = [state.pod for state in self.on_capacity if state.pod.node]
        if len({pod.owner for pod in pods}) != 1 or not (self.workload and self.workload.rolled_out):
            return {}
        return excess(self.assignment.requirements.requests, (pod.requests for pod in pods))

    def is_detached(self, state: PodState) -> bool:
        workload = self.workload
        return workload is not None and workload.resource is DEPLOYMENTS and state.pod.owner == workload.uid


def is_stale(state: PodState, workload: WorkloadInfo | None) -> bool:
    """Whether it is a gated pod of a revision that its StatefulSet has abandoned, as after an undo."""
    if not (state.gated and workload and workload.revisions):
        return False
    return state.labels.get("controller-revision-hash", workload.revisions[0]) not in workload.revisions


def is_same_workload(assignment: Assignment, desired: Desired) -> bool:
    return replace(assignment.workload, uid=desired.target.uid) == desired.target


def is_owned_job(workload: WorkloadId) -> bool:
    return workload.owned and workload.kind == JOBS.kind


def shrunk(assignment: Assignment, desired: Desired, *, after_pods: bool = False) -> Assignment:
    """With `after_pods`, a share shrinks only once its pods have gone: the workload chooses which do."""
    requirements = assignment.requirements
    if covers(requirements.requests, desired.requirements.requests):
        requirements = replace(requirements, requests=desired.requirements.requests)
    if not assignment.shares:
        return replace(
            assignment, requirements=requirements, replicas=min(assignment.replicas, desired.replicas)
        )
    pods = Counter(state.pod.capacity or "" for state in desired.live_pods if after_pods)
    counts = reduced(assignment.counts, desired.replicas, evenly=desired.spreads_evenly, pods=pods)
    return replace(assignment, requirements=requirements).with_counts(counts)
