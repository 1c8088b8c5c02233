"""Ungates pods as far as the allocation covers them, and removes pods that it no longer covers."""

import math
from collections import Counter
from collections.abc import Iterator

from swarmbid.api.app import MAX_SHARES
from swarmbid.api.names import GATE
from swarmbid.controller.app.microservice import Desired, Observed, is_stale
from swarmbid.controller.app.snapshot import AppSnapshot
from swarmbid.controller.disruption.drain import drain_pods, evict_preempted
from swarmbid.controller.workloads.render import pod_labels, with_preferred_nodes, with_tolerations
from swarmbid.kube.objects import Json, dig, without_empty
from swarmbid.kube.resources import DEPLOYMENTS, PODS, Write, deletion
from swarmbid.scheduling.requests import covers
from swarmbid.scheduling.selectors import has_labels
from swarmbid.state.allocation import Assignment
from swarmbid.state.apps import App
from swarmbid.state.pods import DELETION_COST, PodState
from swarmbid.state.workloads import WorkloadInfo


def pod_writes(snapshot: AppSnapshot) -> Iterator[Write]:
    for name, observed in snapshot.observed.items():
        assignment, workload, desired = observed.assignment, observed.workload, snapshot.desired.get(name)
        if workload is None or workload.uid != assignment.workload.uid or snapshot.app.deleting:
            continue
        if assignment.active:
            has_new_constraints = (
                desired is not None
                and desired.requirements.constraints != assignment.requirements.constraints
            )
            yield from _ungate_covered(snapshot, observed, workload, has_new_constraints)
            if not assignment.is_pinned_by_template:
                yield from _mark(snapshot.app, observed, desired)
                yield from evict_preempted(observed)
                yield from drain_pods(observed, desired)
                # A StatefulSet waits for a pod to be Ready before it replaces it, which a gated one never is.
                stale = (s.pod for s in observed.pods if is_stale(s, workload) and not s.pod.deleting)
                yield from (deletion(PODS, pod.key, pod.uid) for pod in stale)
        elif not assignment.workload.owned:
            # Its `runningTime` is over. The workload is the user's, so its next pods are left gated.
            yield from (deletion(PODS, state.pod.key, state.pod.uid) for state in observed.released)


def _ungate_covered(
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


def _mark(app: App, observed: Observed, desired: Desired | None) -> Iterator[Write]:
    """Updates the labels of pods that an earlier app ungated, or whose node has changed its capacity.

    A split Deployment's pods also get a deletion cost, by which a scale-down takes the dearest share's first,
    or takes from all shares evenly. A cost that the user's template sets is left alone.
    """
    assignment = observed.assignment
    sets_costs = bool(
        desired
        and assignment.shares
        and assignment.workload.kind == DEPLOYMENTS.kind
        and not dig(desired.resolved.template, "metadata", "annotations", DELETION_COST)
    )
    step = MAX_SHARES if sets_costs and desired and desired.spreads_evenly else 0
    pods = observed.on_capacity
    for rank, share in enumerate(assignment.parts):
        labels = pod_labels(app, share)
        for position, state in enumerate(each for each in pods if each.pod.capacity == share.capacity):
            metadata: Json = {} if has_labels(labels, state.labels) else {"labels": labels}
            if sets_costs and (cost := str(-rank - step * position)) != (state.deletion_cost or "0"):
                metadata["annotations"] = {DELETION_COST: cost}
            if metadata:
                yield Write("patch", PODS, state.pod.key, {"metadata": {"uid": state.pod.uid} | metadata})
