"""A Deployment moves by starting new pods before it stops the old ones."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from swarmbid.api.names import APP_LABEL, DIGEST_ANNOTATION, GROUP, MICROSERVICE_LABEL
from swarmbid.kube.objects import Json, condition_of, dig, digest, status_of
from swarmbid.kube.resources import PODS, Resource, Write, creation
from swarmbid.scheduling.selectors import has_labels
from swarmbid.workloads.assignment import Assignment
from swarmbid.workloads.kind import OwnedKind
from swarmbid.workloads.microservice import Observed, Resolved
from swarmbid.workloads.pods import Pod, Pods, PodState, eviction, has_gate, removal
from swarmbid.workloads.workload import WorkloadInfo

# The replica count in the app's spec. Until that changes, a count set by anybody else is kept.
_DECLARED_REPLICAS = f"{GROUP}/declared-replicas"
_TEMPLATE_HASH = "/metadata/labels/pod-template-hash"
_FEWEST_FOR_DEFAULT_UNAVAILABLE = 4  # below this, a default Deployment's 25% rounds down to no pod


class Deployment(OwnedKind):
    resource = Resource("apps/v1", "Deployment", "deployments")
    spec_fields = ("replicas", "strategy", "progressDeadlineSeconds")
    pod_owner = Resource("apps/v1", "ReplicaSet", "replicasets")
    quota_names = ("count/deployments.apps", "count/replicasets.apps")
    heeds_deletion_cost = is_split_by_import = True

    def parse(self, body: Json) -> WorkloadInfo:
        status = status_of(body)
        is_observed = status.get("observedGeneration") == body["metadata"].get("generation")
        return replace(
            super().parse(body),
            rolled_out=is_observed and status.get("updatedReplicas", 0) == status.get("replicas", 0),
            refusal=condition_of(status, "ReplicaFailure").get("message", ""),
        )

    def is_detached(self, pod: Pod, workload: WorkloadInfo) -> bool:
        return pod.owner == workload.uid

    def surge(self, workload: WorkloadInfo, replicas: int) -> int:
        return math.ceil(_allowance(workload, "maxSurge", replicas))

    def waits_to_surge(self, observed: Observed, waiting: Pods) -> bool:
        here = [state.pod for state in observed.pods if state.pod.capacity == observed.assignment.capacity]
        is_rollout = len({pod.owner for pod in here}) > 1
        is_full = sum(bool(pod.node) for pod in here) >= observed.assignment.replicas
        return is_rollout and is_full and all(state.lacks_room for state in waiting)

    def may_stop_old_pods(self, observed: Observed) -> bool:
        assert observed.workload is not None
        allowed = _allowance(observed.workload, "maxUnavailable", observed.workload.replicas)
        return allowed >= 1 or any(state.pod.deleting for state in observed.pods)

    def progress_deadline(self, workload: WorkloadInfo) -> float:
        return workload.spec.get("progressDeadlineSeconds") or super().progress_deadline(workload)

    def leave(self, observed: Observed, pods: Pods, *, at_once: bool) -> Iterator[Write]:
        if observed.workload and not observed.workload.rolled_out:
            pods = [state for state in pods if not _is_left_to_rollout(state, observed)]
        return super().leave(observed, pods, at_once=at_once)

    def replace_serving(self, observed: Observed, serving: Sequence[Pod]) -> Iterator[Write]:
        workload = observed.workload
        if workload is None or _recreates(workload):
            yield from super().replace_serving(observed, serving)
            return
        detached = [pod for pod in serving if self.is_detached(pod, workload)]
        yield from (self._detach(pod, workload) for pod in serving if not self.is_detached(pod, workload))
        ready = sum(state.ready for state in observed.on_capacity)
        surplus = max(ready + len(serving) - observed.assignment.replicas, 0)
        yield from map(removal, detached[:surplus])
        if detached and not surplus and observed.is_steady and workload.exceeds_resource_quota:
            yield eviction(detached[-1])  # The ResourceQuota has no room for a replacement beside it.

    def _detach(self, pod: Pod, workload: WorkloadInfo) -> Write:
        """Takes the pod out of its ReplicaSet, which then starts another while this one still serves.

        The Deployment becomes its controller, so that it is still recognised and garbage-collected, its
        disruption budget counts it, and `kubectl drain` evicts it.
        """
        owner = self.resource.as_owner(workload.key[1], workload.uid)
        steps = [
            {"op": "test", "path": "/metadata/uid", "value": pod.uid},
            {"op": "add", "path": _TEMPLATE_HASH, "value": ""},
            {"op": "remove", "path": _TEMPLATE_HASH},
            {"op": "add", "path": "/metadata/ownerReferences", "value": [owner]},
        ]
        return Write("patch", PODS, pod.key, steps)

    def why_immovable(self, observed: Observed) -> str:
        return super().why_immovable(observed) if observed.workload and _recreates(observed.workload) else ""

    def render(self, resolved: Resolved, assignment: Assignment, template: Json) -> tuple[Json, Json]:
        # Two pods may not be able to mount one claim at once.
        has_claim = any("persistentVolumeClaim" in volume for volume in template["spec"].get("volumes") or ())
        labels = template["metadata"]["labels"]
        spec = {
            "replicas": assignment.replicas,
            "selector": {"matchLabels": {name: labels[name] for name in (APP_LABEL, MICROSERVICE_LABEL)}},
            "strategy": {"type": "Recreate"} if has_claim else _rolling_update(unavailable=0),
            "template": template,
        }
        return spec, {DIGEST_ANNOTATION: digest(template), _DECLARED_REPLICAS: str(resolved.replicas)}

    def create(self, wanted: Json, assignment: Assignment) -> Iterator[Write]:
        """One that was scaled down and then deleted gets its declared replicas once they have room."""
        wanted["metadata"]["annotations"][_DECLARED_REPLICAS] = str(assignment.replicas)
        yield creation(self.resource, wanted)

    def update(
        self, existing: WorkloadInfo, wanted: Json, observed: Observed, *, is_stuck: bool
    ) -> Iterator[Write]:
        annotations, spec, assignment = wanted["metadata"]["annotations"], wanted["spec"], observed.assignment
        is_pinned = has_labels(assignment.pin.node_selector, existing.node_selector)
        fields: Json = {}
        has_pin_or_gate = has_gate(existing.pod_spec) if assignment.gated else is_pinned
        if existing.differs_from(wanted) or not has_pin_or_gate:
            fields = {"/spec/template": spec["template"], "/spec/strategy": spec["strategy"]}
        elif unavailable := _unavailable_needed(existing, observed, is_stuck):
            fields = {"/spec/strategy": _rolling_update(unavailable=unavailable)}
        declared = annotations[_DECLARED_REPLICAS]
        if existing.annotations.get(_DECLARED_REPLICAS) != declared and int(declared) <= assignment.replicas:
            yield existing.patch(fields | {"/spec/replicas": int(declared)}, annotations, *existing.unheld())
        elif fields:
            yield existing.patch(fields, {DIGEST_ANNOTATION: annotations[DIGEST_ANNOTATION]})

    def own_replicas(
        self, resolved: Resolved, workload: WorkloadInfo | None, assignment: Assignment | None, is_same: bool
    ) -> tuple[int, bool]:
        if workload and workload.annotations.get(_DECLARED_REPLICAS) == str(resolved.replicas):
            return workload.replicas, True
        return resolved.replicas, False


DEPLOYMENT = Deployment()


def _is_left_to_rollout(state: PodState, observed: Observed) -> bool:
    assignment, capacity = observed.assignment, state.pod.capacity
    # An owned Deployment's earlier template may be pinned, so copies would come back to the same place.
    would_return = assignment.workload.owned and (state.ready or capacity in assignment.counts)
    # After a move for room to surge, copies of old pods would take that room. The backoff limits this.
    has_moved_to_surge = state.ready and assignment.backoff is not None and capacity not in assignment.avoided
    return (would_return or has_moved_to_surge) and not observed.is_detached(state)


def _recreates(workload: WorkloadInfo) -> bool:
    return bool(dig(workload.spec, "strategy", "type") == "Recreate")


def _allowance(workload: WorkloadInfo, field: str, replicas: int) -> float:
    """A number of pods in its rolling update, not yet rounded."""
    value = dig(workload.spec, "strategy", "rollingUpdate", field) or 0
    return replicas * int(value.removesuffix("%")) / 100 if isinstance(value, str) else int(value)


def _rolling_update(*, unavailable: int | str) -> Json:
    return {"type": "RollingUpdate", "rollingUpdate": {"maxSurge": "25%", "maxUnavailable": unavailable}}


def _unavailable_needed(workload: WorkloadInfo, observed: Observed, is_stuck: bool) -> int | str:
    """The `maxUnavailable` that lets a rollout go on which has no room for an extra pod; else 0."""
    if workload.spec.get("strategy") != _rolling_update(unavailable=0):
        return 0
    is_blocked = workload.exceeds_resource_quota and not workload.rolled_out
    if is_blocked and workload.replicas >= _FEWEST_FOR_DEFAULT_UNAVAILABLE:
        return "25%"
    is_moving = len(observed.released) > len(observed.on_capacity)
    return 1 if is_stuck or (is_blocked and is_moving) else 0
