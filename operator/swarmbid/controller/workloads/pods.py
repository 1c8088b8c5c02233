"""The writes that make an app's pods match its allocation."""

from collections.abc import Iterator

from swarmbid.api.app import MAX_SHARES
from swarmbid.controller.app.microservice import Desired, Observed, is_stale
from swarmbid.controller.app.snapshot import AppSnapshot
from swarmbid.controller.disruption.drain import drain_pods, evict_preempted
from swarmbid.controller.workloads.render import pod_labels
from swarmbid.controller.workloads.ungate import ungate_covered
from swarmbid.kube.objects import Json, dig
from swarmbid.kube.resources import DEPLOYMENTS, PODS, Write, deletion
from swarmbid.scheduling.selectors import has_labels
from swarmbid.state.apps import App
from swarmbid.state.pods import DELETION_COST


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
            yield from ungate_covered(snapshot, observed, workload, has_new_constraints)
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
