"""Which objects of the input run pods, and why swarmbid does not place some of them."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from swarmbid.kube.objects import Json, dig
from swarmbid.planner.input.loader import Manifest
from swarmbid.planner.input.validation import check_native, is_ours, is_workload
from swarmbid.text import abbreviated
from swarmbid.workloads.registry import KINDS, kind_names, pod_template_of
from swarmbid.workloads.workload import is_hook

HOOK = "it is a hook, which runs apart from the app"

_SYSTEM = "kube-system"
_KINDS_WITH_PODS = ("DaemonSet", "Pod", "ReplicaSet", "ReplicationController", *KINDS)
_SIGNS_OF_PODS = ("containers", "replicas", "instances", "image", "imageName")
_DEPTH = 6  # of a pod template in a custom kind's spec
_KINDS_SHOWN = 5


def runs_pods(manifest: Manifest) -> bool:
    """For a custom kind it is a guess, from the names of its fields."""
    if manifest.kind in _KINDS_WITH_PODS:
        return True
    is_custom = "." in manifest.group and not manifest.group.endswith(".k8s.io")
    return is_custom and not is_ours(manifest) and _has_sign_of_pods(manifest.body.get("spec"), _DEPTH)


def why_not_placed(manifest: Manifest, namespace: str | None) -> str:
    """For an object that runs pods; empty if it can be placed. `namespace` is the one that the user names."""
    if not is_workload(manifest):
        versions = {kind.resource.group: kind.resource.api_version for kind in KINDS.values()}
        return "swarmbid places " + " and ".join(
            f"{kind_names('and', 's', g)} of {v}" for g, v in versions.items()
        )
    check_native(manifest)
    if not manifest.name:
        return "it has no name to refer to"
    if is_hook(manifest.body):
        return HOOK
    if manifest.is_owned:
        return "another object owns it"
    if dig(pod_template_of(manifest.body), "spec", "nodeName"):
        return "its template sets nodeName"
    if manifest.namespace == _SYSTEM != namespace:
        return f"swarmbid itself may depend on what runs in {_SYSTEM}; -n {_SYSTEM} includes it"
    return ""


def is_pod_of(pod: Json, workload: Json) -> bool:
    """By its owner's name, since a file need not have UIDs. A ReplicaSet's or a run's name adds a suffix."""
    kind, name = KINDS[workload["kind"]], workload["metadata"]["name"]
    owners = dig(pod, "metadata", "ownerReferences")
    named = [(dig(o, "kind"), str(dig(o, "name"))) for o in owners] if isinstance(owners, list) else []
    stems = [(of_kind, own.rpartition("-")[0]) for of_kind, own in named]
    return (kind.name, name) in named or bool(kind.pod_owner and (kind.pod_owner.kind, name) in stems)


def no_workload(manifests: Sequence[Manifest]) -> str:
    """Says what the input holds instead, and what to do next."""
    kinds = Counter(each.kind[:63] for each in manifests)
    found = abbreviated([f"{count} {kind}" for kind, count in kinds.most_common()], _KINDS_SHOWN)
    if "Kustomization" in kinds:
        step = "pass its folder with -k"
    elif "HelmRelease" in kinds or "Application" in kinds:
        step = "pass the output of `helm template` for the chart that it installs"
    elif any(each.namespace == _SYSTEM and is_workload(each) for each in manifests):
        step = f"workloads in {_SYSTEM} count only with -n {_SYSTEM}"
    else:
        step = "pass the files that hold your workloads with -f"
    held = f" (it has {found})" if found else ""
    return f"the input holds no {kind_names('or')} to place{held}; {step}"


def _has_sign_of_pods(value: Any, depth: int) -> bool:
    if not depth or not isinstance(value, dict | list):
        return False
    if isinstance(value, dict) and any(value.get(key) for key in _SIGNS_OF_PODS):
        return True
    return any(
        _has_sign_of_pods(each, depth - 1) for each in (value.values() if isinstance(value, dict) else value)
    )
