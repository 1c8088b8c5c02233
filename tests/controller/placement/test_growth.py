"""Pools that a node autoscaler grows. The tests play the autoscaler; `make karpenter` runs a real one."""

import pytest

from hack.cluster import objects
from hack.cluster.api import ApiError, wait_for
from hack.cluster.objects import fake_node, microservice, workload, workload_ref
from tests.cluster.world import condition, homes, shares, uids

NODE = {"allocatable": {"cpu": 4, "memory": "16Gi"}}


def wait_for_unschedulable(world, count):
    def counted():
        return sum(objects.unschedulable_on(pod) == "pool" for pod in world.pods())

    wait_for(lambda: counted() == count, what=f"{count} unschedulable pods")


def test_a_pool_grows_like_its_nodes_and_remembers_them_at_zero(world):
    world.add_capacity("pool", "64", node_cpu="4", autoscaling={"maxNodes": 2})
    world.apply("shop", microservice("web", "2", replicas=4))
    wait_for_unschedulable(world, 2)
    world.apply("more", microservice("x", "1"))
    world.reason("more", "Allocated", "WaitingForRoom")
    world.add_nodes(fake_node("pool-2", "pool", allocatable={"cpu": "4"}))
    world.wait_for_shares("shop", {"pool": 4})

    for name in ("more", "shop"):
        world.delete(name)
    world.wait_for_used("pool", "0")
    for name in ("pool-1", "pool-2"):
        world.api.delete("Node", name)
    wait_for(lambda: world.capacity("pool")["status"]["nodes"] == 0, what="no node")
    world.api.patch("Capacity", "pool", "pool", {"spec": {"autoscaling": None}})
    wait_for(lambda: not objects.is_true(world.capacity("pool")), what="a pool that cannot grow")
    world.edit_capacity("pool", autoscaling={"maxNodes": 2})
    world.apply("again", microservice("web", "4", replicas=2))
    wait_for_unschedulable(world, 2)


def test_a_pool_whose_last_node_was_reclaimed_grows_again(world):
    world.add_capacity("pool", "64", node_cpu="4", autoscaling={"maxNodes": 2})
    notice = {"key": "cloud.google.com/impending-node-termination", "effect": "NoSchedule"}
    digest = world.capacity("pool")["status"]["roomDigest"]
    world.api.patch("Node", "pool-1", None, {"spec": {"taints": [notice]}})
    wait_for(lambda: world.capacity("pool")["status"]["roomDigest"] != digest, what="the taint to be seen")
    world.api.delete("Node", "pool-1")
    wait_for(lambda: world.capacity("pool")["status"]["nodes"] == 0, what="no node")

    world.apply("shop", microservice("web"))

    wait_for_unschedulable(world, 1)


def test_a_node_template_that_names_no_storage_has_some(world):
    world.add_capacity("pool", "64", nodes=0, autoscaling={"maxNodes": 2, "node": NODE})
    shop = world.body("shop", microservice("web", resources={"cpu": "1", "storage": "1Gi"}))
    assert homes({"status": world.plan(shop)[0]}) == {"web": "pool"}
    world.create(shop)
    wait_for_unschedulable(world, 1)


def test_new_nodes_lose_what_their_daemon_sets_take(world):
    world.add_capacity("pool", "64", nodes=0, autoscaling={"maxNodes": 2, "node": NODE})
    assert world.capacity("pool")["status"]["free"]["cpu"] == "8"
    for name, pool in (("here", "pool"), ("elsewhere", "other")):
        daemon = workload(name, world.namespace, kind="DaemonSet", cpu="1")
        del daemon["spec"]["replicas"]
        daemon["spec"]["template"]["spec"]["nodeSelector"] = {objects.CAPACITY_LABEL: pool}
        world.create(daemon)
    wait_for(lambda: world.capacity("pool")["status"]["free"]["cpu"] == "6", what="less room")
    world.apply("shop", microservice("web", "4"))
    assert "the most free on one is 3" in world.reason("shop", "Allocated", "CanNeverFit")
    world.api.delete("DaemonSet", "here", world.namespace)
    world.until("shop", lambda app: homes(app) == {"web": "pool"})


def test_pods_that_get_no_node_by_the_deadline_go_elsewhere_and_the_others_stay(world):
    world.add_capacity("pool", "64", price=0.1, node_cpu="2", autoscaling={"deadlineSeconds": 6}, wait=False)
    world.add_capacity("fixed", "16", price=0.9)
    world.create(workload("web", world.namespace, cpu="1", replicas=5, gated=True))
    world.apply("shop", workload_ref("web") | {"maxCapacities": 2})
    wait_for_unschedulable(world, 3)
    assert shares(world.app("shop")) == {"pool": 5}
    bound = uids(pod for pod in world.pods() if "nodeName" in pod["spec"])
    world.wait_for_shares("shop", {"pool": 2, "fixed": 3})
    assert uids(world.pods("swarmbid.io/capacity=pool")) == bound


def test_only_someone_who_may_label_nodes_sets_autoscaling(world):
    namespace, api = world.namespace, world.api
    api.create(objects.manifest("v1", "ServiceAccount", "provider", namespace))
    world.kubectl(
        "create", "rolebinding", "p", "--clusterrole=swarmbid-admin", f"--serviceaccount={namespace}:provider"
    )
    provider = world.cluster.api_as(namespace, "provider")
    world.capacities.append(wait_for(lambda: provider.create(objects.capacity(namespace))))

    def edit(by, **spec):
        return by.patch("Capacity", namespace, namespace, {"spec": spec})

    for granted, wanted in ((None, {"node": NODE}), ({"maxNodes": 1}, {"maxNodes": 9})):
        edit(api, autoscaling=granted)
        with pytest.raises(ApiError, match="may label nodes"):
            edit(provider, autoscaling=wanted)
    wait_for(
        lambda: "autoscaling.node.allocatable" in condition(world.capacity(namespace), "Ready")["message"]
    )
    assert edit(provider, discount=0.5)["spec"]["autoscaling"]["maxNodes"] == 1
    assert "autoscaling" not in edit(provider, autoscaling=None)["spec"]
