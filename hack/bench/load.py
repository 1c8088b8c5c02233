"""Applies apps to a cluster, one at a time or in a burst, and reads the meters."""

import itertools
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from hack.bench import meters
from hack.bench.fleet import PARTS
from hack.bench.report import LATENCY, Figures
from hack.cluster.api import Json
from hack.cluster.cluster import Cluster

WARM_UP_APPS = 5
_CLIENTS = 6

Shape = Callable[[str], list[Json]]


class Load:
    """Applies apps of one shape, after a few to warm up. An app's objects are sent side by side."""

    def __init__(self, cluster: Cluster, shape: Shape) -> None:
        self._cluster = cluster
        self._shape = shape
        self._bindings = meters.Bindings(cluster.api)
        self._clients = ThreadPoolExecutor(_CLIENTS)
        self._names = (f"app-{number}" for number in itertools.count())
        self._time(self._take(WARM_UP_APPS))

    def singles(self, count: int) -> Figures:
        before = meters.settled_writes(self._cluster.api)
        least_busy = self._least_busy_agent(count)
        scheduler = meters.processes(self._cluster, "kube-scheduler")
        scheduler_cpu = meters.cpu_seconds(scheduler)
        latencies = []
        for _ in range(count):
            latencies.append(1000 * self._time(self._take(1)))
            time.sleep(0.25)  # For the last app's status updates to pass.
        cpu = least_busy("CPU ms per app, the least busy agent")
        cpu["CPU ms per app, kube-scheduler"] = [
            1000 * (meters.cpu_seconds(scheduler) - scheduler_cpu) / count
        ]
        made = meters.settled_writes(self._cluster.api) - before
        return {
            LATENCY: latencies,
            "writes per app, all clients": [made.total() / count],
            "  of them to apps and Capacities": [(made["microserviceapps"] + made["capacities"]) / count],
        } | cpu

    def burst(self, count: int, room_for: int | None = None) -> Figures:
        """It is timed until the pods of all apps are bound, or as many as there is room for."""
        cluster, names, fitting = self._cluster, self._take(count), count if room_for is None else room_for
        groups = {
            "its own processes": meters.processes(cluster, "pod_", "kueue"),
            "the API server": meters.processes(cluster, "kube-apiserver"),
            "etcd": meters.processes(cluster, "etcd"),
            "all processes": meters.processes(cluster, ""),
        }
        before = meters.settled_writes(cluster.api)
        cpu = {name: meters.cpu_seconds(group) for name, group in groups.items()}
        least_busy = self._least_busy_agent(count)
        seconds = self._time(names, fitting)
        made = meters.settled_writes(cluster.api) - before
        figures = {
            "burst: pods bound per second": [fitting * len(PARTS) / seconds],
            "burst: writes per app": [made.total() / count],
        } | {
            f"burst: CPU ms per app, {name}": [1000 * (meters.cpu_seconds(group) - cpu[name]) / count]
            for name, group in groups.items()
        }
        if room_for is not None:
            bound = self._bindings.counts(names)
            figures["apps with all of their pods"] = [bound.count(len(PARTS))]
            figures["apps with only some"] = [sum(0 < each < len(PARTS) for each in bound)]
        return figures | least_busy("burst: CPU ms per app, the least busy agent")

    def _least_busy_agent(self, apps: int) -> Callable[[str], Figures]:
        """Starts a meter. It includes what the agent spends meanwhile on its Lease, watches and probes."""
        began = {each: each.cpu_seconds for each in meters.processes(self._cluster, "_swarmbid-agent-")}

        def read(label: str) -> Figures:
            spent = [1000 * (agent.cpu_seconds - seconds) / apps for agent, seconds in began.items()]
            return {label: [min(spent)]} if spent else {}

        return read

    def _take(self, count: int) -> list[str]:
        return list(itertools.islice(self._names, count))

    def _time(self, names: list[str], fitting: int | None = None) -> float:
        bodies = [body for name in names for body in self._shape(name)]
        started = time.perf_counter()
        list(self._clients.map(self._cluster.api.create, bodies))
        return self._bindings.wait(names, (fitting or len(names)) * len(PARTS)) - started
