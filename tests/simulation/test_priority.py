"""Reservations and preemption where the order of events, or minutes of waiting, matter."""

import asyncio

import pytest

from hack.cluster import objects
from tests.simulation.scenario import play


def start(scenario, cpu, **spec):
    scenario.add_capacity("pool", cpu, **spec)
    scenario.server.create(objects.manifest("scheduling.k8s.io/v1", "PriorityClass", "urgent", value=10))
    scenario.start_agents()
    return scenario.start_controller()


async def place(scenario, name, cpu, **spec):
    scenario.add_app(name, cpu, **spec)
    await scenario.until(lambda: scenario.app_status(name).get("phase") == "Running", name)


def test_an_equal_keeps_freed_room_only_after_the_stated_time_and_across_a_restart():
    async def story(scenario):
        controller = start(scenario, "4")
        await place(scenario, "first", "2")
        scenario.add_app("big", "4")
        await asyncio.sleep(280)
        await place(scenario, "early", "1")
        controller.crash()
        scenario.start_controller()
        await asyncio.sleep(30)
        scenario.add_app("late", "1")
        scenario.delete_app("first")
        await asyncio.sleep(30)
        assert "room is kept for the app apps/big" in scenario.app_status("late")["conditions"][0]["message"]
        scenario.delete_app("early")
        await scenario.until(lambda: scenario.app_status("big")["phase"] == "Running", "big")

    play(story)


def test_a_node_stays_reserved_between_the_deletion_of_an_app_and_that_of_its_pods():
    async def story(scenario):
        server = scenario.server
        start(scenario, "8")
        server.change("Node", ("", "pool"), lambda node: node["status"]["allocatable"].update(cpu="3"))
        server.create(objects.workload("first", "apps", cpu="2", gated=True))
        server.create(objects.app("first", "apps", objects.workload_ref("first")))
        await asyncio.sleep(5)
        scenario.add_app("big", "3")
        await asyncio.sleep(310)
        scenario.delete_app("first")
        await asyncio.sleep(5)
        scenario.add_app("late", "1")
        await asyncio.sleep(5)
        server.delete("Deployment", ("apps", "first"))
        await scenario.until(lambda: scenario.app_status("big")["phase"] == "Running", "big")

    play(story)


@pytest.mark.parametrize("lifetime", [400, 1300])
def test_an_app_does_not_starve_behind_a_stream_of_apps_that_outlast_its_patience(lifetime):
    """One CPU is freed at a time, more slowly than a reservation first waits, and another app wants it."""

    async def story(scenario):
        start(scenario, "2")
        await place(scenario, "small-0", "1")
        await place(scenario, "small-1", "1")
        scenario.add_app("big", "2")
        for number in range(12):
            scenario.add_app(f"small-{number + 2}", "1")
            scenario.delete_app(f"small-{number}")
            await asyncio.sleep(lifetime)
            if scenario.app_status("big")["phase"] == "Running":
                break
        assert scenario.app_status("big")["phase"] == "Running"
        assert number > 1

    play(story)


def test_of_equal_victims_the_youngest_goes():
    async def story(scenario):
        start(scenario, "3", preemption="LowerPriority")
        for name in ("b", "c", "a"):
            await place(scenario, name, "1")
            await asyncio.sleep(2)
        for urgent, victim in (("x", "a"), ("y", "c")):
            await place(scenario, urgent, "1", priorityClassName="urgent")
            assert scenario.app_status(victim)["allocation"][0]["preempted"]["by"] == f"apps/{urgent}"
        assert scenario.app_status("b")["phase"] == "Running"

    play(story)


def test_a_victim_that_has_found_other_room_does_not_take_back_that_of_its_ending_pod():
    async def story(scenario):
        server, evicted = scenario.server, []
        start(scenario, "4", preemption="LowerPriority", location="US")
        scenario.add_capacity("other", "4")
        server.stop_time = 2
        server.observers["Pod"].append(lambda old, new: new or evicted.append(old))
        server.create(objects.workload("web", "apps", cpu="1", replicas=4, gated=True))
        server.create(objects.app("web", "apps", objects.workload_ref("web") | {"minCapacities": 2}))
        await asyncio.sleep(5)
        urgent = objects.microservice("m", "3", location="US")
        server.create(objects.app("urgent", "apps", urgent, priorityClassName="urgent"))
        await asyncio.sleep(30)
        assert (scenario.app_status("urgent")["phase"], len(evicted)) == ("Running", 1)

    play(story)


def test_two_preemptors_do_not_count_on_one_victim():
    async def story(scenario):
        start(scenario, "4", preemption="LowerPriority")
        for name in ("a", "b"):
            await place(scenario, name, "2")
        for name in ("x", "y", "z"):
            scenario.add_app(name, "2", priorityClassName="urgent")
        await asyncio.sleep(60)
        assert sorted(scenario.app_status(name)["phase"] for name in "xyz") == [
            "Pending",
            "Running",
            "Running",
        ]

    play(story)


def test_a_victim_comes_back_if_its_preemptor_is_deleted_midway():
    async def story(scenario):
        start(scenario, "4", preemption="LowerPriority")
        await place(scenario, "low", "3")
        scenario.add_app("high", "3", priorityClassName="urgent")
        await scenario.until(lambda: scenario.app_status("low")["phase"] == "Pending", "the preemption")
        scenario.delete_app("high")
        await scenario.until(lambda: scenario.app_status("low")["phase"] == "Running", "its return")
        await scenario.until(
            lambda: "preempted" not in scenario.app_status("low")["allocation"][0], "no mark"
        )

    play(story)


def test_a_hold_that_is_older_than_a_reservation_is_not_recorded():
    """The agent sees the small app's auction, but not yet that room is kept for the urgent one."""

    async def story(scenario):
        start(scenario, "4")
        await place(scenario, "first", "2")
        agent = scenario.processes[0]
        agent.stop_watching("MicroserviceApp")
        scenario.add_app("urgent", "4", priorityClassName="urgent")
        await scenario.until(lambda: "reservation" in scenario.app_status("urgent"), "the reservation")
        scenario.add_app("small", "1")
        await scenario.until(lambda: "auction" in scenario.app_status("small"), "the auction")
        agent.deliver(scenario.server.get("MicroserviceApp", ("apps", "small")))
        await scenario.until(lambda: scenario.app_status("small")["epoch"] > 1, "another auction", 2)
        assert "allocation" not in scenario.app_status("small")

    play(story)
