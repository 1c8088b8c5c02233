"""The annotations by which a pod asks Karpenter and Cluster Autoscaler to leave it alone."""

import math
import re
from collections.abc import Mapping

from swarmbid.kube.objects import seconds_of

_DO_NOT_DISRUPT = "karpenter.sh/do-not-disrupt"
_SAFE_TO_EVICT = "cluster-autoscaler.kubernetes.io/safe-to-evict"
# Go's durations.
_SECONDS = {"ns": 1e-9, "us": 1e-6, "\u00b5s": 1e-6, "\u03bcs": 1e-6, "ms": 1e-3, "s": 1, "m": 60, "h": 3600}
_PART = rf"([0-9]{{1,19}}(?:\.[0-9]{{0,19}})?|\.[0-9]{{1,19}})({'|'.join(_SECONDS)})"
_DURATION = re.compile(rf"\+?(?:{_PART}){{1,8}}")


def undisturbed_by(annotations: Mapping[str, str], started_at: str | None) -> tuple[str, float] | None:
    """The annotation and until when it holds. A duration counts from the pod's start."""
    if annotations.get(_SAFE_TO_EVICT) == "false":
        return f"{_SAFE_TO_EVICT}: false", math.inf
    value = annotations.get(_DO_NOT_DISRUPT, "")
    if value == "true":
        return f"{_DO_NOT_DISRUPT}: true", math.inf
    parts = re.findall(_PART, value) if _DURATION.fullmatch(value) else ()
    if seconds := sum(float(number) * _SECONDS[unit] for number, unit in parts):
        return f"{_DO_NOT_DISRUPT}: {value}", seconds_of(started_at) + seconds if started_at else math.inf
    return None
