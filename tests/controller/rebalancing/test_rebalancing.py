"""`rebalance` on a real control plane. That nothing happens is shown on virtual time, in the simulator."""

import json
import re
from datetime import datetime

import pytest

from hack.cluster import objects, stages
from hack.cluster.api import wait_for
from hack.cluster.objects import microservice, workload, workload_ref
from tests.cluster.readiness import ReadyPods
from tests.cluster.world import World, condition, container, homes, template, uids

ONLY_PRICE = {"price": 1, "energy": 0, "bandwidth": 0, "latency": 0}
EAGER = {"weights": ONLY_PRICE, "rebalance": {"minStay": "0s"}}


@pytest.fixture(scope="module")
def own_cluster(new_module_cluster):
    return new_module_cluster("pooled", {"controller": {"rebalanceIntervalSeconds": 1, "movesPerMinute": 99}})


@pytest.fixture
def world(own_cluster):
    world = World(own_cluster)
    world.add_capacity("east", price=0.4, wait=False)
    world.add_capacity("west", price=0.5)
    yield world
    world.close()


def set_price(world, name, price):
    world.edit_capacity(name, qos={"price": price})


def preview(world, *options, stdin=None):
    (app,) = json.loads(
        world.command("plan", "--cluster", "--rebalance", "-o", "json", *options, stdin=stdin)
    )["apps"]
    return app


def test_a_new_price_moves_the_app_there_and_back_with_no_dip(world):
    world.create(workload("db", world.namespace, replicas=2, gated=True))
    parts = (
        microservice("web", replicas=3),
        workload_ref("db"),
        microservice("api", replicas=2, maxCapacities=2),
    )
    world.run("shop", *parts, **EAGER)
    pods = ReadyPods(world)
    for name, price in (("west", 0.3), ("east", 0.1)):
        set_price(world, name, price)
        world.ready("shop", dict.fromkeys(("web", "db", "api"), name))
        world.wait_for_pods([name] * 7)
    assert pods.fewest() == {"web": 3, "db": 2, "api": 2}
    world.wait_for_used("west", "0")
    events = wait_for(lambda: [text for reason, text in world.events("shop") if reason == "Rebalanced"])
    assert any(text.startswith("moving saves 25.0% of the cost (1.0000 to 0.7500)") for text in events)
    metrics = world.cluster.fetch(world.cluster.leader())
    assert float(re.search(r"swarmbid_rebalance_saving_ratio_sum (\S+)", metrics)[1]) >= 0.25 + 2 / 3 - 1e-9
    assert 'swarmbid_moves_total{reason="Rebalance"}' in metrics


def test_a_price_that_changed_during_an_outage_is_followed(world):
    world.create(workload("db", world.namespace, replicas=2, gated=True))
    world.run("shop", workload_ref("db"), **EAGER)
    old, pods = uids(world.pods()), ReadyPods(world)
    with world.controller_outage():
        set_price(world, "west", 0.1)
    world.until("shop", lambda app: homes(app) == {"db": "west"}, timeout=60)
    world.wait_for_pods(["west"] * 2)
    assert pods.fewest() == {"db": 2}
    assert not old & uids(world.pods())


@pytest.mark.parametrize("is_own", [False, True])
def test_a_move_whose_pods_never_start_is_undone(world, is_own):
    pod = template("web", annotations={stages.NOT_ON: "west-1"})
    if not is_own:
        body = workload("web", world.namespace, replicas=2, gated=True)
        body["spec"]["template"]["metadata"]["annotations"] = pod["template"]["metadata"]["annotations"]
        world.create(body)
    world.run("shop", pod | {"replicas": 2} if is_own else workload_ref("web"), **EAGER)
    world.patch("Deployment", world.workload_name("shop"), progressDeadlineSeconds=3)
    pods = ReadyPods(world)
    set_price(world, "west", 0.1)
    app = world.until("shop", lambda app: app["status"]["allocation"][0].get("avoided") == ["west"])
    assert homes(app) == {"web": "east"}
    world.wait_for_pods(["east"] * 2)
    assert pods.fewest() == {"web": 2}


def test_jobs_claims_and_what_cannot_surge_stay(world):
    namespace = world.namespace
    claim = {
        "accessModes": ["ReadWriteMany"],
        "storageClassName": "",
        "resources": {"requests": {"storage": "1Gi"}},
    }
    volume = {"capacity": {"storage": "1Gi"}, "accessModes": ["ReadWriteMany"], "hostPath": {"path": "/data"}}
    world.create(objects.manifest("v1", "PersistentVolume", namespace, spec=volume))
    world.create(
        objects.manifest(
            "v1", "PersistentVolumeClaim", "data", namespace, spec=claim | {"volumeName": namespace}
        )
    )
    recreated = workload("single", namespace, gated=True)
    recreated["spec"]["strategy"] = {"type": "Recreate"}
    for body in (
        recreated,
        workload("db", namespace, kind="StatefulSet", gated=True),
        workload("batch", namespace, kind="Job", gated=True),
    ):
        world.create(body)
    staying = [
        workload_ref("single"),
        workload_ref("db", "StatefulSet"),
        workload_ref("batch", "Job"),
        template("report", restartPolicy="Never", annotations={stages.JOB: "keep-running"}),
        template("files", volumes=[{"name": "data", "persistentVolumeClaim": {"claimName": "data"}}]),
        template("fragile", container(), annotations={"karpenter.sh/do-not-disrupt": "true"}),
        microservice("tied"),
    ]
    world.run("shop", microservice("web", "4"), *staying, colocate=[["tied", "db"]], **EAGER)
    before = uids(world.pods("swarmbid.io/microservice!=web"))
    set_price(world, "west", 0.1)
    world.ready("shop", {"web": "west"} | {each["name"]: "east" for each in staying})
    assert uids(world.pods("swarmbid.io/microservice!=web")) == before
    report = preview(world)["rebalance"]
    assert report["staying"]["files"] == "its pods have claims"
    assert report["staying"].keys() == {each["name"] for each in staying} - {"tied"}


def test_a_pod_that_asks_to_be_left_alone_for_a_while_moves_after_that(world):
    marks = {"karpenter.sh/do-not-disrupt": "8s"}
    world.run("shop", template("web", container(), annotations=marks), **EAGER)
    started = datetime.fromisoformat(world.pods()[0]["status"]["startTime"])

    set_price(world, "west", 0.1)

    moved = world.ready("shop", {"web": "west"})["status"]["allocation"][0]["movedAt"]
    assert (datetime.fromisoformat(moved) - started).total_seconds() >= 8


def test_freed_room_brings_overflow_back(world):
    world.run("first", microservice("web", "13"))
    set_price(world, "west", 0.9)
    world.apply("shop", microservice("web", "1", replicas=5, maxCapacities=2), weights=ONLY_PRICE)
    world.wait_for_shares("shop", {"east": 3, "west": 2})
    world.patch("MicroserviceApp", "shop", rebalance={"minStay": "0s"})
    stay, pods = uids(world.pods("swarmbid.io/app=shop,swarmbid.io/capacity=east")), ReadyPods(world)
    world.delete("first")
    world.wait_for_shares("shop", {"east": 5})
    assert stay <= uids(world.pods())
    assert pods.fewest()["web"] >= 5


def test_private_terms_are_followed_and_a_small_saving_only_updates_the_figures(world):
    world.add_capacity("secret", price=0.9, rates={"price": 0.2})
    world.run("shop", microservice("web", "1"), **EAGER)
    pod = uids(world.pods())
    world.set_rates("secret", price=0.42)
    app = world.until("shop", lambda app: app["status"]["pricePerHour"] == pytest.approx(0.42 * 1.0625))
    assert (homes(app), app["status"]["optimal"], uids(world.pods())) == ({"web": "secret"}, False, pod)
    world.set_rates("secret", price=0.45)
    world.ready("shop", {"web": "east"})


def test_plan_previews_any_app_and_says_what_holds_it(world):
    world.run("shop", microservice("web", "1"), weights=ONLY_PRICE)
    assert preview(world)["rebalance"]["message"] == "it would not move: no cheaper place was found"
    set_price(world, "west", 0.38)
    assert "as minSaving is 10.0%: moving saves 5.0%" in preview(world)["rebalance"]["message"]
    set_price(world, "west", 0.2)
    app = preview(world)
    assert [(each["capacity"], each["change"]) for each in app["allocation"]] == [("west", "moves from east")]
    assert (app["rebalance"]["moves"], app["rebalance"]["saving"]) == (False, pytest.approx(0.5))
    assert "the app does not set rebalance" in world.command("plan", "--cluster", "--rebalance")

    def edited(**spec):
        body = world.body("shop", microservice("web", "1"), weights=ONLY_PRICE, **spec)
        return preview(world, "-f", "-", stdin=body)["rebalance"]

    assert "360 more minutes of minStay" in edited(rebalance={})["message"]
    assert "movePolicy: Never" in edited(rebalance={"minStay": "0s"}, movePolicy="Never")["message"]
    assert edited(rebalance={"minStay": "0s"})["moves"]
    annotated = world.body("shop", microservice("web", "1"), weights=ONLY_PRICE)
    annotated["metadata"]["annotations"] = {"swarmbid.io/strategy": "first-fit"}
    assert preview(world, "-f", "-", stdin=annotated)["strategy"] == "first-fit"
    assert homes(world.app("shop")) == {"web": "east"}


def test_it_waits_for_a_resource_quota_that_holds_both_sets_of_pods(world):
    quota = objects.manifest("v1", "ResourceQuota", "pods", world.namespace, spec={"hard": {"pods": "3"}})
    world.create(quota)
    world.run("shop", microservice("web", replicas=2), **EAGER)
    pods = ReadyPods(world)
    set_price(world, "west", 0.1)
    assert "ResourceQuota" in preview(world)["rebalance"]["staying"]["web"]
    world.patch("ResourceQuota", "pods", hard={"pods": "4"})
    world.ready("shop", {"web": "west"})
    assert pods.fewest() == {"web": 2}


@pytest.mark.parametrize("broken", ["its own", "the cheaper one's"])
def test_nothing_is_rebalanced_on_terms_that_cannot_be_read(world, broken):
    """On its list price the private capacity would lose its app in one case, and win it in the other."""
    listed, private, home = (0.9, 0.1, "private") if broken == "its own" else (0.1, 0.9, "east")
    world.add_capacity("private", price=listed, rates={"price": private})
    assert homes(world.run("shop", microservice("web"), **EAGER)) == {"web": home}
    first = uids(world.pods("swarmbid.io/app=shop"))

    world.set_rates("private", price="0,31")
    wait_for(lambda: condition(world.capacity("private"), "PrivateTerms")["reason"] == "TermsInvalid")
    for name, price in (("us-1", 0.5), ("us-2", 0.6)):
        world.add_capacity(name, price=price, location="US")
    # The move of a later app shows that the controller has looked.
    world.run("later", microservice("web", location="US"), **EAGER)
    set_price(world, "us-1", 0.9)
    world.ready("later", {"web": "us-2"})

    assert uids(world.pods("swarmbid.io/app=shop")) == first
    world.set_rates("private", price=listed)
    world.ready("shop", {"web": "east" if home == "private" else "private"})
