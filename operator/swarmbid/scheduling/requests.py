"""A pod's effective requests, counted the way the API server defaults them and kube-scheduler adds them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from swarmbid.api.quantity import format_amount, parse_amount
from swarmbid.auction.model.problem import Resources
from swarmbid.auction.model.quantities import add, times
from swarmbid.kube.objects import Json, condition_of, dig

EPHEMERAL_STORAGE = "ephemeral-storage"


def amounts(quantities: Mapping[str, Any] | None) -> dict[str, int]:
    """Whole amounts for a Kubernetes resource list, under the names that quotas use."""
    return {
        "storage" if name == EPHEMERAL_STORAGE else name: parse_amount(name, quantity)
        for name, quantity in (quantities or {}).items()
    }


def quantities(resources: Resources) -> dict[str, str]:
    return {name: format_amount(name, amount) for name, amount in sorted(resources.items())}


def larger(*candidates: Resources) -> dict[str, int]:
    """The largest amount of each resource."""
    result: dict[str, int] = {}
    for candidate in candidates:
        for name, amount in candidate.items():
            result[name] = max(result.get(name, 0), amount)
    return result


def smaller(one: Resources, other: Resources) -> dict[str, int]:
    """The smaller amount of each resource that both have."""
    return {name: min(amount, other[name]) for name, amount in one.items() if name in other}


def excess(requests: Resources, pods: Iterable[Resources]) -> Resources:
    """What the pods take beyond `requests` each, as after an in-place resize."""
    total: Resources = {}
    for pod in pods:
        over = {name: amount - requests.get(name, 0) for name, amount in pod.items()}
        total = add(total, {name: amount for name, amount in over.items() if amount > 0})
    return total


def charge(requests: Resources, replicas: int, pods: Sequence[Resources]) -> Resources:
    """What a microservice takes of its capacity: each pod as it is, but no less than each replica needs."""
    return larger(excess({}, pods), add(times(requests, replicas), excess(requests, pods)))


def covers(room: Resources, need: Resources) -> bool:
    return all(amount <= room.get(name, 0) for name, amount in need.items())


def default_requests(limit_ranges: Iterable[Json]) -> dict[str, int]:
    """What a namespace's LimitRanges give a container that names neither request nor limit."""
    defaults: dict[str, int] = {}
    for limit_range in sorted(limit_ranges, key=lambda each: each["metadata"]["name"], reverse=True):
        for limit in dig(limit_range, "spec", "limits") or ():
            if limit.get("type") == "Container":
                # Each field is the default for the next, as in the API server.
                for field in ("min", "max", "default", "defaultRequest"):
                    defaults |= amounts(limit.get(field))
    return defaults


def effective_requests(
    spec: Json, defaults: Resources | None = None, status: Json | None = None
) -> Resources:
    """What a pod with this spec takes of a node. `status` matters while a running pod is resized."""
    granted = {
        each["name"]: larger(
            amounts(each.get("allocatedResources")), amounts(dig(each, "resources", "requests"))
        )
        for field in ("containerStatuses", "initContainerStatuses")
        for each in (status or {}).get(field) or ()
    }

    is_infeasible = condition_of(status or {}, "PodResizePending").get("reason") == "Infeasible"

    def of(container: Json) -> Resources:
        if is_infeasible and container.get("name") in granted:  # The kubelet will never grant the new size.
            return granted[container["name"]]
        written = container.get("resources") or {}
        asked = {**(defaults or {}), **amounts(written.get("limits")), **amounts(written.get("requests"))}
        return larger(asked, granted.get(container.get("name"), {}))

    sidecars: Resources = {}
    peak: Resources = {}
    for container in spec.get("initContainers") or ():
        starting = add(sidecars, of(container))
        peak = larger(peak, starting)
        if container.get("restartPolicy") == "Always":
            sidecars = starting
    running = sidecars
    for container in spec.get("containers") or ():
        running = add(running, of(container))

    pod_level = dig(status, "resources") if is_infeasible and spec.get("resources") else spec.get("resources")
    total = _with_pod_level(larger(running, peak), pod_level or {})
    return {name: amount for name, amount in add(total, amounts(spec.get("overhead"))).items() if amount}


def _with_pod_level(containers: dict[str, int], pod_level: Json) -> Resources:
    limits = {
        name: amount
        for name, amount in amounts(pod_level.get("limits")).items()
        if name not in containers or name.startswith("hugepages-")
    }
    return containers | limits | amounts(pod_level.get("requests"))
