"""A move that cannot go on leaves a Deployment as able to roll out as a plain one."""

from hack.cluster import stages
from hack.cluster.objects import CAPACITY_LABEL
from tests.cluster.plain import (
    add_budget,
    add_plain_nodes,
    annotate,
    deploy,
    wait_for_ready,
    wait_for_rollout,
)
from tests.cluster.readiness import ReadyPods
from tests.cluster.world import homes, uids

EAGER = {"weights": {"price": 1}, "rebalance": {"minStay": "0s"}}


def test_after_a_stockout_the_old_pods_are_back_and_roll_out_on_full_nodes(world):
    world.add_capacity("cheap", price=0.1, node_cpu="500m", wait=False)
    world.add_capacity("dear", price=0.9, nodes=2, node_cpu="4")
    add_plain_nodes(world, "4", "4")
    deploy(world, "plain", 4, "2", plain=True)
    world.run("shop", deploy(world, "web", 4, "2"), **EAGER)
    first, readiness = uids(world.pods("workload=web")), ReadyPods(world)

    growth = {"maxNodes": 4, "deadlineSeconds": 3, "node": {"allocatable": {"cpu": "16", "memory": "64Gi"}}}
    world.edit_capacity("cheap", autoscaling=growth)
    world.until("shop", lambda app: homes(app) == {"web": "cheap"})
    world.wait_for_shares("shop", {"dear": 4})

    assert uids(world.pods("workload=web")) == first and readiness.fewest()["web"] == 4
    world.patch("MicroserviceApp", "shop", rebalance=None)
    annotate(world, {"release": "2"}, "web", "plain")
    wait_for_rollout(world, "plain", "web")
    world.wait_for_shares("shop", {"dear": 4})
    world.wait_for_used("cheap", "0")


def test_a_drain_that_is_called_off_goes_back_once_the_new_pods_miss_their_deadline(two_clouds):
    world, stuck = two_clouds, {stages.NOT_ON: "dear-1"}
    world.run("shop", deploy(world, "web", 2, annotations=stuck, progressDeadlineSeconds=3))
    first = uids(world.pods())
    world.edit_capacity("cheap", drain=True)
    world.wait_for_pods(["cheap", "cheap", "dear", "dear"])

    world.edit_capacity("cheap", drain=False)

    world.wait_for_shares("shop", {"cheap": 2})
    assert uids(world.pods()) == first


def test_release_needs_no_controller_and_no_app_to_give_the_old_pods_back(two_clouds):
    world = two_clouds
    world.run("shop", deploy(world, "web", 4, annotations={stages.NOT_ON: "dear-1"}))
    add_budget(world, "web", maxUnavailable=1)
    world.edit_capacity("cheap", drain=True)
    world.wait_for_pods(["cheap"] * 4 + ["dear"] * 4)
    readiness = ReadyPods(world)

    with world.controller_outage():
        world.delete("shop")
        assert world.command("release", "--all", "--dry-run").count("goes back to its ReplicaSet") == 4
        assert "Released" in world.command("release", "--all")
        annotate(world, {stages.NOT_ON: None}, "web")
        wait_for_rollout(world, "web")
        wait_for_ready(world, web=4)

    assert [pod["spec"].get("nodeSelector", {}).get(CAPACITY_LABEL) for pod in world.pods()] == [None] * 4
    assert readiness.fewest()["web"] >= 3
