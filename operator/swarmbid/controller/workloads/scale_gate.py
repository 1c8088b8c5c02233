"""Makes replicas wait when one of the app's own Deployments or Jobs is scaled past its allocation.

Its pods carry no gate, so that they heal without swarmbid. While it has more replicas than are allocated it
gets a label, and an admission policy of the chart gates its new pods. Pods that were created before the label
took effect are replaced, once an auction has found no room for them. A Job's pods cannot be replaced without
failing, so a Job has the label for as long as it is suspended.

Where that policy is missing or does not work, the workload is held: its count is lowered to the allocation,
and an annotation keeps the count that was asked for.

A workload that is preempted is held at zero. One that may have shares has the gate, and needs none of this.

A workload also has the label while its replicas have planned nodes, so that its pods can be nominated.
"""

from swarmbid.api.names import CAPACITY_LABEL, GATED_SINCE_LABEL, HELD_ANNOTATION
from swarmbid.controller.app.microservice import Observed
from swarmbid.controller.app.snapshot import AppSnapshot
from swarmbid.controller.workloads.ungate import surge
from swarmbid.kube.interface import Api
from swarmbid.kube.objects import seconds_of
from swarmbid.kube.resources import JOBS, MUTATING_BINDINGS, PODS, Write, deletion
from swarmbid.scheduling.resolve import replicas_of
from swarmbid.state.pods import PodState
from swarmbid.state.workloads import WorkloadInfo

_BINDING = ("", "swarmbid-excess-replicas")
# Admission sees the label through a cache, so it lags. A later ungated pod shows that it does not work.
_ADMISSION_LAG = 2


async def excess_writes(snapshot: AppSnapshot, api: Api, now: float, refused: set[str]) -> list[Write]:
    """`refused` names the microservices for which no auction is about to find more room."""
    writes: list[Write] = []
    for name, observed in snapshot.observed.items():
        assignment, workload = observed.assignment, observed.workload
        if not (assignment.active and assignment.workload.owned and workload and workload.owner):
            continue
        # Otherwise a count above the allocation is one that the controller is about to lower.
        is_theirs = (
            snapshot.is_scaled_past(name) or workload.held_at is not None or not snapshot.is_current(name)
        )
        is_past = is_theirs and replicas_of(workload.body()) > assignment.replicas and not assignment.gated
        is_gated = is_past or bool(
            (assignment.planned_nodes and not assignment.gated) or workload.spec.get("suspend")
        )
        # Its pods would come back on the capacity that it has lost, so it stops until its template has moved.
        is_pinned_there = workload.node_selector.get(CAPACITY_LABEL) not in (None, assignment.capacity)
        must_stop = bool(observed.evicted) or (workload.held_at == 0 and is_pinned_there)
        if is_gated != (workload.gated_since is not None):
            labels = {GATED_SINCE_LABEL: str(int(now)) if is_gated else None}
            patch = {"metadata": {"uid": workload.uid, "labels": labels}}
            writes.append(Write("patch", workload.resource, workload.key, patch))
        elif not assignment.gated and (
            must_stop or (assignment.preempted and is_past and not assignment.replicas)
        ):
            if workload.held_at != 0:
                writes.append(workload.hold(0))
        elif HELD_ANNOTATION in workload.annotations:
            count = assignment.replicas if is_past and workload.held_at is not None else None
            if count is None or count != workload.held_at:
                writes.append(workload.hold(count))
        elif is_past and name in refused and (excess := _excess_pods(observed, workload)):
            is_late = seconds_of(excess[-1].created) > (workload.gated_since or 0) + _ADMISSION_LAG
            if workload.resource is JOBS or is_late or await api.get(MUTATING_BINDINGS, _BINDING) is None:
                writes.append(workload.hold(assignment.replicas))
            elif workload.rolled_out:
                writes += (deletion(PODS, state.pod.key, state.pod.uid) for state in excess)
    return writes


def _excess_pods(observed: Observed, workload: WorkloadInfo) -> list[PodState]:
    """The youngest of its ungated pods, beyond what the allocation and a rollout allow."""
    replicas = observed.assignment.replicas
    return observed.on_capacity[replicas + (0 if workload.rolled_out else surge(workload, replicas)) :]
