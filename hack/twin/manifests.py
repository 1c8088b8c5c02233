"""The objects of one side of a twin."""

from dataclasses import dataclass, replace

from hack.cluster import objects, stages
from hack.cluster.api import Json
from hack.twin.operations import SLOT, SMALL, Workload

SIDE_LABEL = "twin.swarmbid.io/side"
WORKLOAD_LABEL = "workload"
URGENT = "twin-urgent"
MOST_REPLICAS = 3
ZONE_LABEL = "topology.kubernetes.io/zone"


@dataclass(frozen=True)
class Version:
    """What the user's files say of a workload."""

    tag: int = 0
    cpu: str = "250m"
    replicas: int = 2
    starts: bool = True


def workload(of: Workload, version: Version, namespace: str, *, gated: bool) -> Json:
    if of.kind == "CronJob":
        body = objects.cron_job(of.name, namespace)
        job = workload(replace(of, kind="Job"), replace(version, replicas=1), namespace, gated=gated)
        body["spec"]["jobTemplate"]["spec"] = job["spec"] | {"completions": 1}
        return body
    body = objects.workload(of.name, namespace, kind=of.kind, replicas=version.replicas)
    spec = body["spec"]
    spec["template"] = pod_template(of, version, namespace)
    body["metadata"]["labels"] = {WORKLOAD_LABEL: of.name}
    if gated:
        spec["template"]["spec"]["schedulingGates"] = [{"name": "swarmbid.io/allocation"}]
    if of.kind == "Job":
        spec |= {"completions": version.replicas if of.is_own else 4, "backoffLimit": 0}
    elif of.kind == "StatefulSet":
        spec["volumeClaimTemplates"] = [{"metadata": {"name": "data"}, "spec": _claim_spec(of)}]
    elif of.volume:
        spec["strategy"] = {"type": "Recreate"}
    return body


def pod_template(of: Workload, version: Version, namespace: str) -> Json:
    container: Json = {
        "name": "main",
        "image": f"nginx:1.{version.tag}",
        "resources": {"requests": {"cpu": version.cpu}},
    }
    if of.is_elastic:
        container["resources"]["limits"] = {SLOT: "1"}
    metadata: Json = {"labels": {WORKLOAD_LABEL: of.name}}
    spec: Json = {"containers": [container], "nodeSelector": {SIDE_LABEL: namespace}}
    if of.is_zonal:
        rule = {"maxSkew": 1, "topologyKey": ZONE_LABEL, "whenUnsatisfiable": "DoNotSchedule"}
        spec["topologySpreadConstraints"] = [rule | {"labelSelector": {"matchLabels": metadata["labels"]}}]
    if not version.starts:
        metadata["annotations"] = {stages.START: "never"}
    if of.kind == "Job":
        spec["restartPolicy"], metadata["annotations"] = "Never", {stages.JOB: "keep-running"}
    elif of.kind == "Deployment" and of.volume:
        spec["volumes"] = [{"name": "data", "persistentVolumeClaim": {"claimName": of.name}}]
    return {"metadata": metadata, "spec": spec}


def microservice(of: Workload, version: Version, namespace: str) -> Json:
    """The location keeps it on the capacities of its own twin."""
    rules: Json = {"location": f"{namespace}-elastic" if of.is_elastic else namespace}
    if of.is_urgent:
        rules["capacitySelector"] = {"matchLabels": {"pool": SMALL}}
    elif of.is_elastic:
        rules["maxCapacities"] = 2
    if not of.is_own:
        return objects.workload_ref(of.name, of.kind) | rules
    template = pod_template(of, version, namespace)
    return {"name": of.name, "template": template, "replicas": version.replicas} | rules


def volumes(of: Workload, namespace: str) -> list[Json]:
    """Bound claims on volumes that every node reaches. Local ones would tie the sides to different nodes."""
    numbered = [f"data-{of.name}-{ordinal}" for ordinal in range(MOST_REPLICAS)]
    bodies = []
    for claim in (numbered if of.kind == "StatefulSet" else [of.name]) if of.volume else ():
        name = f"{namespace}-{claim}"
        spec = {
            "capacity": {"storage": "1Gi"},
            "accessModes": [of.volume],
            "csi": {"driver": "twin.swarmbid.io", "volumeHandle": name},
        }
        claim_spec = _claim_spec(of) | {"volumeName": name}
        bodies += [
            objects.manifest("v1", "PersistentVolume", name, spec=spec),
            objects.manifest("v1", "PersistentVolumeClaim", claim, namespace, spec=claim_spec),
        ]
    return bodies


def _claim_spec(of: Workload) -> Json:
    return {"accessModes": [of.volume], "storageClassName": "", "resources": {"requests": {"storage": "1Gi"}}}
