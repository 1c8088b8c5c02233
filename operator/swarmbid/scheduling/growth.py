"""The nodes that a node autoscaler may still add to a pool."""

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import orjson

from swarmbid.api.capacity import Autoscaling
from swarmbid.auction.model.quantities import subtract
from swarmbid.kube.objects import Json, dig, dumps
from swarmbid.scheduling.node import Node, is_passing
from swarmbid.scheduling.node_fit import NodePool
from swarmbid.scheduling.pod_constraints import PodRequirements, constraints_of
from swarmbid.scheduling.requests import effective_requests, quantities

MOST_NEW_NODES = 256  # that an agent bids for at once
_MOST_TEMPLATES = 8
HOSTNAME = "kubernetes.io/hostname"
_LARGEST_DISK = "64Ti"  # every node has some storage, so a template that names none must not refuse it
_DEFAULT_LABELS = {"kubernetes.io/os": "linux"}
_TELLING_LABELS = ("topology.kubernetes.io/zone", "kubernetes.io/arch", "kubernetes.io/os")


def daemon_pod(daemon_set: Json) -> PodRequirements:
    spec = dig(daemon_set, "spec", "template", "spec") or {}
    return PodRequirements(effective_requests(spec), constraints_of(spec, {}, [], [], []))


def lasting_taints(node: Node) -> list[Json]:
    return list(node.when_healthy().taints)


def node_templates(nodes: Iterable[Node]) -> str:
    """One Ready node of each size and zone, as JSON; empty if there is none."""
    templates: dict[str, Json] = {}
    for node in sorted((each.when_healthy() for each in nodes if each.ready), key=lambda each: each.name):
        allocatable = quantities(node.allocatable) | {"pods": str(node.pod_limit)}
        taints = lasting_taints(node)
        labels = {key: value for key, value in node.labels.items() if key != HOSTNAME}
        kind = dumps([allocatable, taints, [labels.get(key) for key in _TELLING_LABELS]])
        templates.setdefault(kind, {"allocatable": allocatable, "labels": labels, "taints": taints})
    return dumps([templates[kind] for kind in sorted(templates)[:_MOST_TEMPLATES]]) if templates else ""


def new_nodes(
    autoscaling: Autoscaling,
    present: int,
    templates: str,
    labels: Mapping[str, str],
    daemons: Sequence[PodRequirements],
) -> list[Node]:
    """`labels` are those of every node of the pool. The names sort after all real ones."""
    given = autoscaling.node.model_dump(exclude_none=True) if autoscaling.node else {}
    kinds: list[Node] = []
    # A malformed status must not stop the agent; it writes the templates again from its nodes.
    with contextlib.suppress(AttributeError, KeyError, TypeError, ValueError):
        kinds = [_node(each, given, labels, daemons) for each in orjson.loads(templates or "[]")]
    if not kinds and given.get("allocatable"):
        kinds = [_node({}, given, labels, daemons)]
    count = MOST_NEW_NODES if autoscaling.max_nodes is None else autoscaling.max_nodes - present
    nodes = []
    for index in range(min(count, MOST_NEW_NODES) if kinds else 0):
        kind, name = kinds[index % len(kinds)], f"~{index:03}"
        nodes.append(replace(kind, name=name, labels={**kind.labels, HOSTNAME: name}))
    return nodes


def _node(seen: Json, given: Json, labels: Mapping[str, str], daemons: Sequence[PodRequirements]) -> Node:
    all_labels = {**_DEFAULT_LABELS, **seen.get("labels", {}), **given.get("labels", {}), **labels}
    storage = {"storage": seen.get("allocatable", {}).get("storage", _LARGEST_DISK)}
    # An earlier release may have stored passing taints.
    taints = [taint for taint in seen.get("taints") or () if not is_passing(taint)]
    node = Node.from_json(
        {
            "metadata": {"name": "~", "labels": all_labels},
            "spec": {"taints": given.get("taints", taints)},
            "status": {"allocatable": storage | (given.get("allocatable") or seen["allocatable"])},
        }
    )
    pool = NodePool([node])
    for daemon in (each for each in daemons if not pool.barrier(node, each, -1, {})):
        left = subtract(node.allocatable, daemon.requests)
        node = replace(
            node,
            allocatable={name: amount for name, amount in left.items() if amount > 0},
            pod_limit=node.pod_limit - 1,
            ports=node.ports | daemon.rules.ports,
        )
    return replace(node, is_new=True)
