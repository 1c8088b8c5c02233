"""What a pod requires once admission has changed it, as a sidecar injector does. A dry run shows that."""

from collections.abc import Sequence
from dataclasses import dataclass

from swarmbid.kube.objects import Json, dig, digest, without_empty
from swarmbid.kube.resources import PODS
from swarmbid.scheduling.pod_constraints import PodRequirements
from swarmbid.scheduling.requests import effective_requests, larger, smaller
from swarmbid.workloads.assignment import Assignment
from swarmbid.workloads.microservice import Resolved
from swarmbid.workloads.owned import Owned
from swarmbid.workloads.pods import PodState
from swarmbid.workloads.referenced import Referenced

_KEPT_OF_SPEC = (
    "resources",
    "overhead",
    "tolerations",
    "nodeSelector",
    "priorityClassName",
    "activeDeadlineSeconds",
)


@dataclass(frozen=True, slots=True)
class PodDryRun:
    key: str  # from `dry_run_key`
    known_pods: frozenset[str]  # the UIDs of the microservice's pods at the time
    made_at: float
    spec: Json | None  # as admitted
    error: str = ""
    is_unanswered: bool = False  # admission did not refuse the pod, but failed, as when a webhook is down


def dry_run_key(resolved: Resolved, priority_class: str | None) -> str:
    return digest([resolved.template, resolved.requirements.requests, priority_class])


def template_pod(namespace: str, resolved: Resolved, ownership: Owned | Referenced) -> Json:
    """A pod as the microservice's workload would create it, but not pinned."""
    metadata, (labels, fields) = resolved.template.get("metadata") or {}, ownership.pod_fields(resolved)
    spec = resolved.pod_spec | fields
    if resolved.own_claims:
        others = [
            volume for volume in spec.get("volumes") or () if volume.get("name") not in resolved.own_claims
        ]
        claims = [
            {"name": name, "persistentVolumeClaim": {"claimName": name}} for name in resolved.own_claims
        ]
        spec["volumes"] = others + claims
    own = {
        "namespace": namespace,
        "generateName": f"{resolved.spec.name[:40]}-dry-run-",
        "labels": (metadata.get("labels") or {}) | labels,
    }
    return PODS.body(own | without_empty({"annotations": metadata.get("annotations")}), spec=spec)


def trimmed(spec: Json) -> Json:
    """Only what placement and ResourceQuotas read, because it stays in memory."""

    def container(whole: Json) -> Json:
        return without_empty({name: dig(whole, name) for name in ("resources", "restartPolicy")})

    containers = {
        kind: list(map(container, spec.get(kind) or ())) for kind in ("containers", "initContainers")
    }
    return without_empty({name: spec.get(name) for name in _KEPT_OF_SPEC} | containers)


def next_pod(
    resolved: Resolved, dry_run: PodDryRun | None, recorded: Assignment | None, pods: Sequence[PodState]
) -> PodRequirements:
    """Without a dry run, what admission added earlier is assumed to stay while one of the pods shows it."""
    written = resolved.requirements
    if dry_run and (spec := dry_run.spec):
        requests = effective_requests(spec)
        admitted = written.extended(spec.get("tolerations") or (), spec.get("nodeSelector") or {})
    else:
        requests = written.requests
        tolerations = [added for state in pods if not state.pod.capacity for added in state.tolerations]
        if recorded and pods:
            tolerations += recorded.requirements.rules.tolerations
            largest = larger(*(state.pod.requests for state in pods))
            requests = larger(requests, smaller(recorded.requirements.requests, largest))
        admitted = written.extended(tolerations, {})
    # A pod that has a node may have been resized, and is charged by itself.
    waiting = (state.pod.requests for state in pods if not state.pod.node)
    return PodRequirements(larger(requests, *waiting), admitted.constraints)
