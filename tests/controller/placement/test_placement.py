"""The main job: an app is applied, and runs on the winners' nodes."""

import pytest

from hack.cluster.api import wait_for
from hack.cluster.objects import fake_node, manifest, microservice
from swarmbid.auction.model.problem import STRATEGIES
from tests.cluster.world import condition, container, homes, template


def test_kubectl_wait_ends_when_the_pods_run_on_the_winners_nodes(world):
    world.add_capacity("eu", location="EU", wait=False)
    world.add_capacity("us", location="US", nodes=2, wait=False)
    world.add_capacity("asia", location="Asia", type="Edge")
    world.apply(
        "shop",
        microservice("web", location="eu", ports=[80]),
        microservice("cart", location="US", replicas=3),
        microservice("cache", location="Asia"),
    )

    wait = ("wait", "--for=condition=Ready", "--timeout=30s", "-n", world.namespace, "microserviceapp/shop")
    world.cluster.kubectl(*wait)

    app = world.app("shop")
    assert homes(app) == {"web": "eu", "cart": "us", "cache": "asia"}
    assert (app["status"]["phase"], app["status"]["optimal"]) == ("Running", True)
    assert app["status"]["cost"] == pytest.approx(
        sum(e["cost"] for e in app["status"]["allocation"]), abs=1e-5
    )
    world.assert_pods_follow_record("shop")
    service = world.api.get("Service", "web", world.namespace)
    assert service["metadata"]["ownerReferences"][0]["uid"] == app["metadata"]["uid"]
    assert len(world.pods(",".join(f"{k}={v}" for k, v in service["spec"]["selector"].items()))) == 1
    wait_for(lambda: [reason for reason, _ in world.events("shop")] == ["Bidding", "Placed", "PodsReady"])


def test_the_rules_hold(world):
    gpus = {"allocatable": {"nvidia.com/gpu": "2"}}
    world.add_capacity("cheap", price=0.1, wait=False)
    world.add_capacity("gold", price=0.5, labels={"tier": "gold"}, wait=False)
    world.add_capacity("gpu", price=0.9, node=gpus, quota={"nvidia.com/gpu": 1})
    train = microservice("train", resources={"nvidia.com/gpu": 1})
    audited = microservice("audited", capacitySelector={"matchLabels": {"tier": "gold"}})
    parts = train, microservice("feeder"), audited, microservice("a"), microservice("b", "2")

    app = world.run("ml", *parts, colocate=[["train", "feeder"]], spread=[["a", "b"]])

    assert homes(app) == {"train": "gpu", "feeder": "gpu", "audited": "gold", "a": "gold", "b": "cheap"}
    world.apply("second", train)
    assert "nvidia.com/gpu" in world.reason("second", "Allocated", "WaitingForRoom")
    world.apply("thrifty", microservice("web", "2"), maxPricePerHour=0.1)
    assert "0.1" in world.reason("thrifty", "Allocated", "CanNeverFit")


def test_an_unknown_strategy_lists_the_valid_ones_until_it_is_corrected(two_clouds):
    two_clouds.apply("shop", microservice("web"), strategy="fastest")
    message = two_clouds.reason("shop", "Allocated", "UnknownStrategy")
    assert all(strategy in message for strategy in STRATEGIES)

    assert two_clouds.run("shop", microservice("web"), strategy="cbba")["status"]["strategy"] == "cbba"


def test_an_app_that_does_not_fit_holds_nothing_and_is_placed_when_room_appears(world):
    world.add_capacity("only", "4")
    world.run("first", microservice("web", "3"))
    world.apply("second", microservice("small", "500m"), microservice("big", "2"))

    message = world.reason("second", "Allocated", "WaitingForRoom")
    assert "2 CPU" in message
    assert "only" in message
    assert world.app("second")["status"]["phase"] == "Pending"
    assert not world.pods("swarmbid.io/app=second")
    wait_for(lambda: "auctions" not in world.capacity("only")["status"])
    world.wait_for_used("only", "3")

    world.delete("first")
    world.ready("second")
    world.wait_for_used("only", "2500m")


def test_an_app_too_large_for_any_capacity_can_never_fit_until_one_joins(two_clouds):
    two_clouds.apply("huge", microservice("db", "20"))
    assert "20 CPU" in two_clouds.reason("huge", "Allocated", "CanNeverFit")

    two_clouds.add_capacity("large", "24")
    two_clouds.ready("huge", {"db": "large"})


def test_an_edge_capacity_serves_one_app_at_a_time(world):
    world.add_capacity("edge", type="Edge")
    world.run("first", microservice("web"))
    world.apply("second", microservice("web"))
    assert "Edge" in world.reason("second", "Allocated", "WaitingForRoom")

    world.delete("first")
    world.ready("second", {"web": "edge"})


def test_a_deleted_apps_pods_count_until_they_are_gone(world):
    world.add_capacity("only", "2")
    world.run("slow", template("web", container("2"), annotations={"simulate.swarmbid.io/stop": "never"}))
    (pod,) = world.pods()
    world.delete("slow")
    world.apply("next", microservice("web", "2"))
    world.reason("next", "Allocated", "WaitingForRoom")
    wait_for(lambda: not world.pods(), what="the pod to be terminating")
    assert world.capacity("only")["status"]["used"]["cpu"] == "2"

    world.cluster.kubectl("delete", "pod", "-n", world.namespace, pod["metadata"]["name"], "--force")
    world.ready("next")


def test_a_service_name_that_is_taken_is_reported_and_left_alone(two_clouds):
    world = two_clouds
    theirs = world.create(manifest("v1", "Service", "web", world.namespace, spec={"ports": [{"port": 9}]}))
    world.apply("shop", microservice("web", ports=[80]))

    assert "Service web" in world.reason("shop", "Ready", "NameTaken")
    assert world.api.get("Service", "web", world.namespace) == theirs

    world.api.delete("Service", "web", world.namespace)
    world.ready("shop")


def test_one_bad_template_starts_nothing(two_clouds):
    world = two_clouds
    world.apply("shop", microservice("good"), template("bad", container(imagePullPolcy="Always")))

    assert "imagePullPolcy" in world.reason("shop", "Allocated", "InvalidSpec")
    assert not world.api.list("Deployment", world.namespace)


def test_pods_that_cannot_be_created_say_why(two_clouds):
    two_clouds.apply("shop", template("web", serviceAccountName="absent"))
    assert "absent" in two_clouds.reason("shop", "Ready", "WorkloadRefused")


def test_a_capacitys_tolerations_and_node_selector_reach_the_pods(world):
    taint = {"key": "edge", "value": "yes", "effect": "NoSchedule"}
    node = {"taints": [taint], "labels": {"pool": "a"}}
    world.add_capacity("tainted", node=node, tolerations=[taint], nodeSelector={"pool": "a"})
    world.run("shop", microservice("web"))

    (pod,) = world.pods()
    assert taint in pod["spec"]["tolerations"]
    assert pod["spec"]["nodeSelector"] == {"pool": "a", "swarmbid.io/capacity": "tainted"}


def test_an_app_applied_with_its_capacities_waits_for_their_agents(world):
    world.add_capacity("dear", price=0.9)
    booting = fake_node("cheap-1", "cheap")
    booting["metadata"]["annotations"]["simulate.swarmbid.io/ready"] = "never"
    # As a kubelet registers. Without a condition, the node would lose its not-ready taint after a moment.
    booting["status"]["conditions"] = [{"type": "Ready", "status": "False"}]
    world.add_nodes(booting, wait=False)
    world.add_capacity("cheap", price=0.1, nodes=0, wait=False)
    wait_for(lambda: condition(world.capacity("cheap"), "Ready"))

    world.apply("shop", microservice("web"))
    assert "cheap" in world.reason("shop", "Allocated", "WaitingForAgents")

    def is_ready_once_its_node_is():
        # For up to 5 s the node controller may mark new pods not Ready. A kubelet undoes that, but not kwok.
        world.cluster.set_node_ready("cheap-1", True)
        return condition(world.app("shop"), "Ready")["status"] == "True"

    wait_for(is_ready_once_its_node_is)
    assert homes(world.app("shop")) == {"web": "cheap"}
