"""A pod as a server-side dry run returns it. It stands in for pods that do not exist yet."""

from dataclasses import dataclass

from swarmbid.kube.objects import Json, dig, digest, without_empty
from swarmbid.kube.resources import PODS
from swarmbid.workloads.microservice import Resolved
from swarmbid.workloads.owned import Owned
from swarmbid.workloads.referenced import Referenced

_KEPT_OF_SPEC = (
    "resources",
    "overhead",
    "tolerations",
    "nodeSelector",
    "affinity",
    "topologySpreadConstraints",
    "priorityClassName",
    "activeDeadlineSeconds",
)
# These judge the request as well as the pod, so they may accept the same pod from its workload's controller.
_DEPENDS_ON_SENDER = (
    "admission webhook",
    "ValidatingAdmissionPolicy",
    "cannot create resource",
    "security context constraint",
)
_NO_UID = "00000000-0000-0000-0000-000000000000"


@dataclass(frozen=True, slots=True)
class PodDryRun:
    key: str  # from `dry_run_key`
    made_at: float
    spec: Json | None  # as admitted
    error: str = ""
    is_unanswered: bool = False  # admission did not refuse the pod, but failed, as when a webhook is down
    refused_since: float | None = None  # the first of the refusals in a row

    @property
    def is_refused_for_all(self) -> bool:
        """Whether the workload's own controller would be refused too."""
        return self.refused_since is not None and not any(text in self.error for text in _DEPENDS_ON_SENDER)

    @property
    def is_over_quota(self) -> bool:
        return "exceeded quota" in self.error


def dry_run_key(resolved: Resolved, priority_class: str | None) -> str:
    return digest([resolved.template, resolved.requirements.requests, priority_class])


def template_pod(namespace: str, resolved: Resolved, ownership: Owned | Referenced) -> Json:
    """A pod as the microservice's workload would create it, but not pinned."""
    metadata, (labels, fields) = resolved.template.get("metadata") or {}, ownership.pod_fields(resolved)
    spec = resolved.pod_spec | fields
    if resolved.own_claims:
        names, volumes = resolved.own_claims, spec.get("volumes") or ()
        others = [volume for volume in volumes if volume.get("name") not in names]
        claims = [{"name": name, "persistentVolumeClaim": {"claimName": name}} for name in names]
        spec["volumes"] = others + claims
    own: Json = {"namespace": namespace, "generateName": f"{resolved.spec.name[:40]}-dry-run-"}
    own["labels"] = (metadata.get("labels") or {}) | labels
    return PODS.body(own | without_empty({"annotations": metadata.get("annotations")}), spec=spec)


def with_owner(pod: Json, resolved: Resolved) -> Json:
    """Policies often treat a pod without a controller differently, or refuse it."""
    resource = resolved.kind.pod_owner or resolved.kind.resource
    owner = resource.as_owner(f"{resolved.spec.name}-dry-run", _NO_UID)
    return pod | {"metadata": pod["metadata"] | {"ownerReferences": [owner]}}


def trimmed(spec: Json) -> Json:
    """Only what placement and ResourceQuotas read, because it stays in memory."""

    def container(whole: Json) -> Json:
        return without_empty({name: dig(whole, name) for name in ("resources", "restartPolicy")})

    lists = ("containers", "initContainers")
    containers = {name: list(map(container, spec.get(name) or ())) for name in lists}
    return without_empty({name: spec.get(name) for name in _KEPT_OF_SPEC} | containers)
