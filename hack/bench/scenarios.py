"""The measurements. Each scenario yields (column, figures) as it goes."""

import contextlib
import itertools
import math
import shutil
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from hack.bench import fleet, kueue, meters
from hack.bench.load import WARM_UP_APPS, Load, Shape
from hack.bench.report import Figures
from hack.cluster import objects
from hack.cluster.api import Json, wait_for
from hack.cluster.cluster import Cluster, Install, temporary

SYSTEMS = ("plain", "kueue", "pooled", "per-namespace")
CAPACITIES = 12
_SINGLES_PER_TURN = 12
_SHAPES = {"plain": fleet.deployments, "kueue": kueue.deployments}

T = TypeVar("T")
Results = Iterator[tuple[str, Figures]]


@dataclass(frozen=True)
class Sizes:
    systems: tuple[str, ...] = SYSTEMS
    repeats: int = 3
    singles: int = 34
    burst: int = 100
    agents: int = 50
    private: int = 250
    fleet: int = 3000
    apps: int = 1000
    idle_seconds: int = 20

    @property
    def schedulers(self) -> list[str]:
        return [each for each in self.systems if each != "plain"]


def compare(sizes: Sizes) -> Results:
    """One app of three microservices at a time, then a burst of them, on 12 node pools."""
    for systems in _orders(sizes.systems, sizes):
        with _side_by_side(systems, fleet.quotas(CAPACITIES), fleet.app) as loads:
            yield from _singles_in_turns(loads, sizes)
            for system, load in loads.items():
                yield system, load.burst(sizes.burst) | _memory(load.cluster)


def scarce(sizes: Sizes) -> Results:
    """A burst on 12 node pools whose quotas hold only half of its apps."""
    fitting = math.ceil(sizes.burst / 2)
    quotas = fleet.quotas(CAPACITIES, (WARM_UP_APPS + fitting) * len(fleet.PARTS))
    for systems in _orders(sizes.schedulers, sizes):
        with _side_by_side(systems, quotas, fleet.app_without_rules) as loads:
            for system, load in loads.items():
                yield system, load.burst(sizes.burst, fitting)


def private(sizes: Sizes) -> Results:
    """One app at a time when all terms are private, so that every agent bids, on 12 capacities and more."""
    for systems in _orders(sizes.schedulers, sizes):
        with _side_by_side(systems, fleet.quotas(CAPACITIES), fleet.app, private=True) as loads:
            for system, figures in _singles_in_turns(loads, sizes):
                yield f"{system}, {CAPACITIES}", figures
    if "pooled" in sizes.systems:
        with _running("pooled", fleet.quotas(sizes.private), private=True) as cluster:
            yield f"pooled, {sizes.private}", Load(cluster, fleet.app).singles(sizes.singles)


def many_agents(sizes: Sizes) -> Results:
    """One app at a time with an agent in each namespace, on 12 capacities and on more."""
    for count in itertools.chain(*_orders((CAPACITIES, sizes.agents), sizes)):
        with _running("per-namespace", fleet.quotas(count)) as cluster:
            yield f"{count} agents", Load(cluster, fleet.app).singles(sizes.singles)


def large_fleet(sizes: Sizes) -> Results:
    """One app at a time with pooled agents, on 12 capacities and on many."""
    for count in itertools.chain(*_orders((CAPACITIES, sizes.fleet), sizes)):
        with _running("pooled", fleet.quotas(count)) as cluster:
            yield f"{count} capacities", Load(cluster, fleet.app).singles(sizes.singles) | _memory(cluster)


def idle(sizes: Sizes) -> Results:
    """Writes while nothing changes, with a few apps running on 12 capacities."""
    for system in (each for each in sizes.systems if each not in _SHAPES):
        with _running(system, fleet.quotas(CAPACITIES)) as cluster:
            Load(cluster, fleet.app)
            yield system, _idle_writes(cluster, sizes) | _memory(cluster)


def memory(sizes: Sizes) -> Results:
    """Resident memory with many apps of ten pods, then after each round of churn; per-namespace agents."""
    with _cluster("per-namespace", {"controller": {"replicas": 1}}) as cluster:
        fleet.add_nodes(cluster, 2, each=10)
        fleet.add_capacities(cluster, fleet.quotas(2))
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


SCENARIOS = {
    "compare": compare,
    "scarce": scarce,
    "private": private,
    "agents": many_agents,
    "fleet": large_fleet,
    "idle": idle,
    "memory": memory,
}


def _orders(runs: Sequence[T], sizes: Sizes) -> Iterator[Sequence[T]]:
    """Each repeat starts with another, so that a machine that slows down favours none."""
    for repeat in range(sizes.repeats if runs else 0):
        first = repeat % len(runs)
        yield *runs[first:], *runs[:first]


def _singles_in_turns(loads: Mapping[str, Load], sizes: Sizes) -> Results:
    for done in range(0, sizes.singles, _SINGLES_PER_TURN):
        for system, load in loads.items():
            yield system, load.singles(min(_SINGLES_PER_TURN, sizes.singles - done))


@contextlib.contextmanager
def _side_by_side(
    systems: Sequence[str], quotas: Mapping[str, Json], app: Shape, *, private: bool = False
) -> Iterator[dict[str, Load]]:
    """A cluster for each, all up at once, so that they are measured within seconds of each other."""
    with contextlib.ExitStack() as stack:
        clusters = {each: stack.enter_context(_running(each, quotas, private=private)) for each in systems}
        yield {system: Load(cluster, _SHAPES.get(system, app)) for system, cluster in clusters.items()}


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
def _running(system: str, quotas: Mapping[str, Json], *, private: bool = False) -> Iterator[Cluster]:
    modes: dict[str, Install] = {"pooled": "pooled", "per-namespace": "per-namespace"}
    with _cluster(modes.get(system, "nothing")) as cluster:
        fleet.add_nodes(cluster, len(quotas))
        if system == "kueue":
            kueue.install(cluster, quotas)
        elif system in modes:
            fleet.add_capacities(cluster, quotas, private=private)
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
    smallest = {"MiB, smallest agent process": [min(resident["agent"])]} if resident["agent"] else {}
    return {"MiB, its own processes together": [sum(map(sum, resident.values()))]} | largest | smallest
