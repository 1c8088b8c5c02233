"""A Deployment under swarmbid, and a plain one beside it on nodes of its own."""

from hack.cluster.api import ApiError, wait_for
from hack.cluster.objects import fake_node, is_true, manifest, workload, workload_ref

ZONE = "topology.kubernetes.io/zone"


def add_plain_nodes(world, *cpus, zones=()):
    labels = [
        {"plain": world.namespace} | ({ZONE: zone} if zone else {}) for zone in zones or [""] * len(cpus)
    ]
    first = sum(node["metadata"]["name"].startswith("plain-") for node in world.nodes) + 1
    world.add_nodes(
        *(
            fake_node(f"plain-{first + index}", allocatable={"cpu": cpu}, labels=own)
            for index, (cpu, own) in enumerate(zip(cpus, labels, strict=True))
        )
    )


def deploy(world, name, replicas=1, cpu="1", *, plain=False, annotations=None, pod=None, **spec):
    """Returns the microservice that refers to it. A plain one runs only on the plain nodes."""
    body = workload(
        name,
        world.namespace,
        kind=spec.pop("kind", "Deployment"),
        cpu=cpu,
        replicas=replicas,
        gated=not plain,
    )
    body["spec"] |= spec
    body["spec"]["template"]["metadata"]["annotations"] = annotations or {}
    body["spec"]["template"]["spec"] |= ({"nodeSelector": {"plain": world.namespace}} if plain else {}) | (
        pod or {}
    )
    world.create(body)
    return workload_ref(name, body["kind"])


def add_budget(world, name, of=None, **spec):
    spec["selector"] = {"matchLabels": {"workload": of or name}}
    world.create(manifest("policy/v1", "PodDisruptionBudget", name, world.namespace, spec=spec))
    wait_for(lambda: world.api.get("PodDisruptionBudget", name, world.namespace)["status"]["expectedPods"])


def eviction_status(world, pod):
    """That of a dry run."""
    name = pod["metadata"]["name"]
    body = manifest("policy/v1", "Eviction", name, world.namespace, deleteOptions={"dryRun": ["All"]})
    try:
        world.api.request("POST", world.api.path("Pod", name, world.namespace, "eviction"), body)
    except ApiError as error:
        return error.status
    return 201


def annotate(world, annotations, *names):
    """Starts a rollout."""
    for name in names:
        world.patch("Deployment", name, template={"metadata": {"annotations": annotations}})


def wait_for_rollout(world, *names):
    for name in names:
        world.kubectl("rollout", "status", f"deployment/{name}", "--timeout=60s")


def ready_pods(world, name):
    return list(filter(is_true, world.pods(f"workload={name}")))


def wait_for_ready(world, timeout=30, **counts):
    """By workload, how many of its pods are Ready."""

    def are_ready():
        assert {name: len(ready_pods(world, name)) for name in counts} == counts
        return True

    wait_for(are_ready, timeout, f"Ready pods {counts}")
