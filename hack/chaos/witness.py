"""A second API server on the same etcd, which no fault touches, so that the history has no gaps."""

from hack.cluster import control_plane
from hack.cluster.api import Api, wait_for
from hack.cluster.cluster import Cluster
from hack.cluster.processes import free_ports


def start_witness(cluster: Cluster) -> Api:
    (port,) = free_ports(1)
    cluster.processes.start(
        "witness", [*control_plane.command("kube-apiserver", cluster), f"--secure-port={port}"]
    )
    api = Api(cluster.settings.host, port, cluster.pki)
    wait_for(lambda: api.text("/readyz") == "ok", 120, "the second API server")
    return api
