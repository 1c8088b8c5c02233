"""A node, and what its labels and taints allow."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from swarmbid.api.names import CAPACITY_LABEL
from swarmbid.auction.model.problem import Resources
from swarmbid.kube.objects import Json, condition_of, dig, labels_of, status_of
from swarmbid.scheduling.pod_constraints import NodeTerms, PodRequirements, Port
from swarmbid.scheduling.requests import amounts
from swarmbid.scheduling.selectors import has_labels, matches_a_term

_DEFAULT_POD_LIMIT = 110
_CONDITION_TAINT = "node.kubernetes.io/"
_NOT_READY_TAINTS = (_CONDITION_TAINT + "not-ready", _CONDITION_TAINT + "unreachable")
# Kubernetes, autoscalers, cloud providers and node agents set these while a node comes, goes or ails.
_PASSING_TAINTS = re.compile(
    r"(node\.(cloudprovider\.)?kubernetes\.io|karpenter\.sh|readiness\.k8s\.io|aws-node-termination-handler)/.*"
    r"|.*ClusterAutoscaler|cloud\.google\.com/impending-node-termination|.*/(agent-)?not-ready"
)


def is_passing(taint: Json) -> bool:
    return bool(_PASSING_TAINTS.fullmatch(taint.get("key", "")))


@dataclass(frozen=True, slots=True)
class Node:
    name: str
    labels: Mapping[str, str]
    taints: tuple[Json, ...]  # those that keep pods off
    ready: bool
    cordoned: bool
    allocatable: Resources
    pod_limit: int
    is_new: bool = False  # a node autoscaler has yet to add it
    ports: frozenset[Port] = frozenset()  # of a new node: those that its DaemonSets will take
    devices: frozenset[str] = frozenset()  # the resources in `allocatable` that a DeviceClass serves

    @classmethod
    def from_json(cls, body: Json) -> "Node":
        taints = tuple(t for t in dig(body, "spec", "taints") or () if t.get("effect") != "PreferNoSchedule")
        allocatable = amounts(dig(body, "status", "allocatable") or dig(body, "status", "capacity"))
        return cls(
            name=body["metadata"]["name"],
            labels=labels_of(body),
            taints=taints,
            ready=condition_of(status_of(body), "Ready").get("status", "True") == "True"
            and not any(taint.get("key") in _NOT_READY_TAINTS for taint in taints),
            cordoned=bool(dig(body, "spec", "unschedulable")),
            pod_limit=allocatable.pop("pods", _DEFAULT_POD_LIMIT),
            allocatable={name: amount for name, amount in allocatable.items() if amount},
        )

    @property
    def usable(self) -> bool:
        return self.ready and not self.cordoned

    def when_healthy(self) -> "Node":
        if self.usable and not self.taints:
            return self
        taints = tuple(t for t in self.taints if not is_passing(t))
        return replace(self, ready=True, cordoned=False, taints=taints)

    def belongs_to(self, capacity: str, node_selector: Mapping[str, str]) -> bool:
        return self.labels.get(CAPACITY_LABEL) == capacity and has_labels(node_selector, self.labels)

    def unselected(self, requirements: PodRequirements) -> str:
        """Why the pod's node selector or affinity rules this node out; empty if neither does."""
        rules = requirements.rules
        if not has_labels(rules.node_selector, self.labels):
            return "outside its nodeSelector"
        if not all(matches_a_term(terms, self.name, self.labels) for terms in rules.affinity):
            return "outside its node affinity"
        return ""

    def mismatch(self, requirements: PodRequirements, replica: int = -1) -> str:
        """Like `unselected`, with the replica's volumes."""
        if reason := self.unselected(requirements):
            return reason
        if not all(
            matches_a_term(terms, self.name, self.labels) for terms in claims_of(requirements, replica)
        ):
            return "away from its volume"
        return ""


def claims_of(requirements: PodRequirements, replica: int) -> Sequence[NodeTerms]:
    rules = requirements.rules
    own = rules.replica_volumes[replica] if 0 <= replica < len(rules.replica_volumes) else ()
    return *rules.volumes, *own
