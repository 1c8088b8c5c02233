"""The writes that take a microservice's pods out of the gate, and off the capacities that it has left."""

from collections import Counter
from collections.abc import Iterator, Sequence

from swarmbid.api.app import MAX_SHARES
from swarmbid.api.names import APP_LABEL, CAPACITY_LABEL, GATE, MICROSERVICE_LABEL
from swarmbid.kube.index import Index
from swarmbid.kube.objects import Json, dig, without_empty
from swarmbid.kube.resources import PODS, Write
from swarmbid.scheduling.node_fit import Node
from swarmbid.scheduling.pod_constraints import PodRequirements
from swarmbid.scheduling.requests import covers
from swarmbid.scheduling.selectors import has_labels
from swarmbid.workloads.assignment import Assignment, Pin
from swarmbid.workloads.microservice import Desired, Observed
from swarmbid.workloads.pods import DELETION_COST, PodState, removal

_PREFERRED = "preferredDuringSchedulingIgnoredDuringExecution"


def pod_writes(
    app: str, observed: Observed, desired: Desired | None, nodes_of: Index[Node]
) -> Iterator[Write]:
    """For an active microservice whose workload exists. `app` is the app's name."""
    kind, workload = observed.kind, observed.workload
    assert workload is not None
    yield from _ungate_covered(app, observed, desired, nodes_of)
    if observed.assignment.is_pinned_by_template:
        return
    yield from _mark(app, observed, desired)
    yield from map(kind.preempt, observed.evicted)
    current = {state.pod.uid for state in (*observed.on_capacity, *observed.evicted)}
    if left_behind := [state for state in observed.released if state.pod.uid not in current]:
        # No new pod can start while an old one has the volume.
        at_once = bool(desired and desired.resolved.has_exclusive_claim)
        yield from kind.leave(observed, left_behind, at_once=at_once)
    yield from (removal(s.pod) for s in observed.pods if kind.is_stale(s, workload) and not s.pod.deleting)


def _ungate_covered(
    app: str, observed: Observed, desired: Desired | None, nodes_of: Index[Node]
) -> Iterator[Write]:
    assignment, kind, workload = observed.assignment, observed.kind, observed.workload
    waiting = [state for state in observed.pods if state.gated and not state.pod.deleting]
    if not (waiting and workload):
        return
    shares, requirements = assignment.parts, assignment.requirements
    has_new_constraints = desired and desired.requirements.constraints != requirements.constraints
    released = {share.capacity: Counter[str | None]() for share in shares}  # by owner
    for state in observed.on_capacity:
        released[state.pod.capacity or ""][state.pod.owner] += 1
    taken = [state.pod.node or state.nominated for state in observed.pods if not state.pod.deleting]
    planned = {share.capacity: share.nodes_left(taken) for share in shares}
    for state in waiting:
        pod, by_owner = state.pod, sum(released.values(), Counter())
        if not covers(requirements.requests, pod.requests) or kind.is_stale(state, workload):
            continue
        if has_new_constraints and pod.owner not in by_owner:
            continue  # It may not fit here; the pending auction decides.
        is_rollout = any(owner != pod.owner for owner in by_owner)
        if by_owner.total() >= assignment.replicas + is_rollout * kind.surge(workload, assignment.replicas):
            continue
        replica = kind.replica_of(pod, workload) if assignment.shares else None
        open_shares = [
            share
            for share in shares
            # A pod that is pinned to another capacity is about to be replaced.
            if pod.capacity in (None, share.capacity)
            and released[share.capacity][pod.owner] < share.replicas
            and (replica is None or _reaches_volumes(nodes_of[share.capacity], requirements, replica))
        ]
        if not open_shares:
            continue
        # A rollout's extra pod goes to the dearest share, whose old pods are deleted first.
        short = [share for share in open_shares if released[share.capacity].total() < share.replicas]
        share = min(short, key=lambda share: released[share.capacity].total(), default=open_shares[-1])
        released[share.capacity][pod.owner] += 1
        if planned[share.capacity] and not state.nominated:
            # kube-scheduler tries a nominated node first, and any other if the pod does not fit there.
            status = {"nominatedNodeName": planned[share.capacity].pop(0)}
            yield Write("patch", PODS, pod.key, {"metadata": {"uid": pod.uid}, "status": status}, "status")
        yield _ungate(app, share, state)


def _reaches_volumes(nodes: Sequence[Node], requirements: PodRequirements, replica: int) -> bool:
    if not (nodes and requirements.rules.replica_volumes):
        return True
    return any(not node.mismatch(requirements, replica) for node in nodes)


def is_nomination(write: Write) -> bool:
    """Nominations must arrive before the gates are lifted."""
    return write.resource is PODS and write.subresource == "status"


def _ungate(app: str, share: Assignment, state: PodState) -> Write:
    """One patch pins the pod and lifts its gate."""
    spec = {
        "nodeSelector": share.pin.node_selector,
        "tolerations": with_tolerations(state.tolerations, share.pin) if share.pin.tolerations else None,
        "affinity": with_preferred_nodes(state.affinity, share) if share.preferred_nodes else None,
        "schedulingGates": [{"name": GATE, "$patch": "delete"}],
    }
    metadata = {"uid": state.pod.uid, "labels": pod_labels(app, share)}
    return Write("patch", PODS, state.pod.key, {"metadata": metadata, "spec": without_empty(spec)})


def _mark(app: str, observed: Observed, desired: Desired | None) -> Iterator[Write]:
    """Updates the labels of pods that an earlier app ungated, or whose node has changed its capacity.

    The pods of a split workload also get a deletion cost, by which a scale-down takes the dearest share's
    first, or takes from all shares evenly. A cost that the user's template sets is left alone.
    """
    assignment, pods = observed.assignment, observed.on_capacity
    has_own_cost = not desired or dig(desired.resolved.template, "metadata", "annotations", DELETION_COST)
    sets_costs = assignment.shares and observed.kind.heeds_deletion_cost and not has_own_cost
    step = MAX_SHARES if desired and desired.spreads_evenly else 0
    for rank, share in enumerate(assignment.parts):
        labels = pod_labels(app, share)
        for position, state in enumerate(state for state in pods if state.pod.capacity == share.capacity):
            metadata: Json = {} if has_labels(labels, state.labels) else {"labels": labels}
            if sets_costs and (cost := str(-rank - step * position)) != (state.deletion_cost or "0"):
                metadata["annotations"] = {DELETION_COST: cost}
            if metadata:
                yield Write("patch", PODS, state.pod.key, {"metadata": {"uid": state.pod.uid} | metadata})


def pod_labels(app: str, share: Assignment) -> dict[str, str]:
    return {APP_LABEL: app, MICROSERVICE_LABEL: share.microservice, CAPACITY_LABEL: share.capacity}


def with_tolerations(own: Sequence[Json], pin: Pin) -> list[Json]:
    return [*own, *(toleration for toleration in pin.tolerations if toleration not in own)]


def with_preferred_nodes(affinity: Json, share: Assignment) -> Json:
    """A preference, not a rule: a pod may still go to any of its capacity's nodes."""
    if not share.preferred_nodes:
        return affinity
    on_nodes = affinity.get("nodeAffinity") or {}
    # A clause on a node's name takes only one value.
    clauses = ({"key": "metadata.name", "operator": "In", "values": [node]} for node in share.preferred_nodes)
    terms = [{"weight": 100, "preference": {"matchFields": [clause]}} for clause in clauses]
    return affinity | {"nodeAffinity": on_nodes | {_PREFERRED: [*(on_nodes.get(_PREFERRED) or ()), *terms]}}
