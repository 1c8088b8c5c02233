"""The writes that take a microservice's pods out of the gate, and off the capacities that it has left."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from swarmbid.api.names import APP_LABEL, CAPACITY_LABEL, GATE, MICROSERVICE_LABEL
from swarmbid.kube.index import Index
from swarmbid.kube.objects import Json, without_empty
from swarmbid.kube.resources import PODS, Write
from swarmbid.scheduling.node import Node
from swarmbid.scheduling.node_fit import NodePool
from swarmbid.scheduling.pod_constraints import PodRequirements, constraints_of
from swarmbid.scheduling.requests import covers
from swarmbid.scheduling.selectors import has_labels
from swarmbid.workloads.assignment import Assignment, Pin
from swarmbid.workloads.microservice import Desired, Observed
from swarmbid.workloads.pods import (
    DELETION_COST,
    PodState,
    eviction,
    has_gate,
    metadata_patch,
    nomination,
    removal,
)
from swarmbid.workloads.scale_down import deletion_costs

FreeSlots = Callable[[Assignment], int]  # how many pods a share's nodes can take beyond all allocations

_PREFERRED = "preferredDuringSchedulingIgnoredDuringExecution"


def pod_writes(
    app: str,
    observed: Observed,
    desired: Desired | None,
    nodes_of: Index[Node],
    free_slots: FreeSlots = lambda _: 0,
    *,
    may_surge: bool = True,
) -> Iterator[Write]:
    """For an active microservice whose workload exists. `app` is the app's name."""
    kind, workload, assignment = observed.kind, observed.workload, observed.assignment
    assert workload is not None
    gate = _Gate(app, observed, desired, nodes_of, free_slots, may_surge)
    if not assignment.is_pinned_by_template:  # Otherwise its scale gate evicts them.
        yield from map(kind.preempt, observed.evicted)
    if not (assignment.workload.owned or has_gate(workload.pod_spec)):  # Its new pods are no longer placed.
        yield from gate.writes()
        yield from kind.hand_back(workload, observed.pods, observed.pod_owners, observed.now)
        return
    if undoing := list(kind.undo(observed)):
        yield from undoing  # No new pod is released for room that an old one is about to take again.
        return
    yield from gate.writes()
    left_behind = observed.left_behind
    if assignment.is_pinned_by_template:
        left_behind = list(filter(observed.is_detached, left_behind))  # Its rollout replaces the others.
    else:
        yield from _mark(app, observed, desired, nodes_of)
    if left_behind:
        # No new pod can start while an old one has the volume.
        at_once = bool(desired and desired.resolved.has_exclusive_claim)
        yield from kind.leave(observed, left_behind, at_once=at_once)
    yield from (removal(s.pod) for s in observed.pods if kind.is_stale(s, workload) and not s.pod.deleting)


@dataclass
class _Gate:
    """Releases the gated pods that the allocation covers, each to one share."""

    app: str
    observed: Observed
    desired: Desired | None
    nodes_of: Index[Node]
    free_slots: FreeSlots
    may_surge: bool

    def writes(self) -> Iterator[Write]:
        observed, assignment = self.observed, self.observed.assignment
        waiting = [state for state in observed.pods if state.gated and not state.pod.deleting]
        if assignment.shares and observed.surge:
            yield from self._redirected()
        if not waiting:
            return
        taken = [state.pod.node or state.nominated for state in observed.pods if not state.pod.deleting]
        planned = {share.capacity: share.nodes_left(taken) for share in assignment.parts}
        for state in waiting:
            if share := self._share_for(state):
                self._released[share.capacity][state.pod.owner] += 1
                if planned[share.capacity] and not state.nominated:
                    yield nomination(state.pod, planned[share.capacity].pop(0))
                yield _ungate(self.app, share, state)

    @cached_property
    def _released(self) -> dict[str, Counter[str | None]]:
        """By capacity and owner."""
        released = {capacity: Counter[str | None]() for capacity in self.observed.assignment.counts}
        for state in self.observed.on_capacity:
            released[state.pod.capacity or ""][state.pod.owner] += 1
        return released

    def _share_for(self, state: PodState) -> Assignment | None:
        assignment, kind, workload = self.observed.assignment, self.observed.kind, self.observed.workload
        assert workload is not None
        pod, released, requirements = state.pod, self._released, assignment.requirements
        by_owner = sum(released.values(), Counter())
        if not covers(requirements.requests, pod.requests) or kind.is_stale(state, workload):
            return None
        if assignment.runs:
            run = next((run for run in assignment.runs if run.uid == pod.owner), None)
            has_room = run and released.get(run.capacity, Counter())[pod.owner] < run.replicas
            return assignment.part_on(run.capacity) if run and has_room else None
        is_changed = self.desired and self.desired.requirements.constraints != requirements.constraints
        if is_changed and (pod.owner not in by_owner or not self._may_run_here(state)):
            return None  # It may not fit here; the pending auction decides.
        is_rollout = any(owner != pod.owner for owner in by_owner)
        surge = kind.surge(workload, assignment.replicas) if is_rollout and self.may_surge else 0
        if by_owner.total() >= assignment.replicas + surge or by_owner[pod.owner] >= assignment.replicas:
            return None
        replica = kind.replica_of(pod, workload) if assignment.shares else None
        shares = [
            share
            for share in assignment.parts
            # A pod that is pinned to another capacity is about to be replaced.
            if pod.capacity in (None, share.capacity)
            and (replica is None or _reaches_volumes(self.nodes_of[share.capacity], requirements, replica))
        ]
        if short := [share for share in shares if released[share.capacity].total() < share.replicas]:
            short = self._beside_unpinned(short)
            return min(short, key=lambda share: released[share.capacity].total(), default=None)
        # A rollout's extra pod goes where a node has room: to a share that it can stay in if possible, and
        # to the dearest, whose old pods are deleted first.
        lasting = [share for share in shares[::-1] if released[share.capacity][pod.owner] < share.replicas]
        borrowed = [s for s in shares[::-1] if released[s.capacity].total() < s.replicas + surge]
        with_room = (share for share in (*lasting, *borrowed) if assignment.shares and self._spare(share) > 0)
        return next(with_room, lasting[0] if lasting else None)

    def _beside_unpinned(self, shares: list[Assignment]) -> list[Assignment]:
        """Pods from before an import may fill a share's nodes. Then a new pod waits until one has ended."""
        observed = self.observed
        unpinned = self.desired.unpinned_pods if self.desired and observed.assignment.shares else ()

        def has_room(share: Assignment) -> bool:
            nodes = {node.name for node in self.nodes_of[share.capacity]}
            taken = self._released[share.capacity].total() + sum(s.pod.node in nodes for s in unpinned)
            return taken < share.replicas or self.free_slots(share) > 0

        if not unpinned:
            return shares
        return list(filter(has_room, shares)) or ([] if observed.kind.may_stop_old_pods(observed) else shares)

    def _may_run_here(self, state: PodState) -> bool:
        """Whether its own constraints allow some node of every share."""
        own = PodRequirements({}, constraints_of(state.spec, {}, [], [], []))
        pools = (
            NodePool(self.nodes_of[s.capacity], s.pin.tolerations) for s in self.observed.assignment.parts
        )
        return all(
            not pool.nodes or any(not pool.barrier(n, own, -1, {}) for n in pool.nodes) for pool in pools
        )

    def _redirected(self) -> Iterator[Write]:
        """An extra pod that has found no node is made again once another share has a node for it."""
        observed, parts = self.observed, self.observed.assignment.parts
        for share in (share for share in parts if self._released[share.capacity].total() > share.replicas):
            stuck = [
                s for s in observed.on_capacity if s.unschedulable_since and s.pod.capacity == share.capacity
            ]
            others = (s for s in parts if self._released[s.capacity].total() < s.replicas + observed.surge)
            if stuck and self._spare(share) < 0 and any(self._spare(other) > 0 for other in others):
                yield eviction(stuck[-1].pod)

    def _spare(self, share: Assignment) -> int:
        """How many more of its pods the share's nodes can take once its terminating pods have gone."""
        here = (state.pod for state in self.observed.pods if state.pod.capacity == share.capacity)
        bound = sum(bool(pod.node) for pod in here)
        old = sum(state.pod.capacity == share.capacity for state in self.observed.left_behind)
        slots = self.free_slots(share) + max(bound, share.replicas)
        return slots - old - self._released[share.capacity].total()


def _reaches_volumes(nodes: Sequence[Node], requirements: PodRequirements, replica: int) -> bool:
    if not (nodes and requirements.rules.replica_volumes):
        return True
    return any(not node.mismatch(requirements, replica) for node in nodes)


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


def _mark(app: str, observed: Observed, desired: Desired | None, nodes_of: Index[Node]) -> Iterator[Write]:
    """Updates deletion costs, and the labels of pods that an earlier app ungated or whose node has moved."""
    costs = deletion_costs(observed, desired, nodes_of) if desired else {}
    labels = {share.capacity: pod_labels(app, share) for share in observed.assignment.parts}
    for state in observed.on_capacity:
        own, cost = labels[state.pod.capacity or ""], costs.get(state.pod.uid)
        metadata: Json = {} if has_labels(own, state.labels) else {"labels": own}
        if cost is not None and str(cost) != (state.deletion_cost or "0"):
            metadata["annotations"] = {DELETION_COST: str(cost)}
        if metadata:
            yield metadata_patch(state.pod, **metadata)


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
