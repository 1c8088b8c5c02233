"""Replicas that cannot be created take no room and displace nobody, until they can be."""

import time

import pytest

from hack.cluster import stages
from hack.cluster.api import wait_for
from hack.cluster.objects import cron_job, is_true, manifest, microservice, workload_ref
from tests.cluster.admission import deny_pods, enforce_pod_security
from tests.cluster.plain import deploy
from tests.cluster.world import World, condition, job_template, uids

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


def wait_for_retry(world, count):
    """Until so many pods are Ready. A refused workload backs off for minutes, unless it changes."""

    def are_ready():
        if len(pods := world.pods()) < count:
            world.kubectl("annotate", "deploy,sts,job", "--all", "--overwrite", f"tried={time.time()}")
        return [is_true(pod) for pod in pods] == [True] * count

    wait_for(are_ready, 60, f"{count} Ready pods")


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
    wait_for_retry(world, 6)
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
    wait_for_retry(world, 4)
    world.ready("shop")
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
    wait_for_retry(world, 4)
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
    wait_for_retry(world, 1)


@pytest.mark.parametrize("web", [microservice("web", "2"), job_template("web", "2")], ids=["service", "job"])
def test_own_pods_that_a_policy_refuses_preempt_nobody_and_give_their_room_back(world, neighbour, web):
    world.add_capacity("pool", "2", preemption="LowerPriority")
    neighbour.run("blog", microservice("api", "2"))
    before = uids(neighbour.pods())
    deny_pods(world, unless="false")

    world.apply("shop", web, priorityClassName=world.priority_class(100))
    world.reason("shop", "Allocated", "WaitingForRoom")
    assert uids(neighbour.pods()) == before
    neighbour.delete("blog")
    wait_for_refusal(world, "not in this namespace")
    neighbour.run("wiki", microservice("api", "2"))


def test_own_pods_run_if_a_policy_refuses_only_the_controllers_dry_run(world):
    world.add_capacity("pool", "2")
    deny_pods(world, unless="!request.dryRun")
    world.run("shop", microservice("web", "1", replicas=2))


@pytest.mark.parametrize("source", [SOURCES["a Deployment"], SOURCES["an image"]], ids=["referenced", "own"])
def test_pods_take_no_room_if_a_policy_refuses_them_but_not_the_dry_run(world, neighbour, source):
    world.add_capacity("pool", "2")
    deny_pods(world, unless="request.dryRun && object.metadata.name != 'probe'")

    world.apply("shop", source(world, 2))

    wait_for_refusal(world, "not in this namespace")
    neighbour.run("blog", microservice("api", "2"))
    neighbour.delete("blog")
    world.api.delete("ValidatingAdmissionPolicyBinding", world.namespace)
    wait_for_retry(world, 2)
    world.wait_for_used("pool", "2")


def test_a_job_gets_room_for_the_pods_that_its_quota_counts(world):
    world.add_capacity("pool", "8")
    world.run("shop", deploy(world, "web", 2, kind="Job", annotations={stages.JOB: "keep-running"}))
    world.api.create(manifest("v1", "ResourceQuota", "team", world.namespace, spec={"hard": {"pods": "3"}}))
    wait_for(lambda: world.api.get("ResourceQuota", "team", world.namespace)["status"]["used"])

    world.patch("Job", "web", parallelism=8)

    world.wait_for_ready_pods(3)
    wait_for_refusal(world, "exceeded quota")
    world.wait_for_used("pool", "3")


def test_a_move_takes_no_room_for_refused_replicas(world):
    world.add_capacity("cheap", "8", price=0.1, wait=False)
    world.add_capacity("dear", "2", price=0.9)
    limit_cpu(world, "2")
    world.run("shop", deploy(world, "web", 2))
    scale(world, 8)
    wait_for_refusal(world, "exceeded quota")

    world.edit_capacity("cheap", drain=True)

    world.wait_for_pods(["dear"] * 2)
    world.wait_for_used("cheap", "0")
