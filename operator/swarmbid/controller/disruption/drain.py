"""Which microservices must leave their capacity, and how their old pods are replaced once they have moved."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from swarmbid.controller.app.microservice import Desired, Observed, is_owned_job
from swarmbid.controller.app.snapshot import AppSnapshot
from swarmbid.controller.capacity.registry import CapacityRegistry, MoveReason
from swarmbid.kube.objects import dig
from swarmbid.kube.resources import DEPLOYMENTS, JOBS, PODS, Write, deletion
from swarmbid.state.allocation import Assignment
from swarmbid.state.pods import JOB_FINALIZER, Pod, PodState
from swarmbid.state.workloads import WorkloadInfo

_TEMPLATE_HASH = "pod-template-hash"


def reasons_to_move(
    assignments: Mapping[str, Assignment], stuck: Mapping[str, MoveReason], registry: CapacityRegistry
) -> dict[str, MoveReason]:
    """`stuck` has the microservices whose pods have been unschedulable for too long."""
    reasons = {name: reason for name, reason in stuck.items() if name in assignments}
    for name, assignment in assignments.items():
        # A suspended Job would be recreated as a running one. It is placed anew when it is resumed.
        is_suspended = is_owned_job(assignment.workload) and not assignment.replicas
        if not is_suspended and (reason := registry.move_reason(assignment.capacity)):
            reasons[name] = reason
    return reasons


def would_lose_work(snapshot: AppSnapshot, name: str) -> bool:
    """An owned Job moves by being recreated, so it stays while one of its pods runs on a Ready node."""
    desired = snapshot.desired[name]
    if not is_owned_job(desired.target) or desired.workload is None:
        return False
    nodes = [snapshot.informers.node(state.pod.node) for state in desired.live_pods]
    # A pod that has just succeeded would run again, until the Job's status has counted it.
    return any(node and node.ready for node in nodes) or desired.workload.uncounted_pods > len(nodes)


def move_groups(
    moving: Mapping[str, MoveReason], with_colocated: Callable[[Iterable[str]], list[str]]
) -> Sequence[Sequence[str]]:
    """What to auction, in order: all that must move together, then each with only its colocate group."""
    groups = list(dict.fromkeys(tuple(with_colocated([name])) for name in moving))
    return [with_colocated(moving), *groups] if len(groups) > 1 else groups


def capacities_to_avoid(assignment: Assignment, reason: MoveReason | None) -> frozenset[str]:
    failed_before = assignment.avoided if reason is MoveReason.Unschedulable else ()
    return frozenset((assignment.capacity, *failed_before))


def moves_between(
    before: Mapping[str, Assignment], allocation: Mapping[str, str], reasons: Mapping[str, MoveReason]
) -> Iterator[tuple[str, str]]:
    """The metric's reason and the Event's message for each running microservice that moves."""
    group_reason = next(iter(reasons.values()), None)
    for name, capacity in allocation.items():
        if name in before and before[name].replicas and (left := before[name].capacity) != capacity:
            reason = reasons.get(name, group_reason)
            why = f", which {reason.value}," if reason else ""
            yield reason.name if reason else "Edit", f"{name} moves from {left}{why} to {capacity}"


def drain_pods(observed: Observed, desired: Desired | None) -> Iterator[Write]:
    """Replaces the pods of a referenced workload that are on a capacity which it has left."""
    workload, current = observed.workload, {state.pod.uid for state in observed.on_capacity}
    left_behind = [state for state in observed.released if state.pod.uid not in current]
    if workload is None or not left_behind:
        return
    if workload.resource is JOBS:
        yield from (_removal_without_failure(state) for state in left_behind if _has_not_started(state))
        return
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
    owner = {
        "apiVersion": DEPLOYMENTS.api_version,
        "kind": DEPLOYMENTS.kind,
        "name": deployment.key[1],
        "uid": deployment.uid,
        "controller": True,
    }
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
