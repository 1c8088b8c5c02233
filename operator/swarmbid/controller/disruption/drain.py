"""Replaces or evicts the pods that a move or a preemption has left behind."""

from collections.abc import Iterator

from swarmbid.controller.app.microservice import Desired, Observed
from swarmbid.kube.objects import dig
from swarmbid.kube.resources import DEPLOYMENTS, PODS, Write, deletion
from swarmbid.state.pods import JOB_FINALIZER, Pod, PodState
from swarmbid.state.workloads import WorkloadInfo

_TEMPLATE_HASH = "pod-template-hash"


def evict_preempted(observed: Observed) -> Iterator[Write]:
    for state in observed.evicted:
        yield _removal_without_failure(state) if observed.is_batch else eviction(state.pod)


def drain_pods(observed: Observed, desired: Desired | None) -> Iterator[Write]:
    """Replaces the gated workload's pods that are on a capacity which it has left, or beyond a share."""
    workload, current = (
        observed.workload,
        {state.pod.uid for state in (*observed.on_capacity, *observed.evicted)},
    )
    left_behind = [state for state in observed.released if state.pod.uid not in current]
    if workload is None or not left_behind:
        return
    if observed.is_batch:
        yield from (_removal_without_failure(state) for state in left_behind if _has_not_started(state))
        return
    if observed.assignment.workload.owned and not workload.rolled_out:
        # Its earlier template may be pinned, and copies of those pods would come back to the same place.
        counts = observed.assignment.counts
        left_behind = [
            state
            for state in left_behind
            if observed.is_detached(state) or not (state.ready or state.pod.capacity in counts)
        ]
    yield from (deletion(PODS, state.pod.key, state.pod.uid) for state in left_behind if not state.ready)
    serving = [s for s in left_behind if s.ready and not _is_left_to_rollout(s.pod, observed, workload)]
    if desired and desired.resolved.has_exclusive_claim:
        # No new pod can start while an old one has the volume.
        yield from (eviction(state.pod) for state in serving)
    elif workload.resource is DEPLOYMENTS and dig(workload.spec, "strategy", "type") != "Recreate":
        yield from _start_then_stop(serving, observed, workload)
    elif serving:
        ready = sum(state.ready for state in observed.on_capacity) + len(serving)
        is_whole = ready >= min(observed.assignment.replicas, len(observed.pods))
        if is_whole and not any(state.pod.deleting for state in observed.pods):
            yield eviction(serving[-1].pod)


def _is_left_to_rollout(pod: Pod, observed: Observed, workload: WorkloadInfo) -> bool:
    """After a move for room to surge, copies of old pods would take that room. The backoff limits this."""
    assignment = observed.assignment
    has_moved_to_surge = assignment.backoff is not None and pod.capacity not in assignment.avoided
    return has_moved_to_surge and not workload.rolled_out and pod.owner != workload.uid


def _start_then_stop(
    serving: list[PodState], observed: Observed, deployment: WorkloadInfo
) -> Iterator[Write]:
    detached = [state.pod for state in serving if observed.is_detached(state)]
    yield from (_detach(state.pod, deployment) for state in serving if not observed.is_detached(state))
    ready = sum(state.ready for state in observed.on_capacity)
    surplus = max(ready + len(serving) - observed.assignment.replicas, 0)
    yield from (deletion(PODS, pod.key, pod.uid) for pod in detached[:surplus])
    is_settled = all(state.ready and not state.pod.deleting for state in observed.pods)
    if detached and not surplus and is_settled and deployment.exceeds_resource_quota:
        yield eviction(detached[-1])  # The ResourceQuota has no room for a replacement beside it.


def _detach(pod: Pod, deployment: WorkloadInfo) -> Write:
    """Takes the pod out of its ReplicaSet, which then starts another while this one still serves.

    The Deployment becomes its controller, so that it is still recognised and garbage-collected, its
    disruption budget counts it, and `kubectl drain` evicts it.
    """
    owner = DEPLOYMENTS.as_owner(deployment.key[1], deployment.uid)
    steps = [
        {"op": "test", "path": "/metadata/uid", "value": pod.uid},
        {"op": "add", "path": f"/metadata/labels/{_TEMPLATE_HASH}", "value": ""},
        {"op": "remove", "path": f"/metadata/labels/{_TEMPLATE_HASH}"},
        {"op": "add", "path": "/metadata/ownerReferences", "value": [owner]},
    ]
    return Write("patch", PODS, pod.key, steps)


def _has_not_started(state: PodState) -> bool:
    """A pod without the finalizer is half removed, and must go even if it has just got a node."""
    return not state.pod.node or not state.tracked_by_job


def _removal_without_failure(state: PodState) -> Write:
    """A Job counts a deleted pod as failed, unless its tracking finalizer was removed first."""
    pod = state.pod
    if not state.tracked_by_job:
        return deletion(PODS, pod.key, pod.uid)
    metadata = {"uid": pod.uid, "$deleteFromPrimitiveList/finalizers": [JOB_FINALIZER]}
    return Write("patch", PODS, pod.key, {"metadata": metadata})


def eviction(pod: Pod) -> Write:
    """Unlike a deletion, it respects the user's disruption budget."""
    body = {
        "apiVersion": "policy/v1",
        "kind": "Eviction",
        "metadata": {"namespace": pod.key[0], "name": pod.key[1]},
        "deleteOptions": {"preconditions": {"uid": pod.uid}},
    }
    return Write("create", PODS, pod.key, body, "eviction")
