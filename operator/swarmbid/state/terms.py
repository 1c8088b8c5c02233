"""Converts a Capacity's spec into the terms and the room that it offers."""

from collections.abc import Iterable, Mapping, Sequence

from swarmbid.api.capacity import CapacitySpec
from swarmbid.api.names import CAPACITY_LABEL
from swarmbid.auction.model.problem import Attributes, Site, Terms
from swarmbid.kube.objects import Json, to_json
from swarmbid.scheduling.capacity_fit import Room
from swarmbid.scheduling.growth import new_nodes, node_templates
from swarmbid.scheduling.node import Node
from swarmbid.scheduling.node_fit import NodePool
from swarmbid.scheduling.pod_constraints import PodRequirements
from swarmbid.scheduling.requests import amounts

DRAINING = "it is being drained"


def listed_terms(name: str, spec: CapacitySpec, labels: Mapping[str, str]) -> Terms:
    """The terms from the spec alone: the capacity is empty, and the quota is its only limit."""
    qos, quota = spec.qos, amounts(spec.quota)
    return Terms(
        name=name,
        edge=spec.type == "Edge",
        location=spec.location.strip().casefold(),
        qos=Attributes(qos.price, qos.energy, qos.bandwidth_mbps, qos.latency_ms),
        discount=spec.discount,
        room=quota,
        size=quota,
        labels=labels,
        closed=DRAINING if spec.drain else "",
        private=spec.terms_from is not None,
        site=_site(spec),
    )


def _site(spec: CapacitySpec) -> Site:
    by_location: dict[str, float] = {}
    for link in spec.links or ():
        if link.location:  # Two entries may differ only in letter case.
            location = link.location.strip().casefold()
            by_location[location] = max(by_location.get(location, 0.0), link.latency_ms)
    return Site(
        {link.capacity: link.latency_ms for link in spec.links or () if link.capacity},
        by_location,
        (spec.coordinates.latitude, spec.coordinates.longitude) if spec.coordinates else None,
        spec.egress_price_per_gb or 0.0,
    )


def empty_room(
    name: str,
    spec: CapacitySpec,
    nodes: Iterable[Node] | None,
    daemons: Sequence[PodRequirements] = (),
    last_templates: str | None = None,
) -> Room:
    """The empty capacity with those of `nodes` that belong to it, and the nodes that may be added.

    With None for `nodes`, quota is the only limit, unless the spec says what new nodes are like.
    """
    own = [node for node in nodes or () if node.belongs_to(name, spec.node_selector)]
    if spec.autoscaling:
        labels = {**spec.node_selector, CAPACITY_LABEL: name}
        templates = node_templates(own) or last_templates
        own += new_nodes(spec.autoscaling, len(own), templates or "", labels, daemons)
    pool = None if nodes is None and not own else NodePool(own, tolerations_of(spec))
    return Room(amounts(spec.quota), spec.type == "Edge", pool)


def tolerations_of(spec: CapacitySpec) -> list[Json]:
    return list(map(to_json, spec.tolerations))
