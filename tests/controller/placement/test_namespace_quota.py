"""ResourceQuotas."""

import pytest

from hack.cluster.api import wait_for
from hack.cluster.objects import manifest, microservice, workload, workload_ref
from tests.cluster.volumes import claim
from tests.cluster.world import condition, is_gated, uids


def set_quota(world, hard):
    world.api.apply(manifest("v1", "ResourceQuota", "team", world.namespace, spec={"hard": hard}))
    wait_for(lambda: world.api.get("ResourceQuota", "team", world.namespace)["status"]["hard"] == hard)


@pytest.mark.parametrize(("name", "tight", "ample"), [("requests.cpu", "3", "4"), ("pods", "1", "2")])
def test_an_app_that_its_quota_cannot_hold_waits_whole_and_says_so(two_clouds, name, tight, ample):
    world = two_clouds
    set_quota(world, {name: tight})

    world.apply("shop", microservice("a", "2"), microservice("b", "2"))

    message = world.reason("shop", "Allocated", "ResourceQuotaExceeded")
    assert f"{name}={ample}" in message and "ResourceQuota team" in message
    assert (world.pods(), world.capacity("cheap")["status"]["used"]["cpu"]) == ([], "0")
    set_quota(world, {name: ample})
    world.ready("shop")


def test_referenced_workloads_stay_gated_while_the_quota_refuses_one_of_them(two_clouds):
    world = two_clouds
    set_quota(world, {"pods": "1"})
    for name in "ab":
        world.create(workload(name, world.namespace, gated=True))
    world.wait_for_pods([None])

    world.apply("shop", workload_ref("a"), workload_ref("b"))

    world.reason("shop", "Allocated", "ResourceQuotaExceeded")
    assert all(map(is_gated, world.pods()))
    world.api.delete("ResourceQuota", "team", world.namespace)
    world.ready("shop")


def test_of_two_apps_that_each_fit_the_quota_one_runs_whole(two_clouds):
    world = two_clouds
    set_quota(world, {"pods": "3"})
    for name in "ab":
        world.apply(name, microservice("x"), microservice("y"))

    def reasons():
        return {condition(world.app(name), "Allocated")["reason"] for name in "ab"}

    wait_for(lambda: reasons() == {"Placed", "ResourceQuotaExceeded"})
    assert len({pod["metadata"]["labels"]["swarmbid.io/app"] for pod in world.wait_for_ready_pods(2)}) == 1


def test_claims_that_a_stateful_set_will_make_count(two_clouds):
    world = two_clouds
    set_quota(world, {"fast.storageclass.storage.k8s.io/requests.storage": "1Gi"})
    stateful = workload("db", world.namespace, kind="StatefulSet", replicas=2, gated=True)
    claim_template = {"metadata": {"name": "data"}, "spec": claim(world, "", "fast")["spec"]}
    stateful["spec"]["volumeClaimTemplates"] = [claim_template]
    world.create(stateful)
    world.wait_for_pods([None])

    world.apply("shop", workload_ref("db", "StatefulSet"), microservice("web"))

    assert "requests.storage=1Gi" in world.reason("shop", "Allocated", "ResourceQuotaExceeded")
    assert world.placed() == [None]


@pytest.mark.parametrize("edited", [{"web": "1", "a": "2", "b": "2"}, {"web": "5"}, {"other": "5"}])
def test_an_edit_that_the_quota_cannot_hold_waits_whole_and_blocks_no_other_app(two_clouds, edited):
    world = two_clouds
    set_quota(world, {"requests.cpu": "4"})
    world.run("shop", microservice("web", "1"))
    before = uids(world.pods())

    world.apply("shop", *(microservice(*each) for each in edited.items()))

    assert "the edit adds requests.cpu=4," in world.reason("shop", "Allocated", "ResourceQuotaExceeded")
    assert uids(world.pods()) == before
    world.run("blog", microservice("api", "3"))
    set_quota(world, {"requests.cpu": "9"})
    world.ready("shop")


def test_an_edit_may_use_the_quota_that_it_frees(two_clouds):
    world = two_clouds
    set_quota(world, {"pods": "2"})
    world.run("shop", microservice("web", replicas=2))

    world.run("shop", microservice("web"), microservice("api"))

    world.wait_for_ready_pods(2)


def test_our_deployment_rolls_out_in_a_full_quota_as_a_default_one_does(two_clouds):
    world = two_clouds
    set_quota(world, {"pods": "4"})
    world.run("shop", microservice("web", replicas=4))

    world.apply("shop", microservice("web", replicas=4, image="nginx:1.30"))

    wait_for(lambda: [pod["spec"]["containers"][0]["image"] for pod in world.pods()] == ["nginx:1.30"] * 4)
    world.ready("shop")


@pytest.mark.parametrize("source", ["workloadRef", "image"])
def test_a_move_goes_on_in_a_full_quota(two_clouds, source):
    world = two_clouds
    set_quota(world, {"pods": "1"})
    if source == "workloadRef":
        world.create(workload("web", world.namespace, gated=True))
    world.run("shop", workload_ref("web") if source == "workloadRef" else microservice("web"))

    world.edit_capacity("cheap", drain=True)

    world.wait_for_pods(["dear"], timeout=60)
