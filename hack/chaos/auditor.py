"""Checks a history of API events against the invariants. It imports nothing from the product.

All kinds share one etcd, so their resource versions give one order, and replaying them checks every state
that the cluster was ever in. The history must contain no edits, drains or lost nodes, so that only a
preemption or rebalancing can move a replica.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from itertools import product

from hack.cluster.api import Json
from hack.cluster.objects import is_true
from hack.cluster.quantities import amount, shares_of

KINDS = ("Node", "Capacity", "MicroserviceApp", "Pod")
RESOURCES = ("cpu", "memory")
Event = tuple[str, Json]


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
        self._placed: dict[str, dict[str, set[str]]] = {}  # every capacity that a microservice has had
        self._priorities: dict[str, bool] = {}  # whether an app is urgent
        self._victims: Counter[tuple[str, str, str, str]] = Counter()  # by whom, which app, what and where
        self._named: dict[str, list[Json]] = {}
        self._may_move: set[tuple[str, str]] = set()
        self._claims: dict[str, tuple[str, str]] = {}
        self._ready: defaultdict[tuple[str, str], set[str]] = defaultdict(set)
        self._rebalanced: set[tuple[str, str]] = set()
        self._auctions: dict[str, str] = {}  # by app, the open one
        self._gated: defaultdict[tuple[str, str], set[str]] = defaultdict(set)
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
        self._priorities[name] = "priorityClassName" in body["spec"]
        yield from self._check_victims(name, body.get("status", {}).get("reservation", {}).get("victims", []))
        before = {entry["microservice"]: shares_of(entry) for entry in self._live.get(name, ())}
        record = self._live[name] = body.get("status", {}).get("allocation") or []
        where = {entry["microservice"]: shares_of(entry) for entry in record}
        may_rebalance = "rebalance" in body["spec"] and '"rebalancing":true' in self._auctions.get(name, "")
        self._auctions[name] = body.get("status", {}).get("auction", "")
        yield from self._check_calls(name, services, where)
        if record and sorted(entry["microservice"] for entry in record) != sorted(services):
            yield f"{name} is allocated in part: {where}"
        if before and not record:
            yield f"{name} moved from {before} to nowhere"
        for entry in record:
            service, shares = entry["microservice"], shares_of(entry)
            for capacity in entry.get("preempted", {}).get("capacities", ()):
                self._may_move.add((name, service))
                if not any(named[1:] == (name, service, capacity) for named in self._victims):
                    yield f"{service} of {name} is marked as preempted on {capacity}, but nobody has named it"
            fewest = services[service].get("minCapacities", 1)
            least = 1 if (name, service) in self._may_move else min(fewest, entry["replicas"])
            if not least <= len(shares) <= services[service].get("maxCapacities", fewest):
                yield f"{service} of {name} has the shares {shares}"
            if before.get(service, shares) != shares and may_rebalance:
                self._rebalanced.add((name, service))
            elif before.get(service, shares) != shares and (name, service) not in self._may_move:
                yield f"{name} moved from {before} to {where}"
            self._placed.setdefault(name, {}).setdefault(service, set()).update(shares)
        for capacity in {capacity for shares in where.values() for capacity in shares}:
            yield from self._check_capacity(capacity)

    def _check_calls(self, app: str, services: Json, where: dict[str, dict[str, int]]) -> Iterator[str]:
        """Every capacity has a link to each location."""
        for caller, call in ((name, call) for name in where for call in services[name].get("calls", ())):
            for one, other in product(where[caller], where.get(call["to"], ())):
                links = {link["location"]: link["latencyMs"] for link in self._capacities[one]["links"]}
                round_trip = links[self._capacities[other]["location"]] * (one != other)
                if round_trip > call.get("maxLatencyMs", round_trip):
                    yield f"{caller} of {app} on {one} is too far from {call['to']} on {other}"

    def _check_victims(self, name: str, victims: list[Json]) -> Iterator[str]:
        """Only an urgent app preempts, and only an ordinary one, so that there is no cycle."""
        for victim in (each for each in victims if each not in self._named.get(name, ())):
            app, capacity = victim["app"].partition("/")[2], victim["capacity"]
            self._victims[named := (name, app, victim["microservice"], capacity)] += 1
            if self._priorities[app] >= self._priorities[name]:
                yield f"{name} preempts {app}, whose priority is not lower"
            if self._capacities[capacity].get("preemption") != "LowerPriority":
                yield f"{name} preempts on {capacity}, which does not allow it"
            if self._victims[named] > 1:
                yield f"{name} preempts {app} on {capacity} again"
        self._named[name] = victims

    def _check_capacity(self, capacity: str) -> Iterator[str]:
        spec = self._capacities[capacity]
        here = [
            (app, entry, replicas)
            for app, record in self._live.items()
            for entry in record
            if (replicas := shares_of(entry).get(capacity))
        ]
        tenants = sorted({app for app, _, _ in here})
        if spec["type"] == "Edge" and len(tenants) > 1:
            yield f"the Edge capacity {capacity} serves {tenants}"
        for resource in RESOURCES:
            used = sum(amount(entry["resources"].get(resource, 0)) * count for _, entry, count in here)
            if used > amount(spec["quota"][resource]):
                yield f"{capacity} has {used} {resource} recorded for {tenants}, over its quota"

    def _see_pod(self, change: str, pod: Json) -> Iterator[str]:
        name, labels = pod["metadata"]["name"], pod["metadata"]["labels"]
        labelled = (labels.get("swarmbid.io/app"), labels.get("swarmbid.io/microservice"))
        app, service = self._claims.get(labels.get("workload"), labelled)
        is_gated, waiting = pod["spec"].get("schedulingGates"), self._gated[app, service]
        (waiting.add if is_gated and change != "DELETED" else waiting.discard)(name)
        if is_gated:
            return
        capacities = self._placed.get(app, {}).get(service)
        if capacities is None:
            yield f"pod {name} was released before its app was allocated"
            return
        node = pod["spec"].get("nodeName")
        if node and self._capacity_of_node[node] not in capacities:
            yield f"pod {name} is bound to {node}, outside {' and '.join(sorted(capacities))}"
        for entry in self._live.get(app, ()):
            if entry["microservice"] == service:
                yield from self._check_replica(change, pod, entry, (app, service))

    def _check_replica(self, change: str, pod: Json, entry: Json, of: tuple[str, str]) -> Iterator[str]:
        name, replicas = pod["metadata"]["name"], self._replicas[of]
        if change != "DELETED" and "deletionTimestamp" not in pod["metadata"]:
            replicas.add(name)
        elif name in replicas:
            replicas.remove(name)
            # A ReplicaSet whose create went unanswered makes one pod too many, and deletes it again.
            # Among pods without a node it may choose a released one, and keep a gated one.
            spare = 0 if pod["spec"].get("nodeName") else len(self._gated[of])
            if len(replicas) + spare < entry["replicas"] and of not in self._may_move:
                yield f"pod {name} was stopped while its app ran"
        ready = self._ready[of]
        if name in replicas and is_true(pod):
            ready.add(name)
        elif name in ready:
            ready.remove(name)
            if of in self._rebalanced and len(ready) < entry["replicas"] and of not in self._may_move:
                yield f"pod {name} ended before its replacement was Ready"
        # Otherwise a record that understates its pods would pass the quota check.
        requests = pod["spec"]["containers"][0]["resources"]["requests"]
        if any(amount(requests[kind]) > amount(entry["resources"].get(kind, 0)) for kind in RESOURCES):
            yield f"pod {name} requests more than is recorded for it"
