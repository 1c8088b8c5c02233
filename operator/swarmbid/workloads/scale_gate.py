"""Makes replicas wait when one of the app's own workloads is scaled past its allocation.

Its pods carry no gate, so that they heal without swarmbid. Instead the workload gets a label, and an
admission policy of the chart gates its new pods. A workload that may have shares has the gate anyway.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto

from swarmbid.api.names import CAPACITY_LABEL, GATED_SINCE_LABEL, HELD_ANNOTATION
from swarmbid.kube.objects import seconds_of
from swarmbid.kube.resources import Write
from swarmbid.workloads.microservice import Observed
from swarmbid.workloads.pods import Pods, PodState, removal
from swarmbid.workloads.workload import WorkloadInfo

# Admission sees the label through a cache, so it lags. A later ungated pod shows that it does not work.
_ADMISSION_LAG = 2


class GateState(Enum):
    OPEN = auto()  # it is within its allocation
    GATED = auto()  # it is scaled past its allocation, and the policy gates its new pods
    REPLACING = auto()  # pods slipped through before the label took effect, and have found no room
    HELD = auto()  # they cannot be gated or replaced, so its count is lowered to the allocation
    EVICTING = auto()  # it is preempted, and the policy gates the replacements of its evicted pods
    STOPPED = auto()  # it has lost all room and its pods cannot be gated, so it is held at zero


@dataclass(frozen=True, slots=True)
class ScaleGate:
    observed: Observed
    workload: WorkloadInfo
    is_scaled_outside: bool  # otherwise a count above the allocation is one that the controller will lower
    is_refused: bool  # no auction is about to find more room

    def state(self, *, has_policy: bool = True) -> GateState:
        assignment, workload = self.observed.assignment, self.workload
        if assignment.gated:
            return GateState.OPEN
        # Its pods would come back on the capacity that it has lost, so it stops until its template has moved.
        is_pinned_there = workload.node_selector.get(CAPACITY_LABEL) not in (None, assignment.capacity)
        if workload.held_at == 0 and (is_pinned_there or assignment.is_displaced):
            return GateState.STOPPED
        if evicted := self.observed.evicted:
            if has_policy and workload.held_at is None and not self._has_slipped_late(evicted):
                return GateState.EVICTING
            if assignment.sources and not self.is_refused:
                return GateState.GATED  # A lower count would end the old pods too, which an undo may keep.
            return GateState.HELD if assignment.replicas else GateState.STOPPED
        if not self._is_past:
            return GateState.OPEN
        if HELD_ANNOTATION in workload.annotations:
            # Without `held_at`, somebody has changed its count since.
            return GateState.GATED if workload.held_at is None else GateState.HELD
        if workload.gated_since is None or not (self.is_refused and (excess := self._excess_pods)):
            return GateState.GATED
        is_late = self._has_slipped_late(excess)
        # A batch workload counts a replaced pod as failed.
        return GateState.HELD if workload.kind.is_batch or is_late or not has_policy else GateState.REPLACING

    def writes(self, now: float, *, has_policy: bool) -> Iterator[Write]:
        assignment = self.observed.assignment
        workload = self.workload
        state = self.state(has_policy=has_policy)
        count = {GateState.HELD: assignment.replicas, GateState.STOPPED: 0}.get(state)
        # Pods with planned nodes are gated to be nominated, and a suspended workload may resume at any time.
        is_gated = self._is_past or bool(assignment.planned_nodes or assignment.preempted)
        needs_label = (is_gated and not assignment.gated) or bool(workload.spec.get("suspend"))
        if needs_label != (workload.gated_since is not None):
            labels = {GATED_SINCE_LABEL: str(int(now)) if needs_label else None}
            patch = {"metadata": {"uid": workload.uid, "labels": labels}}
            yield Write("patch", workload.kind.resource, workload.key, patch)
        elif count != workload.held_at or (count is None and HELD_ANNOTATION in workload.annotations):
            yield workload.hold(count)
        elif state is GateState.EVICTING or (state is GateState.HELD and self.observed.evicted):
            yield from map(workload.kind.preempt, self.observed.evicted)
        elif state is GateState.REPLACING and (workload.rolled_out or self._waits_at_gate):
            yield from (removal(excess.pod) for excess in self._excess_pods)

    def _has_slipped_late(self, pods: Pods) -> bool:
        """Whether one of these ungated pods was created well after the label."""
        since, preempted = self.workload.gated_since, self.observed.assignment.preempted
        named = (preempted and preempted.pods) or ()
        created = (seconds_of(state.created) for state in pods if state.pod.uid not in named)
        return since is not None and max(created, default=0) > since + _ADMISSION_LAG

    @property
    def _waits_at_gate(self) -> bool:
        """Then a rollout cannot end before the excess pods have gone."""
        return any(state.gated for state in self.observed.pods)

    @property
    def _is_past(self) -> bool:
        is_theirs = self.is_scaled_outside or self.workload.held_at is not None
        return is_theirs and self.workload.replicas > self.observed.assignment.replicas

    @property
    def _excess_pods(self) -> list[PodState]:
        """The youngest of its ungated pods, beyond what the allocation and a rollout allow."""
        workload, replicas = self.workload, self.observed.assignment.replicas
        surge = 0 if workload.rolled_out else workload.kind.surge(workload, replicas)
        return self.observed.on_capacity[replicas + surge :]
