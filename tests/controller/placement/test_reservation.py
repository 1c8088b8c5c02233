"""Freed room is kept for a waiting app, and placeholders give way."""

import pytest

from hack.cluster.objects import microservice, workload
from tests.cluster.world import World, homes


@pytest.mark.parametrize(("quota", "node_cpu"), [("4", "32"), ("64", "4")], ids=["quota", "node"])
def test_freed_room_is_kept_for_an_app_of_higher_priority(world, quota, node_cpu):
    world.add_capacity("pool", quota, node_cpu=node_cpu, wait=False)
    world.add_capacity("tiny", "1", price=0.9)
    for name in ("first", "second"):
        world.run(name, microservice("x", "2"))
    world.apply("big", microservice("x", "4"), priorityClassName=world.priority_class(1000))
    world.until("big", lambda app: app["status"].get("reservation"), "a reservation")
    world.delete("first")
    world.wait_for_used("pool", "2")

    world.apply("late", microservice("x", "2"))
    assert f"kept for the app {world.namespace}/big" in world.reason("late", "Allocated", "WaitingForRoom")
    assert homes(world.run("elsewhere", microservice("x", "1"))) == {"x": "tiny"}
    world.delete("second")
    assert "reservation" not in world.ready("big")["status"]


def test_room_is_free_again_when_the_waiting_app_goes_or_cannot_fit(world):
    world.add_capacity("pool", "64", node_cpu="4")
    urgent = world.priority_class(1000)
    world.run("first", microservice("x", "1"))
    world.apply("big", microservice("x", "4"), priorityClassName=urgent)
    world.until("big", lambda app: app["status"].get("reservation"), "a reservation")
    world.apply("late", microservice("x", "1"))
    world.reason("late", "Allocated", "WaitingForRoom")

    world.create(workload("stranger", world.namespace, cpu="500m"))
    world.ready("late")
    assert "reservation" not in world.app("big")["status"]
    world.api.delete("Deployment", "stranger", world.namespace)
    world.until("big", lambda app: app["status"].get("reservation"), "a reservation")
    world.apply("later", microservice("x", "1"))
    world.reason("later", "Allocated", "WaitingForRoom")
    world.delete("big")
    world.ready("later")


def test_a_reservation_lets_running_apps_grow_and_pauses_while_it_gains_nothing(new_cluster):
    world = World(new_cluster(values={"controller": {"reserveAfterSeconds": 4}}))

    def until_big(**expected):
        def has_fields(app):
            return {name: app["status"]["reservation"].get(name) for name in expected} == expected

        world.until("big", has_fields, f"a reservation with {expected}")

    world.add_capacity("pool", "8")
    world.run("blog", microservice("api", "1"))
    world.apply("big", microservice("x", "8"))
    until_big(overdue=True)
    world.run("blog", microservice("api", "1", replicas=2))

    until_big(paused=True)
    world.run("wiki", microservice("x", "1"))

    world.delete("blog")
    until_big(paused=None, pauses=1)
    world.apply("late", microservice("x", "1"))
    assert "kept for the app" in world.reason("late", "Allocated", "WaitingForRoom")
    world.delete("wiki")
    world.ready("big")


@pytest.mark.parametrize("policy", ["PreemptLowerPriority", "Never"])
def test_placeholders_count_as_free_for_pods_that_may_evict_them(world, policy):
    world.add_capacity("pool", "8", node_cpu="8")
    filler = workload("filler", world.namespace, cpu="2", replicas=4)
    filler["spec"]["template"]["spec"] |= {
        "priorityClassName": world.priority_class(-10),
        "nodeSelector": {"swarmbid.io/capacity": "pool"},
    }
    world.create(filler)
    world.wait_for_ready_pods(4)
    world.apply(
        "shop", microservice("web", "2"), priorityClassName=world.priority_class(0, preemptionPolicy=policy)
    )
    if policy == "Never":
        world.reason("shop", "Allocated", "WaitingForRoom")
    else:
        world.ready("shop")
