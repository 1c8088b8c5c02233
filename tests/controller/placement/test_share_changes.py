"""A microservice that has shares rolls out, shrinks and grows as well as a plain Deployment does."""

from collections import Counter

import pytest

from hack.cluster.api import wait_for
from hack.cluster.objects import fake_node
from tests.cluster.plain import (
    ZONE,
    add_plain_nodes,
    annotate,
    deploy,
    ready_pods,
    wait_for_ready,
    wait_for_rollout,
)
from tests.cluster.readiness import ReadyPods
from tests.cluster.world import condition, homes, shares


@pytest.mark.parametrize(
    ("quota", "cpus", "expected"),
    [
        pytest.param("16", ("2", "2"), {"cheap": 2, "dear": 1}, id="on the dear share"),
        pytest.param("1", ("2", "2"), {"cheap": 1, "dear": 2}, id="on the cheap share"),
        pytest.param("16", ("3", "1"), {"cheap": 3}, id="on no share"),
    ],
)
def test_a_rollout_uses_the_one_free_slot_and_ends_with_the_same_shares(world, quota, cpus, expected):
    world.add_capacity("cheap", quota, price=0.1, node_cpu=cpus[0], wait=False)
    world.add_capacity("dear", price=0.9, node_cpu=cpus[1])
    add_plain_nodes(world, *cpus)
    deploy(world, "plain", 3, plain=True)
    world.apply("shop", deploy(world, "web", 3) | {"maxCapacities": 3})
    world.wait_for_shares("shop", expected)
    wait_for_ready(world, plain=3)
    readiness = ReadyPods(world)

    annotate(world, {"release": "2"}, "web", "plain")

    wait_for_rollout(world, "plain", "web")
    world.wait_for_shares("shop", expected)
    assert not condition(world.app("shop"), "ChangePending")
    assert readiness.fewest() == {"web": 3, "plain": 3}


def test_a_scale_down_keeps_the_skew_between_zones(world):
    world.add_capacity("cheap", price=0.1, node={"labels": {ZONE: "a"}}, wait=False)
    world.add_nodes(fake_node("cheap-2", "cheap", labels={ZONE: "b"}))
    world.add_capacity("dear", price=0.9, node={"labels": {ZONE: "c"}})
    add_plain_nodes(world, "32", "32", "32", zones="abc")

    def spread(name):
        rule = {"maxSkew": 1, "topologyKey": ZONE, "whenUnsatisfiable": "DoNotSchedule"}
        return {"topologySpreadConstraints": [rule | {"labelSelector": {"matchLabels": {"workload": name}}}]}

    deploy(world, "plain", 9, plain=True, pod=spread("plain"))
    world.run("shop", deploy(world, "web", 9, pod=spread("web")) | {"maxCapacities": 3})
    wait_for_ready(world, plain=9)
    wait_for(
        lambda: sum("annotations" in pod["metadata"] for pod in ready_pods(world, "web")) == 7, what="costs"
    )

    for replicas in range(8, 2, -1):
        world.kubectl("scale", "deployment", "--all", "--replicas", str(replicas))
        wait_for_ready(world, web=replicas, plain=replicas)
        world.until("shop", lambda app: sum(shares(app).values()) == replicas)  # noqa: B023
        for name in ("plain", "web"):
            counts = Counter(pod["spec"]["nodeName"] for pod in ready_pods(world, name)).values()
            assert len(counts) == 3 and max(counts) - min(counts) <= 1, (name, counts)


@pytest.mark.parametrize("terms", ["published", "private"])
def test_the_share_that_is_dearest_now_shrinks_first(world, terms):
    world.add_capacity(
        "first", "2", price=0.1, rates={"price": 0.1} if terms == "private" else None, wait=False
    )
    world.add_capacity("second", price=0.5)
    world.apply("shop", deploy(world, "web", 4) | {"maxCapacities": 2})
    world.wait_for_shares("shop", {"first": 2, "second": 2})

    if terms == "private":
        world.set_rates("first", price=0.9)
    else:
        world.edit_capacity("first", qos={"price": 0.9})

    def cost(pod):
        return int(
            pod["metadata"].get("annotations", {}).get("controller.kubernetes.io/pod-deletion-cost", 0)
        )

    wait_for(lambda: {p["spec"]["nodeName"]: cost(p) for p in world.pods()} == {"first-1": -1, "second-1": 0})
    world.patch("Deployment", "web", replicas=2)
    world.wait_for_shares("shop", {"second": 2})


def test_a_caller_that_outgrows_its_site_takes_its_callee_along(world):
    world.add_capacity("near", "4", price=0.1, links=[{"capacity": "far", "latencyMs": 80}], wait=False)
    world.add_capacity("far", "16", price=0.9)
    web = deploy(world, "web", 1, "2") | {"maxCapacities": 3, "calls": [{"to": "db", "maxLatencyMs": 20}]}
    assert homes(world.run("shop", web, deploy(world, "db"))) == {"web": "near", "db": "near"}
    readiness = ReadyPods(world)

    world.patch("Deployment", "web", replicas=3)

    world.wait_for_pods(["far"] * 4)
    world.wait_for_used("near", "0")
    assert readiness.fewest() == {"web": 1, "db": 1}
