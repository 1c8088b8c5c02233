"""The stores that placement reads, with their indexes. The controller watches them, and `plan` fills them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from swarmbid.api.names import CAPACITY_LABEL
from swarmbid.kube import resources
from swarmbid.kube.index import both
from swarmbid.kube.objects import Json, annotations_of, has_finished, key_of, labels_of, without_empty
from swarmbid.kube.resources import Query
from swarmbid.kube.store import Store
from swarmbid.scheduling.growth import daemon_pod
from swarmbid.scheduling.node import Node
from swarmbid.scheduling.pod_affinity import PodInfo
from swarmbid.scheduling.pod_constraints import PodRequirements
from swarmbid.scheduling.resource_quota import ResourceQuota
from swarmbid.state.apps import App, AppClaim
from swarmbid.state.budgets import DisruptionBudget
from swarmbid.state.capacity_informer import CapacityInformer
from swarmbid.state.nodes import NodeInformer
from swarmbid.state.owners import OwnerIndex
from swarmbid.state.usage import MicroserviceKey
from swarmbid.workloads.owned import SERVICE
from swarmbid.workloads.pods import UNFINISHED, Owner, Pod, PodState
from swarmbid.workloads.registry import KINDS
from swarmbid.workloads.workload import WorkloadInfo

DEPENDENCIES = (
    resources.LIMIT_RANGES,
    resources.CLAIMS,
    resources.VOLUMES,
    resources.STORAGE_CLASSES,
    resources.PRIORITY_CLASSES,
    resources.RUNTIME_CLASSES,
)


class Informers:
    """It serves as placement's `Cluster`, and as a `UsageSource`."""

    def __init__(self) -> None:
        self.capacities = CapacityInformer()
        self.apps = Store(Query(resources.APPS), App.from_json)
        self._node_informer = NodeInformer()
        self.nodes = self._node_informer.store
        self.quotas = Store(Query(resources.RESOURCE_QUOTAS), ResourceQuota.from_json)
        self.pods = Store(Query(resources.PODS, fields=UNFINISHED), PodState.from_json)
        self.workloads = {
            kind.name: Store(Query(kind.resource, metadata_only=kind is SERVICE), kind.parse)
            for kind in (*KINDS.values(), SERVICE)
        }
        self.owners = OwnerIndex(self.workloads)
        self.daemon_sets = Store(Query(resources.DAEMON_SETS), daemon_pod)
        self.budgets = Store(Query(resources.DISRUPTION_BUDGETS), DisruptionBudget.from_json)
        self.dependencies = {
            resource.kind: Store(Query(resource), _without_status) for resource in DEPENDENCIES
        }

        self.dependencies_version = 0
        for store in self.dependencies.values():
            store.listen(self._dependency_changed)

        self.app_by_uid = self.apps.index(lambda app: [app.uid])
        self.apps_in = self.apps.index(lambda app: [app.namespace])
        self.apps_on = self.apps.index(lambda app: app.claim.capacities)
        self.apps_bidding_on = self.apps.index(lambda app: app.claim.bidders)
        self.apps_preempting = self.apps.index(lambda app: {victim.uid for victim in app.claim.victims})
        self._apps_reserving = self.apps.index(lambda app: app.claim.reserved_on)
        self.apps_by_workload = self.apps.index(
            lambda app: {assigned.workload.uid for assigned in app.claim.assignments.values()} - {None}
        )
        self._pods_on = self.pods.index(lambda state: [state.pod.node] if state.pod.node else ())
        self.budgets_in = self.budgets.index(lambda budget: [budget.key[0]])
        self.apps_naming = self.apps.index(references)
        self.nodes_of = self.nodes.index(lambda node: [node.labels.get(CAPACITY_LABEL)])
        self.pods_by_owner = self.pods.index(lambda state: [state.pod.owner])
        self.quotas_in = self.quotas.index(lambda quota: [quota.key[0]])
        self.gated_pods_in = self.pods.index(lambda state: [state.pod.key[0]] if state.gated else ())
        self._pods_labelled = self.pods.index(
            lambda s: [(s.pod.key[0], *s.labelled)] if s.pod.capacity else ()
        )
        self._pods_with_anti_affinity = self.pods.index(lambda state: [True] if state.anti_affinity else ())
        self._by_uid = [store.index(lambda workload: [workload.uid]) for store in self.workloads.values()]
        self._by_owner = [store.index(lambda workload: [workload.owner]) for store in self.workloads.values()]
        self._runs = [kept.index(lambda run: filter(None, [run.run_of])) for kept in self.workloads.values()]
        self._by_namespace = {
            kind: store.index(lambda body: [key_of(body)[0]]) for kind, store in self.dependencies.items()
        }

    @property
    def stores(self) -> Sequence[Store[Any]]:
        first: list[Store[Any]] = [self.capacities.store, self.apps, self.nodes, self.pods]
        first += *self.owners.stores.values(), self.quotas, self.daemon_sets, self.budgets
        first += self._node_informer.device_stores
        return *first, *self.workloads.values(), *self.dependencies.values()

    def note_written(self, resource: resources.Resource, body: Json) -> None:
        """Stores the answer to a write of a pod, a workload or a Service."""
        if resource is resources.PODS:
            # No event would remove a pod that had finished by the time of the write.
            self.pods.apply(body, deleted=has_finished(body))
        elif resource.kind in self.workloads:
            self.workloads[resource.kind].apply(body)

    def has_nodes(self, capacity: str) -> bool:
        """Present or yet to be added. Only such a capacity gets an agent."""
        return capacity in self.nodes_of or self.capacities.may_grow(capacity)

    def daemon_pods(self) -> list[PodRequirements]:
        return list(self.daemon_sets.items.values())

    def pods_on(self, node: str) -> list[Pod]:
        return [state.pod for state in self._pods_on[node]]

    def claims_on(self, capacity: str) -> list[AppClaim]:
        return [app.claim for app in self.apps_on[capacity]]

    def claims_reserving(self, capacity: str) -> list[AppClaim]:
        return [app.claim for app in self._apps_reserving[capacity]]

    def workload_of(self, pod: Pod) -> str | None:
        return self.owners.workload_above(pod.owner)

    def runs_of(self, workload: WorkloadInfo) -> list[WorkloadInfo]:
        return [run for index in self._runs for run in index[workload.uid]]

    def state_of(self, pod: Pod) -> PodState:
        return self.pods.items[pod.key]

    def pod_owners(self, workload: WorkloadInfo | None) -> list[str]:
        return self.owners.owners_under(workload.uid) if workload else []

    def owners_between(self, workload: WorkloadInfo) -> list[Owner]:
        return self.owners.between(workload.uid)

    def account_of(self, pod: Pod) -> MicroserviceKey | None:
        workload = pod.owner if pod.owner in self.apps_by_workload else self.workload_of(pod)
        if (app := self.apps_by_workload.first(workload)) is None:
            return None
        return app.uid, next(n for n, a in app.claim.assignments.items() if a.workload.uid == workload)

    def find(self, kind: str, namespace: str, name: str) -> WorkloadInfo | None:
        return self.workloads[kind].items.get((namespace, name)) if kind in self.workloads else None

    def with_uid(self, uid: str | None) -> WorkloadInfo | None:
        return next((found for index in self._by_uid if (found := index.first(uid))), None)

    def owned_by(self, app: App) -> list[WorkloadInfo]:
        return [own for index in self._by_owner for own in index[app.uid] if own.key[0] == app.namespace]

    def pods_of(self, workload: WorkloadInfo | None) -> list[PodState]:
        """The workload's pods, oldest first. Owner references from other namespaces are ignored."""
        if workload is None:
            return []
        pods = (state for owner in self.pod_owners(workload) for state in self.pods_by_owner[owner])
        own = (state for state in pods if state.pod.key[0] == workload.key[0])
        return sorted(own, key=lambda state: (state.created, state.pod.key))

    def unowned_pods(self, app: App, microservice: str) -> list[PodState]:
        """The microservice's earlier pods that no workload has adopted, as after a restore."""
        return [s for s in self.labelled_pods(app, microservice) if self.workload_of(s.pod) is None]

    def labelled_pods(self, app: App, microservice: str) -> list[PodState]:
        return [s for s in self._pods_labelled[app.namespace, app.name, microservice] if not s.pod.deleting]

    def node(self, name: str) -> Node | None:
        return self.nodes.items.get(("", name))

    def capacity_of(self, pod: Pod) -> str | None:
        """That of its node."""
        node = self.node(pod.node)
        return node.labels.get(CAPACITY_LABEL) if node else None

    def all_nodes(self) -> Mapping[str, Node]:
        return {node.name: node for node in self.nodes.items.values()}

    def bound_pods(self, *, only_with_anti_affinity: bool) -> Iterable[PodInfo]:
        states = self._pods_with_anti_affinity[True] if only_with_anti_affinity else self.pods.items.values()
        return (
            PodInfo(state.pod.uid, state.pod.key[0], state.labels, state.pod.node, state.anti_affinity)
            for state in states
            if state.pod.node and not state.pod.deleting
        )

    def get(self, kind: str, namespace: str, name: str) -> Json | None:
        return self.dependencies[kind].items.get((namespace, name))

    def all(self, kind: str, namespace: str) -> Iterable[Json]:
        return self._by_namespace[kind][namespace]

    def _dependency_changed(self, *_: object) -> None:
        self.dependencies_version += 1


def capacities_of(old: Node | None, new: Node | None) -> set[str]:
    """The capacities that a change of a node concerns."""
    return {node.labels[CAPACITY_LABEL] for node in both(old, new) if CAPACITY_LABEL in node.labels}


def _without_status(body: Json) -> Json:
    """Drops the fields that do not affect placement, so that changes to them trigger no reconcile."""
    namespace, name = key_of(body)
    marks = {key: text for key, text in annotations_of(body).items() if key.endswith("/is-default-class")}
    metadata = {"namespace": namespace, "name": name, "labels": labels_of(body), "annotations": marks}
    kept = {field: value for field, value in body.items() if field not in ("status", "kind", "apiVersion")}
    return kept | {"metadata": without_empty(metadata)}


def references(app: App) -> set[tuple[str, str, str]]:
    """The workloads that the app's spec or allocation refers to, as namespace, kind and name."""
    in_spec = (microservice.get("workloadRef") for microservice in app.spec.get("microservices") or ())
    recorded = (placed.workload for placed in app.claim.assignments.values() if not placed.workload.owned)
    return {
        *((app.namespace, reference["kind"], reference["name"]) for reference in in_spec if reference),
        *((app.namespace, workload.kind, workload.name) for workload in recorded),
    }
