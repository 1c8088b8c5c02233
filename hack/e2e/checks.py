"""What `make e2e` shows. It runs in the node's network namespace, whose addresses are all its own."""

import os
import sys
from pathlib import Path

from hack.cluster import lifecycle
from hack.cluster.api import Json, wait_for
from hack.cluster.cluster import Cluster
from hack.cluster.errors import run_main
from hack.cluster.objects import (
    CAPACITY_LABEL,
    app,
    capacity,
    fake_node,
    is_true,
    microservice,
    workload,
    workload_ref,
)
from hack.cluster.processes import Process
from hack.cluster.release import NAME, NAMESPACE
from hack.cluster.state import FIRST_SERVICE_ADDRESS
from hack.e2e import sandbox
from hack.e2e.images import IMAGE

_PROGRAM = """
import os, wsgiref.simple_server

def answer(request, respond):
    respond("200 OK", [])
    return [f"served by user {os.getuid()}".encode()]

wsgiref.simple_server.make_server("", 8000, answer).serve_forever()
"""
_SERVER = {"image": IMAGE, "command": ["python", "-c", _PROGRAM]}


def installs(cluster: Cluster) -> None:
    """The chart's pods become ready, with the in-cluster login."""
    cluster.install_image(IMAGE)
    cluster.restart_program("kube-controller-manager")  # So that it collects the new kinds at once.
    assert "swarmbid_leader 1" in wait_for(lambda: cluster.fetch(cluster.leader()))


def runs_agents(cluster: Cluster) -> None:
    """Each capacity gets an agent in a container of its own."""
    simulated = {"key": "simulated", "effect": "NoSchedule"}
    cluster.add_nodes(fake_node("simulated", "dear", taints=[simulated]))
    cluster.api.patch("Node", sandbox.NODE, None, {"metadata": {"labels": {CAPACITY_LABEL: "cheap"}}})
    for name, price in {"cheap": 0.1, "dear": 0.9}.items():
        cluster.add_namespace(name)
        cluster.api.create(capacity(name, price=price, tolerations=[simulated]))
    wait_for(lambda: all(map(is_true, cluster.api.list("Capacity"))), 120, "Ready capacities")
    assert [pod["spec"]["nodeName"] for pod in cluster.pods("agent")] == [sandbox.NODE] * 2


def places_an_app(cluster: Cluster) -> None:
    """An app goes to the cheaper capacity, and its containers answer HTTP."""
    own = workload("own", "default", cpu="10m", gated=True)
    own["spec"]["template"]["spec"]["containers"][0] |= _SERVER | {"ports": [{"containerPort": 8000}]}
    cluster.api.create(own)
    web = microservice("web", "10m", ports=[8000], **_SERVER)
    cluster.api.create(app("site", "default", web, workload_ref("own")))
    wait_for(lambda: is_true(cluster.api.get("MicroserviceApp", "site", "default")), 120, "a Ready app")
    for name in ("web", "own"):
        assert _answer(cluster, name) == "served by user 65532"
    address = _pod(cluster, "web")["status"]["podIP"]
    service = "kubernetes.io/service-name=web"
    wait_for(lambda: address in str(cluster.api.list("EndpointSlice", labels=service)), what="the Service")


def stays_up(cluster: Cluster) -> None:
    """No container of swarmbid has restarted on its read-only root file system."""
    for pod in cluster.pods():
        assert pod["spec"]["containers"][0]["securityContext"]["readOnlyRootFilesystem"]
        assert pod["status"]["containerStatuses"][0]["restartCount"] == 0, pod["metadata"]["name"]


def uninstalls(cluster: Cluster) -> None:
    """After an uninstall the agents are gone, the app still answers, and a lost pod is replaced."""
    web = _pod(cluster, "web")["metadata"]["uid"]
    cluster.helm("uninstall", NAME, "-n", NAMESPACE)
    wait_for(
        lambda: not cluster.api.list("Pod", labels="app.kubernetes.io/name=swarmbid"), 90, "its pods to go"
    )
    cluster.api.delete("Pod", _pod(cluster, "own")["metadata"]["name"], "default", gracePeriodSeconds=1)
    assert _answer(cluster, "own") and _answer(cluster, "web")
    assert _pod(cluster, "web")["metadata"]["uid"] == web


def _pod(cluster: Cluster, name: str) -> Json:
    pods = cluster.api.list("Pod", "default", labels=f"swarmbid.io/microservice={name}")
    return [pod for pod in pods if "deletionTimestamp" not in pod["metadata"]].pop()


def _answer(cluster: Cluster, name: str) -> str:
    def ask() -> str:
        pod = _pod(cluster, name)
        assert pod["spec"]["nodeName"] == sandbox.NODE  # A simulated pod's address leads nowhere.
        return cluster.fetch(pod, "/")

    return wait_for(ask, 60, f"an answer from {name}")


def main() -> None:
    work = Path(sys.argv[1])
    cluster = Cluster(work / "cluster")
    checks = (installs, runs_agents, places_an_app, stays_up, uninstalls)
    try:
        # On the first Service address, pods reach the API server without kube-proxy.
        lifecycle.start_api(cluster, host=FIRST_SERVICE_ADDRESS, port=443)
        lifecycle.end_with(cluster, Process.of(os.getpid()))
        for name in ("kube-controller-manager", "kube-scheduler", "kwok"):
            cluster.start_program(name)
        sandbox.give_kubeconfig(work, cluster.kubeconfig)
        wait_for(lambda: is_true(cluster.api.get("Node", sandbox.NODE)), 60, "the kubelet")
        for check in checks:
            check(cluster)
            print(f"ok  {check.__doc__}", flush=True)
        print(f"e2e: {len(checks)} passed, 0 failed")
    except Exception:
        if cluster.kubeconfig.exists():
            print(cluster.kubectl("get", "pods,events", "-A", check=False).stdout, file=sys.stderr)
        raise
    finally:
        cluster.down()


if __name__ == "__main__":
    run_main(main)
