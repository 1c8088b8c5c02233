"""Removes what an API server has added from a copy of a live object, such as `kubectl get -o yaml` prints."""

from swarmbid.kube.objects import Json, dig
from swarmbid.workloads.registry import KINDS

_METADATA = ("creationTimestamp", "generation", "managedFields", "resourceVersion", "selfLink", "uid")
_ANNOTATIONS = ("kubectl.kubernetes.io/last-applied-configuration", "deployment.kubernetes.io/revision")
_WITH_STATUS = ("Node", "Pod")  # `plan` reads theirs, and `kubectl apply` ignores it


def without_server_fields(body: Json) -> bool:
    """Changes the object in place. Returns whether it was a live copy."""
    metadata = body.get("metadata")
    if not isinstance(metadata, dict) or not (metadata.get("uid") or metadata.get("resourceVersion")):
        return False
    _drop(metadata, _METADATA)
    _drop(metadata.get("annotations"), _ANNOTATIONS)
    if not metadata.get("annotations"):
        metadata.pop("annotations", None)
    if body["kind"] not in _WITH_STATUS:
        body.pop("status", None)
    if body["kind"] == "Service" and dig(body, "spec", "clusterIP") != "None":
        _drop(body.get("spec"), ("clusterIP", "clusterIPs"))
    if kind := KINDS.get(body["kind"]):
        for mapping, keys in kind.server_fields(body):
            _drop(mapping, keys)
    return True


def _drop(mapping: object, keys: tuple[str, ...]) -> None:
    if isinstance(mapping, dict):
        for key in keys:
            mapping.pop(key, None)
