"""The workloads and Services that swarmbid writes for an app's `image` and `template` microservices."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from swarmbid.api.names import (
    APP_LABEL,
    DIGEST_ANNOTATION,
    GATE,
    GROUP,
    MICROSERVICE_LABEL,
    TEMPLATE_ANNOTATION,
)
from swarmbid.kube.objects import Json, Key, annotations_of, digest, without_empty
from swarmbid.kube.resources import APPS, SERVICES, Write
from swarmbid.workloads.assignment import Assignment, WorkloadId
from swarmbid.workloads.gate import pod_labels, with_preferred_nodes, with_tolerations
from swarmbid.workloads.kind import Kind, OwnedKind
from swarmbid.workloads.microservice import Observed, Resolved
from swarmbid.workloads.pods import Pods
from swarmbid.workloads.workload import WorkloadInfo

_PORT_PREFIX_ANNOTATION = f"{GROUP}/port-prefix"
_HAS_NO_OWNER = {"op": "test", "path": "/metadata/ownerReferences", "value": None}
_STEM_LENGTH = 37  # Pod names add a hash and a suffix, and some workloads' names become label values.


class _Service(Kind):
    resource = SERVICES


SERVICE = _Service()  # It is cached like a workload, but no microservice can be one.


@dataclass(frozen=True, slots=True)
class Owned:
    """One app, as the owner of its objects."""

    app: Key
    uid: str
    priority_class: str | None
    is_unchanged: Callable[[str], bool]  # whether a microservice's spec is the one that was allocated

    def target(self, resolved: Resolved) -> WorkloadId:
        """The name is valid for any two valid names; the hash keeps `a-b`/`c` apart from `a`/`b-c`."""
        names = [self.app[1], resolved.spec.name]
        stem = "-".join(names).replace(".", "-")[:_STEM_LENGTH].rstrip("-")
        return WorkloadId(resolved.kind.name, f"{stem}-{digest(names, 8)}", None, owned=True)

    def replicas(
        self, resolved: Resolved, workload: WorkloadInfo | None, recorded: Assignment | None, pods: Pods
    ) -> tuple[int, bool]:
        """How many pods can run on the microservice's capacities, and whether the workload decides that."""
        is_same = self.is_unchanged(resolved.spec.name)
        return owned_kind(resolved).own_replicas(resolved, workload, recorded, is_same)

    def current_pods(self, resolved: Resolved, pods: Pods) -> Pods:
        """Those that show what the next pod will be like."""
        template = digest(resolved.template) if pods else None
        return [state for state in pods if state.template == template]

    def pod_fields(self, resolved: Resolved) -> tuple[Json, Json]:
        """The labels and the fields of the spec that its pods get beyond their template and their pin."""
        return self._labels(resolved.spec.name), without_empty({"priorityClassName": self.priority_class})

    def end(self, observed: Observed) -> Iterable[Write]:
        """For the pods of a microservice whose `runningTime` is over. They go with their workload."""
        return ()

    def may_adopt(self, existing: WorkloadInfo, microservice: str) -> bool:
        """Whether swarmbid made it for an app of this name and it has lost its owner, as after a restore."""
        is_orphan = DIGEST_ANNOTATION in existing.annotations and not (existing.owner or existing.deleting)
        return is_orphan and existing.labelled == (self.app[1], microservice)

    def adopt(self, existing: WorkloadInfo, wanted: Json, *, is_up_to_date: bool) -> Write:
        marks = {DIGEST_ANNOTATION: annotations_of(wanted)[DIGEST_ANNOTATION]} if is_up_to_date else {}
        owners = {"/metadata/ownerReferences": wanted["metadata"]["ownerReferences"]}
        return existing.patch(owners, marks, _HAS_NO_OWNER)

    def workload(self, resolved: Resolved, assignment: Assignment) -> Json:
        template = self._template(resolved, assignment)
        spec, annotations = owned_kind(resolved).render(resolved, assignment, template)
        metadata = self._metadata(assignment.microservice, assignment.workload.name, annotations)
        return resolved.kind.resource.body(metadata, spec=spec)

    def service(self, microservice: str, ports: Sequence[int], existing: WorkloadInfo | None) -> Json:
        """Istio treats a port named `tcp-…` as opaque. A Service that has such names keeps them."""
        prefix = existing.annotations.get(_PORT_PREFIX_ANNOTATION, "tcp") if existing else "port"
        named = [{"name": f"{prefix}-{port}", "port": port, "targetPort": port} for port in ports]
        spec = {"selector": self._labels(microservice), "ports": named}
        annotations = {DIGEST_ANNOTATION: digest(spec), _PORT_PREFIX_ANNOTATION: prefix}
        return SERVICES.body(self._metadata(microservice, microservice, annotations), spec=spec)

    def _template(self, resolved: Resolved, assignment: Assignment) -> Json:
        metadata, spec = resolved.template.get("metadata") or {}, resolved.pod_spec
        gates = [gate for gate in spec.get("schedulingGates") or () if gate.get("name") != GATE]
        labels = dict(resolved.labels)
        annotations = (metadata.get("annotations") or {}) | {TEMPLATE_ANNOTATION: digest(resolved.template)}
        ours: Json = {"priorityClassName": self.priority_class or spec.get("priorityClassName")}
        if assignment.gated:
            ours["schedulingGates"] = [*gates, {"name": GATE}]
        else:
            labels |= pod_labels(self.app[1], assignment)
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

    def _labels(self, microservice: str) -> dict[str, str]:
        return {APP_LABEL: self.app[1], MICROSERVICE_LABEL: microservice}

    def _metadata(self, microservice: str, name: str, annotations: Json) -> Json:
        return {
            "namespace": self.app[0],
            "name": name,
            "labels": self._labels(microservice),
            "annotations": annotations,
            "ownerReferences": [APPS.as_owner(self.app[1], self.uid)],
        }


def owned_kind(resolved: Resolved) -> OwnedKind:
    assert isinstance(resolved.kind, OwnedKind)
    return resolved.kind
