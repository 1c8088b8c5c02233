"""What a user does to running workloads, where that takes more than one request."""

from collections.abc import Iterable

from hack.cluster.api import Api, Json, wait_for

# In the order in which Velero restores them: pods before their controllers, and custom resources last.
_BACKED_UP = {
    "Pod": "v1",
    "ReplicaSet": "apps/v1",
    "Service": "v1",
    "ControllerRevision": "apps/v1",
    "Deployment": "apps/v1",
    "StatefulSet": "apps/v1",
    "Job": "batch/v1",
    "MicroserviceApp": "swarmbid.io/v1alpha1",
}
_JOB_UID_LABELS = ("controller-uid", "batch.kubernetes.io/controller-uid")


def resize(api: Api, pod: Json, cpu: str) -> None:
    """The API server allows it only if the status shows the container's resources, which kwok leaves out."""
    name, namespace = pod["metadata"]["name"], pod["metadata"]["namespace"]
    container, resized = pod["spec"]["containers"][0], {"requests": {"cpu": cpu}}

    def report(resources: Json) -> None:
        in_status = [{"op": "add", "path": "/status/containerStatuses/0/resources", "value": resources}]
        api.patch("Pod", name, namespace, in_status, subresource="status")

    report(container["resources"])
    patch = {"spec": {"containers": [{"name": container["name"], "resources": resized}]}}
    api.patch("Pod", name, namespace, patch, subresource="resize", strategic=True)
    report(resized)


def back_up(api: Api, namespace: str) -> list[Json]:
    """The namespace's workloads and apps, without UIDs, owners and status. A Job's pods are left out."""
    saved = []
    for kind, api_version in _BACKED_UP.items():
        for body in api.list(kind, namespace):
            labels = body["metadata"].get("labels", {})
            if "deletionTimestamp" not in body["metadata"] and not (kind == "Pod" and "job-name" in labels):
                saved.append(_for_restore(body | {"kind": kind, "apiVersion": api_version}))
    return saved


def wipe(api: Api, namespace: str) -> None:
    def is_empty() -> bool:
        kinds = [kind for kind in reversed(_BACKED_UP) if api.list(kind, namespace)]
        for kind in kinds:
            api.delete(kind, None, namespace, gracePeriodSeconds=0)
        return not kinds

    wait_for(is_empty, 60, f"{namespace} to be empty")


def restore(api: Api, saved: Iterable[Json]) -> list[Json]:
    return [api.create(body) for body in saved]


def _for_restore(body: Json) -> Json:
    kept = ("name", "namespace", "labels", "annotations")
    body["metadata"] = {field: body["metadata"][field] for field in kept if field in body["metadata"]}
    body.pop("status", None)
    for field in ("nodeName", "clusterIP", "clusterIPs", *(["selector"] if body["kind"] == "Job" else ())):
        body.get("spec", {}).pop(field, None)
    for holder in (body, body["spec"]["template"]) if body["kind"] == "Job" else ():
        for label in _JOB_UID_LABELS:
            holder["metadata"].get("labels", {}).pop(label, None)
    return body
