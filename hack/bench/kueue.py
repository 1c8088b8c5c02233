"""Runs Kueue beside a local cluster, with one flavor for each node pool."""

import json
import os
import shutil
from collections.abc import Mapping

import yaml

from hack.bench import fleet
from hack.cluster import pki
from hack.cluster.api import Json, wait_for
from hack.cluster.cluster import Cluster
from hack.cluster.errors import require
from hack.cluster.objects import CAPACITY_LABEL, is_true, manifest
from hack.cluster.processes import free_ports
from hack.cluster.programs import module_files, program

_VERSION = "kueue.x-k8s.io/v1beta2"
_HOOKED = {"pods", "deployments", "workloads", "clusterqueues", "resourceflavors"}


def deployments(name: str) -> list[Json]:
    bodies = fleet.deployments(name)
    for body in bodies:
        body["metadata"]["labels"] = {"kueue.x-k8s.io/queue-name": "bench"}
    return bodies


def install(cluster: Cluster, quotas: Mapping[str, Json]) -> None:
    components = module_files("kueue", "sigs.k8s.io/kueue", "config/components")
    cluster.kubectl("create", "-f", components / "crd" / "bases")
    cluster.kubectl("wait", "crd", "--all", "--for=condition=Established")
    cluster.add_namespace("kueue-system")
    (port,) = free_ports(1)
    _start(cluster, port)
    for configuration in yaml.safe_load_all((components / "webhook" / "manifests.yaml").read_text()):
        hooks = [hook for hook in configuration["webhooks"] if _HOOKED & set(hook["rules"][0]["resources"])]
        for hook in hooks:
            url = f"https://127.0.0.1:{port}{hook['clientConfig']['service']['path']}"
            hook["clientConfig"] = {"url": url, "caBundle": pki.embedded(cluster.pki / "ca.crt")}
        cluster.api.create(configuration | {"webhooks": hooks})

    flavors = [
        {"name": name, "resources": [{"name": each, "nominalQuota": limit} for each, limit in quota.items()]}
        for name, quota in quotas.items()
    ]
    queue = {
        "namespaceSelector": {},
        "resourceGroups": [{"coveredResources": [*fleet.ROOM], "flavors": flavors}],
    }
    for body in (
        *(
            manifest(_VERSION, "ResourceFlavor", name, spec={"nodeLabels": {CAPACITY_LABEL: name}})
            for name in quotas
        ),
        manifest(_VERSION, "ClusterQueue", "bench", spec=queue),
        manifest(_VERSION, "LocalQueue", "bench", fleet.NAMESPACE, spec={"clusterQueue": "bench"}),
    ):
        wait_for(lambda body=body: cluster.api.apply(body), 60, "Kueue's webhooks")  # type: ignore[misc]
    wait_for(
        lambda: is_true(cluster.api.get("LocalQueue", "bench", fleet.NAMESPACE), "Active"),
        60,
        "Kueue's queue",
    )


def _start(cluster: Cluster, port: int) -> None:
    for suffix in ("crt", "key"):
        shutil.copy(cluster.pki / f"server.{suffix}", cluster.pki / f"tls.{suffix}")
    # The concurrency that Kueue's own release configures.
    shipped = (
        module_files("kueue", "sigs.k8s.io/kueue", "config/components")
        / "manager/controller_manager_config.yaml"
    )
    settings = yaml.safe_load(shipped.read_text()) | {
        "health": {"healthProbeBindAddress": "0"},
        "metrics": {"bindAddress": "0"},
        "webhook": {"host": "127.0.0.1", "port": port, "certDir": str(cluster.pki)},
        "leaderElection": {"leaderElect": False},
        "internalCertManagement": {"enable": False},
        "clientConnection": {"qps": 1000, "burst": 2000},
        "integrations": {"frameworks": ["pod", "deployment"]},
    }
    config = cluster.folder / "kueue.json"
    config.write_text(json.dumps(settings))
    flags = [
        f"--kubeconfig={cluster.kubeconfig}",
        f"--config={config}",
        "--feature-gates=VisibilityOnDemand=false",
        "--zap-log-level=error",
    ]
    # Kueue insists on a certificate under /etc, so it gets an /etc of its own.
    certificates = "/etc/kueue/metrics/certs"
    script = (
        f'mount -t tmpfs tmpfs /etc && mkdir -p {certificates} && cp "$0"/tls.* {certificates} && exec "$@"'
    )
    private = [require("unshare", "install util-linux"), "--map-root-user", "--mount", "sh", "-c", script]
    command = [*private, str(cluster.pki), str(program("kueue")), *flags]
    cluster.processes.start("kueue", command, {"PATH": os.environ["PATH"]})
