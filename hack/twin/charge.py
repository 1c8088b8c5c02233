"""The CPU that each capacity should be charged once all has settled. It imports nothing from the product."""

from collections import defaultdict
from collections.abc import Container, Iterable, Mapping
from decimal import Decimal

from hack.cluster.api import Json
from hack.cluster.objects import CAPACITY_LABEL
from hack.cluster.quantities import amount


def is_live(pod: Json) -> bool:
    has_ended = pod.get("status", {}).get("phase") in ("Succeeded", "Failed")
    return not has_ended and "deletionTimestamp" not in pod["metadata"]


def cpu_of(pod: Json) -> Decimal:
    return amount(pod["spec"]["containers"][0]["resources"]["requests"]["cpu"])


def can_run(workload: Json) -> int:
    spec, status = workload["spec"], workload.get("status", {})
    if workload["kind"] != "Job":
        return int(spec["replicas"])
    left = spec["completions"] - status.get("succeeded", 0)
    return 0 if spec.get("suspend") else int(min(spec["parallelism"], left))


def add_charge(
    charges: dict[str, Decimal],
    shares: Mapping[str, int],
    size: Decimal,
    pods: Iterable[Json],
    capacity_of_node: Mapping[str, str],
) -> None:
    """Each pod counts where its node is. Each share also keeps `size` for each of its replicas."""
    sizes = defaultdict(list)
    for pod in pods:
        if node := pod["spec"].get("nodeName"):
            sizes[capacity_of_node[node]].append(cpu_of(pod))
    for name in {*shares, *sizes}:
        beyond = sum(max(each - size, Decimal(0)) for each in sizes[name])
        reserved = shares[name] * size + beyond if name in shares else Decimal(0)
        charges[name] = charges.get(name, Decimal(0)) + max(reserved, sum(sizes[name]))


def pinned_elsewhere(pods: Iterable[Json], capacities: Container[str]) -> int:
    """A Job's running pods finish on the capacity that it has left, and need no room on its new one."""
    bound = (pod for pod in pods if "nodeName" in pod["spec"])
    return sum(pod["metadata"]["labels"][CAPACITY_LABEL] not in capacities for pod in bound)
