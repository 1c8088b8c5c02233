"""Which microservices must leave their capacity, and how their old pods are replaced once they have moved."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from swarmbid.controller.app.snapshot import Observed
from swarmbid.controller.capacity.registry import CapacityRegistry, MoveReason
from swarmbid.controller.informers import WorkloadInfo
from swarmbid.kube.objects import dig
from swarmbid.kube.resources import DEPLOYMENTS, PODS, Write, deletion
from swarmbid.state.allocation import Assignment
from swarmbid.state.pods import Pod, PodState

_TEMPLATE_HASH = "pod-template-hash"


def reasons_to_move(
    assignments: Mapping[str, Assignment], stuck: Iterable[str], registry: CapacityRegistry
) -> dict[str, MoveReason]:
    """`stuck` names the microservices whose pods have been unschedulable for too long."""
    reasons = {name: MoveReason.Unschedulable for name in stuck if name in assignments}
    for name, assignment in assignments.items():
        if reason := registry.move_reason(assignment.capacity):
            reasons[name] = reason
    return reasons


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
    """For each microservice that changes its capacity, the metric's reason and the Event's message."""
    group_reason = next(iter(reasons.values()), None)
    for name, capacity in allocation.items():
        if name in before and before[name].active and (left := before[name].capacity) != capacity:
            reason = reasons.get(name, group_reason)
            why = f", which {reason.value}," if reason else ""
            yield reason.name if reason else "Edit", f"{name} moves from {left}{why} to {capacity}"


def drain_pods(left_behind: list[PodState], observed: Observed, workload: WorkloadInfo) -> Iterator[Write]:
    """Replaces the pods that are still on the capacity which their microservice has left."""
    yield from (deletion(PODS, state.pod.key, state.pod.uid) for state in left_behind if not state.ready)
    serving = [state.pod for state in left_behind if state.ready]
    ready_on_capacity = sum(state.ready for state in observed.on_capacity)
    surplus = max(ready_on_capacity + len(serving) - observed.assignment.replicas, 0)
    if _can_overlap(workload):
        yield from (_detach(pod, workload) for pod in serving if pod.owner != workload.uid)
        detached = [pod for pod in serving if pod.owner == workload.uid]
        yield from (deletion(PODS, pod.key, pod.uid) for pod in detached[:surplus])
    elif serving and ready_on_capacity + len(serving) >= min(
        observed.assignment.replicas, len(observed.pods)
    ):
        is_settled = not any(state.pod.deleting for state in observed.pods)
        yield from [_eviction(serving[-1])] if is_settled else ()


def _can_overlap(workload: WorkloadInfo) -> bool:
    return workload.resource is DEPLOYMENTS and dig(workload.spec, "strategy", "type") != "Recreate"


def _detach(pod: Pod, deployment: WorkloadInfo) -> Write:
    """Takes the pod out of its ReplicaSet, which then starts another while this one still serves.

    The Deployment becomes its owner, so that it is still recognised and garbage-collected.
    """
    owner = {"apiVersion": DEPLOYMENTS.api_version, "kind": DEPLOYMENTS.kind, "name": deployment.key[1]}
    steps = [
        {"op": "test", "path": "/metadata/uid", "value": pod.uid},
        {"op": "add", "path": f"/metadata/labels/{_TEMPLATE_HASH}", "value": ""},
        {"op": "remove", "path": f"/metadata/labels/{_TEMPLATE_HASH}"},
        {"op": "add", "path": "/metadata/ownerReferences", "value": [owner | {"uid": deployment.uid}]},
    ]
    return Write("patch", PODS, pod.key, steps)


def _eviction(pod: Pod) -> Write:
    """Unlike a deletion, it respects the user's disruption budget."""
    body = {
        "apiVersion": "policy/v1",
        "kind": "Eviction",
        "metadata": {"namespace": pod.key[0], "name": pod.key[1]},
        "deleteOptions": {"preconditions": {"uid": pod.uid}},
    }
    return Write("create", PODS, pod.key, body, "eviction")
