"""The pin to a capacity does not empty a hard topology spread constraint."""

import pytest

from hack.cluster.api import wait_for
from hack.cluster.objects import fake_node, workload, workload_ref
from tests.cluster.world import homes, is_gated, shares

ZONE = "topology.kubernetes.io/zone"


def add_pool(world, name, price, *zones, key=ZONE):
    world.add_nodes(*(fake_node(f"{name}-{zone}", name, labels={key: zone}) for zone in zones))
    world.add_capacity(name, nodes=0, price=price)


def run_web(world, replicas, key=ZONE, policies=None, **fields):
    body = workload("web", world.namespace, cpu="1", replicas=replicas, gated=True)
    selector = {"matchLabels": {"workload": "web"}}
    body["spec"]["template"]["spec"]["topologySpreadConstraints"] = [
        {"maxSkew": 1, "topologyKey": key, "whenUnsatisfiable": "DoNotSchedule", "labelSelector": selector}
        | (policies or {})
    ]
    world.create(body)
    return body, world.apply("shop", workload_ref("web") | fields)


def wait_for_zones(world, expected):
    def zones():
        return "".join(sorted(pod["spec"].get("nodeName", "?")[-1] for pod in world.pods()))

    wait_for(lambda: zones() == expected, what=f"pods in the zones {expected}")


@pytest.mark.parametrize("key", [ZONE, "example.com/rack"])
def test_one_capacity_that_has_the_zones_beats_a_cheaper_one(world, key):
    add_pool(world, "cheap", 0.1, "a", key=key)
    add_pool(world, "dear", 0.9, "a", "b", "c", key=key)
    body, _ = run_web(world, 3, key, maxCapacities=3)
    assert shares(world.ready("shop")) == {"dear": 3}
    wait_for_zones(world, "abc")
    (planned,) = world.plan(body, world.body("shop", workload_ref("web")))
    assert homes({"status": planned}) == {"web": "dear"}


def test_a_single_replica_moves_when_it_is_scaled_up(world):
    add_pool(world, "cheap", 0.1, "a")
    add_pool(world, "dear", 0.9, "a", "b", "c")
    run_web(world, 1)
    world.wait_for_shares("shop", {"cheap": 1})
    world.patch("Deployment", "web", replicas=3)
    world.wait_for_shares("shop", {"dear": 3})
    wait_for_zones(world, "abc")


def test_shares_reach_the_zones_if_they_are_allowed(world):
    for name, price, zone in (("p", 0.1, "a"), ("q", 0.2, "a"), ("r", 0.3, "b"), ("s", 0.4, "c")):
        add_pool(world, name, price, zone)
    run_web(world, 3)
    assert f"must spread over 3 values of {ZONE}" in world.reason("shop", "Allocated", "CanNeverFit")
    assert all(map(is_gated, world.pods()))

    world.apply("shop", workload_ref("web") | {"maxCapacities": 3})
    world.wait_for_shares("shop", {"p": 1, "r": 1, "s": 1})
    for replicas, zones in ((6, "aabbcc"), (3, "abc")):
        world.patch("Deployment", "web", replicas=replicas)
        wait_for_zones(world, zones)


def test_a_zone_that_comes_later_is_reported_and_blocks_no_scale_up(world):
    add_pool(world, "cheap", 0.1, "a")
    run_web(world, 2)
    world.wait_for_shares("shop", {"cheap": 2})
    add_pool(world, "dear", 0.9, "b")
    assert "maxCapacities" in world.reason("shop", "ChangePending", "NotSpread")
    world.patch("Deployment", "web", replicas=4)
    world.wait_for_shares("shop", {"cheap": 4})
    world.apply("shop", workload_ref("web") | {"maxCapacities": 2})
    wait_for_zones(world, "aabb")


@pytest.mark.parametrize(("policy", "home"), [("Ignore", "dear"), ("Honor", "cheap")])
def test_a_tainted_node_is_an_empty_zone_unless_the_constraint_honors_taints(world, policy, home):
    add_pool(world, "cheap", 0.1, "a", "b", "c", "d")
    add_pool(world, "dear", 0.9, "a", "b", "c")
    taints = [{"key": "team", "effect": "NoSchedule"}]
    digest = world.capacity("cheap")["status"]["roomDigest"]
    world.api.patch("Node", "cheap-d", None, {"spec": {"taints": taints}})
    world.nodes[3]["spec"]["taints"] = taints
    wait_for(lambda: world.capacity("cheap")["status"]["roomDigest"] != digest, what="the taint to be seen")

    body, _ = run_web(world, 6, policies={"nodeTaintsPolicy": policy})

    assert world.wait_for_shares("shop", {home: 6})["status"]["epoch"] == 1
    (planned,) = world.plan(body, world.body("shop", workload_ref("web")))
    assert homes({"status": planned}) == {"web": home}


def test_other_capacities_zones_count_if_the_constraint_ignores_node_affinity(world):
    add_pool(world, "cheap", 0.1, "a", "b")
    add_pool(world, "dear", 0.9, "a", "b", "c")
    run_web(world, 6, policies={"nodeAffinityPolicy": "Ignore"})
    assert world.wait_for_shares("shop", {"dear": 6})["status"]["epoch"] == 1
