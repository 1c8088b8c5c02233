"""A Job's pods that have started finish where they are. One that swarmbid owns moves by being made again."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from swarmbid.api.names import DIGEST_ANNOTATION
from swarmbid.kube.objects import Json, condition_of, dig, digest, status_of
from swarmbid.kube.resources import PODS, Resource, Write, creation, deletion
from swarmbid.scheduling.node import Node
from swarmbid.workloads.assignment import Assignment
from swarmbid.workloads.kind import Kind, OwnedKind
from swarmbid.workloads.microservice import Observed, Resolved
from swarmbid.workloads.pods import Pods, PodState, removal
from swarmbid.workloads.workload import COMPLETED, FAILED, WorkloadInfo

_FINALIZER = "batch.kubernetes.io/job-tracking"
_UID_LABELS = ("controller-uid", "batch.kubernetes.io/controller-uid")
_ENDED = {"Complete": COMPLETED, "Failed": FAILED}


class BatchKind(Kind):
    """A kind whose pods belong to Jobs."""

    is_batch = True

    def leave(self, observed: Observed, pods: Pods, *, at_once: bool) -> Iterator[Write]:
        """A pod without the finalizer is half removed, and must go even if it has just got a node."""
        return (self.preempt(s) for s in pods if not s.pod.node or _FINALIZER not in s.finalizers)

    def preempt(self, state: PodState) -> Write:
        """A Job counts a deleted pod as failed, unless its tracking finalizer was removed first."""
        if _FINALIZER not in state.finalizers:
            return removal(state.pod)
        metadata = {"uid": state.pod.uid, "$deleteFromPrimitiveList/finalizers": [_FINALIZER]}
        return Write("patch", PODS, state.pod.key, {"metadata": metadata})

    def why_immovable(self, observed: Observed) -> str:
        assignment = observed.assignment
        return "it is a Job" if observed.pods or assignment.replicas or assignment.workload.owned else ""


class Job(BatchKind, OwnedKind):
    resource = Resource("batch/v1", "Job", "jobs")
    count_field = "parallelism"
    spec_fields = ("parallelism", "completions", "suspend")
    quota_names = ("count/jobs.batch",)
    runs_once = True

    def parse(self, body: Json) -> WorkloadInfo:
        job, status = super().parse(body), status_of(body)
        succeeded, active = int(status.get("succeeded") or 0), int(status.get("active") or 0)
        if job.spec.get("completions") is not None:
            left = max(int(job.spec["completions"]) - succeeded, 0)
        else:  # It starts no pod after its first success.
            left = active if succeeded else job.replicas
        uncounted = active + len(dig(status, "uncountedTerminatedPods", "succeeded") or ())
        ends = (end for name, end in _ENDED.items() if condition_of(status, name).get("status") == "True")
        return replace(
            job,
            replicas=0 if job.spec.get("suspend") else min(job.replicas, left),
            run_of=cron_job_of(body),
            created=body["metadata"].get("creationTimestamp") or "",
            outcome=next(ends, None),
            status={"succeeded": succeeded, "uncounted": uncounted},
        )

    def is_ready(self, observed: Observed, replicas: int, *, wants_pods: bool) -> bool:
        """Near its end it runs fewer pods than its parallelism."""
        return super().is_ready(observed, min(replicas, 1), wants_pods=wants_pods)

    def why_gate_stays(self, body: Json) -> str:
        if status_of(body).get("startTime") or not body["spec"].get("suspend"):
            return "a started Job's template cannot change; run this again if more of its pods wait"
        return ""

    def server_fields(self, body: Json) -> Iterator[tuple[object, tuple[str, ...]]]:
        if not dig(body, "spec", "manualSelector"):
            yield body.get("spec"), ("selector",)
            yield dig(body, "metadata", "labels"), _UID_LABELS
            yield dig(self.template_of(body), "metadata", "labels"), _UID_LABELS

    def render(self, resolved: Resolved, assignment: Assignment, template: Json) -> tuple[Json, Json]:
        spec = {"parallelism": resolved.replicas, "completions": resolved.replicas, "template": template}
        annotations = {DIGEST_ANNOTATION: digest([spec, assignment.started_at])}
        # A Job that is recreated on another capacity runs only the completions that are left.
        left = assignment.replicas
        spec |= {"parallelism": left, "completions": left} if left else {"suspend": bool(resolved.replicas)}
        return spec, annotations

    def create(self, wanted: Json, assignment: Assignment) -> Iterator[Write]:
        """A Job that once existed has been cleaned up, and must not run a second time."""
        if assignment.workload.uid is None:
            yield creation(self.resource, wanted)

    def update(
        self, existing: WorkloadInfo, wanted: Json, observed: Observed, *, is_stuck: bool
    ) -> Iterator[Write]:
        """The allocation must forget an outdated Job first, or its deletion would count as its end."""
        if existing.differs_from(wanted) and existing.uid != observed.assignment.workload.uid:
            yield deletion(self.resource, existing.key, existing.uid)

    def own_replicas(
        self, resolved: Resolved, workload: WorkloadInfo | None, assignment: Assignment | None, is_same: bool
    ) -> tuple[int, bool]:
        goes_on = assignment if assignment and assignment.active and is_same else None
        is_recorded = workload and goes_on and workload.uid == goes_on.workload.uid
        is_restored = workload and not assignment and workload.template_digest == digest(resolved.template)
        if workload and (is_recorded or is_restored):
            return min(workload.replicas, resolved.replicas), True
        # If it goes on, it is being recreated for the completions that are left.
        return (goes_on or resolved).replicas, False

    def replicas_to_move(self, workload: WorkloadInfo, replicas: int) -> int:
        """It is recreated with as many completions as it has replicas."""
        return max(int(workload.spec["completions"] - workload.status["succeeded"]), replicas)

    def would_lose_work(self, workload: WorkloadInfo, nodes: Sequence[Node | None]) -> bool:
        """A pod that has just succeeded would run again too, until the Job's status has counted it."""
        return any(node and node.ready for node in nodes) or workload.status["uncounted"] > len(nodes)


def cron_job_of(job: Json) -> str | None:
    owners = job["metadata"].get("ownerReferences") or ()
    return next((owner["uid"] for owner in owners if owner.get("kind") == "CronJob"), None)
