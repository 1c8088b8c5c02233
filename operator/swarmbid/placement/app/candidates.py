"""Which microservices of a running app can move without a dip in Ready replicas, and from when."""

from swarmbid.api.reasons import Reason
from swarmbid.kube.objects import dig, end_of_second
from swarmbid.placement.app.namespace_quota import without_room_to_surge
from swarmbid.placement.view import AppView
from swarmbid.scheduling.growth import HOSTNAME
from swarmbid.scheduling.pod_terms import REQUIRED
from swarmbid.workloads.microservice import Observed, Resolved

# The marks by which Karpenter and Cluster Autoscaler leave a pod alone.
_UNDISTURBED = {
    "karpenter.sh/do-not-disrupt": "true",
    "cluster-autoscaler.kubernetes.io/safe-to-evict": "false",
}


class Candidates:
    def __init__(self, view: AppView) -> None:
        self._view = view
        active = [name for name, observed in view.observed.items() if observed.assignment.active]
        # By microservice, why it does not move.
        self.staying = {name: why for name in active if (why := self._why_it_stays(name))}
        for name in without_room_to_surge(view, (name for name in active if name not in self.staying)):
            self.staying[name] = "the namespace's ResourceQuota has no room for its new pods beside the old"
        self.movable = {name: view.observed[name] for name in active if name not in self.staying}

    def obstacle(self) -> str:
        if unsettled := [name for name, observed in self.movable.items() if not _is_settled(observed)]:
            return f"the pods of {unsettled[0]} are not all Ready"
        if not any(observed.assignment.replicas for observed in self.movable.values()):
            return "none of its running microservices may move"
        return ""

    def stayed(self) -> float:
        """The seconds since the last of those that may move was placed or moved."""
        assignments = (observed.assignment for observed in self.movable.values())
        stamps = (running.moved_at or running.started_at for running in assignments if running.replicas)
        return max(self._view.now - max(map(end_of_second, filter(None, stamps)), default=0), 0)

    def _why_it_stays(self, name: str) -> str:
        fleet, observed, desired = self._view.fleet, self._view.observed[name], self._view.desired.get(name)
        if desired is None or desired.workload is None:
            return "its workload is missing"
        by_kind = observed.kind.why_immovable(observed)
        if by_kind and observed.kind.is_batch:
            return by_kind
        for capacity in observed.assignment.counts:
            if not fleet.is_open(capacity) or capacity in fleet.lagging:
                return f"{capacity} takes no bids now"
            if fleet.has_condition(capacity, Reason.TermsPending):
                return f"the agent of {capacity} has not read its terms yet"
        if observed.kind.is_batch:
            return ""  # It has no pods.
        return (
            "its pods have claims"
            if _has_claims(desired.resolved)
            else by_kind or _why_tied(desired.resolved)
        )


def _has_claims(resolved: Resolved) -> bool:
    volumes = resolved.pod_spec.get("volumes") or ()
    mounts_one = any("persistentVolumeClaim" in volume or "ephemeral" in volume for volume in volumes)
    return mounts_one or bool(resolved.own_claims or resolved.pod_spec.get("resourceClaims"))


def _why_tied(resolved: Resolved) -> str:
    apart = dig(resolved.pod_spec, "affinity", "podAntiAffinity", REQUIRED) or ()
    if any(term.get("topologyKey") != HOSTNAME for term in apart):
        return "its anti-affinity could keep new pods from starting beside the old"
    annotations = dig(resolved.template, "metadata", "annotations") or {}
    marks = (f"{name}: {value}" for name, value in _UNDISTURBED.items() if annotations.get(name) == value)
    return next((f"its pods have {mark}" for mark in marks), "")


def _is_settled(observed: Observed) -> bool:
    is_whole = observed.assignment.replicas == len(observed.on_capacity) == len(observed.pods)
    return is_whole and observed.is_steady and observed.workload is not None and observed.workload.rolled_out
