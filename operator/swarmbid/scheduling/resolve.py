"""Resolves an app's spec, and the objects that it names, into pod templates and requirements."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from swarmbid.api.app import Microservice
from swarmbid.api.names import APP_LABEL, GATE, MICROSERVICE_LABEL, STRATEGY_ANNOTATION
from swarmbid.api.reasons import Reason
from swarmbid.auction.model.problem import (
    STRATEGIES,
    Demand,
    strategy_named,
)
from swarmbid.kube.objects import (
    Json,
    Key,
    Lookup,
    annotations_of,
    dig,
    labels_of,
    pod_template_of,
    without_empty,
)
from swarmbid.scheduling.demands import demand_for
from swarmbid.scheduling.pod_constraints import PodRequirements, constraints_of
from swarmbid.scheduling.pod_terms import keys_kept_apart
from swarmbid.scheduling.requests import EPHEMERAL_STORAGE, default_requests, effective_requests
from swarmbid.scheduling.volumes import has_exclusive_claim, replica_volume_terms, shared_volume_terms

_HOOK_ANNOTATIONS = ("helm.sh/hook", "argocd.argoproj.io/hook")
_LOWEST_PRIORITY = -(2**31)


class Unplaceable(Exception):
    """Something that the user must fix before the app can be auctioned."""

    def __init__(self, reason: Reason, message: str) -> None:
        super().__init__(message)
        self.reason = reason


@dataclass(frozen=True, slots=True)
class Resolved:
    """A microservice, with its pod template and replica count."""

    spec: Microservice
    kind: str
    template: Json
    labels: Mapping[str, str]  # of its pods, with those that swarmbid adds
    replicas: int
    requirements: PodRequirements
    own_claims: tuple[str, ...]  # the names of a StatefulSet's claim templates
    has_exclusive_claim: bool

    @property
    def demand(self) -> Demand:
        return demand_for(self.spec, self.requirements.requests, self.replicas)


def resolve(microservice: Microservice, app: Key, lookup: Lookup, *, needs_gate: bool = True) -> Resolved:
    """Raises Unplaceable if its workload is missing, lacks the gate or cannot be read."""
    namespace, app_name = app
    try:
        workload = _workload(microservice, namespace, lookup)
        kind, template = workload["kind"], pod_template_of(workload)
        spec = template.get("spec") or {}
        for field in ("labels", "annotations"):
            if not isinstance((template.get("metadata") or {}).get(field) or {}, dict):
                raise TypeError(f"its {field} are not a map")
        if microservice.workload_ref and needs_gate and not has_gate(spec):
            raise Unplaceable(Reason.GateMissing, _gate_advice(workload))
        replicas = replicas_of(workload)
        runtime_class = lookup.get("RuntimeClass", "", spec.get("runtimeClassName") or "") or {}
        overhead = dig(runtime_class, "overhead", "podFixed")
        defaults = default_requests(lookup.all("LimitRange", namespace))
        requests = effective_requests(spec | {"overhead": overhead} if overhead else spec, defaults)
        volumes = shared_volume_terms(spec, namespace, lookup)
        own_volumes = replica_volume_terms(workload, replicas, namespace, lookup)
        ours = {APP_LABEL: app_name, MICROSERVICE_LABEL: microservice.name}
        labels = (dig(template, "metadata", "labels") or {}) | ours
        apart = keys_kept_apart(spec, namespace, labels)
        requirements = PodRequirements(
            requests, constraints_of(spec, runtime_class, apart, volumes, own_volumes)
        )
        claim_templates = dig(workload, "spec", "volumeClaimTemplates") or ()
        own_claims = tuple(dig(each, "metadata", "name") for each in claim_templates)
        is_exclusive = has_exclusive_claim(spec, namespace, lookup)
    except (AttributeError, KeyError, TypeError, ValueError) as error:  # Templates are not fully validated.
        message = f"the pod template of {microservice.name} is malformed: {error}"
        raise Unplaceable(Reason.InvalidSpec, message) from error
    return Resolved(microservice, kind, template, labels, replicas, requirements, own_claims, is_exclusive)


def priority_class(name: str | None, lookup: Lookup) -> Json:
    """The named class, or else the cluster's default one; empty if there is none."""
    if name:
        return lookup.get("PriorityClass", "", name) or {}
    return next((each for each in lookup.all("PriorityClass", "") if each.get("globalDefault")), {})


def may_preempt(of_class: Json) -> bool:
    return of_class.get("preemptionPolicy") != "Never"


def with_priority(
    requirements: PodRequirements, resolved: Resolved, app_class: str | None, lookup: Lookup
) -> PodRequirements:
    """Marks pods for which kube-scheduler would not evict every pod of negative priority."""
    own = dig(resolved.template, "spec", "priorityClassName")
    name = own if resolved.spec.workload_ref else app_class or own
    of_class = priority_class(name if isinstance(name, str) else None, lookup)
    below = of_class.get("value", 0) if may_preempt(of_class) else _LOWEST_PRIORITY
    return requirements.with_constraints({"preemptsBelow": below}) if below < 0 else requirements


def is_placeholder(pod: Json) -> bool:
    """Whether no app has placed it, and its priority is negative: it is there to be preempted."""
    return (pod["spec"].get("priority") or 0) < 0 and APP_LABEL not in labels_of(pod)


def is_missing_job(microservice: Microservice, fault: Unplaceable) -> bool:
    """Such a Job may have ended and been cleaned up, so no app waits for it."""
    reference = microservice.workload_ref
    return reference is not None and reference.kind == "Job" and fault.reason is Reason.WorkloadMissing


def has_gate(pod_spec: Json) -> bool:
    return any(gate.get("name") == GATE for gate in pod_spec.get("schedulingGates") or ())


def is_hook(workload: Json) -> bool:
    """Whether Helm or Argo CD runs it apart from the release, and waits for it."""
    return any(name in annotations_of(workload) for name in _HOOK_ANNOTATIONS)


def replicas_of(workload: Json) -> int:
    """How many pods the workload can still run at once. A CronJob's pods are those of its Jobs."""
    if workload["kind"] == "CronJob":
        return 0
    spec = workload.get("spec") or {}
    count = spec.get("parallelism" if workload["kind"] == "Job" else "replicas")
    count = 1 if count is None else int(count)
    if count < 0:
        raise ValueError(f"{count} replicas")
    if spec.get("suspend"):
        return 0
    succeeded = int(dig(workload, "status", "succeeded") or 0)
    if spec.get("completions") is not None:
        return max(min(count, int(spec["completions"]) - succeeded), 0)
    # A Job without `completions` starts no pod after its first success.
    return min(count, int(dig(workload, "status", "active") or 0)) if succeeded else count


def strategy_of(annotations: dict[str, str], default: str) -> str:
    written = annotations.get(STRATEGY_ANNOTATION, default)
    if (strategy := strategy_named(written)) is None:
        message = f"unknown strategy {written[:64]!r}; the valid ones are {', '.join(STRATEGIES)}"
        raise Unplaceable(Reason.UnknownStrategy, message)
    return strategy


def _workload(microservice: Microservice, namespace: str, lookup: Lookup) -> Json:
    if reference := microservice.workload_ref:
        found = lookup.get(reference.kind, namespace, reference.name)
        if found is None:
            raise Unplaceable(
                Reason.WorkloadMissing,
                f"{reference.kind} {reference.name} is not in namespace {namespace}; "
                f"create it, or correct the workloadRef of {microservice.name}",
            )
        return found | {"kind": reference.kind}
    template = _as_json(microservice.template) or {"spec": {"containers": [_container(microservice)]}}
    if dig(template, "spec", "restartPolicy") in ("Never", "OnFailure"):
        return {"kind": "Job", "spec": {"template": template, "parallelism": microservice.replicas}}
    return {"kind": "Deployment", "spec": {"template": template, "replicas": microservice.replicas}}


def _container(microservice: Microservice) -> Json:
    requests = {
        EPHEMERAL_STORAGE if name == "storage" else name: str(quantity)
        for name, quantity in (microservice.resources or {}).items()
    }
    # Kubernetes requires a limit for resources that cannot be overcommitted.
    limits = {name: q for name, q in requests.items() if name not in ("cpu", "memory", EPHEMERAL_STORAGE)}
    return without_empty(
        {
            "name": microservice.name,
            "image": microservice.image,
            "command": microservice.command,
            "args": microservice.args,
            "env": [_as_json(variable) for variable in microservice.env or ()],
            "ports": [{"containerPort": port} for port in microservice.ports or ()],
            "resources": without_empty({"requests": requests, "limits": limits}),
        }
    )


def _as_json(model: Any) -> Json | None:
    return None if model is None else dict(model.model_dump(by_alias=True, exclude_none=True))


def _gate_advice(workload: Json) -> str:
    again = ", and make the Job again" if workload["kind"] == "Job" else ""
    return (
        f"{workload['kind']} {workload['metadata']['name']} lacks the scheduling gate; add "
        f"`schedulingGates: [{{name: {GATE}}}]` to its pod template, as `swarmbid import` does{again}"
    )
