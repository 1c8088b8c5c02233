"""One microservice of an app: as its spec desires it, and as it is allocated and running."""

from dataclasses import dataclass, replace

from swarmbid.auction.problem import Resources
from swarmbid.controller.workloads.admission import PodDryRun
from swarmbid.kube.objects import digest
from swarmbid.kube.resources import DEPLOYMENTS, JOBS
from swarmbid.scheduling.pod_constraints import PodRequirements
from swarmbid.scheduling.requests import covers, excess
from swarmbid.scheduling.resolve import Resolved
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

    @property
    def live_pods(self) -> list[PodState]:
        return [state for state in self.pods if not state.pod.deleting]

    @property
    def has_current_template(self) -> bool:
        """Whether an owned workload exists, and was made from the present `image` or `template`."""
        return self.workload is not None and self.workload.template_digest == digest(self.resolved.template)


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
        """Its released pods on its assigned capacity, except those that a move is replacing."""
        capacity = self.assignment.capacity
        return [
            each for each in self.released if each.pod.capacity == capacity and not self.is_detached(each)
        ]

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


def shrunk(assignment: Assignment, desired: Desired) -> Assignment:
    requirements = assignment.requirements
    if covers(requirements.requests, desired.requirements.requests):
        requirements = replace(requirements, requests=desired.requirements.requests)
    return replace(assignment, requirements=requirements, replicas=min(assignment.replicas, desired.replicas))
