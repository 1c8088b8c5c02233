"""Starts Karpenter's kwok provider beside a local cluster."""

import os
from pathlib import Path

from hack.cluster.cluster import Cluster
from hack.cluster.programs import module_files, program

_MODULE = "sigs.k8s.io/karpenter"


def manifests() -> list[Path]:
    """Its CRDs. The first call downloads them, and kwok's stages."""
    module_files("kwok", "sigs.k8s.io/kwok", "kustomize/stage")
    return [module_files("karpenter", _MODULE, folder) for folder in ("pkg/apis/crds", "kwok/apis/crds")]


def start(cluster: Cluster) -> None:
    for folder in manifests():
        cluster.kubectl("create", "-f", folder)
    cluster.kubectl("wait", "crd", "--all", "--for=condition=Established")
    flags = ("--disable-leader-election", "--metrics-port=0", "--health-probe-port=0")
    environment = {"PATH": os.environ["PATH"], "KUBECONFIG": str(cluster.kubeconfig)}
    cluster.processes.start("karpenter", [str(program("karpenter")), *flags], environment)
