"""Which microservices of a running app can move without a dip in Ready replicas, and from when."""

from swarmbid.api.app import Rebalance
from swarmbid.api.duration import seconds_in
from swarmbid.auction.explain.saving import RebalanceRule
from swarmbid.controller.app.microservice import Desired, Observed, is_owned_job
from swarmbid.controller.app.snapshot import AppSnapshot
from swarmbid.controller.capacity.registry import CapacityRegistry
from swarmbid.controller.placement.namespace_quota import without_room_to_surge
from swarmbid.controller.placement.request import PlacementRequest
from swarmbid.controller.placement.requests import PlacementRequests
from swarmbid.kube.objects import dig, end_of_second
from swarmbid.kube.resources import DEPLOYMENTS
from swarmbid.scheduling.growth import HOSTNAME
from swarmbid.scheduling.pod_terms import REQUIRED

# The marks by which Karpenter and Cluster Autoscaler leave a pod alone.
_UNDISTURBED = {
    "karpenter.sh/do-not-disrupt": "true",
    "cluster-autoscaler.kubernetes.io/safe-to-evict": "false",
}


def rule_of(rebalance: Rebalance) -> RebalanceRule:
    return RebalanceRule(rebalance.min_saving, seconds_in(rebalance.min_stay))


class Candidates:
    def __init__(
        self, snapshot: AppSnapshot, registry: CapacityRegistry, requests: PlacementRequests
    ) -> None:
        self._snapshot, self._registry, self._requests = snapshot, registry, requests
        self._lagging = registry.lagging()
        active = {name: each for name, each in snapshot.observed.items() if each.assignment.active}
        # By microservice, why it does not move.
        self.staying = {name: why for name, each in active.items() if (why := self._why_it_stays(each))}
        for name in without_room_to_surge(snapshot, (name for name in active if name not in self.staying)):
            self.staying[name] = "the namespace's ResourceQuota has no room for its new pods beside the old"
        self.movable = [name for name in active if name not in self.staying]

    def obstacle(self) -> str:
        """Why the app cannot be rebalanced now, whatever it would save; empty if it can."""
        snapshot, requests = self._snapshot, self._requests
        is_waiting = requests.moves or requests.deferred_moves or not all(r.only_evens for r in requests)
        if (
            snapshot.faults
            or snapshot.is_edited
            or snapshot.app.deleting
            or is_waiting
            or not snapshot.observed
        ):
            return "it is not fully placed"
        if not requests.is_as_stored:
            return "its allocation is changing"
        if unsettled := [name for name in self.movable if not _is_settled(snapshot.observed[name])]:
            return f"the pods of {unsettled[0]} are not all Ready"
        if not any(snapshot.observed[name].assignment.replicas for name in self.movable):
            return "none of its running microservices may move"
        return ""

    def stayed(self, now: float) -> float:
        """The seconds since the last of those that may move was placed or moved."""
        assignments = (self._snapshot.observed[name].assignment for name in self.movable)
        stamps = (each.moved_at or each.started_at for each in assignments if each.replicas)
        return max(now - max(map(end_of_second, filter(None, stamps)), default=0), 0)

    def request(self) -> PlacementRequest | None:
        private = (terms.name for terms in self._registry.market if terms.private)
        return self._requests.rebalancing(
            self.movable, frozenset(filter(self._registry.is_reading_terms, private))
        )

    def _why_it_stays(self, observed: Observed) -> str:
        assignment, registry = observed.assignment, self._registry
        desired = self._snapshot.desired.get(assignment.microservice)
        if desired is None or desired.workload is None:
            return "its workload is missing"
        if observed.is_batch and (observed.pods or assignment.replicas or is_owned_job(assignment.workload)):
            return "it is a Job"
        for capacity in assignment.counts:
            if not registry.is_open(capacity) or capacity in self._lagging:
                return f"{capacity} takes no bids now"
            if registry.is_reading_terms(capacity):
                return f"the agent of {capacity} has not read its terms yet"
        return "" if observed.is_batch else _why_tied(desired)


def _why_tied(desired: Desired) -> str:
    assert desired.workload is not None
    template, workload = desired.resolved.template, desired.workload
    pod = template.get("spec") or {}
    volumes = pod.get("volumes") or ()
    if (
        desired.resolved.own_claims
        or pod.get("resourceClaims")
        or any("persistentVolumeClaim" in each or "ephemeral" in each for each in volumes)
    ):
        return "its pods have claims"
    if workload.resource is not DEPLOYMENTS or dig(workload.spec, "strategy", "type") == "Recreate":
        return "its old pods must end before new ones start"
    apart = dig(pod, "affinity", "podAntiAffinity", REQUIRED) or ()
    if any(term.get("topologyKey") != HOSTNAME for term in apart):
        return "its anti-affinity could keep new pods from starting beside the old"
    annotations = dig(template, "metadata", "annotations") or {}
    marks = (
        f"its pods have {name}: {value}"
        for name, value in _UNDISTURBED.items()
        if annotations.get(name) == value
    )
    return next(marks, "")


def _is_settled(observed: Observed) -> bool:
    return (
        observed.workload is not None
        and observed.workload.rolled_out
        and observed.assignment.replicas == len(observed.on_capacity) == len(observed.pods)
        and all(state.ready for state in observed.pods)
    )
