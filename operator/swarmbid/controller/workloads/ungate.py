"""Ungates pods as far as the allocation covers them."""

import math
from collections import Counter
from collections.abc import Iterator

from swarmbid.api.names import GATE
from swarmbid.controller.app.microservice import Observed, is_stale
from swarmbid.controller.app.snapshot import AppSnapshot
from swarmbid.controller.workloads.render import pod_labels, with_preferred_nodes, with_tolerations
from swarmbid.kube.objects import dig, without_empty
from swarmbid.kube.resources import PODS, Write
from swarmbid.scheduling.requests import covers
from swarmbid.state.allocation import Assignment
from swarmbid.state.apps import App
from swarmbid.state.pods import PodState
from swarmbid.state.workloads import WorkloadInfo


def ungate_covered(
    snapshot: AppSnapshot, observed: Observed, workload: WorkloadInfo, has_new_constraints: bool
) -> Iterator[Write]:
    assignment, waiting = observed.assignment, [s for s in observed.pods if s.gated and not s.pod.deleting]
    if not waiting:
        return
    shares = assignment.parts
    released = {share.capacity: Counter[str | None]() for share in shares}  # by owner
    for state in observed.on_capacity:
        released[state.pod.capacity or ""][state.pod.owner] += 1
    taken = [state.pod.node or state.nominated for state in observed.pods if not state.pod.deleting]
    planned = {share.capacity: share.nodes_left(taken) for share in shares}
    for state in waiting:
        pod, by_owner = state.pod, sum(released.values(), Counter())
        if not covers(assignment.requirements.requests, pod.requests) or is_stale(state, workload):
            continue
        if has_new_constraints and pod.owner not in by_owner:
            continue  # It may not fit here; the pending auction decides.
        is_rollout = any(owner != pod.owner for owner in by_owner)
        if by_owner.total() >= assignment.replicas + (
            surge(workload, assignment.replicas) if is_rollout else 0
        ):
            continue
        open_ones = [
            share
            for share in shares
            # A pod that is pinned to another capacity is about to be replaced.
            if pod.capacity in (None, share.capacity)
            and released[share.capacity][pod.owner] < share.replicas
            and (not assignment.shares or _reaches_own_volumes(snapshot, share, workload, state))
        ]
        if not open_ones:
            continue
        # A rollout's extra pod goes to the dearest share, whose old pods are deleted first.
        short = [share for share in open_ones if released[share.capacity].total() < share.replicas]
        share = min(short, key=lambda each: released[each.capacity].total()) if short else open_ones[-1]
        released[share.capacity][pod.owner] += 1
        if planned[share.capacity] and not state.nominated:
            yield _nominate(state, planned[share.capacity].pop(0))
        yield _ungate(snapshot.app, share, state)


def _reaches_own_volumes(
    snapshot: AppSnapshot, share: Assignment, workload: WorkloadInfo, state: PodState
) -> bool:
    """A StatefulSet's pod must go to a share whose nodes reach the volumes of its ordinal."""
    ordinal = state.pod.key[1].rpartition("-")[2]
    if not (share.requirements.rules.replica_volumes and ordinal.isdecimal()):
        return True
    replica = int(ordinal) - (dig(workload.spec, "ordinals", "start") or 0)
    nodes = snapshot.informers.nodes_of[share.capacity]
    return not nodes or any(not node.mismatch(share.requirements, replica) for node in nodes)


def surge(workload: WorkloadInfo, replicas: int) -> int:
    surge = dig(workload.spec, "strategy", "rollingUpdate", "maxSurge") or 0
    return math.ceil(replicas * int(surge.removesuffix("%")) / 100) if isinstance(surge, str) else int(surge)


def is_nomination(write: Write) -> bool:
    """Nominations must arrive before the gates are lifted."""
    return write.resource is PODS and write.subresource == "status"


def _nominate(state: PodState, node: str) -> Write:
    """kube-scheduler tries a nominated node first, and any other if the pod does not fit there."""
    body = {"metadata": {"uid": state.pod.uid}, "status": {"nominatedNodeName": node}}
    return Write("patch", PODS, state.pod.key, body, "status")


def _ungate(app: App, assignment: Assignment, state: PodState) -> Write:
    """One patch pins the pod and lifts its gate."""
    spec = {
        "nodeSelector": assignment.pin.node_selector,
        "tolerations": with_tolerations(state.tolerations, assignment.pin)
        if assignment.pin.tolerations
        else None,
        "affinity": with_preferred_nodes(state.affinity, assignment) if assignment.preferred_nodes else None,
        "schedulingGates": [{"name": GATE, "$patch": "delete"}],
    }
    metadata = {"uid": state.pod.uid, "labels": pod_labels(app, assignment)}
    return Write("patch", PODS, state.pod.key, {"metadata": metadata, "spec": without_empty(spec)})
