"""The kinds of object that swarmbid reads and writes, and a write as a value."""

from dataclasses import dataclass
from typing import Any, Literal
from urllib.parse import quote

from swarmbid.api.names import API_VERSION
from swarmbid.kube.objects import Json, Key, key_of


@dataclass(frozen=True, slots=True)
class Resource:
    api_version: str
    kind: str
    plural: str

    @property
    def group(self) -> str:
        return self.api_version.rpartition("/")[0]

    def path(self, namespace: str = "", name: str = "", subresource: str = "") -> str:
        root = "/api/v1" if self.api_version == "v1" else f"/apis/{self.api_version}"
        steps = (*(("namespaces", namespace) if namespace else ()), self.plural, name, subresource)
        return "/".join([root, *(quote(step, safe=":") for step in steps if step)])

    def body(self, metadata: Json, **fields: Any) -> Json:
        return {"apiVersion": self.api_version, "kind": self.kind, "metadata": metadata, **fields}

    def as_owner(self, name: str, uid: str, *, controller: bool = True) -> Json:
        """An owner reference to such an object."""
        return {
            "apiVersion": self.api_version,
            "kind": self.kind,
            "name": name,
            "uid": uid,
            "controller": controller,
        }


APPS = Resource(API_VERSION, "MicroserviceApp", "microserviceapps")
CAPACITIES = Resource(API_VERSION, "Capacity", "capacities")
CLAIMS = Resource("v1", "PersistentVolumeClaim", "persistentvolumeclaims")
CONFIG_MAPS = Resource("v1", "ConfigMap", "configmaps")
EVENTS = Resource("v1", "Event", "events")
LIMIT_RANGES = Resource("v1", "LimitRange", "limitranges")
NAMESPACES = Resource("v1", "Namespace", "namespaces")
NODES = Resource("v1", "Node", "nodes")
PODS = Resource("v1", "Pod", "pods")
RESOURCE_QUOTAS = Resource("v1", "ResourceQuota", "resourcequotas")
SECRETS = Resource("v1", "Secret", "secrets")
SERVICES = Resource("v1", "Service", "services")
SERVICE_ACCOUNTS = Resource("v1", "ServiceAccount", "serviceaccounts")
VOLUMES = Resource("v1", "PersistentVolume", "persistentvolumes")
DAEMON_SETS = Resource("apps/v1", "DaemonSet", "daemonsets")
DEVICE_CLASSES = Resource("resource.k8s.io/v1", "DeviceClass", "deviceclasses")
RESOURCE_SLICES = Resource("resource.k8s.io/v1", "ResourceSlice", "resourceslices")
DISRUPTION_BUDGETS = Resource("policy/v1", "PodDisruptionBudget", "poddisruptionbudgets")
LEASES = Resource("coordination.k8s.io/v1", "Lease", "leases")
PRIORITY_CLASSES = Resource("scheduling.k8s.io/v1", "PriorityClass", "priorityclasses")
RUNTIME_CLASSES = Resource("node.k8s.io/v1", "RuntimeClass", "runtimeclasses")
STORAGE_CLASSES = Resource("storage.k8s.io/v1", "StorageClass", "storageclasses")
CLUSTER_ROLES = Resource("rbac.authorization.k8s.io/v1", "ClusterRole", "clusterroles")
CLUSTER_ROLE_BINDINGS = Resource("rbac.authorization.k8s.io/v1", "ClusterRoleBinding", "clusterrolebindings")
ROLE_BINDINGS = Resource("rbac.authorization.k8s.io/v1", "RoleBinding", "rolebindings")
MUTATING_BINDINGS = Resource(
    "admissionregistration.k8s.io/v1", "MutatingAdmissionPolicyBinding", "mutatingadmissionpolicybindings"
)


@dataclass(frozen=True, slots=True)
class Query:
    """Which objects of a kind to list or watch."""

    resource: Resource
    namespace: str = ""
    labels: str = ""
    fields: str = ""
    metadata_only: bool = False
    is_optional: bool = False  # a cluster that does not serve the kind has none


@dataclass(frozen=True, slots=True)
class Write:
    """One change. A patch is a JSON patch if its body is a list, and a strategic merge otherwise."""

    verb: Literal["create", "update", "patch", "delete"]
    resource: Resource
    key: Key
    body: Any
    subresource: str = ""
    dry_run: bool = False
    goes_first: bool = False  # the writes that come with it are sent only once it has succeeded


def creation(resource: Resource, body: Json, *, dry_run: bool = False) -> Write:
    return Write("create", resource, key_of(body), body, dry_run=dry_run)


def deletion(resource: Resource, key: Key, uid: str | None = None) -> Write:
    """Deletes the object. With `uid`, only if it has not been replaced."""
    preconditions = {"uid": uid} if uid else {}
    return Write("delete", resource, key, {"propagationPolicy": "Background", "preconditions": preconditions})


def status_update(resource: Resource, key: Key, uid: str, version: int, status: Json) -> Write:
    """Replaces the status, only if the object is still at the version that it was computed from."""
    metadata = {"namespace": key[0], "name": key[1], "uid": uid, "resourceVersion": str(version)}
    return Write("update", resource, key, resource.body(metadata, status=status), "status")
