"""Which microservices must leave their capacity, and how their old pods are replaced once they have moved."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from swarmbid.controller.app.microservice import Desired, Observed, is_owned_job
from swarmbid.controller.app.snapshot import AppSnapshot
from swarmbid.controller.capacity.registry import FAILURES, CapacityRegistry, MoveReason
from swarmbid.kube.objects import dig
from swarmbid.kube.resources import DEPLOYMENTS, PODS, Write, deletion
from swarmbid.state.allocation import Assignment
from swarmbid.state.pods import JOB_FINALIZER, Pod, PodState
from swarmbid.state.workloads import WorkloadInfo

Moves = Mapping[str, Mapping[str, MoveReason]]  # by microservice, then by the capacity that it should leave

_TEMPLATE_HASH = "pod-template-hash"


def reasons_to_move(assignments: Mapping[str, Assignment], stuck: Moves, registry: CapacityRegistry) -> Moves:
    """`stuck` has the shares whose pods have been unschedulable for too long."""
    moves = {}
    for name, assignment in assignments.items():
        # A suspended Job would be recreated as a running one. It is placed anew when it is resumed.
        is_suspended = is_owned_job(assignment.workload) and not assignment.replicas
        reasons = {
            capacity: reason
            for capacity in assignment.counts
            if (
                reason := (None if is_suspended else registry.move_reason(capacity))
                or stuck.get(name, {}).get(capacity)
            )
        }
        if reasons:
            moves[name] = reasons
    return moves


def would_lose_work(snapshot: AppSnapshot, name: str) -> bool:
    """An owned Job moves by being recreated, so it stays while one of its pods runs on a Ready node."""
    desired = snapshot.desired[name]
    if not is_owned_job(desired.target) or desired.workload is None:
        return False
    nodes = [snapshot.informers.node(state.pod.node) for state in desired.live_pods]
    # A pod that has just succeeded would run again, until the Job's status has counted it.
    return any(node and node.ready for node in nodes) or desired.workload.uncounted_pods > len(nodes)


def move_groups(
    moving: Moves, with_colocated: Callable[[Iterable[str]], list[str]]
) -> Sequence[Sequence[str]]:
    """What to auction, in order: all that must move together, then each with only its colocate group."""
    groups = list(dict.fromkeys(tuple(with_colocated([name])) for name in moving))
    return [with_colocated(moving), *groups] if len(groups) > 1 else groups


def capacities_to_avoid(assignment: Assignment, reasons: Mapping[str, MoveReason]) -> frozenset[str]:
    """Without a reason of its own, it moves with its colocate group."""
    failed_before = assignment.avoided if FAILURES.intersection(reasons.values()) else ()
    return frozenset((*(reasons or assignment.counts), *failed_before))


def moves_between(
    before: Mapping[str, Assignment], after: Mapping[str, Assignment], moves: Moves, default: str
) -> Iterator[tuple[str, str]]:
    """The metric's reason and the Event's message for each running share that moves, wholly or in part."""
    group_reason = next((reason for reasons in moves.values() for reason in reasons.values()), None)
    for name in (name for name in after if name in before):
        old, new = Counter(before[name].counts), Counter(after[name].counts)
        gained = " and ".join(new - old)
        for left in old - new if gained else ():
            reason = moves.get(name, {}).get(left, group_reason)
            why = f", which {reason.value}," if reason else ""
            what = name if new[left] == 0 and len(old) == 1 else f"a share of {name}"
            yield reason.name if reason else default, f"{what} moves from {left}{why} to {gained}"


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
