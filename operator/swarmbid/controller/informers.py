"""The controller's informers and their indexes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from swarmbid.api.names import CAPACITY_LABEL, GATED_SINCE_LABEL, GROUP
from swarmbid.kube import resources
from swarmbid.kube.informer import Store
from swarmbid.kube.objects import (
    Json,
    Key,
    annotations_of,
    condition_of,
    dig,
    is_deleting,
    key_of,
    labels_of,
    owner_uid,
    status_of,
    uid_of,
    without_empty,
)
from swarmbid.kube.resources import Query, Resource, Write
from swarmbid.scheduling.node_fit import Node
from swarmbid.scheduling.resolve import has_gate
from swarmbid.state.allocation import COMPLETED, FAILED, State
from swarmbid.state.apps import App
from swarmbid.state.capacities import CapacityInformer
from swarmbid.state.pods import UNFINISHED, OwnerIndex, PodState

_KEPT_OF_SPEC = ("replicas", "parallelism", "completions", "strategy", "ordinals", "volumeClaimTemplates")
_DEPENDENCIES = (
    resources.LIMIT_RANGES,
    resources.CLAIMS,
    resources.VOLUMES,
    resources.STORAGE_CLASSES,
    resources.PRIORITY_CLASSES,
    resources.RUNTIME_CLASSES,
)


@dataclass(frozen=True, slots=True)
class WorkloadInfo:
    """A workload or a Service, whoever made it."""

    resource: Resource
    key: Key
    uid: str
    owner: str | None
    deleting: bool
    annotations: dict[str, str]  # swarmbid's annotations
    gated_since: int | None
    spec: Json
    rolled_out: bool
    outcome: State | None  # of a Job that has ended
    refusal: str  # why its pods cannot be created

    @classmethod
    def from_json(cls, resource: Resource, body: Json) -> "WorkloadInfo":
        spec, status = body.get("spec") or {}, status_of(body)
        pod_spec = dig(spec, "template", "spec") or {}
        pinned_only = {"spec": {"nodeSelector": pod_spec.get("nodeSelector") or {}}}
        kept = {name: spec[name] for name in _KEPT_OF_SPEC if name in spec}
        gated_since = labels_of(body).get(GATED_SINCE_LABEL, "")
        ended = (("Complete", COMPLETED), ("Failed", FAILED))
        return cls(
            resource=resource,
            key=key_of(body),
            uid=uid_of(body),
            owner=owner_uid(body),
            deleting=is_deleting(body),
            annotations={
                name: text for name, text in annotations_of(body).items() if name.startswith(f"{GROUP}/")
            },
            gated_since=int(gated_since) if gated_since.isdecimal() else None,
            spec=kept | {"template": spec["template"] if has_gate(pod_spec) else pinned_only} if spec else {},
            rolled_out=resource is not resources.DEPLOYMENTS
            or (
                status.get("observedGeneration") == body["metadata"].get("generation")
                and status.get("updatedReplicas", 0) == status.get("replicas", 0)
            ),
            outcome=next(
                (end for kind, end in ended if condition_of(status, kind).get("status") == "True"), None
            ),
            refusal=condition_of(status, "ReplicaFailure").get("message", ""),
        )

    def patch(self, fields: Json, annotations: dict[str, str]) -> Write:
        """A patch that sets annotations and fields, given by JSON pointer.

        It fails if the UID has changed.
        """
        noted = {
            f"/metadata/annotations/{name.replace('/', '~1')}": text for name, text in annotations.items()
        }
        steps = [{"op": "add", "path": path, "value": value} for path, value in (fields | noted).items()]
        same_object = {"op": "test", "path": "/metadata/uid", "value": self.uid}
        return Write("patch", self.resource, self.key, [same_object, *steps])


class Informers:
    """It also serves as the `Lookup` for resolving microservices."""

    def __init__(self) -> None:
        self.capacities = CapacityInformer()
        self.owners = OwnerIndex()
        self.apps = Store(Query(resources.APPS), App.from_json)
        self.nodes = Store(Query(resources.NODES, labels=CAPACITY_LABEL), Node.from_json)
        self.pods = Store(Query(resources.PODS, fields=UNFINISHED), PodState.from_json)
        self.workloads = {
            resource.kind: Store(
                Query(resource, metadata_only=resource is resources.SERVICES),
                partial(WorkloadInfo.from_json, resource),
            )
            for resource in (*resources.WORKLOADS.values(), resources.SERVICES)
        }
        self.dependencies = {
            resource.kind: Store(Query(resource), _without_status) for resource in _DEPENDENCIES
        }

        self.app_by_uid = self.apps.index(lambda app: [app.uid])
        self.apps_in = self.apps.index(lambda app: [app.namespace])
        self.apps_on = self.apps.index(lambda app: app.claim.capacities)
        self.apps_bidding_on = self.apps.index(lambda app: app.claim.bidders)
        self.apps_naming = self.apps.index(references)
        self.nodes_of = self.nodes.index(lambda node: [node.labels.get(CAPACITY_LABEL)])
        self.pods_by_owner = self.pods.index(lambda state: [state.pod.owner])
        self._by_uid = [store.index(lambda each: [each.uid]) for store in self.workloads.values()]
        self._by_owner = [store.index(lambda each: [each.owner]) for store in self.workloads.values()]
        self._by_namespace = {
            kind: store.index(lambda body: [key_of(body)[0]]) for kind, store in self.dependencies.items()
        }

    @property
    def stores(self) -> Sequence[Store[Any]]:
        own = self.capacities.store, self.apps, self.nodes, self.pods, self.owners.store
        return *own, *self.workloads.values(), *self.dependencies.values()

    def find(self, kind: str, namespace: str, name: str) -> WorkloadInfo | None:
        return self.workloads[kind].items.get((namespace, name)) if kind in self.workloads else None

    def with_uid(self, uid: str | None) -> WorkloadInfo | None:
        return next((found for index in self._by_uid if (found := index.first(uid))), None)

    def owned_by(self, app: App) -> list[WorkloadInfo]:
        return [each for index in self._by_owner for each in index[app.uid] if each.key[0] == app.namespace]

    def pods_of(self, workload: WorkloadInfo | None) -> list[PodState]:
        """The workload's pods, oldest first. Owner references from other namespaces are ignored."""
        if workload is None:
            return []
        pods = (
            state for owner in self.owners.owners_under(workload.uid) for state in self.pods_by_owner[owner]
        )
        own = (state for state in pods if state.pod.key[0] == workload.key[0])
        return sorted(own, key=lambda state: (state.created, state.pod.key))

    def get(self, kind: str, namespace: str, name: str) -> Json | None:
        if kind in self.dependencies:
            return self.dependencies[kind].items.get((namespace, name))
        found = self.find(kind, namespace, name)
        return {"metadata": {"name": name}, "spec": found.spec} if found else None

    def all(self, kind: str, namespace: str) -> Iterable[Json]:
        return self._by_namespace[kind][namespace]


def _without_status(body: Json) -> Json:
    """Drops the fields that do not affect placement, so that changes to them trigger no reconcile."""
    namespace, name = key_of(body)
    marks = {key: text for key, text in annotations_of(body).items() if key.endswith("/is-default-class")}
    metadata = without_empty(
        {"namespace": namespace, "name": name, "labels": labels_of(body), "annotations": marks}
    )
    return {
        field: value for field, value in body.items() if field not in ("status", "kind", "apiVersion")
    } | {"metadata": metadata}


def references(app: App) -> set[tuple[str, str, str]]:
    """The workloads that the app's spec or allocation refers to, as namespace, kind and name."""
    in_spec = (microservice.get("workloadRef") for microservice in app.spec.get("microservices") or ())
    recorded = (
        assignment.workload for assignment in app.claim.assignments.values() if not assignment.workload.owned
    )
    return {
        *((app.namespace, reference["kind"], reference["name"]) for reference in in_spec if reference),
        *((app.namespace, workload.kind, workload.name) for workload in recorded),
    }
