"""Check that Karpenter grows a pool for an app and shrinks it again, and what happens at its limit."""

import os
import subprocess
import sys

from hack.cluster.cluster import SHORT_TIMINGS, temporary
from hack.cluster.errors import require, run_main
from hack.cluster.programs import CLUSTER_PROGRAMS, ROOT, program
from hack.karpenter import checks, install

_INSIDE = "--inside"


def main() -> None:
    if _INSIDE not in sys.argv:
        # Karpenter cannot listen on loopback alone, so all runs in a network namespace. Download first.
        for name in (*CLUSTER_PROGRAMS, "karpenter"):
            program(name)
        install.manifests()
        unshare = require("unshare", "install util-linux")
        os.execv(unshare, [unshare, "--map-root-user", "--net", sys.executable, "-m", __package__, _INSIDE])
    subprocess.run([require("ip", "install iproute2"), "link", "set", "lo", "up"], check=True)
    folder = ROOT / "results" / "karpenter"
    print(f"Starting a cluster; its logs will be in {folder}", flush=True)
    with temporary(folder, "per-namespace", SHORT_TIMINGS) as cluster:
        install.start(cluster)
        for line in checks.run(cluster):
            print(f"ok: {line}", flush=True)


run_main(main)
