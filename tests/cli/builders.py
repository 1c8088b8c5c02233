"""Small manifests for the tests of the API and the command."""

API_VERSION = "swarmbid.io/v1alpha1"


def capacity(name="cloud", *, price=0.4, **spec):
    defaults = {
        "type": "Cloud",
        "location": "EU",
        "quota": {"cpu": 8, "memory": "16Gi"},
        "qos": {"price": price, "energy": 3, "bandwidthMbps": 800, "latencyMs": 60},
    }
    metadata = {"name": name, "namespace": name}
    return {"apiVersion": API_VERSION, "kind": "Capacity", "metadata": metadata, "spec": defaults | spec}


def service(name="web", *, cpu=1, **fields):
    return {"name": name, "image": "nginx", "resources": {"cpu": cpu}} | fields


def app(*microservices, name="shop", **spec):
    return {
        "apiVersion": API_VERSION,
        "kind": "MicroserviceApp",
        "metadata": {"name": name},
        "spec": {"microservices": list(microservices or [service()])} | spec,
    }


def template(*, cpu=1, **spec):
    container = {"name": "main", "image": "nginx", "resources": {"requests": {"cpu": cpu}}}
    return {"metadata": {"labels": {"tier": "web"}}, "spec": {"containers": [container]} | spec}


def reference(name="web", kind="Deployment", **fields):
    return {"name": name, "workloadRef": {"kind": kind, "name": name}} | fields


def manifest(kind, name, namespace=None, **fields):
    group = {"Deployment": "apps/", "StatefulSet": "apps/", "DaemonSet": "apps/", "Job": "batch/"}
    metadata = {"name": name} | ({"namespace": namespace} if namespace else {})
    return {"apiVersion": f"{group.get(kind, '')}v1", "kind": kind, "metadata": metadata} | fields


def workload(name="web", kind="Deployment", namespace=None, *, replicas=1, **pod):
    spec = {"replicas": replicas, "selector": {"matchLabels": {"tier": "web"}}, "template": template(**pod)}
    return manifest(kind, name, namespace, spec=spec)


def node(name, capacity, *, cpu=4, **spec):
    body = manifest("Node", name, spec=spec, status={"allocatable": {"cpu": cpu, "memory": "16Gi"}})
    body["metadata"]["labels"] = {"swarmbid.io/capacity": capacity}
    return body
