"""Prepares the node, and runs the checks in its network namespace."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from hack.cluster.errors import ToolError, run_main
from hack.cluster.programs import CLUSTER_PROGRAMS, ROOT, program
from hack.cluster.stages import write
from hack.e2e import images, sandbox

_DEBIAN_PACKAGES = {
    "buildah": "buildah",
    "containerd": "containerd",
    "debootstrap": "debootstrap",
    "ip": "iproute2",
    "runc": "runc",
    "unshare": "util-linux",
    str(sandbox.CNI_PLUGINS / "bridge"): "containernetworking-plugins",
}


def main() -> None:
    if os.geteuid():
        raise ToolError("this needs root, for debootstrap and to map the node's user ids")
    if missing := [package for tool, package in _DEBIAN_PACKAGES.items() if not shutil.which(tool)]:
        raise ToolError(
            f"some tools are missing: apt-get install --no-install-recommends {' '.join(missing)}"
        )
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory(prefix="swarmbid-e2e-") as folder:
        work = Path(folder)
        # Fetched now, because the node's network namespace has no way out.
        for name in (*CLUSTER_PROGRAMS, "kubelet"):
            program(name)
        write(work / "stages.yaml")
        images.build(work)
        print("Starting containerd and the kubelet", flush=True)
        with sandbox.real_node(work) as network:
            checks = ["nsenter", f"--net={network}", sys.executable, "-m", "hack.e2e.checks", folder]
            if subprocess.run(checks, cwd=ROOT).returncode:
                _show_logs(work)
                raise ToolError("the end-to-end checks failed")


def _show_logs(work: Path) -> None:
    for log in (work / "node.log", *sorted(work.glob("pod-logs/*/*/*.log"))):
        print(f"--- {log.relative_to(work)}", *log.read_text().splitlines()[-30:], sep="\n", file=sys.stderr)


run_main(main)
