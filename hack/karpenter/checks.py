"""One pool that Karpenter grows from zero, and a dearer one that is fixed."""

import time
from collections import Counter
from collections.abc import Iterator

from hack.cluster import objects
from hack.cluster.api import Json, wait_for
from hack.cluster.cluster import Cluster
from hack.cluster.objects import CAPACITY_LABEL, is_true, manifest, microservice

_APPS = "default"
_NODE_CPUS = 4
_LIMIT_NODES = 2  # Karpenter's; the Capacity promises more
_DEADLINE = 25
_PATIENCE = 180


def run(cluster: Cluster) -> Iterator[str]:
    """Raises TimeoutError."""
    api = cluster.api
    _set_up(cluster)

    def nodes() -> list[Json]:
        return api.list("Node", labels=f"{CAPACITY_LABEL}=grown")

    def wait_for_pods(app: str, expected: dict[str, int]) -> str:
        def is_there() -> bool:
            pods = [pod for pod in api.list("Pod", _APPS, labels=f"swarmbid.io/app={app}") if is_true(pod)]
            hosts = (api.get("Node", pod["spec"]["nodeName"]) for pod in pods)
            found = Counter(node["metadata"]["labels"][CAPACITY_LABEL] for node in hosts)
            return found == expected and is_true(api.get("MicroserviceApp", app, _APPS))

        started = time.monotonic()
        wait_for(is_there, _PATIENCE, f"{app} to run on {expected}")
        return f"after {time.monotonic() - started:.0f} s"

    assert not nodes()
    api.create(objects.app("first", _APPS, microservice("web", "3", replicas=_LIMIT_NODES)))
    yield f"the pool has grown from zero for an app, {wait_for_pods('first', {'grown': _LIMIT_NODES})}"

    api.create(objects.app("second", _APPS, microservice("api", "3")))
    wait_for(
        lambda: "grown" in map(objects.unschedulable_on, api.list("Pod", _APPS)),
        30,
        "a pod to ask for a node",
    )
    yield f"at Karpenter's limit the next app has gone elsewhere, {wait_for_pods('second', {'fixed': 1})}"
    assert len(nodes()) == _LIMIT_NODES

    api.delete("MicroserviceApp", "first", _APPS)
    started = time.monotonic()
    wait_for(lambda: not nodes(), _PATIENCE, "the pool to shrink")
    yield f"the pool has shrunk to zero, after {time.monotonic() - started:.0f} s"

    api.create(objects.app("third", _APPS, microservice("web", "3", replicas=3, maxCapacities=2)))
    took = wait_for_pods("third", {"grown": _LIMIT_NODES, "fixed": 1})
    yield f"it has grown again, and only the replica beyond the limit has gone elsewhere, {took}"


def _set_up(cluster: Cluster) -> None:
    api = cluster.api
    node_class = {"group": "karpenter.kwok.sh", "kind": "KWOKNodeClass", "name": "default"}
    requirements = {
        "kubernetes.io/os": "linux",
        "kubernetes.io/arch": "amd64",
        "karpenter.kwok.sh/instance-cpu": str(_NODE_CPUS),
    }
    pool = {
        "template": {
            "metadata": {"labels": {CAPACITY_LABEL: "grown"}},
            "spec": {
                "nodeClassRef": node_class,
                "requirements": [
                    {"key": k, "operator": "In", "values": [v]} for k, v in requirements.items()
                ],
            },
        },
        "limits": {"cpu": _NODE_CPUS * _LIMIT_NODES},
        "disruption": {
            "consolidationPolicy": "WhenEmpty",
            "consolidateAfter": "0s",
            "budgets": [{"nodes": "100%"}],
        },
    }
    api.create(manifest("karpenter.kwok.sh/v1alpha1", "KWOKNodeClass", "default"))
    api.create(manifest("karpenter.sh/v1", "NodePool", "grown", spec=pool))

    node = {"allocatable": {"cpu": _NODE_CPUS - 0.1, "memory": "7Gi"}}
    autoscaling = {"maxNodes": 5, "node": node, "deadlineSeconds": _DEADLINE}
    cluster.add_nodes(objects.fake_node("fixed-1", "fixed"))
    for body in (
        objects.capacity("grown", price=0.1, autoscaling=autoscaling),
        objects.capacity("fixed", price=0.9),
    ):
        cluster.add_namespace(body["metadata"]["name"])
        api.create(body)
    wait_for(
        lambda: all(map(is_true, (*api.list("Capacity"), *api.list("NodePool")))), _PATIENCE, "the pools"
    )
