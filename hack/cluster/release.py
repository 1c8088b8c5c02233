"""Installs the chart. The local cluster, the real kubelet and kind all go through these steps."""

import json
import os
import subprocess
from pathlib import Path

from hack.cluster.api import Json
from hack.cluster.errors import ToolError
from hack.cluster.programs import ROOT, program

CHART = ROOT / "charts" / "swarmbid"
NAME = "swarmbid"
NAMESPACE = "swarmbid-system"


class Tools:
    """kubectl and Helm with one fixed kubeconfig. They ignore the user's own settings."""

    def __init__(self, kubeconfig: Path) -> None:
        self._kubeconfig = kubeconfig

    def kubectl(
        self, *arguments: str | Path, stdin: str = "", check: bool = True
    ) -> subprocess.CompletedProcess[str]:
        return self._run("kubectl", arguments, stdin, check)

    def helm(
        self, *arguments: str | Path, stdin: str = "", check: bool = True, name: str = "helm"
    ) -> subprocess.CompletedProcess[str]:
        return self._run(name, arguments, stdin, check)

    def install_chart(self, values: Json, *flags: str, chart: Path = CHART) -> None:
        """Install or upgrade, into a namespace that enforces the restricted Pod Security level."""
        labels = {"pod-security.kubernetes.io/enforce": "restricted"}
        namespace = {
            "apiVersion": "v1",
            "kind": "Namespace",
            "metadata": {"name": NAMESPACE, "labels": labels},
        }
        self.kubectl("apply", "-f", "-", stdin=json.dumps(namespace))
        self.helm(
            "upgrade", "--install", NAME, chart, "-n", NAMESPACE, "-f", "-", *flags, stdin=json.dumps(values)
        )

    def install_image(self, image: str) -> None:
        """Install the chart with an image that is already on the nodes, and wait until it is ready."""
        repository, _, tag = image.rpartition(":")
        loaded = {"image": {"repository": repository, "tag": tag, "pullPolicy": "Never"}}
        self.install_chart(loaded, "--wait", "--timeout=3m")

    def _run(
        self, name: str, arguments: tuple[str | Path, ...], stdin: str, check: bool
    ) -> subprocess.CompletedProcess[str]:
        # With a missing kubeconfig both would fall back to a default server.
        if not self._kubeconfig.exists():
            raise ToolError(f"there is no {self._kubeconfig}: is the cluster up?")
        env = {"PATH": os.environ["PATH"], "HOME": str(self._kubeconfig.parent / "home")}
        command = [program(name), f"--kubeconfig={self._kubeconfig}", *arguments]
        done = subprocess.run(command, input=stdin, env=env, cwd=ROOT, capture_output=True, text=True)
        if check and done.returncode:
            raise ToolError(f"{name} {' '.join(map(str, arguments))} failed:\n{done.stderr}")
        return done


def merged(base: Json, overrides: Json) -> Json:
    """Merge values as Helm does: maps deeply, everything else by replacement."""
    result = dict(base)
    for key, value in overrides.items():
        deep = isinstance(value, dict) and isinstance(base.get(key), dict)
        result[key] = merged(base[key], value) if deep else value
    return result
