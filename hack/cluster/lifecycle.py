"""Starts and stops the processes of a cluster."""

import shutil
import sys
from pathlib import Path

from hack.cluster import control_plane, pki
from hack.cluster.api import UNAVAILABLE, wait_for
from hack.cluster.errors import ToolError
from hack.cluster.processes import Process, free_ports
from hack.cluster.programs import CLUSTER_PROGRAMS, ROOT, program
from hack.cluster.state import Settings, State

_DATA = ("etcd", "pki", "pods", "bin", "home", "images")


def start_api(
    state: State, *, proxy: bool = False, durable: bool = False, host: str = "", port: int = 0
) -> None:
    """Start etcd and the API server of a new, empty cluster."""
    if sys.platform != "linux":
        raise ToolError("the local cluster needs Linux; `swarmbid plan` runs anywhere")
    for name in CLUSTER_PROGRAMS:
        program(name)
    if state.settings_file.exists():
        stop(state)
        shutil.rmtree(state.folder / "logs", ignore_errors=True)
    elif any(state.folder.glob("*")):
        raise ToolError(f"{state.folder} holds other files: choose an empty or new state folder")

    state.folder.mkdir(parents=True, exist_ok=True)
    api_port, etcd_port, peer_port, proxy_port = free_ports(4)
    host = host or "127.0.0.1"
    state.save(Settings(host, port or api_port, etcd_port, peer_port, proxy_port if proxy else None, durable))
    pki.create(state.pki, {"127.0.0.1", host})
    admin = {
        "client-certificate-data": pki.embedded(state.pki / "admin.crt"),
        "client-key-data": pki.embedded(state.pki / "admin.key"),
    }
    pki.write_kubeconfig(state.kubeconfig, state.server, state.pki / "ca.crt", admin)
    state.bin.mkdir()
    for name in ("kubectl", "helm"):
        (state.bin / name).symlink_to(program(name))
    for name in ("swarmbid", "kubectl-swarmbid"):
        (state.bin / name).symlink_to(Path(sys.executable).with_name(name))
    start(state, "etcd")
    start(state, "kube-apiserver")


def start(state: State, name: str) -> None:
    """Start one of the control plane's programs. For the API server, wait until it is ready."""
    state.processes.start(name, control_plane.command(name, state), {"HOME": str(state.folder / "home")})
    if name == "kube-apiserver":
        wait_for(lambda: _api_is_ready(state), 120, "the API server")


def start_module(state: State, name: str, *arguments: str) -> None:
    """Start a module of this package as a process of the cluster."""
    command = [sys.executable, "-m", f"hack.cluster.{name}", str(state.folder), *arguments]
    state.processes.start(name, command, {"PYTHONPATH": str(ROOT)})


def end_with(state: State, owner: Process) -> None:
    start_module(state, "janitor", str(owner.pid), owner.birth)


def stop(state: State, spare: str = "") -> None:
    """End every recorded process and drop the cluster's data. The logs stay."""
    if not state.settings_file.exists():
        return
    state.processes.stop("runner")  # First, or it would start its pods again.
    for name in state.processes.names():
        if name != spare:
            state.processes.stop(name)
    for name in _DATA:
        shutil.rmtree(state.folder / name, ignore_errors=True)
    state.kubeconfig.unlink(missing_ok=True)


def _api_is_ready(state: State) -> bool:
    for name in ("etcd", "kube-apiserver"):
        if not state.processes.find(name):
            raise ToolError(f"{name} has stopped:\n{state.processes.log(name)[-2000:]}")
    try:
        return state.api.text("/readyz") == "ok"
    except UNAVAILABLE:
        return False
