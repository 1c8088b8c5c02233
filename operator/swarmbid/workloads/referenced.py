"""A workload that the user writes, and that an app only refers to. swarmbid changes nothing but its pods."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from swarmbid.kube.objects import Json
from swarmbid.kube.resources import Write
from swarmbid.workloads.assignment import Assignment, WorkloadId
from swarmbid.workloads.microservice import Observed, Resolved
from swarmbid.workloads.pods import Pods, removal
from swarmbid.workloads.workload import WorkloadInfo


@dataclass(frozen=True, slots=True)
class Referenced:
    """Has the same methods as `Owned`, apart from those that write the workload."""

    runs_of: Callable[[WorkloadInfo], Iterable[WorkloadInfo]]

    def target(self, resolved: Resolved) -> WorkloadId:
        assert resolved.spec.workload_ref is not None
        return WorkloadId(resolved.kind.name, resolved.spec.workload_ref.name, None, owned=False)

    def replicas(
        self, resolved: Resolved, workload: WorkloadInfo | None, recorded: Assignment | None, pods: Pods
    ) -> tuple[int, bool]:
        replicas = resolved.replicas
        if workload and workload.kind.has_runs:
            replicas = sum(self.runs(workload).values())
        if resolved.kind.is_batch and recorded and recorded.active:
            # After a move, its running pods finish where they are, and are charged there.
            bound = (state.pod for state in pods if state.pod.node and not state.pod.deleting)
            replicas -= sum(pod.capacity not in recorded.counts for pod in bound)
        return max(replicas, 0), True

    def runs(self, workload: WorkloadInfo) -> dict[str, int]:
        """By UID, oldest first: how many pods each of its unfinished runs can run now."""
        runs = sorted(self.runs_of(workload), key=lambda run: (run.created, run.key))
        return {run.uid: run.replicas for run in runs if not (run.outcome or run.deleting)}

    def current_pods(self, resolved: Resolved, pods: Pods) -> Pods:
        return pods

    def pod_fields(self, resolved: Resolved) -> tuple[Json, Json]:
        return {}, {}

    def end(self, observed: Observed) -> Iterable[Write]:
        """The workload stays, and its next pods are left at the gate."""
        return (removal(state.pod) for state in observed.released)
