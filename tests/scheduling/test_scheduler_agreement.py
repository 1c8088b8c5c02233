"""The real kube-scheduler and an agent agree on whether a pod fits, for random nodes, pods and templates."""

import asyncio
import random
from collections import Counter
from functools import partial

import pytest

from hack.cluster.api import ApiError, wait_for
from hack.cluster.objects import CAPACITY_LABEL, fake_node, manifest
from swarmbid.agent.informers import AgentInformers
from swarmbid.api.app import Microservice
from swarmbid.api.capacity import CapacitySpec
from swarmbid.kube.auth import Login
from swarmbid.kube.client import Client
from swarmbid.scheduling.capacity_fit import RoomHost
from swarmbid.scheduling.node_fit import PodSet
from swarmbid.scheduling.topology_spread import spread_of, with_spread
from swarmbid.state.informers import Informers
from swarmbid.state.usage import Usage
from swarmbid.workloads.resolve import resolve
from tests.cluster.world import condition, container

pytestmark = pytest.mark.long


SEED, POOLS, ROUNDS = 5, 200, 5
GPU = "example.com/gpu"
SPEC = CapacitySpec.model_validate(
    {"type": "Cloud", "location": "EU", "qos": {"price": 1, "energy": 1, "bandwidthMbps": 1, "latencyMs": 1}}
)


def sometimes(rng, chance, **fields):
    return fields if rng.random() < chance else {}


def random_node(rng, name, pool):
    allocatable = {
        "cpu": str(rng.choice((2, 3, 4))),
        "memory": f"{rng.choice((2, 4))}Gi",
        "pods": rng.choice("2599"),
    }
    allocatable |= {"ephemeral-storage": "4Gi", GPU: str(rng.randint(0, 2))}
    taint = {
        "key": "team",
        "value": rng.choice("ab"),
        "effect": rng.choice(("NoSchedule", "PreferNoSchedule")),
    }
    labels = {"zone": rng.choice("abc"), "cores": str(rng.randint(1, 9))} | sometimes(rng, 0.5, disk="fast")
    labels |= sometimes(rng, 0.9, **{f"rack-of-{pool}": rng.choice("abc")})
    spec = sometimes(rng, 0.25, taints=[taint]) | sometimes(rng, 0.1, unschedulable=True)
    return fake_node(name, pool, allocatable=allocatable, labels=labels, **spec)


def random_container(rng, name):
    amounts = (
        sometimes(rng, 0.7, cpu=f"{rng.choice((250, 500, 1000, 1500))}m")
        | sometimes(rng, 0.5, memory=f"{rng.choice((256, 512, 1024, 2048))}Mi")
        | sometimes(rng, 0.15, **{"ephemeral-storage": f"{rng.randint(1, 3)}Gi"})
    )
    resources = {"requests": {}, "limits": {}} | {rng.choice(("requests", "limits")): amounts}
    resources["limits"] = resources["limits"] | sometimes(rng, 0.1, **{GPU: "1"})
    return {"name": name, "image": "nginx:1.29", "resources": resources}


def random_room(rng):
    """The part of a pod's spec that takes room."""
    starters = [
        random_container(rng, f"i{n}") | sometimes(rng, 0.5, restartPolicy="Always")
        for n in range(rng.choice((0, 0, 1, 2)))
    ]
    containers = [random_container(rng, f"c{n}") for n in range(rng.choice((1, 1, 2)))]
    containers[0] |= sometimes(rng, 0.25, ports=[{"containerPort": 80, "hostPort": rng.choice((80, 81))}])
    pod_level = {rng.choice(("requests", "limits")): {"cpu": rng.choice(("2", "3"))}}
    spec = {"containers": containers, "initContainers": starters}
    return spec | sometimes(rng, 0.15, resources=pod_level) | sometimes(rng, 0.15, runtimeClassName="heavy")


def random_rules(rng):
    clauses = [
        {"key": "zone", "operator": rng.choice(("In", "NotIn")), "values": rng.sample("abc", 2)},
        {"key": "disk", "operator": rng.choice(("Exists", "DoesNotExist"))},
        {"key": "cores", "operator": rng.choice(("Gt", "Lt")), "values": ["5"]},
    ]
    terms = [{"matchExpressions": rng.sample(clauses, rng.randint(1, 2))} for _ in range(rng.randint(1, 2))]
    affinity = {
        "nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": terms}}
    }
    toleration = {"key": "team"} | rng.choice(
        ({"operator": "Exists"}, {"value": "a"}, {"value": "b", "effect": "NoExecute"})
    )
    rules = sometimes(rng, 0.3, affinity=affinity) | sometimes(rng, 0.5, tolerations=[toleration])
    return rules | {"nodeSelector": sometimes(rng, 0.15, disk="fast")}


def random_spread(rng, pool, case):
    """Its key is on no other pool's nodes, which are not an agent's to judge."""
    rule = {
        "maxSkew": rng.choice((1, 1, 2)),
        "topologyKey": f"rack-of-{pool}",
        "whenUnsatisfiable": "DoNotSchedule",
    }
    rule |= sometimes(rng, 0.5, nodeTaintsPolicy=rng.choice(("Honor", "Ignore")))
    rule |= sometimes(rng, 0.5, nodeAffinityPolicy=rng.choice(("Honor", "Ignore")))
    return [rule | sometimes(rng, 0.2, minDomains=2) | {"labelSelector": {"matchLabels": {"case": case}}}]


def random_case(rng, pool, case, namespaces):
    """One pod of the case. Those with a spread constraint are small, so that the constraint decides."""
    if rng.random() < 0.3:
        spec = {"containers": [container("50m")], "topologySpreadConstraints": random_spread(rng, pool, case)}
    else:
        spec = random_room(rng)
    spec |= random_rules(rng)
    spec["nodeSelector"][CAPACITY_LABEL] = pool
    pod = manifest("v1", "Pod", case, rng.choice(namespaces), spec=spec)
    pod["metadata"]["labels"] = {"case": case}
    return pod


def foreign_pod(rng, name, node):
    return manifest("v1", "Pod", name, "plain", spec=random_room(rng) | {"nodeName": node})


def valid_pod(api, draw, **options):
    """Draws until the API server accepts the pod."""
    while True:
        try:
            api.create(pod := draw(), **options)
            return pod
        except ApiError as error:
            assert error.status == 422, error


async def agents_answers(kubeconfig, cases):
    view, caches = AgentInformers(), Informers()
    async with Client(await Login(str(kubeconfig)).load()) as client:
        for store in (*view.stores, *caches.dependencies.values()):
            await store.refresh(client)
    answers = {}
    for pool, (pod, replicas) in cases.items():
        microservice = Microservice.model_validate({"name": "m", "template": {"spec": pod["spec"]}})
        shape = resolve(microservice, (pod["metadata"]["namespace"], "app"), caches).requirements
        shape = with_spread(shape, spread_of(pod["spec"], pod["metadata"]["labels"]), replicas)
        host = RoomHost(Usage(view, pool, SPEC).room, "app", {"m": PodSet(shape, replicas)})
        answers[pool] = host.decline(["m"])
    return answers


def schedulers_answers(api, cases):
    """By pool, the condition `PodScheduled` of each replica. The pods are removed again."""
    for pod, replicas in cases.values():
        for replica in range(replicas):
            api.create(pod | {"metadata": pod["metadata"] | {"name": f"{pod['metadata']['name']}-{replica}"}})

    def verdicts():
        found = {pool: [] for pool in cases}
        for pod in api.list("Pod", labels="case"):
            found[pod["spec"]["nodeSelector"][CAPACITY_LABEL]].append(condition(pod, "PodScheduled"))
        return all(map(all, found.values())) and found

    found = wait_for(verdicts, 90, "kube-scheduler's verdicts")
    for namespace in {pod["metadata"]["namespace"] for pod, _ in cases.values()}:
        api.request(
            "DELETE", api.path("Pod", None, namespace), {"gracePeriodSeconds": 0}, labelSelector="case"
        )
    return found


def test_they_agree_in_both_directions(new_cluster):
    cluster, rng = new_cluster("crds"), random.Random(SEED)
    api, namespaces = cluster.api, [cluster.add_namespace(name) for name in ("plain", "defaulted")]
    defaults = {"limits": [{"type": "Container", "defaultRequest": {"cpu": "200m", "memory": "200Mi"}}]}
    api.create(manifest("v1", "LimitRange", "defaults", "defaulted", spec=defaults))
    api.create(
        manifest(
            "node.k8s.io/v1", "RuntimeClass", "heavy", handler="runc", overhead={"podFixed": {"cpu": "600m"}}
        )
    )
    nodes = {
        f"pool-{p}": [random_node(rng, f"node-{p}-{n}", f"pool-{p}") for n in range(rng.randint(1, 3))]
        for p in range(POOLS)
    }
    cluster.add_nodes(*(node for pool in nodes.values() for node in pool))

    cordoned = partial(api.list, "Node", fields="spec.unschedulable=true")
    wait_for(lambda: all("unschedulable" in str(node["spec"].get("taints")) for node in cordoned()))
    for pool, own in nodes.items():
        for number in range(rng.randint(0, 3)):
            valid_pod(api, partial(foreign_pod, rng, f"{pool}-{number}", rng.choice(own)["metadata"]["name"]))

    counts = Counter()
    for turn in range(ROUNDS):
        cases = {}
        for pool in nodes:
            pod = valid_pod(
                api, partial(random_case, rng, pool, f"{pool}-case-{turn}", namespaces), dry_run=True
            )
            is_spread = "topologySpreadConstraints" in pod["spec"]
            cases[pool] = pod, rng.randint(2, 4) if is_spread else rng.choice((1, 1, 1, 2))
        ours, theirs = asyncio.run(agents_answers(cluster.kubeconfig, cases)), schedulers_answers(api, cases)
        for pool, decline in ours.items():
            fits = all(verdict["status"] == "True" for verdict in theirs[pool])
            assert (decline is None) == fits, (decline, theirs[pool], cases[pool], nodes[pool])
            counts[fits] += 1
    print(f"{counts[True]} cases fit and {counts[False]} do not")
    assert counts.total() == 1000 and min(counts.values()) > 250
