"""Proposes Capacities for a cluster's nodes."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass

from swarmbid.api.names import CAPACITY_LABEL
from swarmbid.auction.model.problem import Resources
from swarmbid.auction.model.quantities import add
from swarmbid.kube.objects import Json, digest, dumps, without_empty
from swarmbid.kube.resources import CAPACITIES, NAMESPACES
from swarmbid.planner.errors import Failure, note
from swarmbid.scheduling.growth import lasting_taints
from swarmbid.scheduling.node import Node
from swarmbid.scheduling.requests import quantities
from swarmbid.text import NAMES_SHOWN, abbreviated

POOL_LABELS = (
    "karpenter.sh/nodepool",
    "eks.amazonaws.com/nodegroup",
    "alpha.eksctl.io/nodegroup-name",
    "cloud.google.com/gke-nodepool",
    "kubernetes.azure.com/agentpool",
    "agentpool",
    "doks.digitalocean.com/node-pool",
    "kops.k8s.io/instancegroup",
)
REGION_LABEL = "topology.kubernetes.io/region"
PLACEHOLDER_TERMS = {"price": 1, "energy": 1, "bandwidthMbps": 1000, "latencyMs": 10}

_CONTROL_PLANE = ("node-role.kubernetes.io/control-plane", "node-role.kubernetes.io/master")
_OS, _ARCH = "kubernetes.io/os", "kubernetes.io/arch"
_STEM_LENGTH = 50


@dataclass(frozen=True, slots=True)
class Pool:
    name: str
    nodes: list[Node]
    selector: str  # for `kubectl label nodes`

    @property
    def unlabelled(self) -> list[Node]:
        return [node for node in self.nodes if CAPACITY_LABEL not in node.labels]

    def describe_taints(self) -> list[str]:
        """A taint often keeps a pool for one team, architecture or system, so none is tolerated."""
        counts = Counter(dumps(_toleration(taint)) for node in self.nodes for taint in lasting_taints(node))
        if not counts:
            return []
        lines = [
            f"{self.name} has taints, so only pods that tolerate them themselves can run on those nodes:"
        ]
        lines += (
            f"  {taint} on {count} of {len(self.nodes)} nodes" for taint, count in sorted(counts.items())
        )
        lines.append("Listing one under the Capacity's spec.tolerations lets every app's pods onto them.")
        systems = {f"{n.labels.get(_OS, 'linux')}/{n.labels.get(_ARCH, 'amd64')}" for n in self.nodes}
        if others := ", ".join(sorted(systems - {"linux/amd64"})):
            lines.append(f"That includes images that were not built for {others}.")
        return lines

    def manifests(self) -> list[Json]:
        regions = Counter(node.labels[REGION_LABEL] for node in self.nodes if node.labels.get(REGION_LABEL))
        is_edge = all("node-role.kubernetes.io/edge" in node.labels for node in self.nodes)
        spec = {
            "type": "Edge" if is_edge else "Cloud",
            "location": regions.most_common(1)[0][0] if regions else "unknown",
            "quota": quantities(_quota(self.nodes)),
            "qos": PLACEHOLDER_TERMS,
        }
        metadata = {"name": self.name, "namespace": self.name}
        return [NAMESPACES.body({"name": self.name}), CAPACITIES.body(metadata, spec=spec)]


def find_pools(nodes: Sequence[Node], by: str | None, taken: Set[str]) -> list[Pool]:
    """`taken` names the namespaces that are used for something else. Raises Failure."""
    workers = [node for node in nodes if not any(taint.get("key") in _CONTROL_PLANE for taint in node.taints)]
    keys: Sequence[str] = [by] if by else POOL_LABELS
    if not by and not any(key in node.labels for node in workers for key in keys):
        keys = [REGION_LABEL]
    groups: dict[tuple[str, str], list[Node]] = {}
    left_out = []
    for node in workers:
        if key := next((key for key in keys if node.labels.get(key)), None):
            groups.setdefault((key, node.labels[key]), []).append(node)
        elif CAPACITY_LABEL not in node.labels:
            left_out.append(node.name)
    if not groups:
        wanted = f"the label {by}" if by else "a known node pool label or a region"
        raise Failure(f"no worker node has {wanted}; name a label with --by{_suggestions(workers)}")
    if left_out:
        lacking = f"the label {keys[0]}" if len(keys) == 1 else "a node pool label"
        note(f"left out, for lack of {lacking}: {abbreviated(left_out, NAMES_SHOWN)}")

    pools, names = [], set(taken)
    for (key, value), members in sorted(groups.items()):
        # A pool keeps the capacity that its nodes already have.
        owners = {node.labels[CAPACITY_LABEL] for node in members if CAPACITY_LABEL in node.labels}
        name = owners.pop() if len(owners) == 1 else _free_name(key, value, names)
        names.add(name)
        earlier = [
            f"!{each}" for each in keys[: keys.index(key)] if any(each in node.labels for node in workers)
        ]
        roles = [
            f"!{role}" for role in _CONTROL_PLANE if any(role in n.labels and n not in workers for n in nodes)
        ]
        members = [node for node in members if node.labels.get(CAPACITY_LABEL, name) == name]
        if members:
            pools.append(
                Pool(name, members, ",".join([f"{key}={value}", *earlier, *roles, f"!{CAPACITY_LABEL}"]))
            )
    return pools


def _free_name(key: str, value: str, taken: Set[str]) -> str:
    """Whoever administers a namespace sets its capacity's terms, so an existing one is never proposed."""
    stem = re.sub("[^a-z0-9]+", "-", value.lower())[:_STEM_LENGTH].strip("-")
    choices = (stem, f"pool-{stem}", f"{stem}-{digest([key, value], 6)}")
    return next(
        (name for name in choices if name not in taken and not name.startswith("kube-")),
        f"pool-{choices[-1]}",
    )


def _quota(nodes: Sequence[Node]) -> Resources:
    total: Resources = {}
    for node in nodes:
        total = add(total, node.allocatable)
    return {name: amount for name, amount in total.items() if name in ("cpu", "memory") or "/" in name}


def _toleration(taint: Json) -> Json:
    return without_empty({name: taint.get(name) for name in ("key", "value", "effect")})


def _suggestions(nodes: Sequence[Node]) -> str:
    """The labels that split the nodes into some groups, the fewest first."""
    values: Mapping[str, set[str]] = {key: set() for node in nodes for key in node.labels}
    for node in nodes:
        for key, value in node.labels.items():
            values[key].add(value)
    useful = sorted((key for key in values if len(values[key]) > 1), key=lambda key: (len(values[key]), key))
    return f", such as {', '.join(useful[:3])}" if useful else ""
