"""A pool is chosen only if the pods can really run there."""

import pytest

from hack.cluster.objects import manifest, workload, workload_ref
from tests.cluster.volumes import HOSTNAME, claim, local_class, local_volume
from tests.cluster.world import container, homes, template

ZONE = "topology.kubernetes.io/zone"


@pytest.fixture
def two_zones(world):
    world.add_capacity("cheap", "4", price=0.1, node={"labels": {ZONE: "a"}}, wait=False)
    world.add_capacity("dear", price=0.9, node={"labels": {ZONE: "b"}})
    return world


def affinity(kind, key, **labels):
    term = {"topologyKey": key, "labelSelector": {"matchLabels": labels}}
    return {kind: {"requiredDuringSchedulingIgnoredDuringExecution": [term]}}


def with_affinity(world, name, rule, cpu="1"):
    deployment = workload(name, world.namespace, cpu=cpu, gated=True)
    deployment["spec"]["template"]["spec"]["affinity"] = rule
    return world.create(deployment)


def stranger(world, node, **spec):
    spec |= {"nodeName": node, "containers": [container()]}
    pod = manifest("v1", "Pod", "stranger", world.namespace, spec=spec)
    pod["metadata"]["labels"] = {"role": "stranger"}
    world.create(pod)
    world.wait_for_ready_pods(1, "role=stranger")


def assert_never_moved(world, where):
    world.ready("shop", where)
    assert not any("avoided" in entry for entry in world.app("shop")["status"]["allocation"])


@pytest.mark.parametrize("key", [ZONE, HOSTNAME])
def test_microservices_that_must_be_together_go_where_both_fit(two_zones, key):
    world = two_zones
    world.create(workload("cache", world.namespace, cpu="4", gated=True))
    with_affinity(world, "web", affinity("podAffinity", key, workload="cache"))
    world.apply("shop", workload_ref("cache"), workload_ref("web"))
    assert_never_moved(world, {"cache": "dear", "web": "dear"})


def test_microservices_that_must_be_apart_do_not_share_a_node(two_zones):
    world = two_zones
    world.create(workload("cache", world.namespace, cpu="2", gated=True))
    with_affinity(world, "web", affinity("podAntiAffinity", HOSTNAME, workload="cache"))
    world.apply("shop", workload_ref("cache"), workload_ref("web"))
    assert_never_moved(world, {"cache": "cheap", "web": "dear"})


@pytest.mark.parametrize(("kind", "node"), [("podAffinity", "dear-1"), ("podAntiAffinity", "cheap-1")])
def test_rules_about_other_peoples_pods_count(two_zones, kind, node):
    stranger(two_zones, node)
    two_zones.apply("shop", template("web", affinity=affinity(kind, ZONE, role="stranger")))
    assert_never_moved(two_zones, {"web": "dear"})


def test_other_peoples_anti_affinity_counts(two_zones):
    world = two_zones
    stranger(world, "cheap-1", affinity=affinity("podAntiAffinity", ZONE, workload="web"))
    world.create(workload("web", world.namespace, gated=True))
    world.apply("shop", workload_ref("web"))
    assert_never_moved(world, {"web": "dear"})


def test_an_app_waits_for_the_pod_that_its_affinity_names(two_zones):
    world = two_zones
    world.apply("shop", template("web", affinity=affinity("podAffinity", ZONE, role="stranger")))
    assert "pod affinity" in world.reason("shop", "Allocated", "WaitingForRoom")
    stranger(world, "dear-1")
    assert_never_moved(world, {"web": "dear"})


def test_each_replica_needs_a_volume_of_its_own(two_clouds):
    world, name = two_clouds, two_clouds.namespace
    local_class(world)
    for node, suffix in (("cheap-1", "a"), ("dear-1", "a"), ("dear-1", "b")):
        local_volume(world, node, name, suffix)
    stateful = workload("db", name, kind="StatefulSet", replicas=2, gated=True)
    claim_template = {"metadata": {"name": "data"}, "spec": claim(world, "", name)["spec"]}
    stateful["spec"]["volumeClaimTemplates"] = [claim_template]
    world.create(stateful)

    assert homes(world.run("shop", workload_ref("db", "StatefulSet"))) == {"db": "dear"}


@pytest.mark.parametrize("source", ["workloadRef", "template"])
def test_a_microservice_without_pods_is_placed_afresh_when_it_wakes(world, source):
    world.add_capacity("cheap", price=0.1, node_cpu="2", wait=False)
    world.add_capacity("dear", price=0.9)
    if source == "workloadRef":
        world.create(workload("worker", world.namespace, cpu="4", replicas=0, gated=True))
    own = template("worker", container("4")) | {"replicas": 0}
    world.run("shop", workload_ref("worker") if source == "workloadRef" else own)

    world.patch("Deployment", world.workload_name("shop"), replicas=1)

    world.wait_for_pods(["dear"])
    assert_never_moved(world, {"worker": "dear"})
