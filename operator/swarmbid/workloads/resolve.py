"""What a microservice's template requires."""

from swarmbid.api.app import Microservice
from swarmbid.api.names import APP_LABEL, GATE, MICROSERVICE_LABEL, STRATEGY_ANNOTATION
from swarmbid.api.reasons import Reason
from swarmbid.auction.model.problem import STRATEGIES, strategy_named
from swarmbid.kube.objects import Json, Key, Lookup, dig, to_json, without_empty
from swarmbid.scheduling.pod_constraints import PodRequirements, constraints_of
from swarmbid.scheduling.pod_terms import keys_kept_apart
from swarmbid.scheduling.requests import (
    EPHEMERAL_STORAGE,
    default_requests,
    effective_requests,
)
from swarmbid.scheduling.volumes import has_exclusive_claim, replica_volume_terms, shared_volume_terms
from swarmbid.workloads.microservice import Resolved
from swarmbid.workloads.pods import has_gate
from swarmbid.workloads.registry import KINDS, kind_for
from swarmbid.workloads.workload import WorkloadInfo


class Unplaceable(Exception):
    """Something that the user must fix before the app can be auctioned."""

    def __init__(self, reason: Reason, message: str) -> None:
        super().__init__(message)
        self.reason = reason


def resolve(
    microservice: Microservice, app: Key, lookup: Lookup, workload: WorkloadInfo | None = None
) -> Resolved:
    """`workload` is the one that a `workloadRef` names. Raises Unplaceable."""
    namespace, app_name = app
    if microservice.workload_ref:
        workload = _checked(workload, microservice, namespace)
        kind, template, replicas = workload.kind, workload.spec["template"], workload.replicas
    else:
        written = microservice.template
        template = to_json(written) if written else {"spec": {"containers": [_container(microservice)]}}
        kind, workload = kind_for(template), None
        replicas = 1 if microservice.replicas is None else microservice.replicas
    try:
        spec = template.get("spec") or {}
        for field in ("labels", "annotations"):
            if not isinstance((template.get("metadata") or {}).get(field) or {}, dict):
                raise TypeError(f"its {field} are not a map")
        runtime_class = lookup.get("RuntimeClass", "", spec.get("runtimeClassName") or "") or {}
        overhead = dig(runtime_class, "overhead", "podFixed")
        defaults = default_requests(lookup.all("LimitRange", namespace))
        requests = effective_requests(spec | {"overhead": overhead} if overhead else spec, defaults)
        volumes = shared_volume_terms(spec, namespace, lookup)
        by_replica = kind.replica_claims(workload, replicas) if workload else ()
        own_volumes = [replica_volume_terms(claims, namespace, lookup) for claims in by_replica]
        ours = {APP_LABEL: app_name, MICROSERVICE_LABEL: microservice.name}
        labels = (dig(template, "metadata", "labels") or {}) | ours
        apart = keys_kept_apart(spec, namespace, labels)
        constraints = constraints_of(spec, runtime_class, apart, volumes, own_volumes)
        requirements = PodRequirements(requests, constraints)
        own_claims = tuple(kind.claim_templates(workload)) if workload else ()
        is_exclusive = has_exclusive_claim(spec, namespace, lookup)
    except (AttributeError, KeyError, TypeError, ValueError) as error:  # Templates are not fully validated.
        message = f"the pod template of {microservice.name} is malformed: {error}"
        raise Unplaceable(Reason.InvalidSpec, message) from error
    return Resolved(microservice, kind, template, labels, replicas, requirements, own_claims, is_exclusive)


def may_have_ended(microservice: Microservice, fault: Unplaceable) -> bool:
    """A missing workload that runs once may have ended and been cleaned up, so no app waits for it."""
    reference = microservice.workload_ref
    return bool(reference and KINDS[reference.kind].runs_once and fault.reason is Reason.WorkloadMissing)


def strategy_of(annotations: dict[str, str], default: str) -> str:
    written = annotations.get(STRATEGY_ANNOTATION, default)
    if (strategy := strategy_named(written)) is None:
        message = f"unknown strategy {written[:64]!r}; the valid ones are {', '.join(STRATEGIES)}"
        raise Unplaceable(Reason.UnknownStrategy, message)
    return strategy


def _checked(workload: WorkloadInfo | None, microservice: Microservice, namespace: str) -> WorkloadInfo:
    assert microservice.workload_ref is not None
    kind, name = microservice.workload_ref.kind, microservice.workload_ref.name
    if workload is None or workload.deleting:
        raise Unplaceable(
            Reason.WorkloadMissing,
            f"{kind} {name} is not in namespace {namespace}; "
            f"create it, or correct the workloadRef of {microservice.name}",
        )
    if not has_gate(workload.pod_spec):
        again = f", and make the {kind} again" if workload.kind.runs_once else ""
        raise Unplaceable(
            Reason.GateMissing,
            f"{kind} {name} lacks the scheduling gate; add `schedulingGates: [{{name: {GATE}}}]` "
            f"to its pod template, as `swarmbid import` does{again}",
        )
    return workload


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
            "env": [to_json(variable) for variable in microservice.env or ()],
            "ports": [{"containerPort": port} for port in microservice.ports or ()],
            "resources": without_empty({"requests": requests, "limits": limits}),
        }
    )
