"""Checks a history of API events against the invariants. It imports nothing from the product.

All kinds share one etcd, so their resource versions give one order, and replaying them checks every state
that the cluster was ever in. The history must contain no edits, drains or lost nodes, so that no move is
expected.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from decimal import Decimal

from hack.cluster.api import Json

KINDS = ("Node", "Capacity", "MicroserviceApp", "Pod")
RESOURCES = ("cpu", "memory")
_SUFFIXES: dict[str, Decimal | int] = {
    "m": Decimal("0.001"),
    "Ki": 2**10,
    "Mi": 2**20,
    "Gi": 2**30,
    "Ti": 2**40,
}

Event = tuple[str, Json]


def amount(quantity: str | int) -> Decimal:
    digits = str(quantity).rstrip("mKMGTi")
    return Decimal(digits) * _SUFFIXES.get(str(quantity)[len(digits) :], 1)


def version(event: Event) -> int:
    return int(event[1]["metadata"]["resourceVersion"])


def audit(history: Iterable[Event]) -> list[str]:
    """Return each breach once, with the resource version at which it began."""
    auditor = _Auditor()
    breaches: dict[str, int] = {}
    for event in sorted(history, key=version):
        for breach in auditor.see(*event):
            breaches.setdefault(breach, version(event))
    return [f"at version {first}: {breach}" for breach, first in breaches.items()]


class _Auditor:
    def __init__(self) -> None:
        self._capacity_of_node: dict[str, str | None] = {}
        self._capacities: dict[str, Json] = {}
        self._live: dict[str, list[Json]] = {}
        # Kept after an app is deleted, because its ReplicaSets may still make a pod.
        self._placed: dict[str, dict[str, str]] = {}
        self._claims: dict[str, tuple[str, str]] = {}
        self._replicas: defaultdict[tuple[str, str], set[str]] = defaultdict(set)

    def see(self, change: str, body: Json) -> Iterator[str]:
        name = body["metadata"]["name"]
        match body["kind"]:
            case "Node":
                self._capacity_of_node[name] = body["metadata"]["labels"].get("swarmbid.io/capacity")
            case "Capacity":
                self._capacities[body["metadata"]["namespace"]] = body["spec"]
            case "MicroserviceApp" if change == "DELETED":
                self._live.pop(name, None)
            case "MicroserviceApp":
                yield from self._see_app(name, body)
            case "Pod":
                yield from self._see_pod(change, body)

    def _see_app(self, name: str, body: Json) -> Iterator[str]:
        services = {service["name"]: service for service in body["spec"]["microservices"]}
        for service in services.values():
            if "workloadRef" in service:
                self._claims[service["workloadRef"]["name"]] = (name, service["name"])
        record = self._live[name] = body.get("status", {}).get("allocation") or []
        where = {entry["microservice"]: entry["capacity"] for entry in record}
        if record and sorted(entry["microservice"] for entry in record) != sorted(services):
            yield f"{name} is allocated in part: {where}"
        if self._placed.get(name, where) != where:
            yield f"{name} moved from {self._placed[name]} to {where}"
        if record:
            self._placed[name] = where
        for capacity in set(where.values()):
            yield from self._check_capacity(capacity)

    def _check_capacity(self, capacity: str) -> Iterator[str]:
        spec = self._capacities[capacity]
        here = [
            (app, entry)
            for app, record in self._live.items()
            for entry in record
            if entry["capacity"] == capacity
        ]
        tenants = sorted({app for app, _ in here})
        if spec["type"] == "Edge" and len(tenants) > 1:
            yield f"the Edge capacity {capacity} serves {tenants}"
        for resource in RESOURCES:
            used = sum(amount(entry["resources"].get(resource, 0)) * entry["replicas"] for _, entry in here)
            if used > amount(spec["quota"][resource]):
                yield f"{capacity} has {used} {resource} recorded for {tenants}, over its quota"

    def _see_pod(self, change: str, pod: Json) -> Iterator[str]:
        if pod["spec"].get("schedulingGates"):
            return
        name, labels = pod["metadata"]["name"], pod["metadata"]["labels"]
        labelled = (labels.get("swarmbid.io/app"), labels.get("swarmbid.io/microservice"))
        app, service = self._claims.get(labels.get("workload"), labelled)
        capacity = self._placed.get(app, {}).get(service)
        if capacity is None:
            yield f"pod {name} was released before its app was allocated"
            return
        node = pod["spec"].get("nodeName")
        if node and self._capacity_of_node[node] != capacity:
            yield f"pod {name} is bound to {node}, outside {capacity}"
        for entry in self._live.get(app, ()):
            if entry["microservice"] == service:
                yield from self._check_replica(change, pod, entry, self._replicas[app, service])

    @staticmethod
    def _check_replica(change: str, pod: Json, entry: Json, replicas: set[str]) -> Iterator[str]:
        name = pod["metadata"]["name"]
        if change != "DELETED" and "deletionTimestamp" not in pod["metadata"]:
            replicas.add(name)
        elif name in replicas:
            replicas.remove(name)
            # A ReplicaSet whose create went unanswered makes one pod too many, and deletes it again.
            if len(replicas) < entry["replicas"]:
                yield f"pod {name} was stopped while its app ran"
        # Otherwise a record that understates its pods would pass the quota check.
        requests = pod["spec"]["containers"][0]["resources"]["requests"]
        if any(amount(requests[kind]) > amount(entry["resources"].get(kind, 0)) for kind in RESOURCES):
            yield f"pod {name} requests more than is recorded for it"
