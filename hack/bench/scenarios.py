"""The measurements. Each scenario yields (column, figures) once per cluster that it starts."""

import contextlib
import itertools
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from hack.bench import fleet, kueue, meters
from hack.bench.report import LATENCY, Figures
from hack.cluster import objects
from hack.cluster.api import Json, wait_for
from hack.cluster.cluster import Cluster, Install, temporary

SYSTEMS = ("plain", "kueue", "pooled", "per-namespace")
CAPACITIES = 12
_WARM_UP_APPS = 5
_CLIENTS = 6

Shape = Callable[[str], list[Json]]
Results = Iterator[tuple[str, Figures]]


@dataclass(frozen=True)
class Sizes:
    systems: tuple[str, ...] = SYSTEMS
    repeats: int = 3
    singles: int = 34
    burst: int = 100
    fleet: int = 1000
    apps: int = 1000
    idle_seconds: int = 20


def compare(sizes: Sizes) -> Results:
    """One app of three microservices at a time, then a burst of them, on 12 node pools."""
    for repeat in range(sizes.repeats):
        first = repeat % len(sizes.systems)
        for system in sizes.systems[first:] + sizes.systems[:first]:
            with _running(system, CAPACITIES) as cluster:
                load = _Load(
                    cluster, {"plain": fleet.deployments, "kueue": kueue.deployments}.get(system, fleet.app)
                )
                yield system, load.singles(sizes.singles) | load.burst(sizes.burst) | _memory(cluster)


def large_fleet(sizes: Sizes) -> Results:
    """One app at a time with pooled agents, on 12 capacities and on many."""
    for count in (CAPACITIES, sizes.fleet):
        with _running("pooled", count) as cluster:
            figures = _Load(cluster, fleet.app).singles(sizes.singles * sizes.repeats)
            yield f"{count} capacities", figures | _idle_writes(cluster, sizes) | _memory(cluster)


def idle(sizes: Sizes) -> Results:
    """Writes while nothing changes, with a few apps running on 12 capacities."""
    for system in ("pooled", "per-namespace"):
        with _running(system, CAPACITIES) as cluster:
            _Load(cluster, fleet.app)
            yield system, _idle_writes(cluster, sizes) | _memory(cluster)


def memory(sizes: Sizes) -> Results:
    """Resident memory with many apps of ten pods, then after each round of churn; per-namespace agents."""
    with _cluster("per-namespace", {"controller": {"replicas": 1}}) as cluster:
        fleet.add_nodes(cluster, 2, each=10)
        fleet.add_capacities(cluster, 2)
        yield "empty", _memory(cluster)
        _add_running_apps(cluster, [f"resident-{number}" for number in range(sizes.apps)], replicas=10)
        yield f"{sizes.apps} apps", _memory(cluster)
        for churned in range(1, 5):
            names = [f"churn-{churned}-{number}" for number in range(sizes.apps // 10)]
            _add_running_apps(cluster, names, replicas=1)
            for name in names:
                cluster.api.delete("MicroserviceApp", name, fleet.NAMESPACE)
            meters.settled_writes(cluster.api)
            yield f"{churned * len(names)} churned", _memory(cluster)


SCENARIOS = {"compare": compare, "fleet": large_fleet, "idle": idle, "memory": memory}


class _Load:
    """Applies apps of one shape, after a few to warm up. An app's objects are sent side by side."""

    def __init__(self, cluster: Cluster, shape: Shape) -> None:
        self._cluster = cluster
        self._shape = shape
        self._bindings = meters.Bindings(cluster.api)
        self._clients = ThreadPoolExecutor(_CLIENTS)
        self._names = (f"app-{number}" for number in itertools.count())
        self._time(_WARM_UP_APPS)

    def singles(self, count: int) -> Figures:
        before = meters.settled_writes(self._cluster.api)
        latencies = []
        for _ in range(count):
            latencies.append(1000 * self._time(1))
            time.sleep(0.25)  # For the last app's status updates to pass.
        made = meters.settled_writes(self._cluster.api) - before
        return {
            LATENCY: latencies,
            "writes per app, all clients": [made.total() / count],
            "  of them to apps and Capacities": [(made["microserviceapps"] + made["capacities"]) / count],
        }

    def burst(self, count: int) -> Figures:
        cluster = self._cluster
        groups = {
            "its own processes": meters.processes(cluster, "pod_", "kueue"),
            "the API server": meters.processes(cluster, "kube-apiserver"),
            "etcd": meters.processes(cluster, "etcd"),
            "all processes": meters.processes(cluster, ""),
        }
        before = meters.settled_writes(cluster.api)
        cpu = {name: meters.cpu_seconds(group) for name, group in groups.items()}
        seconds = self._time(count)
        made = meters.settled_writes(cluster.api) - before
        return {
            "burst: pods bound per second": [count * len(fleet.PARTS) / seconds],
            "burst: writes per app": [made.total() / count],
        } | {
            f"burst: CPU ms per app, {name}": [1000 * (meters.cpu_seconds(group) - cpu[name]) / count]
            for name, group in groups.items()
        }

    def _time(self, count: int) -> float:
        names = list(itertools.islice(self._names, count))
        bodies = [body for name in names for body in self._shape(name)]
        started = time.perf_counter()
        list(self._clients.map(self._cluster.api.create, bodies))
        return self._bindings.wait(names, len(fleet.PARTS)) - started


@contextlib.contextmanager
def _cluster(install: Install, values: Json | None = None) -> Iterator[Cluster]:
    folder = Path(tempfile.mkdtemp(prefix="swarmbid-bench-"))
    try:
        with temporary(folder, install, values, durable=True) as cluster:
            yield cluster
    except Exception as error:
        error.add_note(f"the logs are in {folder / 'logs'}")
        raise
    shutil.rmtree(folder)


@contextlib.contextmanager
def _running(system: str, capacities: int) -> Iterator[Cluster]:
    modes: dict[str, Install] = {"pooled": "pooled", "per-namespace": "per-namespace"}
    with _cluster(modes.get(system, "nothing")) as cluster:
        fleet.add_nodes(cluster, capacities)
        if system == "kueue":
            kueue.install(cluster, capacities)
        elif system in modes:
            fleet.add_capacities(cluster, capacities)
        yield cluster


def _add_running_apps(cluster: Cluster, names: list[str], replicas: int) -> None:
    service = objects.microservice("main", "10m", replicas=replicas)
    for start in range(0, len(names), 100):
        batch = names[start : start + 100]
        for name in batch:
            cluster.api.create(objects.app(name, fleet.NAMESPACE, service))
        for name in batch:
            _wait_until_ready(cluster, name)


def _wait_until_ready(cluster: Cluster, name: str) -> None:
    wait_for(lambda: objects.is_true(cluster.api.get("MicroserviceApp", name, fleet.NAMESPACE)), 600, name)


def _idle_writes(cluster: Cluster, sizes: Sizes) -> Figures:
    meters.settled_writes(cluster.api)
    before = meters.writes(cluster.api)
    time.sleep(sizes.idle_seconds)
    made = meters.writes(cluster.api) - before
    return {
        "idle: Lease writes per minute": [made.pop("leases", 0) * 60 / sizes.idle_seconds],
        "idle: other writes per minute": [made.total() * 60 / sizes.idle_seconds],
    }


def _memory(cluster: Cluster) -> Figures:
    parts = {
        "controller": "_swarmbid-controller-",
        "pool": "_swarmbid-pool-",
        "agent": "_swarmbid-agent-",
        "Kueue": "kueue",
    }
    resident = {name: [p.memory_mib for p in meters.processes(cluster, part)] for name, part in parts.items()}
    largest = {f"MiB, largest {name} process": [max(sizes)] for name, sizes in resident.items() if sizes}
    return {"MiB, its own processes together": [sum(map(sum, resident.values()))]} | largest
