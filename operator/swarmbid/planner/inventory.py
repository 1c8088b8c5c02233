"""The objects in the given files that planning needs: capacities, apps, and what their pods depend on."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from swarmbid.api.app import MAX_REPLICAS, AppSpec
from swarmbid.api.capacity import CapacitySpec
from swarmbid.api.errors import shown
from swarmbid.kube.objects import Json, dig
from swarmbid.planner.errors import Failure
from swarmbid.planner.input.loader import Manifest
from swarmbid.planner.input.validation import (
    AppObject,
    CapacityObject,
    check_native,
    checked,
    is_ours,
    is_workload,
)
from swarmbid.workloads.deployment import DEPLOYMENT
from swarmbid.workloads.registry import KINDS
from swarmbid.workloads.resolve import Unplaceable, strategy_of

_NAMESPACED = ("Pod", "LimitRange", "PersistentVolumeClaim")
_CLUSTER_SCOPED = (
    "Node",
    "PersistentVolume",
    "PriorityClass",
    "RuntimeClass",
    "StorageClass",
    "DeviceClass",
    "ResourceSlice",
)
_CHECKED_IF_NAMED = (*KINDS, "ConfigMap", "DaemonSet")
# By group and kind, the field of its fewest replicas.
_AUTOSCALERS = {
    ("autoscaling", "HorizontalPodAutoscaler"): "minReplicas",
    ("keda.sh", "ScaledObject"): "minReplicaCount",
}
_CORE_GROUPS = ("", "node.k8s.io", "resource.k8s.io", "scheduling.k8s.io", "storage.k8s.io")


@dataclass(frozen=True, slots=True)
class GivenCapacity:
    manifest: Manifest
    spec: CapacitySpec
    labels: dict[str, str]


@dataclass(frozen=True, slots=True)
class GivenApp:
    manifest: Manifest
    namespace: str
    name: str
    annotations: dict[str, str]
    spec: AppSpec

    def strategy(self, default: str) -> str:
        """Raises Failure if the annotation names none."""
        try:
            return strategy_of(self.annotations, default)
        except Unplaceable as error:
            raise Failure(self.manifest.says(f"metadata.annotations: {error}")) from None


def referenced_workloads(apps: Iterable[GivenApp]) -> set[tuple[str, str, str]]:
    """As kind, namespace and name."""
    references = ((app.namespace, each.workload_ref) for app in apps for each in app.spec.microservices)
    return {(ref.kind, namespace, ref.name) for namespace, ref in references if ref}


class Inventory:
    """The `Lookup` of an offline plan. Creating it raises Failure with the errors of every object."""

    def __init__(self, manifests: Sequence[Manifest], namespace: str) -> None:
        self.capacities: dict[str, GivenCapacity] = {}
        self.apps: list[GivenApp] = []
        self._namespace = namespace
        self._objects: dict[tuple[str, str], dict[str, Manifest]] = {}  # by kind and namespace, then name
        self._duplicates: dict[tuple[str, str, str], Failure] = {}

        self._least_replicas: dict[tuple[str, str, str], int] = {}  # by kind, namespace and name

        faults: list[str] = []
        for manifest in manifests:
            try:
                self._add(manifest)
            except Failure as failure:
                faults += failure.args
        if faults:
            raise Failure(*faults)

    def get(self, kind: str, namespace: str, name: str) -> Json | None:
        manifest = self._objects.get((kind, namespace), {}).get(name)
        if manifest and kind in _CHECKED_IF_NAMED:
            if duplicate := self._duplicates.get((kind, namespace, name)):
                raise duplicate
            check_native(manifest)
        return self.autoscaled(manifest.body, namespace) if manifest else None

    def autoscaled(self, workload: Json, namespace: str) -> Json:
        """With at least the replicas that its autoscaler keeps. An autoscaler leaves a count of 0 alone."""
        least = self._least_replicas.get((workload["kind"], namespace, dig(workload, "metadata", "name")))
        replicas = dig(workload, "spec", "replicas")
        if least is None or replicas == 0 or (replicas or 1) >= least:
            return workload
        return workload | {"spec": workload["spec"] | {"replicas": least}}

    def config_map(self, namespace: str, name: str) -> Json | None:
        """Raises Failure if the API server would refuse it."""
        return self.get("ConfigMap", namespace, name)

    def daemon_sets(self) -> list[Json]:
        """Raises Failure if the API server would refuse one."""
        given = self.of_kind("DaemonSet")
        found = (self.get(manifest.kind, self.namespace_of(manifest), manifest.name) for manifest in given)
        return list(filter(None, found))

    def all(self, kind: str, namespace: str) -> Iterable[Json]:
        return [manifest.body for manifest in self._objects.get((kind, namespace), {}).values()]

    def of_kind(self, kind: str) -> list[Manifest]:
        """The objects of a kind, from every namespace."""
        return [each for (its, _), named in self._objects.items() if its == kind for each in named.values()]

    def namespace_of(self, manifest: Manifest) -> str:
        return "" if manifest.kind in _CLUSTER_SCOPED else manifest.namespace or self._namespace

    def _add(self, manifest: Manifest) -> None:
        if field := _AUTOSCALERS.get((manifest.group, manifest.kind)):
            self._add_autoscaler(manifest, field)
        elif not is_ours(manifest):
            is_read_if_named = (manifest.kind, manifest.group) in (("ConfigMap", ""), ("DaemonSet", "apps"))
            if is_workload(manifest) or _bears_on_pods(manifest) or is_read_if_named:
                self._add_native(Manifest(manifest.origin, _pruned(manifest.body)))
        elif manifest.kind == "Capacity":
            self._add_capacity(manifest)
        else:
            app = checked(manifest, AppObject)
            self._index(manifest)
            namespace, annotations = self.namespace_of(manifest), app.metadata.annotations or {}
            self.apps.append(GivenApp(manifest, namespace, manifest.name, annotations, app.spec))

    def _add_autoscaler(self, manifest: Manifest, field: str) -> None:
        least, target = dig(manifest.body, "spec", field), dig(manifest.body, "spec", "scaleTargetRef")
        if least is None or not isinstance(target, dict):
            return
        if type(least) is not int or not 0 <= least <= MAX_REPLICAS:
            raise Failure(
                manifest.says(f"spec.{field}: {shown(least)} must be a number from 0 to {MAX_REPLICAS:,}")
            )
        kind, name = str(target.get("kind") or DEPLOYMENT.name), str(target.get("name"))
        self._least_replicas[kind, self.namespace_of(manifest), name] = least

    def _add_capacity(self, manifest: Manifest) -> None:
        capacity = checked(manifest, CapacityObject)
        field, name = ("namespace", manifest.namespace) if manifest.namespace else ("name", manifest.name)
        if first := self.capacities.get(name):
            other = f"{first.manifest.name} at {first.manifest.origin}"
            advice = "each needs a namespace of its own"
            raise Failure(
                manifest.says(f"metadata.{field}: {name} already has a Capacity, {other}; {advice}")
            )
        self.capacities[name] = GivenCapacity(manifest, capacity.spec, capacity.metadata.labels or {})

    def _add_native(self, manifest: Manifest) -> None:
        if manifest.kind in _CHECKED_IF_NAMED:
            try:
                self._index(manifest)
            except Failure as duplicate:
                self._duplicates[manifest.kind, self.namespace_of(manifest), manifest.name] = duplicate
        else:
            check_native(manifest)
            self._index(manifest)

    def _index(self, manifest: Manifest) -> None:
        named = self._objects.setdefault((manifest.kind, self.namespace_of(manifest)), {})
        first = named.setdefault(manifest.name, manifest)
        # Bundles often repeat a shared object, which does no harm. A repeated app would be placed twice.
        if first is not manifest and (first.body != manifest.body or manifest.kind == "MicroserviceApp"):
            raise manifest.repeats(first)


def _bears_on_pods(manifest: Manifest) -> bool:
    if manifest.kind == "Pod" and not dig(manifest.body, "spec", "nodeName"):
        return False
    return manifest.kind in (*_NAMESPACED, *_CLUSTER_SCOPED) and manifest.group in _CORE_GROUPS


def _pruned(value: Any) -> Any:
    """Without the null fields, as the API server would store it."""
    if isinstance(value, dict):
        return {k: v if type(v) is str else _pruned(v) for k, v in value.items() if v is not None}
    return list(map(_pruned, value)) if isinstance(value, list) else value
