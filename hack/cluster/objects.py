"""Builders of the objects that tests and benchmarks create."""

from typing import Any

from hack.cluster.api import Json

CAPACITY_LABEL = "swarmbid.io/capacity"


def manifest(api_version: str, kind: str, name: str, namespace: str | None = None, **fields: Any) -> Json:
    metadata = {"name": name} | ({"namespace": namespace} if namespace else {})
    return {"apiVersion": api_version, "kind": kind, "metadata": metadata, **fields}


def fake_node(
    name: str,
    capacity: str | None = None,
    *,
    allocatable: Json | None = None,
    labels: dict[str, str] | None = None,
    **spec: Any,
) -> Json:
    """A node that kwok simulates; `allocatable` overrides the defaults one by one."""
    room = {"cpu": "32", "memory": "128Gi", "ephemeral-storage": "1Ti", "pods": "110"} | (allocatable or {})
    node = manifest("v1", "Node", name, spec=spec, status={"capacity": room, "allocatable": room})
    node["metadata"]["annotations"] = {"kwok.x-k8s.io/node": "fake"}
    node["metadata"]["labels"] = {
        "kubernetes.io/hostname": name,
        "kubernetes.io/os": "linux",
        "kubernetes.io/arch": "amd64",
        **({CAPACITY_LABEL: capacity} if capacity else {}),
        **(labels or {}),
    }
    return node


def capacity(name: str, *, price: float = 0.5, **spec: Any) -> Json:
    qos = {"price": price, "energy": 3, "bandwidthMbps": 500, "latencyMs": 60}
    defaults = {"type": "Cloud", "location": "EU", "quota": {"cpu": "16", "memory": "64Gi"}, "qos": qos}
    return manifest("swarmbid.io/v1alpha1", "Capacity", name, name, spec=defaults | spec)


def microservice(name: str, cpu: str = "100m", **fields: Any) -> Json:
    return {"name": name, "image": "nginx:1.29", "resources": {"cpu": cpu, "memory": "64Mi"}} | fields


def app(name: str, namespace: str, *microservices: Json, **spec: Any) -> Json:
    spec["microservices"] = list(microservices)
    return manifest("swarmbid.io/v1alpha1", "MicroserviceApp", name, namespace, spec=spec)


def workload_ref(name: str, kind: str = "Deployment") -> Json:
    """A microservice that refers to the workload of the same name."""
    return {"name": name, "workloadRef": {"kind": kind, "name": name}}


def workload(
    name: str,
    namespace: str,
    *,
    kind: str = "Deployment",
    cpu: str = "100m",
    replicas: int = 1,
    gated: bool = False,
) -> Json:
    """A Deployment, a StatefulSet or a Job that keeps running; its pods are labelled `workload=NAME`."""
    container = {
        "name": "main",
        "image": "nginx:1.29",
        "resources": {"requests": {"cpu": cpu, "memory": "64Mi"}},
    }
    pod: Json = {"containers": [container]}
    if gated:
        pod["schedulingGates"] = [{"name": "swarmbid.io/allocation"}]
    template: Json = {"metadata": {"labels": {"workload": name}}, "spec": pod}
    if kind == "Job":
        pod["restartPolicy"] = "Never"
        template["metadata"]["annotations"] = {"simulate.swarmbid.io/job": "keep-running"}
        return manifest(
            "batch/v1", kind, name, namespace, spec={"parallelism": replicas, "template": template}
        )
    spec = {"replicas": replicas, "selector": {"matchLabels": {"workload": name}}, "template": template}
    return manifest("apps/v1", kind, name, namespace, spec=spec)


def cron_job(name: str, namespace: str, *, cpu: str = "100m", gated: bool = False) -> Json:
    """It runs once a year, so its Jobs are made by hand."""
    job = workload(name, namespace, kind="Job", cpu=cpu, gated=gated)
    spec = {"schedule": "0 3 1 1 *", "jobTemplate": {"spec": job["spec"]}}
    return manifest("batch/v1", "CronJob", name, namespace, spec=spec)


def is_true(body: Json, condition: str = "Ready") -> bool:
    conditions = body.get("status", {}).get("conditions") or ()
    return any(found["type"] == condition and found["status"] == "True" for found in conditions)


def unschedulable_on(pod: Json) -> str | None:
    """The capacity on which the pod has found no node, as a node autoscaler would see it."""
    conditions = pod.get("status", {}).get("conditions") or ()
    is_unschedulable = any(each.get("reason") == "Unschedulable" for each in conditions)
    return pod["spec"].get("nodeSelector", {}).get(CAPACITY_LABEL) if is_unschedulable else None
