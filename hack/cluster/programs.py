"""Builds the pinned Go programs once, into the user's cache folder."""

import fcntl
import hashlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from hack.cluster.errors import ToolError, require

ROOT = Path(__file__).resolve().parents[2]
PROGRESS_SECONDS = 20
USES_OLDEST_API = os.environ.get("SWARMBID_API_SERVER") == "oldest"


class Source(NamedTuple):
    module: str
    package: str
    first_build: str


SOURCES = {
    "kube-apiserver": Source("kubernetes", "k8s.io/kubernetes/cmd/kube-apiserver", "8 min"),
    "kube-apiserver-oldest": Source("kubernetes-oldest", "k8s.io/kubernetes/cmd/kube-apiserver", "3 min"),
    "kube-controller-manager": Source("kubernetes", "k8s.io/kubernetes/cmd/kube-controller-manager", "2 min"),
    "kube-scheduler": Source("kubernetes", "k8s.io/kubernetes/cmd/kube-scheduler", "30 s"),
    "kubectl": Source("kubernetes", "k8s.io/kubernetes/cmd/kubectl", "1 min"),
    "etcd": Source("kubernetes", "go.etcd.io/etcd/server/v3", "15 s"),
    "kwok": Source("kwok", "sigs.k8s.io/kwok/cmd/kwok", "2 min"),
    "helm": Source("helm", "helm.sh/helm/v4/cmd/helm", "2 min"),
    "helm3": Source("helm3", "helm.sh/helm/v3/cmd/helm", "2 min"),
    "kubelet": Source("kubernetes", "k8s.io/kubernetes/cmd/kubelet", "2 min"),
    "kueue": Source("kueue", "sigs.k8s.io/kueue/cmd/kueue", "4 min"),
    "karpenter": Source("karpenter", "sigs.k8s.io/karpenter/kwok", "2 min"),
    "kind": Source("kind", "sigs.k8s.io/kind", "30 s"),
}
CLUSTER_PROGRAMS = (
    "kube-apiserver",
    "kube-controller-manager",
    "kube-scheduler",
    "kubectl",
    "etcd",
    "kwok",
    "helm",
)
TEST_PROGRAMS = ("helm3",)


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "swarmbid"


def program(name: str) -> Path:
    """Return the path of a program, building it if this version has not been built before."""
    source = SOURCES[name]
    path = _built_folder(source.module) / name
    if not path.exists():
        with (path.parent / ".lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not path.exists():
                _build(source, path)
    return path


def module_files(module: str, go_module: str, folder: str) -> Path:
    """Return a cached copy of a folder that a pinned Go module ships, such as its manifests."""
    copy = _built_folder(module) / folder.replace("/", "-")
    if not copy.exists():
        _go(module, "mod", "download", go_module)
        origin = Path(_go(module, "list", "-m", "-f", "{{.Dir}}", go_module).strip()) / folder
        with tempfile.TemporaryDirectory(dir=copy.parent) as scratch:
            # File by file, because the folders of Go's module cache are read-only.
            for file in origin.rglob("*.yaml"):
                target = Path(scratch, "copy") / file.relative_to(origin)
                target.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(file, target)
            if not copy.exists():
                Path(scratch, "copy").rename(copy)
    return copy


def kubernetes_version(module: str = "kubernetes") -> str:
    pinned = re.search(r"k8s\.io/kubernetes (v\S+)", (_module_folder(module) / "go.mod").read_text())
    assert pinned
    return pinned[1]


def _module_folder(module: str) -> Path:
    return ROOT / "hack" / "tools" / module


def _built_folder(module: str) -> Path:
    pins = b"".join((_module_folder(module) / name).read_bytes() for name in ("go.mod", "go.sum"))
    folder = cache_folder() / f"{module}-{hashlib.sha256(pins).hexdigest()[:12]}"
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def _build(source: Source, path: Path) -> None:
    flags = "-s -w"
    if source.module.startswith("kubernetes"):
        flags += f" -X k8s.io/component-base/version.gitVersion={kubernetes_version(source.module)}"
    print(f"Building {path.name}, once (about {source.first_build} on two cores)", file=sys.stderr)
    partial = path.with_suffix(".partial")
    _go(source.module, "build", "-ldflags", flags, "-o", str(partial), source.package)
    partial.rename(path)


def _go(module: str, *arguments: str) -> str:
    go = require("go", "install Go 1.26 or later, which builds the local cluster's programs")
    started = time.monotonic()
    with subprocess.Popen(
        [go, *arguments],
        cwd=_module_folder(module),
        env=os.environ | {"CGO_ENABLED": "0", "GOWORK": "off"},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        while True:
            try:
                output, errors = process.communicate(timeout=PROGRESS_SECONDS)
                break
            except subprocess.TimeoutExpired:
                print(f"  still at it after {time.monotonic() - started:.0f} s", file=sys.stderr)
    if process.returncode:
        raise ToolError(f"go {arguments[0]} failed in hack/tools/{module}:\n{errors[-2000:]}")
    return output
