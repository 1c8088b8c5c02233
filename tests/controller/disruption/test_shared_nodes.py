"""Preemption and reservations beside other pods, and beside kube-scheduler's own preemption."""

import contextlib

import pytest

from hack.cluster import stages
from hack.cluster.api import wait_for
from hack.cluster.objects import is_true, manifest, microservice
from tests.cluster.plain import (
    add_budget,
    add_plain_nodes,
    deploy,
    eviction_status,
    ready_pods,
    wait_for_ready,
)
from tests.cluster.readiness import ReadyPods
from tests.cluster.world import condition, is_gated, shares, uids

ADMISSION = "admissionregistration.k8s.io/v1"


def add_pool(world, cpu, **fields):
    """Returns the name of a PriorityClass that preempts there."""
    world.add_capacity("pool", cpu, preemption="LowerPriority", **fields)
    return world.priority_class(1000)


@contextlib.contextmanager
def refused_evictions(world):
    name, rule = world.namespace, {"apiGroups": [""], "apiVersions": ["v1"], "resources": ["pods/eviction"]}
    spec = {
        "matchConstraints": {"resourceRules": [rule | {"operations": ["CREATE"]}]},
        "validations": [{"expression": f"request.namespace != '{name}'"}],
    }
    binding = {"policyName": name, "validationActions": ["Deny"]}
    world.create(manifest(ADMISSION, "ValidatingAdmissionPolicy", name, spec=spec))
    world.create(manifest(ADMISSION, "ValidatingAdmissionPolicyBinding", name, spec=binding))
    wait_for(lambda: eviction_status(world, world.pods()[0]) == 422, what="the policy")
    yield
    world.api.delete("ValidatingAdmissionPolicyBinding", name)


def start_stranger(world):
    """It is Pending for the pool's node, and no app has it."""
    deploy(world, "stranger", plain=True, pod={"nodeSelector": {"kubernetes.io/hostname": "pool-1"}})
    wait_for(
        lambda: condition(world.pods("workload=stranger")[0], "PodScheduled")["reason"] == "Unschedulable"
    )


@pytest.mark.parametrize("source", ["image", "workloadRef"])
def test_a_strangers_pod_does_not_get_the_freed_node(world, source):
    urgent = add_pool(world, "4", node_cpu="4")
    add_plain_nodes(world, "4")
    deploy(world, "plainbatch", 1, "4", plain=True)
    world.run("batch", deploy(world, "batch", 1, "4"))
    deploy(world, "plainstranger", plain=True)
    start_stranger(world)
    stranger = uids(world.pods("workload=stranger"))

    deploy(world, "plain", 1, "4", plain=True, pod={"priorityClassName": urgent})
    # The referenced pods have no priority of their own, so kube-scheduler would not evict for them.
    web = microservice("web", "4") if source == "image" else deploy(world, "web", 1, "4")
    world.run("shop", web, priorityClassName=urgent)

    wait_for_ready(world, plain=1, plainstranger=0, stranger=0, batch=0)
    assert source == "image" or uids(world.pods("workload=stranger")) == stranger


def test_a_deleted_preemptor_keeps_no_node(world):
    urgent = add_pool(world, "4", node_cpu="4")
    world.run("batch", deploy(world, "batch", 1, "4", annotations={stages.STOP: "never"}))
    start_stranger(world)
    world.apply("shop", deploy(world, "web", 1, "4"), priorityClassName=urgent)
    wait_for(lambda: world.pods("workload=web")[0]["status"]["nominatedNodeName"] == "pool-1")

    world.delete("shop")
    world.delete("batch")
    world.kubectl("delete", "pod", "--selector=workload=batch", "--force")

    wait_for_ready(world, stranger=1)


def test_a_pod_that_hangs_in_terminating_is_not_waited_for(world):
    urgent = add_pool(world, "8", nodes=2, node_cpu="4")
    add_plain_nodes(world, "4", "4")
    hangs = {
        "annotations": {stages.STOP: "never"},
        "pod": {"priorityClassName": urgent, "terminationGracePeriodSeconds": 1},
    }
    deploy(world, "plainhung", 1, "4", plain=True, **hangs)
    deploy(world, "plainbatch", 1, "4", plain=True)
    world.run("hung", deploy(world, "hung", 1, "4", **hangs), priorityClassName=urgent)
    world.run("batch", deploy(world, "batch", 1, "4"))
    world.kubectl("scale", "deployment", "hung", "plainhung", "--replicas=0")
    wait_for_ready(world, hung=0, plainhung=0, plainbatch=1)

    deploy(world, "plain", 1, "4", plain=True, pod={"priorityClassName": urgent})
    world.run("shop", microservice("web", "4"), priorityClassName=urgent)

    wait_for_ready(world, plain=1, plainbatch=0, batch=0)


def test_a_preemption_that_a_new_budget_blocks_is_undone(world):
    urgent = add_pool(world, "4")
    world.run("low", deploy(world, "low", 2, "2"))
    first = uids(world.pods())
    with refused_evictions(world):
        world.apply("high", microservice("web", "2"), priorityClassName=urgent)
        assert "cannot be evicted" in world.reason("low", "Ready", "WorkloadRefused")
        add_budget(world, "low", minAvailable=2)

    world.reason("high", "Allocated", "WaitingForRoom")
    assert "preempted" not in world.wait_for_shares("low", {"pool": 2}, "low")["status"]["allocation"][0]
    assert uids(world.pods()) == first


@pytest.mark.parametrize("source", ["workloadRef", "image"])
def test_it_evicts_as_many_replicas_as_kube_scheduler_does(world, source):
    urgent = add_pool(world, "7")
    add_plain_nodes(world, "7")
    deploy(world, "plainweb", plain=True, pod={"priorityClassName": urgent})
    deploy(world, "plainapi", 6, plain=True)
    world.run("shop", deploy(world, "web"), priorityClassName=urgent)
    world.run(
        "blog", deploy(world, "api", 6) if source == "workloadRef" else microservice("api", "1", replicas=6)
    )
    wait_for_ready(world, plainapi=6)
    readiness, labels = ReadyPods(world), "swarmbid.io/app=blog"
    first = uids(world.pods(labels))

    for replicas in (2, 3):
        world.kubectl("scale", "deployment", "web", "plainweb", f"--replicas={replicas}")
        wait_for_ready(world, web=replicas, plainweb=replicas, plainapi=7 - replicas)

    fewest = readiness.fewest()
    assert fewest["api"] == fewest["plainapi"] == 4
    assert shares(world.app("blog"), "api") == {"pool": 4}
    assert uids(filter(is_true, world.pods(labels))) < first


def test_a_budget_that_allows_one_disruption_lets_one_replica_go(world):
    urgent = add_pool(world, "4")
    world.run("low", deploy(world, "low", 4))
    add_budget(world, "low", maxUnavailable=1)
    world.run("high", microservice("web", "1"), priorityClassName=urgent)
    world.apply("next", microservice("web", "1"), priorityClassName=urgent)
    world.reason("next", "Allocated", "WaitingForRoom")
    assert len(ready_pods(world, "low")) == 3


@pytest.mark.mutating_policies
@pytest.mark.parametrize("replicas", [0, 2])
def test_a_victims_owner_can_still_scale_it(world, replicas):
    urgent = add_pool(world, "4")
    world.run("blog", microservice("api", "1", replicas=3))
    world.run("shop", microservice("web", "4"), priorityClassName=urgent)
    name = world.workload_name("blog")
    assert world.api.get("Deployment", name, world.namespace)["spec"]["replicas"] == 3
    assert all(map(is_gated, world.pods("swarmbid.io/app=blog")))

    world.kubectl("scale", "deployment", name, f"--replicas={replicas}")
    world.delete("shop")

    world.wait_for_used("pool", str(replicas))
    world.until("blog", lambda app: is_true(app) and "preempted" not in app["status"]["allocation"][0])
    world.wait_for_pods(["pool"] * replicas)
    assert world.api.get("Deployment", name, world.namespace)["spec"]["replicas"] == replicas


@pytest.mark.parametrize("limit", [{"cpu": "6"}, {"node_cpu": "6"}], ids=["quota", "node"])
def test_a_reservation_holds_against_the_scale_up_of_an_own_deployment(world, limit):
    world.add_capacity("pool", **limit)
    world.run("blog", microservice("api", "1", replicas=3))
    world.run("shop", deploy(world, "web", 3))
    world.apply("big", microservice("big", "4"), priorityClassName=world.priority_class(1000))
    world.until("big", lambda app: app["status"]["reservation"])
    name = world.workload_name("blog")

    world.patch("Deployment", name, replicas=1)
    world.wait_for_used("pool", "4")
    world.patch("Deployment", name, replicas=3)
    assert "1 of 3 replicas" in world.reason("blog", "ChangePending", "ReplicasWaiting")
    world.patch("Deployment", "web", replicas=1)

    world.ready("big")
    assert shares(world.app("blog"), "api") == {"pool": 1}


def test_a_victim_that_keeps_some_replicas_moves_to_where_all_fit(world):
    urgent = add_pool(world, "4", price=0.1, location="Berlin")
    world.add_capacity("spare", "4", price=0.9)
    world.run("low", deploy(world, "low", 4))
    readiness = ReadyPods(world)

    world.run("high", microservice("web", "1", location="Berlin"), priorityClassName=urgent)

    world.wait_for_shares("low", {"spare": 4}, "low")
    world.wait_for_used("pool", "1")
    assert readiness.fewest() == {"low": 3}
