"""The capacities, nodes and pods in files, as their agents would see them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cache

from swarmbid.api.names import APP_LABEL, CAPACITY_LABEL, GATE
from swarmbid.api.reasons import Reason
from swarmbid.api.status import CapacityStatus
from swarmbid.auction.market.market import Market
from swarmbid.auction.model.problem import Terms
from swarmbid.auction.model.shares import microservice_of
from swarmbid.kube.objects import Json, has_finished, labels_of
from swarmbid.kube.resources import DEVICE_CLASSES, PRIORITY_CLASSES, RESOURCE_SLICES
from swarmbid.placement.view import AppView
from swarmbid.planner.errors import note
from swarmbid.planner.input.workloads import is_pod_of
from swarmbid.planner.inventory import GivenCapacity, Inventory, referenced_workloads
from swarmbid.planner.private_terms import offline_rates
from swarmbid.scheduling.capacity_fit import Room
from swarmbid.scheduling.devices import DeviceClass, DeviceSlice, with_devices
from swarmbid.scheduling.growth import daemon_pod
from swarmbid.scheduling.node import Node
from swarmbid.scheduling.node_fit import PodSet
from swarmbid.scheduling.pod_affinity import PodInfo, anti_affinity_of
from swarmbid.scheduling.pod_constraints import host_ports
from swarmbid.scheduling.priority import is_placeholder
from swarmbid.scheduling.requests import effective_requests
from swarmbid.state.capacities import Capacity
from swarmbid.state.fleet import Fleet, Health
from swarmbid.state.informers import Informers
from swarmbid.state.terms import empty_room, listed_terms
from swarmbid.state.timings import Timings
from swarmbid.workloads.registry import KINDS, pod_template_of
from swarmbid.workloads.resolve import Unplaceable
from swarmbid.workloads.workload import WorkloadInfo


class OfflineCluster(Informers):
    """The files as placement's `Cluster`. Priority is ignored, since apps are placed in the files' order."""

    def __init__(self, inventory: Inventory) -> None:
        super().__init__()
        self._inventory, self._referenced = inventory, referenced_workloads(inventory.apps)
        nodes = (Node.from_json(node.body) for node in inventory.of_kind("Node"))
        classes = [DeviceClass.from_json(found.body) for found in inventory.of_kind(DEVICE_CLASSES.kind)]
        slices = [DeviceSlice.from_json(found.body) for found in inventory.of_kind(RESOURCE_SLICES.kind)]
        self._nodes = {node.name: with_devices(node, classes, slices) for node in nodes}
        self._bound: dict[bool, list[PodInfo]] = {False: [], True: []}  # all, and those with anti-affinity
        self._workload = cache(self._as_imported)

    def get(self, kind: str, namespace: str, name: str) -> Json | None:
        return None if kind == PRIORITY_CLASSES.kind else self._inventory.get(kind, namespace, name)

    def all(self, kind: str, namespace: str) -> Iterable[Json]:
        return () if kind == PRIORITY_CLASSES.kind else self._inventory.all(kind, namespace)

    def find(self, kind: str, namespace: str, name: str) -> WorkloadInfo | None:
        """Raises Failure or Unplaceable."""
        return self._workload(kind, namespace, name) if (kind, namespace, name) in self._referenced else None

    def all_nodes(self) -> Mapping[str, Node]:
        return self._nodes

    def bound_pods(self, *, only_with_anti_affinity: bool) -> Iterable[PodInfo]:
        return self._bound[only_with_anti_affinity]

    def bind(self, namespace: str, labels: Mapping[str, str], spec: Json, nodes: Iterable[str]) -> None:
        terms = anti_affinity_of(spec)
        pods = [PodInfo("", namespace, labels, node, terms) for node in nodes]
        self._bound[False] += pods
        self._bound[True] += pods if terms else ()

    def _as_imported(self, kind: str, namespace: str, name: str) -> WorkloadInfo | None:
        if (body := self._inventory.get(kind, namespace, name)) is None:
            return None
        metadata = {"namespace": namespace, "name": name, "uid": f"{kind}/{namespace}/{name}"}
        try:
            workload, template = KINDS[kind].parse(body | {"metadata": metadata}), pod_template_of(body)
        except (AttributeError, TypeError, ValueError) as error:  # Only the spec has been validated.
            raise Unplaceable(Reason.InvalidSpec, f"the status of {kind} {name} is malformed") from error
        gated = template | {"spec": template["spec"] | {"schedulingGates": [{"name": GATE}]}}
        return replace(workload, spec=workload.spec | {"template": gated})


class OfflineRooms:
    """The capacities' room. A placed app only takes some, so later apps take no longer to plan."""

    def __init__(self, inventory: Inventory, cluster: OfflineCluster, prometheus_url: str | None) -> None:
        self._cluster, given, nodes = cluster, inventory.capacities, defaultdict[str, list[Node]](list)
        for node in cluster.all_nodes().values():
            nodes[node.labels.get(CAPACITY_LABEL, "")].append(node)
        if nodes and not nodes.keys() & given.keys():
            note(f"no Node of the input is labelled {CAPACITY_LABEL} for one of its capacities")
        grows = any(capacity.spec.autoscaling for capacity in given.values())
        daemons = list(map(daemon_pod, inventory.daemon_sets())) if grows else []
        own_nodes = {name: nodes.get(name, []) if nodes else None for name in given}
        empty = {name: empty_room(name, given[name].spec, own_nodes[name], daemons) for name in given}
        self._rooms = rooms = {name: room.copy() for name, room in empty.items()}
        pools = {node.name: room.nodes for room in rooms.values() if room.nodes for node in room.nodes.nodes}
        for namespace, pod in _other_pods(inventory):
            spec = pod["spec"]
            cluster.bind(namespace, labels_of(pod), spec, [spec["nodeName"]])
            if (pool := pools.get(spec["nodeName"])) and not is_placeholder(pod):
                requests = effective_requests(spec, status=pod.get("status"))
                pool.occupy(spec["nodeName"], requests, host_ports(spec))

        def capacity(name: str) -> Capacity:
            return Capacity((name, name), "", 0, 0, "", False, {}, given[name].spec, "", CapacityStatus())

        self.rates = offline_rates(inventory, prometheus_url)
        self.fleet = Fleet(
            market=Market(_terms(name, given[name], room, name in nodes) for name, room in rooms.items()),
            timings=Timings(),
            now=0.0,
            capacity=cache(capacity),
            health=defaultdict(Health),
            room_for=lambda name, query: (rooms[name], query.pod_sets),
            layout=lambda name: lambda: empty[name],
            empty_room=empty.__getitem__,
        )

    def take(self, view: AppView, pod_sets: Mapping[str, PodSet], allocation: Mapping[str, str]) -> None:
        for capacity in sorted(set(allocation.values())):
            room, terms = self._rooms[capacity], self.fleet.market.get(capacity)
            assert terms is not None
            won = {share: pod_sets[share] for share, winner in allocation.items() if winner == capacity}
            for share, nodes in room.take(view.app.uid, won).items():
                resolved = view.desired[microservice_of(share)].resolved
                self._cluster.bind(view.app.namespace, resolved.labels, resolved.pod_spec, nodes)
            tenants = frozenset(room.tenants if room.edge else ())
            self.fleet.market.put(replace(terms, room=room.free(), tenants=tenants))


def _terms(name: str, given: GivenCapacity, room: Room, has_nodes: bool) -> Terms:
    terms = listed_terms(name, given.spec, given.labels)
    if not room.nodes:
        return terms
    is_usable = any(node.usable for node in room.nodes.nodes)
    closed = terms.closed or ("" if is_usable else "it has no usable node")
    if not (has_nodes or room.nodes.may_grow):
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
        is_referenced = any(is_pod_of(pod.body, workload) for workload in workloads.get(namespace, ()))
        is_planned = is_referenced or (namespace, labels_of(pod.body).get(APP_LABEL)) in planned
        if not is_planned and not has_finished(pod.body):
            yield namespace, pod.body
