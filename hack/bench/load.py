"""Applies apps to a cluster, one at a time or in a burst, and reads the meters."""

import itertools
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from hack.bench import meters
from hack.bench.fleet import PARTS
from hack.bench.report import LATENCY, Figures
from hack.cluster.api import Json
from hack.cluster.cluster import Cluster

WARM_UP_APPS = 5
_CLIENTS = 6
_PROCESSES = {
    "its own processes": ("pod_", "kueue"),
    "the API server": ("kube-apiserver",),
    "etcd": ("etcd",),
    "all processes": ("",),
}

Shape = Callable[[str], list[Json]]


class Load:
    """Applies apps of one shape, after a few to warm up. An app's objects are sent side by side."""

    def __init__(self, cluster: Cluster, shape: Shape) -> None:
        self.cluster = cluster
        self._shape = shape
        self._bindings = meters.Bindings(cluster.api)
        self._clients = ThreadPoolExecutor(_CLIENTS)
        self._names = (f"app-{number}" for number in itertools.count())
        self._time(self._take(WARM_UP_APPS))
        self._writes = meters.settled_writes(cluster.api)

    def singles(self, count: int) -> Figures:
        cpu, latencies = meters.Cpu(self.cluster), []
        for _ in range(count):
            latencies.append(1000 * self._time(self._take(1)))
            time.sleep(0.25)  # For the last app's status updates to pass.
        figures = _least_busy_agent(cpu, count, "CPU ms per app")
        figures["CPU ms per app, kube-scheduler"] = [sum(cpu.milliseconds("kube-scheduler")) / count]
        made = self._new_writes()
        return {
            LATENCY: latencies,
            "writes per app, all clients": [made.total() / count],
            "  of them to apps and Capacities": [(made["microserviceapps"] + made["capacities"]) / count],
        } | figures

    def burst(self, count: int, room_for: int | None = None) -> Figures:
        """It is timed until the pods of all apps are bound, or as many as there is room for."""
        names, fitting = self._take(count), count if room_for is None else room_for
        cpu = meters.Cpu(self.cluster)
        seconds = self._time(names, fitting)
        figures = {
            "burst: pods bound per second": [fitting * len(PARTS) / seconds],
            "burst: writes per app": [self._new_writes().total() / count],
        } | {
            f"burst: CPU ms per app, {label}": [sum(cpu.milliseconds(*parts)) / count]
            for label, parts in _PROCESSES.items()
        }
        if room_for is not None:
            bound = self._bindings.counts(names)
            figures["apps with all of their pods"] = [bound.count(len(PARTS))]
            figures["apps with only some"] = [sum(0 < each < len(PARTS) for each in bound)]
        return figures | _least_busy_agent(cpu, count, "burst: CPU ms per app")

    def _new_writes(self) -> Counter[str]:
        """Waits until the cluster is quiet, so that it does not slow down the next one that is measured."""
        before, self._writes = self._writes, meters.settled_writes(self.cluster.api)
        return self._writes - before

    def _take(self, count: int) -> list[str]:
        return list(itertools.islice(self._names, count))

    def _time(self, names: list[str], fitting: int | None = None) -> float:
        bodies = [body for name in names for body in self._shape(name)]
        started = time.perf_counter()
        list(self._clients.map(self.cluster.api.create, bodies))
        return self._bindings.wait(names, (fitting or len(names)) * len(PARTS)) - started


def _least_busy_agent(cpu: meters.Cpu, apps: int, label: str) -> Figures:
    """It includes what the agent spends meanwhile on its Lease, watches and probes."""
    spent = cpu.milliseconds("_swarmbid-agent-")
    return {f"{label}, the least busy agent": [min(spent) / apps]} if spent else {}
