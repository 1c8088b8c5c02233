"""The Deployments, Jobs and Services that `image` and `template` microservices become."""

from collections.abc import Sequence

from swarmbid.api.names import APP_LABEL, CAPACITY_LABEL, GATE, GROUP, MICROSERVICE_LABEL, TEMPLATE_ANNOTATION
from swarmbid.kube.objects import Json, digest, without_empty
from swarmbid.kube.resources import APPS, DEPLOYMENTS, JOBS, SERVICES
from swarmbid.scheduling.resolve import Resolved
from swarmbid.state.allocation import Assignment, Pin
from swarmbid.state.apps import App
from swarmbid.state.workloads import WorkloadInfo

DIGEST_ANNOTATION = f"{GROUP}/digest"
# The replica count in the app's spec. Until that changes, a count set by anybody else is kept.
DECLARED_REPLICAS_ANNOTATION = f"{GROUP}/declared-replicas"
_PORT_PREFIX_ANNOTATION = f"{GROUP}/port-prefix"

# Pod names add a ReplicaSet's hash and a suffix, and Job names become label values.
_STEM_LENGTH = 37
_PREFERRED = "preferredDuringSchedulingIgnoredDuringExecution"


def workload_name(app: str, microservice: str) -> str:
    """Valid for any two valid names; the hash keeps `a-b`/`c` apart from `a`/`b-c`."""
    stem = f"{app}-{microservice}".replace(".", "-")[:_STEM_LENGTH].rstrip("-")
    return f"{stem}-{digest([app, microservice], 8)}"


def is_adoptable(existing: WorkloadInfo, app: App, microservice: str) -> bool:
    """Whether swarmbid made it for an app of this name and it has lost its owner, as a restore leaves it."""
    is_ours = DIGEST_ANNOTATION in existing.annotations and existing.labelled == (app.name, microservice)
    return is_ours and existing.owner is None and not existing.deleting


def pod_labels(app: App, assignment: Assignment) -> dict[str, str]:
    return _selector(app, assignment.microservice) | {CAPACITY_LABEL: assignment.capacity}


def with_tolerations(own: Sequence[Json], pin: Pin) -> list[Json]:
    return [*own, *(toleration for toleration in pin.tolerations if toleration not in own)]


def with_preferred_nodes(affinity: Json, assignment: Assignment) -> Json:
    """A preference, not a rule: a pod may still go to any of its capacity's nodes."""
    if not assignment.preferred_nodes:
        return affinity
    on_nodes = affinity.get("nodeAffinity") or {}
    # A clause on a node's name takes only one value.
    clauses = (
        {"key": "metadata.name", "operator": "In", "values": [node]} for node in assignment.preferred_nodes
    )
    terms = [{"weight": 100, "preference": {"matchFields": [clause]}} for clause in clauses]
    return affinity | {"nodeAffinity": on_nodes | {_PREFERRED: [*(on_nodes.get(_PREFERRED) or ()), *terms]}}


def workload(app: App, resolved: Resolved, assignment: Assignment) -> Json:
    template = _template(app, resolved, assignment)
    metadata = _metadata(app, assignment.microservice, assignment.workload.name)
    if resolved.kind == "Job":
        spec = {"parallelism": resolved.replicas, "completions": resolved.replicas, "template": template}
        annotations = {DIGEST_ANNOTATION: digest([spec, assignment.started_at])}
        # A Job that is recreated on another capacity runs only the completions that are left.
        left = assignment.replicas
        spec |= {"parallelism": left, "completions": left} if left else {"suspend": bool(resolved.replicas)}
        return JOBS.body(metadata | {"annotations": annotations}, spec=spec)
    # Two pods may not be able to mount one claim at once.
    has_claim = any("persistentVolumeClaim" in volume for volume in template["spec"].get("volumes") or ())
    spec = {
        "replicas": assignment.replicas,
        "selector": {"matchLabels": _selector(app, assignment.microservice)},
        "strategy": {"type": "Recreate"} if has_claim else rolling_update(unavailable=0),
        "template": template,
    }
    annotations = {DIGEST_ANNOTATION: digest(template), DECLARED_REPLICAS_ANNOTATION: str(resolved.replicas)}
    return DEPLOYMENTS.body(metadata | {"annotations": annotations}, spec=spec)


def rolling_update(*, unavailable: int | str) -> Json:
    return {"type": "RollingUpdate", "rollingUpdate": {"maxSurge": "25%", "maxUnavailable": unavailable}}


def service(app: App, microservice: str, ports: Sequence[int], existing: WorkloadInfo | None) -> Json:
    """Istio treats a port named `tcp-…` as opaque. A Service that has such names keeps them."""
    prefix = existing.annotations.get(_PORT_PREFIX_ANNOTATION, "tcp") if existing else "port"
    spec = {
        "selector": _selector(app, microservice),
        "ports": [{"name": f"{prefix}-{port}", "port": port, "targetPort": port} for port in ports],
    }
    annotations = {DIGEST_ANNOTATION: digest(spec), _PORT_PREFIX_ANNOTATION: prefix}
    return SERVICES.body(_metadata(app, microservice, microservice) | {"annotations": annotations}, spec=spec)


def _template(app: App, resolved: Resolved, assignment: Assignment) -> Json:
    metadata, spec = resolved.template.get("metadata") or {}, resolved.template.get("spec") or {}
    gates = [gate for gate in spec.get("schedulingGates") or () if gate.get("name") != GATE]
    labels = (metadata.get("labels") or {}) | _selector(app, assignment.microservice)
    annotations = (metadata.get("annotations") or {}) | {TEMPLATE_ANNOTATION: digest(resolved.template)}
    ours: Json = {"priorityClassName": app.priority_class_name or spec.get("priorityClassName")}
    if assignment.gated:
        ours["schedulingGates"] = [*gates, {"name": GATE}]
    else:
        labels |= pod_labels(app, assignment)
        ours |= {
            "nodeSelector": (spec.get("nodeSelector") or {}) | assignment.pin.node_selector,
            "tolerations": with_tolerations(spec.get("tolerations") or [], assignment.pin),
            "affinity": with_preferred_nodes(spec.get("affinity") or {}, assignment),
            "schedulingGates": gates,
        }
    return {
        "metadata": metadata | {"labels": labels, "annotations": annotations},
        "spec": {name: value for name, value in spec.items() if name not in ours} | without_empty(ours),
    }


def _selector(app: App, microservice: str) -> dict[str, str]:
    return {APP_LABEL: app.name, MICROSERVICE_LABEL: microservice}


def _metadata(app: App, microservice: str, name: str) -> Json:
    return {
        "namespace": app.namespace,
        "name": name,
        "labels": _selector(app, microservice),
        "ownerReferences": [APPS.as_owner(app.name, app.uid)],
    }
