"""Releases gated pods as far as the record covers them, and retires those that it no longer does."""

import math
from collections import Counter
from collections.abc import Iterator

from swarmbid.api.names import GATE
from swarmbid.controller.app.snapshot import Running, Survey
from swarmbid.controller.disruption.drain import drain_pods
from swarmbid.controller.informers import Existing
from swarmbid.controller.workloads.render import pod_labels, with_preferred_nodes, with_tolerations
from swarmbid.kube.objects import dig, without_empty
from swarmbid.kube.resources import PODS, Write, deletion
from swarmbid.scheduling.requests import covers
from swarmbid.state.allocation import Record
from swarmbid.state.apps import App
from swarmbid.state.pods import PodState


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
                yield from drain_pods(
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
