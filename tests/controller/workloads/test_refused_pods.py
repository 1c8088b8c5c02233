"""Replicas that cannot be created take no room and displace nobody, until they can be."""

import pytest

from hack.cluster.api import wait_for
from hack.cluster.objects import cron_job, manifest, microservice, workload_ref
from tests.cluster.admission import enforce_pod_security
from tests.cluster.plain import deploy
from tests.cluster.world import World, condition, uids

SOURCES = {
    "a Deployment": lambda world, replicas: deploy(world, "web", replicas) | {"maxCapacities": 3},
    "a StatefulSet": lambda world, replicas: deploy(world, "web", replicas, kind="StatefulSet"),
    "an image": lambda _, replicas: microservice("web", "1", replicas=replicas),
}


@pytest.fixture
def neighbour(world):
    other = World(world.cluster)
    yield other
    other.close()


def limit_cpu(world, cpu):
    hard = {"requests.cpu": cpu}
    world.api.apply(manifest("v1", "ResourceQuota", "team", world.namespace, spec={"hard": hard}))
    wait_for(lambda: world.api.get("ResourceQuota", "team", world.namespace)["status"]["hard"] == hard)


def scale(world, replicas):
    workload = world.app("shop")["status"]["allocation"][0]["workload"]
    world.kubectl("scale", f"{workload['kind']}/{workload['name']}", f"--replicas={replicas}")
    return f"{workload['kind']}/{workload['name']}"


def wait_for_refusal(world, text):
    world.until("shop", lambda app: text in condition(app, "Ready")["message"], text)


@pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)
def test_replicas_past_a_resource_quota_take_no_room_and_evict_nobody(world, neighbour, source):
    world.add_capacity("pool", "8", preemption="LowerPriority")
    limit_cpu(world, "3")
    neighbour.run("blog", microservice("api", "2"))
    before = uids(neighbour.pods())
    world.run("shop", source(world, 2), priorityClassName=world.priority_class(100))

    scale(world, 8)

    world.wait_for_ready_pods(3)
    wait_for_refusal(world, "exceeded quota")
    neighbour.run("wiki", microservice("api", "3"))
    world.wait_for_used("pool", "8")
    assert before < uids(neighbour.pods())

    neighbour.delete("wiki")
    limit_cpu(world, "6")
    world.wait_for_ready_pods(6, timeout=60)
    world.wait_for_used("pool", "8")


@pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)
def test_a_new_app_whose_pods_are_refused_takes_no_room(world, neighbour, source):
    world.add_capacity("pool", "4")
    enforce_pod_security(world, "restricted")

    world.apply("shop", source(world, 4))

    assert "PodSecurity" in world.reason("shop", "Allocated", "PodsRefused")
    neighbour.run("blog", microservice("api", "4"))
    neighbour.delete("blog")
    enforce_pod_security(world, None)
    world.ready("shop", timeout=60)
    world.wait_for_used("pool", "4")


@pytest.mark.parametrize("source", [SOURCES["a Deployment"], SOURCES["an image"]], ids=["referenced", "own"])
def test_replacements_that_are_refused_give_their_room_back(world, source):
    world.add_capacity("pool", "4")
    world.run("shop", source(world, 4))
    enforce_pod_security(world, "restricted")

    for pod in world.pods()[:3]:
        world.api.delete("Pod", pod["metadata"]["name"], world.namespace)

    world.wait_for_used("pool", "1")
    wait_for_refusal(world, "PodSecurity")
    enforce_pod_security(world, None)
    world.wait_for_ready_pods(4, timeout=60)
    world.wait_for_used("pool", "4")


def test_a_run_whose_pods_are_refused_takes_no_room(world, neighbour):
    world.add_capacity("pool", "4")
    world.create(cron_job("nightly", world.namespace, cpu="4", gated=True))
    world.run("shop", workload_ref("nightly", "CronJob"))
    enforce_pod_security(world, "restricted")

    world.kubectl("create", "job", "tonight", "--from", "cronjob/nightly")

    wait_for_refusal(world, "PodSecurity")
    neighbour.run("blog", microservice("api", "4"))
    neighbour.delete("blog")
    enforce_pod_security(world, None)
    world.wait_for_pods(["pool"], timeout=60)
