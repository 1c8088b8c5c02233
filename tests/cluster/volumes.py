"""Volumes and claims for a test's world."""

from hack.cluster.api import wait_for
from hack.cluster.objects import manifest

HOSTNAME = "kubernetes.io/hostname"


def local_class(world):
    """A StorageClass, named as the namespace, whose volumes exist already and bind when a pod has a node."""
    waiting = {"provisioner": "kubernetes.io/no-provisioner", "volumeBindingMode": "WaitForFirstConsumer"}
    return world.create(manifest("storage.k8s.io/v1", "StorageClass", world.namespace, **waiting))


def local_volume(world, node, storage_class, suffix=""):
    on_node = {"matchExpressions": [{"key": HOSTNAME, "operator": "In", "values": [node]}]}
    spec = {
        "capacity": {"storage": "1Gi"},
        "accessModes": ["ReadWriteOnce"],
        "storageClassName": storage_class,
        "local": {"path": "/data"},
        "nodeAffinity": {"required": {"nodeSelectorTerms": [on_node]}},
    }
    world.create(manifest("v1", "PersistentVolume", f"{world.namespace}-{node}{suffix}", spec=spec))


def claim(world, name, storage_class, mode="ReadWriteOnce"):
    spec = {"accessModes": [mode], "storageClassName": storage_class}
    spec["resources"] = {"requests": {"storage": "1Gi"}}
    return manifest("v1", "PersistentVolumeClaim", name, world.namespace, spec=spec)


def network_claim(world, name, mode):
    """Binds a claim to a volume that every node reaches. Returns the `volumes` of a pod that mounts it."""
    volume = f"{world.namespace}-{name}"
    spec = {"capacity": {"storage": "1Gi"}, "accessModes": [mode], "storageClassName": volume}
    spec["csi"] = {"driver": "example.com", "volumeHandle": volume}
    world.create(manifest("v1", "PersistentVolume", volume, spec=spec))
    body = claim(world, name, volume, mode)
    body["spec"]["volumeName"] = volume
    world.create(body)
    wait_for(lambda: world.api.get(body["kind"], name, world.namespace)["status"]["phase"] == "Bound")
    return [{"name": name, "persistentVolumeClaim": {"claimName": name}}]
