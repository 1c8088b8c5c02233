"""The handle that tests, benchmarks and `make up` hold on a local cluster."""

import contextlib
import os
import signal
import urllib.request
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

from hack.cluster import lifecycle, pki, runner, stages
from hack.cluster.api import Api, Json, wait_for
from hack.cluster.errors import ToolError
from hack.cluster.faults import Faults
from hack.cluster.local_pod import issue_token
from hack.cluster.objects import is_true, manifest
from hack.cluster.processes import Process
from hack.cluster.programs import ROOT
from hack.cluster.release import NAMESPACE, Tools, merged
from hack.cluster.state import State, pod_process_name

Install = Literal["per-namespace", "pooled", "crds", "nothing"]
OURS = "app.kubernetes.io/name=swarmbid"
SHORT_TIMINGS = {
    "controller": {"auctionDeadlineSeconds": 5, "unschedulableDeadlineSeconds": 4, "nodeLossGraceSeconds": 4}
}


class Cluster(State, Tools):
    def __init__(self, folder: Path | str) -> None:
        State.__init__(self, folder)
        Tools.__init__(self, self.kubeconfig)

    @property
    def is_up(self) -> bool:
        return all(map(self.processes.find, ("etcd", "kube-apiserver", "runner")))

    @property
    def has_mutating_policies(self) -> bool:
        served = self.api.request("GET", "/apis/admissionregistration.k8s.io/v1")["resources"]
        return any(each["kind"] == "MutatingAdmissionPolicy" for each in served)

    def up(
        self,
        install: Install = "per-namespace",
        values: Json | None = None,
        *,
        proxy: bool = False,
        durable: bool = False,
        owner: Process | None = None,
    ) -> None:
        """Start afresh and return when all is ready. With an `owner`, the cluster ends when that does."""
        lifecycle.start_api(self, proxy=proxy, durable=durable)
        if owner:
            lifecycle.end_with(self, owner)
        if proxy:
            lifecycle.start_module(self, "proxy")
            wait_for(lambda: self.faults.hits() == 0, what="the fault proxy")
        self.api.create(runner.node())
        lifecycle.start_module(self, "runner")
        for name in ("kube-scheduler", "kwok"):
            lifecycle.start(self, name)
        if install == "crds":
            self.kubectl("apply", "--server-side", "-f", ROOT / "crds")
        elif install != "nothing":
            self.install(install, values, wait=False)
        if install != "nothing":
            wait_for(
                lambda: [self.api.list(kind) for kind in ("Capacity", "MicroserviceApp")], what="the CRDs"
            )
        # Last, because its garbage collector looks for new kinds only every 30 s.
        lifecycle.start(self, "kube-controller-manager")
        wait_for(lambda: self.api.find("ServiceAccount", "default", "default"), 90, "the controller manager")
        self.wait_until_rolled_out()

    def down(self) -> None:
        lifecycle.stop(self)

    def install(self, agents: str, values: Json | None = None, *, wait: bool = True) -> None:
        """Install or upgrade the chart, with its pods on the runner's node."""
        self.install_chart(merged(local_values(agents), values or {}))
        if wait:
            self.wait_until_rolled_out()

    def wait_until_rolled_out(self, timeout: float = 120) -> None:
        """Wait until every Deployment of swarmbid has only up-to-date, ready pods."""
        try:
            wait_for(lambda: all(map(_rolled_out, self.api.list("Deployment", labels=OURS))), timeout)
        except TimeoutError:
            raise ToolError(
                f"swarmbid's pods are not ready after {timeout:g} s\n{self.log_tails()}"
            ) from None

    def stop_program(self, name: str = "kube-apiserver") -> None:
        self.processes.stop(name, 0)

    def start_program(self, name: str = "kube-apiserver") -> None:
        lifecycle.start(self, name)
        if name == "kube-apiserver":
            wait_for(self._finish_deletions, what="half-deleted pods to go")

    def _finish_deletions(self) -> bool:
        """The API server removes a pod in two writes, and may have died between them. kwok leaves those."""
        for metadata in (pod["metadata"] for pod in self.api.list("Pod")):
            if metadata.get("deletionGracePeriodSeconds") == 0:
                options = {"gracePeriodSeconds": 0, "preconditions": {"uid": metadata["uid"]}}
                self.api.delete("Pod", metadata["name"], metadata["namespace"], **options)
        return True

    def restart_program(self, name: str = "kube-apiserver") -> None:
        self.stop_program(name)
        self.start_program(name)

    @property
    def faults(self) -> Faults:
        if not self.settings.proxy_port:
            raise ToolError("this cluster was started without the fault proxy")
        return Faults(Api("127.0.0.1", self.settings.proxy_port, self.pki))

    # swarmbid's own pods

    def pods(self, component: str = "", namespace: str | None = None) -> list[Json]:
        """The pods of `controller`, `pool`, `agent` or all three, except those being deleted."""
        labels = OURS + (f",app.kubernetes.io/component={component}" if component else "")
        pods = self.api.list("Pod", namespace, labels=labels)
        return [pod for pod in pods if "deletionTimestamp" not in pod["metadata"]]

    def leader(self) -> Json:
        """The controller pod that holds the Lease."""

        def holder() -> Json:
            identity = self.api.get("Lease", "swarmbid-controller", NAMESPACE)["spec"]["holderIdentity"]
            return {pod["metadata"]["name"]: pod for pod in self.pods("controller")}[identity]

        return wait_for(holder, what="a leading controller")

    def process(self, pod: Json) -> Process:
        return wait_for(lambda: self.processes.find(_process_name(pod)), what=_process_name(pod))

    def kill(self, pod: Json, number: signal.Signals = signal.SIGKILL) -> Process:
        """Signal a pod's process and return it. The runner restarts one that dies."""
        process = self.process(pod)
        process.send(number)
        return process

    def log(self, pod: Json) -> str:
        return self.processes.log(_process_name(pod))

    def log_tails(self, lines: int = 25) -> str:
        names = ["runner", *sorted(log.stem for log in (self.folder / "logs").glob("pod_*.log"))]
        return "\n".join(
            line
            for name in names
            for line in (f"--- {name}", *self.processes.log(name).splitlines()[-lines:])
        )

    def fetch(self, pod: Json, path: str = "/metrics") -> str:
        url = f"http://{pod['status']['podIP']}:{pod['spec']['containers'][0]['ports'][0]['containerPort']}{path}"
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=10) as answer:
            return str(answer.read().decode())

    def rotate_token(self, pod: Json) -> None:
        """Replace a pod's token file, and have the fault proxy refuse the old token."""
        old = (self.pod_folder(pod["metadata"]["namespace"], pod["metadata"]["name"]) / "token").read_text()
        issue_token(self, pod)
        self.faults.revoke(old)

    # Users, namespaces and nodes

    def api_as(self, namespace: str, service_account: str) -> Api:
        return self.api_for(self.api.token(namespace, service_account))

    def kubeconfig_as(self, namespace: str, service_account: str) -> Path:
        path = self.pki / f"{namespace}_{service_account}.kubeconfig"
        user = {"token": self.api.token(namespace, service_account)}
        return pki.write_kubeconfig(path, self.server, self.pki / "ca.crt", user, namespace)

    def add_namespace(self, name: str) -> str:
        """Create a namespace, and wait until pods can be made in it."""
        self.api.apply(manifest("v1", "Namespace", name))
        wait_for(lambda: self.api.find("ServiceAccount", "default", name), what=f"namespace {name}")
        return name

    def add_nodes(self, *nodes: Json) -> None:
        """Create simulated nodes, and wait until pods can be scheduled on them."""
        for node in nodes:
            self.api.create(node)
        for node in nodes:
            self._wait_for_node(node["metadata"]["name"], ready=True)

    def set_node_ready(self, name: str, ready: bool) -> None:
        self.api.patch(
            "Node", name, None, {"metadata": {"annotations": {stages.READY: None if ready else "never"}}}
        )
        condition = {"status": {"conditions": [{"type": "Ready", "status": str(ready)}]}}
        self.api.patch("Node", name, None, condition, subresource="status", strategic=True)
        self._wait_for_node(name, ready=ready)
        for pod in self.api.list("Pod", fields=f"spec.nodeName={name},status.phase=Running"):
            namespace, pod_name = pod["metadata"]["namespace"], pod["metadata"]["name"]
            if ready:  # As a returning kubelet would.
                self.api.patch("Pod", pod_name, namespace, condition, subresource="status", strategic=True)

    def _wait_for_node(self, name: str, *, ready: bool) -> None:
        def settled() -> bool:
            node = self.api.get("Node", name)
            taints = {taint["key"] for taint in node["spec"].get("taints", ())}
            return is_true(node) == ready and ("node.kubernetes.io/not-ready" not in taints) == ready

        wait_for(settled, 60, f"node {name}")


@contextlib.contextmanager
def temporary(
    folder: Path, install: Install, values: Json | None = None, **options: Any
) -> Iterator[Cluster]:
    """A cluster that ends with the block, or with this process."""
    cluster = Cluster(folder)
    try:
        cluster.up(install, values, owner=Process.of(os.getpid()), **options)
        yield cluster
    finally:
        cluster.down()


def local_values(agents: str) -> Json:
    return {"controller": runner.PLACEMENT, "agents": {"mode": agents, **runner.PLACEMENT}}


def _process_name(pod: Json) -> str:
    return pod_process_name(pod["metadata"]["namespace"], pod["metadata"]["name"])


def _rolled_out(deployment: Json) -> bool:
    status = deployment["status"]
    counts = {status.get(count, 0) for count in ("replicas", "updatedReplicas", "readyReplicas")}
    current = status.get("observedGeneration") == deployment["metadata"]["generation"]
    return current and counts == {deployment["spec"]["replicas"]}
