"""The capacities, nodes and pods in files, as their agents would see them."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

from swarmbid.api.names import APP_LABEL, CAPACITY_LABEL
from swarmbid.auction.market.market import Market
from swarmbid.auction.model.problem import Terms
from swarmbid.kube.objects import Json, has_finished, labels_of
from swarmbid.planner.errors import note
from swarmbid.planner.input.workloads import is_pod_of
from swarmbid.planner.inventory import Inventory, referenced_workloads
from swarmbid.planner.private_terms import offline_rates
from swarmbid.scheduling.capacity_fit import RoomHost
from swarmbid.scheduling.growth import daemon_pod
from swarmbid.scheduling.node_fit import Hosts, Node, PodSet
from swarmbid.scheduling.pod_affinity import (
    PodInfo,
    anti_affinity_of,
)
from swarmbid.scheduling.pod_constraints import host_ports
from swarmbid.scheduling.requests import effective_requests
from swarmbid.scheduling.resolve import (
    is_placeholder,
)
from swarmbid.state.terms import empty_room, listed_terms


class OfflineCluster:
    """Every capacity's room, and the terms that follow from it. It is also a `Topology`."""

    def __init__(self, inventory: Inventory, prometheus_url: str | None = None) -> None:
        nodes: dict[str, list[Node]] = {}
        self._nodes = {each.name: Node.from_json(each.body) for each in inventory.of_kind("Node")}
        self._pods: list[PodInfo] = []
        self._pods_with_anti_affinity: list[PodInfo] = []
        for node in self._nodes.values():
            nodes.setdefault(node.labels.get(CAPACITY_LABEL, ""), []).append(node)
        if nodes and not nodes.keys() & inventory.capacities.keys():
            note(f"no Node of the input is labelled {CAPACITY_LABEL} for one of its capacities")
        specs = {name: given.spec for name, given in inventory.capacities.items()}
        grows = any(spec.autoscaling for spec in specs.values())
        daemons = [daemon_pod(each) for each in inventory.daemon_sets()] if grows else []
        self.rooms = {
            name: empty_room(name, spec, nodes.get(name, []) if nodes else None, daemons)
            for name, spec in specs.items()
        }
        self.empty_rooms = {name: room.copy() for name, room in self.rooms.items() if not specs[name].drain}
        pools = {
            node.name: room.nodes for room in self.rooms.values() if room.nodes for node in room.nodes.nodes
        }
        for namespace, pod in _other_pods(inventory):
            spec = pod["spec"]
            if spec.get("nodeName"):
                self.add_pod(PodInfo("", namespace, labels_of(pod), spec["nodeName"], anti_affinity_of(spec)))
            if (pool := pools.get(spec.get("nodeName"))) and not is_placeholder(pod):
                requests = effective_requests(spec, status=pod.get("status"))
                pool.occupy(spec["nodeName"], requests, host_ports(spec))

        self.market, self.rates = Market(), offline_rates(inventory, prometheus_url)
        for name, given in inventory.capacities.items():
            terms = listed_terms(name, given.spec, given.labels)
            pool = self.rooms[name].nodes
            self.market.put(self._on_nodes(terms, name in nodes or pool.may_grow) if pool else terms)

    def all_nodes(self) -> Mapping[str, Node]:
        return self._nodes

    def bound_pods(self, *, only_with_anti_affinity: bool) -> Iterable[PodInfo]:
        return self._pods_with_anti_affinity if only_with_anti_affinity else self._pods

    def add_pod(self, pod: PodInfo) -> None:
        self._pods.append(pod)
        if pod.anti_affinity:
            self._pods_with_anti_affinity.append(pod)

    def host(self, app: str, pod_sets: Mapping[str, PodSet], capacity: str) -> RoomHost:
        return RoomHost(self.rooms[capacity], app, pod_sets, self.rates.get(capacity))

    def take(self, capacity: str, app: str, pod_sets: Mapping[str, PodSet]) -> Hosts:
        room, terms = self.rooms[capacity], self.market.get(capacity)
        assert terms is not None
        hosts = room.take(app, pod_sets)
        self.market.put(
            replace(terms, room=room.free(), tenants=frozenset(room.tenants if room.edge else ()))
        )
        return hosts

    def _on_nodes(self, terms: Terms, has_nodes: bool) -> Terms:
        room = self.rooms[terms.name]
        is_usable = room.nodes and any(node.usable for node in room.nodes.nodes)
        closed = terms.closed or ("" if is_usable else "it has no usable node")
        if not has_nodes:
            return replace(terms, closed=closed, scaled=False)
        return replace(terms, room=room.free(), size=room.size(), lists_all=True, closed=closed)


def _other_pods(inventory: Inventory) -> Iterator[tuple[str, Json]]:
    """The pods that take room. The given apps' pods do not, because those apps are placed from scratch."""
    planned = {(app.namespace, app.name) for app in inventory.apps}
    workloads: dict[str, list[Json]] = {}
    for kind, namespace, name in referenced_workloads(inventory.apps):
        if found := inventory.get(kind, namespace, name):
            workloads.setdefault(namespace, []).append(found)
    for pod in inventory.of_kind("Pod"):
        namespace = inventory.namespace_of(pod)
        is_planned = (namespace, labels_of(pod.body).get(APP_LABEL)) in planned or any(
            is_pod_of(pod.body, workload) for workload in workloads.get(namespace, ())
        )
        if not is_planned and not has_finished(pod.body):
            yield namespace, pod.body
