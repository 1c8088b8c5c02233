"""Capacities that are drained, deleted or lost."""

import pytest

from hack.cluster.api import wait_for
from hack.cluster.objects import is_true, manifest, microservice, workload, workload_ref
from tests.cluster.world import World, condition, homes, uids

ROOTED = microservice("rooted", location="US")


@pytest.fixture
def three_clouds(two_clouds):
    two_clouds.add_capacity("far", price=1, location="US")
    return two_clouds


def fewest_ready(world, labels, since, until):
    """The fewest matching pods that were Ready at any moment between two listings."""
    key, value = labels.split("=")
    ready = uids(pod for pod in since["items"] if is_true(pod))
    fewest = len(ready)
    for change, pod in world.api.watch(
        "Pod", world.namespace, since=since["metadata"]["resourceVersion"], timeout=10
    ):
        if pod["metadata"].get("labels", {}).get(key) == value:
            is_serving = change != "DELETED" and is_true(pod) and "deletionTimestamp" not in pod["metadata"]
            (ready.add if is_serving else ready.discard)(pod["metadata"]["uid"])
            fewest = min(fewest, len(ready))
            if ready == until:
                return fewest
    raise AssertionError("the watch never reached the final state")


@pytest.mark.parametrize("source", ["image", "workloadRef"])
@pytest.mark.parametrize("cause", ["drain", "deletion"])
def test_the_new_copy_starts_before_the_old_one_ends_and_the_rest_stays(three_clouds, source, cause):
    world, labels = three_clouds, "swarmbid.io/microservice=web"
    if source == "workloadRef":
        world.create(workload("web", world.namespace, replicas=2, gated=True))
    world.run(
        "shop", workload_ref("web") if source == "workloadRef" else microservice("web", replicas=2), ROOTED
    )
    rooted = uids(world.pods("swarmbid.io/microservice=rooted"))
    before = world.api.request("GET", f"/api/v1/namespaces/{world.namespace}/pods", labelSelector=labels)

    if cause == "drain":
        world.edit_capacity("cheap", drain=True)
    else:
        world.api.delete("Capacity", "cheap", "cheap")

    world.ready("shop", {"web": "dear", "rooted": "far"})
    world.wait_for_pods(["dear", "dear", "far"])
    assert fewest_ready(world, labels, before, uids(world.pods(labels))) == 2
    assert uids(world.pods("swarmbid.io/microservice=rooted")) == rooted
    assert "from cheap" in wait_for(lambda: dict(world.events("shop"))["Moved"])


def test_a_stateful_set_moves_as_its_disruption_budget_allows(two_clouds):
    world = two_clouds
    world.create(workload("db", world.namespace, kind="StatefulSet", replicas=2, gated=True))
    world.run("shop", workload_ref("db", "StatefulSet"))
    budget = {"maxUnavailable": 0, "selector": {"matchLabels": {"workload": "db"}}}
    world.create(manifest("policy/v1", "PodDisruptionBudget", "db", world.namespace, spec=budget))
    wait_for(
        lambda: world.api.get("PodDisruptionBudget", "db", world.namespace)["status"]["expectedPods"] == 2
    )

    world.edit_capacity("cheap", drain=True)
    assert "disruption budget" in world.reason("shop", "Ready", "WorkloadRefused")
    assert world.placed() == ["cheap", "cheap"]

    world.api.patch("PodDisruptionBudget", "db", world.namespace, {"spec": {"maxUnavailable": 1}})
    world.wait_for_pods(["dear", "dear"])
    world.ready("shop")


def test_lost_nodes_move_their_microservices_after_the_grace_period(three_clouds):
    world = three_clouds
    world.create(workload("theirs", world.namespace, gated=True))
    world.run("shop", microservice("ours"), workload_ref("theirs"), ROOTED)
    world.run("anchored", microservice("web"), movePolicy="Never")
    rooted = uids(world.pods("swarmbid.io/microservice=rooted"))

    world.cluster.set_node_ready("cheap-1", False)

    world.ready("shop", {"ours": "dear", "theirs": "dear", "rooted": "far"})
    world.assert_pods_follow_record("shop")
    assert uids(world.pods("swarmbid.io/microservice=rooted")) == rooted
    assert "movePolicy" in world.reason("anchored", "ChangePending", "MovesDisabled")
    assert homes(world.app("anchored")) == {"web": "cheap"}


def test_a_capacity_that_flaps_moves_nothing(two_clouds):
    world = two_clouds
    epoch = world.run("shop", microservice("web"))["status"]["epoch"]
    world.add_capacity("clock", price=0.01)
    world.run("witness", microservice("web"))

    # The witness's move shows that a whole grace period has passed.
    world.api.delete("Node", "clock-1")
    while homes(world.app("witness")) == {"web": "clock"}:
        world.cluster.set_node_ready("cheap-1", False)
        world.cluster.set_node_ready("cheap-1", True)

    app = world.app("shop")
    assert (homes(app), app["status"]["epoch"]) == ({"web": "cheap"}, epoch)


def test_with_nowhere_to_go_it_stays_and_says_so_while_the_others_move(two_clouds):
    world = two_clouds
    world.edit_capacity("dear", quota={"cpu": "1"})
    world.edit_capacity("cheap", quota={"cpu": "8"})
    world.run("shop", microservice("big", "4"), microservice("small"))

    world.edit_capacity("cheap", drain=True)
    world.ready("shop", {"big": "cheap", "small": "dear"})
    assert "4 CPU" in world.reason("shop", "ChangePending", "NowhereToGo")

    world.edit_capacity("dear", quota={"cpu": "8"})
    assert not condition(world.ready("shop", {"big": "dear", "small": "dear"}), "ChangePending")


def test_lowering_a_quota_evicts_nothing_and_admits_nothing(world):
    world.add_capacity("only", "4")
    world.run("first", microservice("web", "3"))
    before = uids(world.pods())

    world.edit_capacity("only", quota={"cpu": "1"})
    world.apply("second", microservice("web", "100m"))

    world.reason("second", "Allocated", "WaitingForRoom")
    assert uids(world.pods()) == before
    assert is_true(world.app("first"))


def test_moves_are_rate_limited(new_cluster):
    world = World(new_cluster(values={"controller": {"movesPerMinute": 1}}))
    world.add_capacity("cheap", price=0.1, wait=False)
    world.add_capacity("dear", price=0.9)
    for name in "ab":
        world.run(name, microservice("web"))

    world.edit_capacity("cheap", drain=True)

    def states():
        apps = [world.app(name) for name in "ab"]
        return {(homes(app)["web"], condition(app, "ChangePending").get("reason")) for app in apps}

    wait_for(lambda: states() == {("dear", None), ("cheap", "MoveRateLimited")})
