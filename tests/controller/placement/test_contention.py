"""Many apps compete for the same room."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from hack.cluster.api import wait_for
from hack.cluster.objects import is_true, manifest, microservice
from tests.cluster.world import condition, homes


def apply_at_once(world, bodies):
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(world.api.create, bodies))


def settled(world):
    """The placed apps, once every other has been told that there is no room."""

    def decided():
        apps = world.api.list("MicroserviceApp", world.namespace)
        assert all(is_true(app) or app["status"]["phase"] == "Pending" for app in apps)
        assert all(condition(app, "Allocated")["reason"] in ("Placed", "WaitingForRoom") for app in apps)
        return [app for app in apps if is_true(app)]

    return wait_for(decided, 60, "every app to be decided")


def test_two_apps_racing_for_the_last_room_never_both_get_it(world):
    world.add_capacity("only", "2")
    for _ in range(5):
        apply_at_once(world, [world.body(name, microservice("web", "2")) for name in "ab"])
        assert len(settled(world)) == 1
        assert world.placed() == ["only"]
        world.api.delete("MicroserviceApp", None, world.namespace)
        world.wait_for_pods([])
        world.wait_for_used("only", "0")


@pytest.mark.parametrize("strategy", ["cbba-plus", "cbba", "centralised"])
def test_apps_that_each_need_both_capacities_neither_deadlock_nor_overbook(world, strategy):
    world.add_capacity("eu", "5", location="EU", wait=False)
    world.add_capacity("us", "5", location="US")
    halves = microservice("a", "1", location="EU"), microservice("b", "1", location="US")

    apply_at_once(world, [world.body(f"app-{n}", *halves, strategy=strategy) for n in range(12)])

    wait_for(lambda: len(settled(world)) >= 5)
    assert len(settled(world)) == 5
    assert world.placed() == ["eu"] * 5 + ["us"] * 5


def test_room_goes_by_priority_and_an_app_that_cannot_fit_blocks_nobody(world):
    world.add_capacity("edge", "4", type="Edge")
    for name, value in (("high", 100), ("top", 1000)):
        world.create(
            manifest("scheduling.k8s.io/v1", "PriorityClass", f"{world.namespace}-{name}", value=value)
        )
    world.run("tenant", microservice("web"))
    world.apply(
        "too-big", microservice("a", "3"), microservice("b", "3"), priorityClassName=f"{world.namespace}-top"
    )
    for name in ("low-1", "low-2", "low-3"):
        world.apply(name, microservice("web"))
    world.apply("urgent", microservice("web"), priorityClassName=f"{world.namespace}-high")
    world.reason("urgent", "Allocated", "WaitingForRoom")

    world.delete("tenant")

    world.ready("urgent")
    assert world.pods()[0]["spec"]["priority"] == 100
    assert not any(homes(world.app(name)) for name in ("too-big", "low-1", "low-2", "low-3"))


def test_among_equals_the_oldest_waiting_app_goes_first(world):
    world.add_capacity("edge", type="Edge")
    world.run("tenant", microservice("web"))
    waiting = [world.apply(f"app-{n}", microservice("web"))["metadata"] for n in range(5)]
    for metadata in waiting:
        world.reason(metadata["name"], "Allocated", "WaitingForRoom")

    leaving = "tenant"
    for metadata in sorted(waiting, key=lambda each: (each["creationTimestamp"], each["uid"])):
        world.delete(leaving)
        leaving = world.ready(metadata["name"])["metadata"]["name"]


def test_a_missing_priority_class_is_reported_until_it_exists(two_clouds):
    world = two_clouds
    world.apply("shop", microservice("web"), priorityClassName=world.namespace)
    assert world.namespace in world.reason("shop", "Allocated", "PriorityClassMissing")
    world.create(manifest("scheduling.k8s.io/v1", "PriorityClass", world.namespace, value=1))
    world.ready("shop")
