"""What a pod requires once admission has changed it, as a sidecar injector does. A dry run shows that."""

from collections.abc import Sequence
from dataclasses import dataclass

from swarmbid.api.names import APP_LABEL, MICROSERVICE_LABEL
from swarmbid.kube.interface import Api, ApiError
from swarmbid.kube.objects import Json, dig, digest, without_empty
from swarmbid.kube.resources import PODS, Write
from swarmbid.scheduling.pod_constraints import PodRequirements
from swarmbid.scheduling.requests import effective_requests, larger, smaller
from swarmbid.scheduling.resolve import Resolved
from swarmbid.state.apps import App
from swarmbid.state.pods import PodState


@dataclass(frozen=True, slots=True)
class PodDryRun:
    key: str  # from `dry_run_key`
    known_pods: frozenset[str]  # the UIDs of the microservice's pods at the time
    made_at: float
    spec: Json | None  # as admitted
    error: ApiError | None = None

    @property
    def is_unanswered(self) -> bool:
        """Admission did not refuse the pod, but failed, as it does when a required webhook is down."""
        return self.error is not None and not (self.error.is_refusal or self.error.is_outdated)


def dry_run_key(app: App, resolved: Resolved) -> str:
    return digest([resolved.template, resolved.requirements.requests, app.priority_class_name])


def template_pod(app: App, resolved: Resolved) -> Json:
    """A pod as the microservice's workload would create it, but not pinned."""
    metadata, spec = resolved.template.get("metadata") or {}, dict(resolved.template.get("spec") or {})
    labels = dict(metadata.get("labels") or {})
    if resolved.spec.workload_ref is None:
        labels |= {APP_LABEL: app.name, MICROSERVICE_LABEL: resolved.spec.name}
        spec |= without_empty({"priorityClassName": app.priority_class_name})
    if resolved.own_claims:
        others = [each for each in spec.get("volumes") or () if each.get("name") not in resolved.own_claims]
        claims = [
            {"name": name, "persistentVolumeClaim": {"claimName": name}} for name in resolved.own_claims
        ]
        spec["volumes"] = others + claims
    own = {
        "namespace": app.namespace,
        "generateName": f"{resolved.spec.name[:40]}-dry-run-",
        "labels": labels,
    }
    return PODS.body(own | without_empty({"annotations": metadata.get("annotations")}), spec=spec)


async def dry_run_pod(
    api: Api, app: App, resolved: Resolved, pods: Sequence[PodState], now: float
) -> PodDryRun:
    key, known = dry_run_key(app, resolved), frozenset(state.pod.uid for state in pods)
    try:
        admitted = await api.send(
            Write("create", PODS, (app.namespace, ""), template_pod(app, resolved), dry_run=True)
        )
    except ApiError as error:
        return PodDryRun(key, known, now, None, error)
    return PodDryRun(key, known, now, _trimmed(admitted["spec"]))


def as_admitted(resolved: Resolved, spec: Json) -> PodRequirements:
    requirements = resolved.requirements.extended(
        spec.get("tolerations") or (), spec.get("nodeSelector") or {}
    )
    return PodRequirements(effective_requests(spec), requirements.constraints)


def as_estimated(
    resolved: Resolved, recorded: PodRequirements | None, pods: Sequence[PodState]
) -> PodRequirements:
    """Without a dry run, what admission added earlier is assumed to stay while some pod still shows it."""
    requirements = resolved.requirements
    tolerations = [toleration for state in pods if not state.pod.capacity for toleration in state.tolerations]
    requests = requirements.requests
    if recorded and pods:
        tolerations += recorded.rules.tolerations
        requests = larger(
            requests, smaller(recorded.requests, larger(*(state.pod.requests for state in pods)))
        )
    return PodRequirements(requests, requirements.extended(tolerations, {}).constraints)


def _trimmed(spec: Json) -> Json:
    """Only what placement and ResourceQuotas read, because it stays in memory."""

    def container(each: Json) -> Json:
        return without_empty({name: dig(each, name) for name in ("resources", "restartPolicy")})

    kept = (
        "resources",
        "overhead",
        "tolerations",
        "nodeSelector",
        "priorityClassName",
        "activeDeadlineSeconds",
    )
    containers = {
        kind: list(map(container, spec.get(kind) or ())) for kind in ("containers", "initContainers")
    }
    return without_empty({name: spec.get(name) for name in kept} | containers)
