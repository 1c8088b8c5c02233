"""Replaces the pods that are left on a capacity after their microservice has moved."""

from collections.abc import Iterator

from swarmbid.controller.app.snapshot import Observed
from swarmbid.controller.informers import WorkloadInfo
from swarmbid.kube.objects import dig
from swarmbid.kube.resources import DEPLOYMENTS, PODS, Write, deletion
from swarmbid.state.pods import Pod, PodState

_TEMPLATE_HASH = "pod-template-hash"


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

    It passes to the Deployment itself, so that it is still recognised, and is collected with it.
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
