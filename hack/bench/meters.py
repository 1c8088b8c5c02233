"""What the benchmark reads: when pods are bound, the API server's count of writes, CPU and memory."""

import contextlib
import re
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Iterable

from hack.bench.fleet import NAMESPACE
from hack.cluster.api import UNAVAILABLE, Api
from hack.cluster.cluster import Cluster
from hack.cluster.processes import Process

_WRITES = re.compile(
    r'^apiserver_request_total\{.*\bresource="(\w+)".*verb="(?:POST|PUT|PATCH|APPLY|DELETE)".*\} (\S+)$',
    re.MULTILINE,
)


class Bindings:
    """Notes the moment at which a watcher sees each pod with a node."""

    def __init__(self, api: Api) -> None:
        self._api = api
        self._times: defaultdict[str, list[float]] = defaultdict(list)
        self._changed = threading.Condition()
        threading.Thread(target=self._follow, daemon=True).start()

    def wait(self, apps: Iterable[str], pods: int, timeout: float = 300) -> float:
        """Return the `time.perf_counter()` at which that many pods of these apps were bound."""
        with self._changed:
            times = [self._times[app] for app in apps]
            if not self._changed.wait_for(lambda: sum(map(len, times)) >= pods, timeout):
                raise TimeoutError(f"pods were still unbound after {timeout:g} s")
            return sorted(moment for bound in times for moment in bound)[pods - 1]

    def counts(self, apps: Iterable[str]) -> list[int]:
        with self._changed:
            return [len(self._times[app]) for app in apps]

    def _follow(self) -> None:
        seen: set[str] = set()
        with contextlib.suppress(*UNAVAILABLE):  # The cluster has been stopped.
            while True:
                for _, pod in self._api.watch(
                    "Pod", NAMESPACE, timeout=3600, fieldSelector="spec.nodeName!="
                ):
                    if pod["metadata"]["uid"] not in seen:
                        seen.add(pod["metadata"]["uid"])
                        with self._changed:
                            self._times[pod["metadata"]["labels"]["swarmbid.io/app"]].append(
                                time.perf_counter()
                            )
                            self._changed.notify_all()


def writes(api: Api) -> Counter[str]:
    """Write requests so far by resource, from every client, refused ones included."""
    counts: Counter[str] = Counter()
    for resource, count in _WRITES.findall(api.text("/metrics")):
        counts[resource] += int(float(count))
    return counts


def settled_writes(api: Api) -> Counter[str]:
    """The same, once a second has passed with none but Lease renewals. Leases are left out."""
    last = None
    for _ in range(180):
        counts = writes(api)
        del counts["leases"]
        if counts == last:
            return counts
        last = counts
        time.sleep(1)
    raise TimeoutError("the cluster did not stop writing")


def processes(cluster: Cluster, *parts_of_names: str) -> list[Process]:
    names = [name for name in cluster.processes.names() if any(part in name for part in parts_of_names)]
    return [process for process in map(cluster.processes.find, names) if process]


class Cpu:
    """The CPU time of a cluster's processes since this was made."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._began = {each: each.cpu_seconds for each in processes(cluster, "")}

    def milliseconds(self, *parts_of_names: str) -> list[float]:
        running = processes(self._cluster, *parts_of_names)
        return [1000 * (each.cpu_seconds - self._began.get(each, 0)) for each in running]
