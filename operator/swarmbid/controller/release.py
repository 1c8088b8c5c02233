"""Releases gated pods as far as the record covers them, and retires those that it no longer does."""

import math
from collections import Counter
from collections.abc import Iterator

from swarmbid.api.names import GATE
from swarmbid.controller.caches import Existing
from swarmbid.controller.manifests import pod_labels, with_preferred_nodes, with_tolerations
from swarmbid.controller.survey import Running, Survey
from swarmbid.kube.apps import App
from swarmbid.kube.objects import dig, without_empty
from swarmbid.kube.pods import Pod, PodState
from swarmbid.kube.records import Record
from swarmbid.kube.requests import covers
from swarmbid.kube.resources import DEPLOYMENTS, PODS, Write, deletion

_TEMPLATE_HASH = "pod-template-hash"


def pod_writes(survey: Survey) -> Iterator[Write]:
    for name, running in survey.running.items():
        record, workload, part = running.record, running.workload, survey.parts.get(name)
        if workload is None or workload.uid != record.workload.uid or survey.app.leaving:
            continue
        released = [
            state
            for state in running.pods
            if state.pod.capacity and not state.gated and not state.pod.leaving
        ]
        if record.active:
            has_new_constraints = part is not None and part.shape.constraints != record.shape.constraints
            yield from _admit(survey.app, running, workload, has_new_constraints)
            if not record.workload.owned:
                yield from _relabel(survey.app, running)
                yield from _retire(
                    [s for s in released if s.pod.capacity != record.capacity], running, workload
                )
        elif not record.workload.owned:
            # Its time is up. The spec is the user's, so its next pods are simply left gated.
            yield from (deletion(PODS, state.pod.key, state.pod.uid) for state in released)


def _admit(app: App, running: Running, workload: Existing, has_new_constraints: bool) -> Iterator[Write]:
    record = running.record
    by_owner = Counter(state.pod.owner for state in running.at_home)
    for state in running.pods:
        pod = state.pod
        if not state.gated or pod.leaving or not covers(record.shape.requests, pod.requests):
            continue
        if has_new_constraints and pod.owner not in by_owner:
            continue  # It may not be able to run here; the auction that is due will tell.
        is_rollout = any(owner != pod.owner for owner in by_owner)
        limit = record.replicas + (_surge(workload, record.replicas) if is_rollout else 0)
        if by_owner.total() < limit and by_owner[pod.owner] < record.replicas:
            by_owner[pod.owner] += 1
            yield _release(app, record, state)


def _surge(workload: Existing, replicas: int) -> int:
    surge = dig(workload.spec, "strategy", "rollingUpdate", "maxSurge") or 0
    return math.ceil(replicas * int(surge.removesuffix("%")) / 100) if isinstance(surge, str) else int(surge)


def _release(app: App, record: Record, state: PodState) -> Write:
    """One patch pins the pod and lifts its gate."""
    spec = {
        "nodeSelector": record.pin.node_selector,
        "tolerations": with_tolerations(state.tolerations, record.pin) if record.pin.tolerations else None,
        "affinity": with_preferred_nodes(state.affinity, record) if record.preferred_nodes else None,
        "schedulingGates": [{"name": GATE, "$patch": "delete"}],
    }
    metadata = {"uid": state.pod.uid, "labels": pod_labels(app, record)}
    return Write("patch", PODS, state.pod.key, {"metadata": metadata, "spec": without_empty(spec)})


def _relabel(app: App, running: Running) -> Iterator[Write]:
    """Pods that an earlier app released get the names of this one."""
    for state in running.at_home:
        if state.labelled != (app.name, running.record.microservice):
            metadata = {"uid": state.pod.uid, "labels": pod_labels(app, running.record)}
            yield Write("patch", PODS, state.pod.key, {"metadata": metadata})


def _retire(astray: list[PodState], running: Running, workload: Existing) -> Iterator[Write]:
    """Replaces the pods that are still on the capacity which their microservice has left."""
    yield from (deletion(PODS, state.pod.key, state.pod.uid) for state in astray if not state.ready)
    serving = [state.pod for state in astray if state.ready]
    ready_at_home = sum(state.ready for state in running.at_home)
    surplus = max(ready_at_home + len(serving) - running.record.replicas, 0)
    if _can_overlap(workload):
        yield from (_detach(pod, workload) for pod in serving if pod.owner != workload.uid)
        detached = [pod for pod in serving if pod.owner == workload.uid]
        yield from (deletion(PODS, pod.key, pod.uid) for pod in detached[:surplus])
    elif serving and ready_at_home + len(serving) >= min(running.record.replicas, len(running.pods)):
        is_settled = not any(state.pod.leaving for state in running.pods)
        yield from [_eviction(serving[-1])] if is_settled else ()


def _can_overlap(workload: Existing) -> bool:
    return workload.resource is DEPLOYMENTS and dig(workload.spec, "strategy", "type") != "Recreate"


def _detach(pod: Pod, deployment: Existing) -> Write:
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
