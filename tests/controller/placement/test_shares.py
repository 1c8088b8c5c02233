"""Replicas that span capacities: overflow, even spread, and the loss of one share."""

import json

import pytest

from hack.cluster import objects, stages
from hack.cluster.api import wait_for
from hack.cluster.objects import is_true, microservice, workload, workload_ref
from tests.cluster import volumes
from tests.cluster.world import condition, container, is_gated, shares, template, uids


def run_web(world, replicas, kind="Deployment", **fields):
    world.create(workload("web", world.namespace, kind=kind, cpu="1", replicas=replicas, gated=True))
    world.apply("shop", workload_ref("web", kind) | fields)


def scale(world, replicas, kind="Deployment", name="web"):
    world.patch(kind, name, replicas=replicas)


@pytest.fixture
def three_clouds(world):
    for name, price in (("a", 0.1), ("b", 0.2), ("c", 0.3)):
        world.add_capacity(name, "4", price=price, wait=False)
    world.wait_for_capacities()
    return world


def test_an_autoscaler_takes_a_service_from_the_edge_into_the_cloud_and_back(world):
    world.add_capacity("edge", "4", price=0.1, type="Edge", wait=False)
    world.add_capacity("cloud", "16", price=0.9)
    run_web(world, 3, maxCapacities=2)
    world.wait_for_shares("shop", {"edge": 3})
    first = uids(world.pods())
    target = {"apiVersion": "apps/v1", "kind": "Deployment", "name": "web"}
    spec = {"minReplicas": 7, "maxReplicas": 8, "scaleTargetRef": target}
    world.create(
        objects.manifest("autoscaling/v2", "HorizontalPodAutoscaler", "web", world.namespace, spec=spec)
    )

    status = world.wait_for_shares("shop", {"edge": 4, "cloud": 3})["status"]
    (entry,), bids = status["allocation"], json.loads(status["explanation"])
    assert status["decidedBy"] == "Consensus"
    assert bids["web"][0][1] + bids["web#2"][0][1] == pytest.approx(status["cost"], abs=1e-5)
    assert (entry["capacity"], entry["replicas"]) == ("edge", 7)
    assert entry["shares"] == [{"capacity": "edge", "replicas": 4}, {"capacity": "cloud", "replicas": 3}]
    world.wait_for_used("cloud", "3")
    assert "web (3 of 7)" in world.command("status")
    assert "web has shares: 4 on edge, 3 on cloud" in world.command("explain", "shop")
    on_edge = uids(world.pods("swarmbid.io/capacity=edge"))
    assert first < on_edge

    world.patch("HorizontalPodAutoscaler", "web", minReplicas=1, maxReplicas=4)
    assert "shares" not in world.wait_for_shares("shop", {"edge": 4})["status"]["allocation"][0]
    assert uids(world.pods()) == on_edge
    world.wait_for_used("cloud", "0")
    world.api.delete("HorizontalPodAutoscaler", "web", world.namespace)


@pytest.mark.parametrize("strategy", ["cbba-plus", "cbba", "centralised"])
def test_a_new_app_fills_the_cheapest_first_as_plan_says(three_clouds, strategy):
    world = three_clouds
    body = world.body(
        "shop",
        microservice("web", "1", replicas=9, maxCapacities=3),
        microservice("db", "1"),
        strategy=strategy,
    )
    (live,) = json.loads(world.command("plan", "--cluster", "-f", "-", "-o", "json", stdin=body))["apps"]
    world.api.apply(body)
    app = world.ready("shop")
    assert sum(shares(app).values()) == 9
    for name, used in (("a", "4"), ("b", "4"), ("c", "2")):
        world.wait_for_used(name, used)
    for planned in (*world.plan(body), live):
        assert shares({"status": planned}) == shares(app)
        assert planned["cost"] == pytest.approx(app["status"]["cost"], abs=1e-6)


def test_private_terms_decide_which_share_is_filled(world):
    world.add_capacity("listed", "8", price=0.5, wait=False)
    world.add_capacity("private", "2", price=0.9, rates={"price": 0.1})
    run_web(world, 5, maxCapacities=2)
    assert world.wait_for_shares("shop", {"private": 2, "listed": 3})["status"]["optimal"]


def test_an_own_deployment_overflows_rolls_out_and_becomes_whole_again(three_clouds):
    world = three_clouds
    world.run("shop", microservice("web", "1", replicas=2))
    world.apply("shop", microservice("web", "1", replicas=6, maxCapacities=2))
    world.wait_for_shares("shop", {"a": 4, "b": 2})
    (deployment,) = world.api.list("Deployment", world.namespace)

    before = uids(world.pods())
    world.apply("shop", microservice("web", "1", replicas=6, maxCapacities=2, image="nginx:1.30"))
    wait_for(lambda: not before & uids(world.pods()), what="the rollout")
    world.wait_for_shares("shop", {"a": 4, "b": 2})

    scale(world, 9, name=deployment["metadata"]["name"])
    assert "8 of 9 replicas" in wait_for(
        lambda: "8 of" in (m := world.reason("shop", "ChangePending", "ReplicasWaiting")) and m
    )

    world.apply("shop", microservice("web", "1", replicas=3, image="nginx:1.30"))
    world.wait_for_shares("shop", {"a": 3})
    wait_for(lambda: not any(map(is_gated, world.pods())), what="no gated pod")
    assert not is_gated(world.api.list("Deployment", world.namespace)[0]["spec"]["template"])
    world.wait_for_used("b", "0")


@pytest.mark.parametrize("kind", ["Deployment", "StatefulSet"])
def test_min_capacities_stays_even_through_scaling(three_clouds, kind):
    world = three_clouds
    run_web(world, 1, kind, minCapacities=3)
    world.wait_for_shares("shop", {"a": 1})
    for replicas, expected in (
        (2, {"a": 1, "b": 1}),
        (9, dict.fromkeys("abc", 3)),
        (3, dict.fromkeys("abc", 1)),
    ):
        scale(world, replicas, kind)
        world.wait_for_shares("shop", expected)


def test_raising_min_capacities_spreads_what_runs(three_clouds):
    world = three_clouds
    run_web(world, 4)
    world.wait_for_shares("shop", {"a": 4})
    before = uids(world.pods())
    world.apply("shop", workload_ref("web") | {"minCapacities": 2})
    world.wait_for_shares("shop", {"a": 2, "b": 2})
    assert uids(world.pods("swarmbid.io/capacity=a")) < before


def test_losing_a_capacity_moves_only_its_share_and_the_last_one_takes_all(three_clouds):
    world = three_clouds
    run_web(world, 4, minCapacities=2)
    world.wait_for_shares("shop", {"a": 2, "b": 2})
    on_a = uids(world.pods("swarmbid.io/capacity=a"))

    world.edit_capacity("b", drain=True)
    world.wait_for_shares("shop", {"a": 2, "c": 2})
    world.cluster.set_node_ready("c-1", False)
    world.wait_for_shares("shop", {"a": 4})
    assert "at least 2 capacities" in world.reason("shop", "ChangePending", "NotSpread")

    world.edit_capacity("b", drain=False)
    app = world.wait_for_shares("shop", {"a": 2, "b": 2})
    assert uids(world.pods("swarmbid.io/capacity=a")) == on_a
    assert not condition(app, "ChangePending")


def test_a_drain_does_not_break_min_capacities(two_clouds):
    world = two_clouds
    run_web(world, 2, minCapacities=2)
    world.wait_for_shares("shop", {"cheap": 1, "dear": 1})
    world.edit_capacity("cheap", drain=True)
    assert "minCapacities" in world.reason("shop", "ChangePending", "NowhereToGo")
    assert world.placed() == ["cheap", "dear"]


def test_what_fits_only_in_shares_waits_for_room_and_what_cannot_says_so(three_clouds):
    world = three_clouds
    world.run("other", microservice("x", "2"), microservice("y", "3"), microservice("z", "3"))
    run_web(world, 8, maxCapacities=2)
    assert "at most 2 capacities" in world.reason("shop", "Allocated", "WaitingForRoom")
    scale(world, 9)
    assert "when empty there is room for 4 on a" in world.reason("shop", "Allocated", "CanNeverFit")
    assert all(map(is_gated, world.pods("workload=web")))
    scale(world, 8)
    world.delete("other")
    assert sorted(shares(world.until("shop", is_true)).values()) == [4, 4]


def test_each_pod_of_a_stateful_set_returns_to_the_share_of_its_volume(three_clouds):
    world = three_clouds
    volumes.local_class(world)
    for node, suffix in (("b-1", "x"), ("b-1", "y"), ("c-1", "x"), ("c-1", "y")):
        volumes.local_volume(world, node, world.namespace, suffix)
    body = workload("web", world.namespace, kind="StatefulSet", cpu="1", replicas=4, gated=True)
    claim = volumes.claim(world, "data", world.namespace)
    body["spec"]["volumeClaimTemplates"] = [{"metadata": {"name": "data"}, "spec": claim["spec"]}]
    world.create(body)
    world.apply("shop", workload_ref("web", "StatefulSet") | {"minCapacities": 2})

    def nodes():
        world.wait_for_shares("shop", {"b": 2, "c": 2})
        return {pod["metadata"]["name"]: pod["spec"]["nodeName"] for pod in world.wait_for_ready_pods(4)}

    before = nodes()
    scale(world, 1, "StatefulSet")
    world.wait_for_shares("shop", {before["web-0"][0]: 1})
    scale(world, 4, "StatefulSet")
    assert nodes() == before


def test_an_app_that_is_made_again_takes_its_shares_over_where_they_are(three_clouds):
    world = three_clouds
    run_web(world, 6, maxCapacities=2)
    world.wait_for_shares("shop", {"a": 4, "b": 2})
    before = uids(world.pods())
    world.delete("shop")
    world.wait_for_used("a", "0")
    world.edit_capacity("c", qos=world.capacity("c")["spec"]["qos"] | {"price": 0.01})
    world.apply("shop", workload_ref("web") | {"maxCapacities": 2})
    world.wait_for_shares("shop", {"a": 4, "b": 2})
    assert uids(world.pods()) == before


def test_pods_of_the_earlier_pinned_template_are_left_to_the_rollout(three_clouds):
    world = three_clouds
    world.run("shop", template("web", container("1")) | {"replicas": 4})
    before = uids(world.pods())
    never_ready = template("web", container("1"), annotations={stages.START: "never"})
    world.apply("shop", never_ready | {"replicas": 4, "minCapacities": 2})
    world.until("shop", lambda app: shares(app) == {"a": 2, "b": 2})
    wait_for(lambda: sum("nodeName" in pod["spec"] for pod in world.pods()) == 5, what="the first new pod")
    world.apply("witness", microservice("x", "100m", location="nowhere"))
    world.reason("witness", "Allocated", "CanNeverFit")
    assert before == uids(pod for pod in world.pods() if is_true(pod))
