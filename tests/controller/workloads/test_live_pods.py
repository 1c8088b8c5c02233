"""Pods, and not their templates, tell their size, their constraints and their priority."""

import json
import time

import pytest

from hack.cluster.api import wait_for
from hack.cluster.objects import cron_job, fake_node, is_true, microservice, workload, workload_ref
from tests.cli.commands import as_stream, run
from tests.cluster.admission import set_in_deployments, set_in_pods
from tests.cluster.plain import ZONE, deploy, wait_for_ready
from tests.cluster.world import condition, homes, shares, uids

CPU = "/spec/containers/0/resources/requests/cpu"
_TERMS = [{"matchExpressions": [{"key": ZONE, "operator": "In", "values": ["b"]}]}]
IN_ZONE_B = {
    "nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": _TERMS}}
}
SOURCES = {
    "referenced": lambda world, replicas: deploy(world, "web", replicas),
    "own": lambda _, replicas: microservice("web", "1", replicas=replicas),
}
with_each_source = pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)


@pytest.fixture
def two_zones(world):
    world.add_capacity("cheap", "8", price=0.1, node={"labels": {ZONE: "a"}}, wait=False)
    world.add_capacity("dear", "8", price=0.9, node={"labels": {ZONE: "b"}})
    return world


def replace_pods(world):
    world.api.delete("Pod", None, world.namespace)


def running_cpus(world):
    bound = (pod for pod in world.pods() if "nodeName" in pod["spec"])
    return sum(int(pod["spec"]["containers"][0]["resources"]["requests"]["cpu"]) for pod in bound)


@pytest.mark.mutating_policies
def test_pods_follow_a_node_selector_that_admission_changes(two_zones):
    world = two_zones
    set_in_pods(world, "/spec/nodeSelector", {ZONE: "b"})
    deploy(world, "plain", 2, plain=True)
    world.run("shop", deploy(world, "web", 2))
    world.wait_for_pods(["dear"] * 4)

    for zone, capacity in (("a", "cheap"), ("b", "dear")):
        set_in_pods(world, "/spec/nodeSelector", {ZONE: zone})
        replace_pods(world)
        world.wait_for_pods([capacity] * 4)
        world.ready("shop", {"web": capacity})


@pytest.mark.mutating_policies
@with_each_source
def test_pods_follow_an_affinity_that_admission_adds_later(two_zones, source):
    world = two_zones
    world.run("shop", source(world, 2))

    set_in_pods(world, "/spec/affinity", IN_ZONE_B)
    replace_pods(world)

    world.wait_for_shares("shop", {"dear": 2})
    world.wait_for_used("cheap", "0")


@pytest.mark.mutating_policies
@with_each_source
def test_pods_that_admission_enlarges_are_brought_back_within_the_quota(world, source):
    world.add_capacity("pool", "4")
    world.run("shop", source(world, 4))

    set_in_pods(world, CPU, "2")
    replace_pods(world)

    world.until("shop", lambda app: shares(app) == {"pool": 2}, timeout=15)
    wait_for(lambda: running_cpus(world) == 4, 15, "4 CPU of pods")
    assert "2 of 4 replicas" in world.reason("shop", "ChangePending", "ReplicasWaiting")
    world.wait_for_used("pool", "4")

    set_in_pods(world, CPU, "1")
    replace_pods(world)
    world.wait_for_shares("shop", {"pool": 4})


@pytest.mark.mutating_policies
@with_each_source
def test_pods_that_admission_shrinks_are_charged_less_also_after_a_restart(world, source):
    world.add_capacity("pool", "4")
    world.run("shop", source(world, 2))

    set_in_pods(world, CPU, "500m")
    replace_pods(world)
    world.wait_for_used("pool", "1")
    pods, epoch = world.wait_for_ready_pods(2), world.ready("shop")["status"]["epoch"]
    world.cluster.kill(world.cluster.leader())

    world.run("other", microservice("x", "500m", replicas=6))
    assert (uids(pods) < uids(world.pods()), world.app("shop")["status"]["epoch"]) == (True, epoch)


@pytest.mark.mutating_policies
def test_an_own_deployment_that_admission_enlarges_is_brought_back_within_the_quota(world):
    world.add_capacity("pool", "4")
    set_in_deployments(world, CPU, "2")

    world.apply("shop", microservice("web", "1", replicas=4))

    world.until("shop", lambda app: shares(app) == {"pool": 2}, timeout=15)
    wait_for(lambda: running_cpus(world) == 4, 15, "4 CPU of pods")
    world.wait_for_used("pool", "4")


@pytest.mark.mutating_policies
def test_an_own_deployment_follows_an_affinity_that_admission_gives_it(two_zones):
    set_in_deployments(two_zones, "/spec/affinity", IN_ZONE_B)
    two_zones.apply("shop", microservice("web", "1", replicas=2))
    two_zones.wait_for_shares("shop", {"dear": 2})


@pytest.mark.mutating_policies
@pytest.mark.parametrize("mutate", [set_in_pods, set_in_deployments])
def test_own_pods_are_pinned_and_charged_though_admission_replaces_their_node_selector(two_zones, mutate):
    world = two_zones
    world.run("shop", microservice("web", "1", replicas=2))

    mutate(world, "/spec/nodeSelector", {ZONE: "b"})
    world.kubectl("rollout", "restart", "deployment")

    world.wait_for_shares("shop", {"dear": 2})
    world.wait_for_used("dear", "2")
    world.wait_for_used("cheap", "0")


def test_a_run_keeps_its_template_when_its_cron_job_is_edited(two_zones):
    world = two_zones
    body = cron_job("nightly", world.namespace, cpu="1", gated=True)
    body["spec"]["jobTemplate"]["spec"]["completions"] = 3
    body["spec"]["jobTemplate"]["spec"]["template"]["spec"]["nodeSelector"] = {ZONE: "a"}
    world.create(body)
    world.run("shop", workload_ref("nightly", "CronJob"))
    world.kubectl("create", "job", "tonight", "--from", "cronjob/nightly")
    world.wait_for_pods(["cheap"])

    world.patch(
        "CronJob", "nightly", jobTemplate={"spec": {"template": {"spec": {"nodeSelector": {ZONE: "b"}}}}}
    )

    for step in (1, 2, 3):
        world.wait_for_pods(["cheap"] * step, "job-name=tonight")
        if step == 2:
            world.kubectl("create", "job", "tomorrow", "--from", "cronjob/nightly")
            world.wait_for_pods(["dear"], "job-name=tomorrow")
        world.finish(world.wait_for_ready_pods(1, "job-name=tonight")[0])
    wait_for(lambda: is_true(world.api.get("Job", "tonight", world.namespace), "Complete"))
    world.wait_for_used("cheap", "0")


def test_a_resize_that_the_node_cannot_grant_is_not_charged(world):
    world.add_capacity("pool", "64", node_cpu="4")
    world.run("shop", deploy(world, "web"))
    name = world.pods()[0]["metadata"]["name"]

    def patch(subresource, **fields):
        world.api.patch("Pod", name, world.namespace, fields, subresource=subresource, strategic=True)

    (status,) = world.pods()[0]["status"]["containerStatuses"]
    status |= {"allocatedResources": {"cpu": "1"}, "resources": {"requests": {"cpu": "1"}}}
    patch("status", status={"containerStatuses": [status]})
    patch("resize", spec={"containers": [{"name": "main", "resources": {"requests": {"cpu": "3"}}}]})
    world.wait_for_used("pool", "3")

    refusal = {"type": "PodResizePending", "status": "True", "reason": "Infeasible"}
    patch("status", status={"conditions": [refusal]})
    world.wait_for_used("pool", "1")


def test_time_at_the_gate_is_not_held_against_a_pool_that_grows(world):
    deadline = 6
    web = deploy(world, "web")
    node = {"allocatable": {"cpu": 4, "memory": "16Gi"}}
    world.add_capacity("pool", price=0.1, nodes=0, autoscaling={"node": node, "deadlineSeconds": deadline})
    world.add_capacity("fixed", price=0.9)
    created = time.time()
    wait_for(lambda: time.time() - created > deadline + 1, what="a long wait at the gate")

    world.apply("shop", web)
    wait_for(lambda: condition(world.pods()[0], "PodScheduled")["reason"] == "Unschedulable")
    waiting = uids(world.pods())
    world.run("other", microservice("x", location="EU") | {"resources": {"cpu": "8"}})
    world.add_nodes(fake_node("pool-1", "pool", allocatable={"cpu": "4"}))

    wait_for_ready(world, web=1)
    assert (homes(world.app("shop")), uids(world.pods("workload=web"))) == ({"web": "pool"}, waiting)


def test_plan_counts_a_toleration_that_admission_would_add(world):
    gpu = "nvidia.com/gpu"
    world.add_capacity(
        "gpus", node={"allocatable": {gpu: "1"}, "taints": [{"key": gpu, "effect": "NoSchedule"}]}
    )
    deployment = workload("train", world.namespace, gated=True)
    deployment["spec"]["template"]["spec"]["containers"][0]["resources"]["limits"] = {gpu: "1"}
    options = "--cluster", "-o", "json", "--kubeconfig", world.cluster.kubeconfig, "-n", world.namespace

    for train in (workload_ref("train"), microservice("train", resources={gpu: "1"})):
        result = run("plan", "-f", "-", *options, stdin=as_stream([deployment, world.body("shop", train)]))
        assert result.exit_code == 0, result.stdout
        assert json.loads(result.stdout)["apps"][0]["allocation"][0]["capacity"] == "gpus"
    assert world.pods() == []
