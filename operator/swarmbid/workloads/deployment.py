"""A Deployment moves by starting new pods before it stops the old ones."""

import math
from collections import Counter
from collections.abc import Collection, Container, Iterator
from dataclasses import replace

from swarmbid.api.names import APP_LABEL, CAPACITY_LABEL, DIGEST_ANNOTATION, GROUP, MICROSERVICE_LABEL
from swarmbid.kube.objects import Json, condition_of, dig, digest, status_of
from swarmbid.kube.resources import Resource, Write, creation
from swarmbid.scheduling.requests import covers
from swarmbid.scheduling.selectors import has_labels
from swarmbid.workloads.assignment import Assignment
from swarmbid.workloads.detached import REPLICA_SETS, Replacement
from swarmbid.workloads.kind import OwnedKind
from swarmbid.workloads.microservice import Observed, Resolved
from swarmbid.workloads.pods import Pod, Pods, PodState, eviction, has_gate
from swarmbid.workloads.workload import WorkloadInfo

# The replica count in the app's spec. Until that changes, a count set by anybody else is kept.
_DECLARED_REPLICAS = f"{GROUP}/declared-replicas"
_FEWEST_FOR_DEFAULT_UNAVAILABLE = 4  # below this, a default Deployment's 25% rounds down to no pod


class Deployment(OwnedKind):
    resource = Resource("apps/v1", "Deployment", "deployments")
    spec_fields = ("replicas", "strategy", "minReadySeconds", "progressDeadlineSeconds")
    pod_owner = REPLICA_SETS
    quota_names = ("count/deployments.apps", "count/replicasets.apps")
    heeds_deletion_cost = is_split_by_import = True

    def parse(self, body: Json) -> WorkloadInfo:
        status = status_of(body)
        is_observed = status.get("observedGeneration") == body["metadata"].get("generation")
        failure = condition_of(status, "ReplicaFailure")
        return replace(
            super().parse(body),
            rolled_out=is_observed and status.get("updatedReplicas", 0) == status.get("replicas", 0),
            refusal=failure.get("message", ""),
            refused_at=failure.get("lastTransitionTime") or "",
        )

    def is_detached(self, pod: Pod, workload: WorkloadInfo) -> bool:
        return pod.owner == workload.uid

    def surge(self, workload: WorkloadInfo, replicas: int) -> int:
        return math.ceil(_allowance(workload, "maxSurge", replicas))

    def waits_to_surge(self, observed: Observed, waiting: Pods) -> bool:
        # Pods from before an import are not pinned.
        here = [
            s.pod
            for s in observed.pods
            if s.pod.capacity in (observed.assignment.capacity, None) and not s.gated
        ]
        has_old_pods = observed.workload is not None and not observed.workload.rolled_out
        is_rollout = has_old_pods or len({pod.owner for pod in here}) > 1
        is_full = sum(bool(pod.node) for pod in here) >= observed.assignment.replicas
        return is_rollout and is_full and all(state.lacks_room for state in waiting)

    def may_stop_old_pods(self, observed: Observed) -> bool:
        assert observed.workload is not None
        return _most_unavailable(observed.workload) > 0 or any(state.pod.deleting for state in observed.pods)

    def progress_deadline(self, workload: WorkloadInfo) -> float:
        return workload.spec.get("progressDeadlineSeconds") or super().progress_deadline(workload)

    def leave(self, observed: Observed, pods: Pods, *, at_once: bool) -> Iterator[Write]:
        workload, assignment = observed.workload, observed.assignment
        if workload and not workload.rolled_out:
            pods = [state for state in pods if not _is_left_to_rollout(state, observed)]
        if workload is None or at_once or _recreates(workload):
            yield from super().leave(observed, pods, at_once=at_once)
            return
        yield from (eviction(state.pod) for state in pods if not state.is_running)
        running, replacement = [state for state in pods if state.is_running], _replacement(observed)
        yield from (replacement.detach(state) for state in running if not observed.is_detached(state))
        # A preemption or admission may leave the new pods less room, which is no reason to end old ones.
        replicas = max(workload.replicas, assignment.replicas)
        yield from replacement.finish(running, observed.on_capacity, replicas)

    def undo(self, observed: Observed) -> Iterator[Write]:
        if not (detached := list(filter(observed.is_detached, observed.left_behind))):
            return iter(())
        serving = [state for state in observed.on_capacity if state.ready]
        missing = Counter(observed.assignment.counts) - Counter(state.pod.capacity or "" for state in serving)
        detached.sort(key=lambda state: not state.ready)
        survivors = [
            state
            for capacity, count in missing.items()
            for state in [state for state in detached if state.pod.capacity == capacity][:count]
        ]
        return _replacement(observed).give_back(survivors, serving)

    def hand_back(
        self, workload: WorkloadInfo, pods: Pods, pod_owners: Collection[str], now: float
    ) -> Iterator[Write]:
        old = [state for state in pods if self.is_detached(state.pod, workload) and not state.pod.deleting]
        if not old:
            return
        replacement = Replacement(workload, pods, pod_owners, now, _most_unavailable(workload))
        is_rollout = replacement.is_rollout(old)
        serving = [state for state in replacement.attached if state.ready and is_rollout]
        undoing = list(replacement.give_back(old, serving))
        yield from undoing or replacement.finish(old, replacement.attached, workload.replicas)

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

    def vacate(self, wanted: Json, observed: Observed, capacities: Container[str]) -> Iterator[Write]:
        """The new version may never start. So an earlier one's ReplicaSet gets the new pin, and moves too."""
        workload, assignment, template = observed.workload, observed.assignment, wanted["spec"]["template"]
        if workload is None or _recreates(workload) or not observed.on_capacity:
            return
        earlier = [
            state
            for state in observed.left_behind
            if state.pod.capacity in capacities
            and state.template != workload.template_digest
            and not observed.is_detached(state)
            and covers(assignment.requirements.requests, state.pod.requests)
        ]
        spec = {
            "nodeSelector": {"$patch": "replace"} | template["spec"]["nodeSelector"],
            "tolerations": template["spec"].get("tolerations"),
        }
        pin = {"metadata": {"labels": {CAPACITY_LABEL: assignment.capacity}}, "spec": spec}
        for owner in dict.fromkeys(filter(None, (state.pod.owned_by for state in earlier))):
            patch = {"metadata": {"uid": owner.uid}, "spec": {"template": pin}}
            yield Write("patch", REPLICA_SETS, owner.key, patch, goes_first=True)
        replacement = _replacement(observed)
        yield from (replacement.detach(s) if s.is_running else eviction(s.pod) for s in earlier)

    def own_replicas(
        self, resolved: Resolved, workload: WorkloadInfo | None, assignment: Assignment | None, is_same: bool
    ) -> tuple[int, bool]:
        if workload and workload.annotations.get(_DECLARED_REPLICAS) == str(resolved.replicas):
            return workload.replicas, True
        return resolved.replicas, False


DEPLOYMENT = Deployment()


def _replacement(observed: Observed) -> Replacement:
    assert observed.workload is not None
    unavailable = _most_unavailable(observed.workload)
    return Replacement(observed.workload, observed.pods, observed.pod_owners, observed.now, unavailable)


def _most_unavailable(workload: WorkloadInfo) -> int:
    """During a rollout. If both of its allowances round to no pod, the Deployment takes one."""
    surge, unavailable = (_allowance(workload, f, workload.replicas) for f in ("maxSurge", "maxUnavailable"))
    return max(int(unavailable), 1) if unavailable and not surge else int(unavailable)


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
