"""Races and limits that neither a random seed nor a real cluster reaches reliably."""

import asyncio
import json

from hack.cluster import objects
from swarmbid.controller.placement import auctioneer
from swarmbid.kube.resources import APPS
from tests.simulation.scenario import play


def announced(scenario, app):
    return json.loads(scenario.app_status(app).get("auction", "{}"))


def test_an_app_that_failed_on_another_controllers_stale_room_is_tried_again():
    """Two controllers announce the same epoch, and the one that has not seen new room wins the write."""

    async def story(scenario):
        scenario.add_capacity("cloud", "6")
        scenario.start_agents()
        stale, fresh = scenario.start_controller(), scenario.start_controller()
        scenario.add_app("occupant", "3")
        await scenario.until(
            lambda: scenario.app_status("occupant").get("phase") == "Running", "the occupant"
        )
        await asyncio.sleep(1)

        stale.stop_watching("Capacity")
        scenario.delete_app("occupant")
        await scenario.until(lambda: scenario.capacity_status("cloud")["free"]["cpu"] == "6", "the room")
        await asyncio.sleep(1)

        send, is_sending, may_send = fresh.send, asyncio.Event(), asyncio.Event()

        async def send_late(write):
            if write.resource is APPS:
                is_sending.set()
                await may_send.wait()
            return await send(write)

        fresh.send = send_late
        scenario.add_app("late", "2", "2")
        await scenario.until(lambda: announced(scenario, "late"), "the announcement")
        stale.crash()
        assert announced(scenario, "late")["announcement"]["bidders"][0]["room"]["cpu"] == 3000
        await scenario.until(is_sending.is_set, "the second controller's announcement")
        may_send.set()

        await scenario.until(lambda: scenario.app_status("late").get("phase") == "Running", "the retry")
        assert scenario.app_status("late")["epoch"] == 2

    play(story)


def test_an_app_with_too_many_bidders_says_so_until_there_are_fewer(monkeypatch):
    monkeypatch.setattr(auctioneer, "MAX_BIDDERS", 2)

    async def story(scenario):
        for name in "abc":
            scenario.add_capacity(name, "4")
        scenario.start_agents()
        scenario.start_controller()
        await asyncio.sleep(1)
        scenario.add_app("shop", "1")
        await scenario.until(lambda: scenario.app_status("shop"), "a status")
        allocated = scenario.app_status("shop")["conditions"][0]
        assert allocated["reason"] == "TooManyBidders"
        assert allocated["message"] == "3 capacities would bid, and an announcement holds 2"

        scenario.server.delete("Capacity", ("c", "c"))
        await scenario.until(lambda: scenario.app_status("shop")["phase"] == "Running", "the placement")

    play(story)


def test_an_auction_is_announced_again_when_a_bidder_is_rolled_back():
    async def story(scenario):
        scenario.add_capacity("cloud", "4")
        agents = scenario.start_agents()
        scenario.start_controller()
        await scenario.until(lambda: scenario.capacity_status("cloud").get("protocolVersion"), "the agent")
        agents.crash()
        scenario.add_app("shop", "1")
        await scenario.until(lambda: announced(scenario, "shop").get("protocolVersion") == 2, "version 2")

        scenario.server.change("Capacity", ("cloud", "cloud"), lambda c: c["status"].pop("protocolVersion"))

        await scenario.until(lambda: announced(scenario, "shop").get("protocolVersion") == 1, "version 1", 1)

    play(story)


def test_an_outdated_crd_that_drops_the_protocol_version_causes_no_endless_writes():
    async def story(scenario):
        scenario.add_capacity("cloud", "4")
        carry_out = scenario.server.carry_out

        def pruned(write):
            if write.resource.kind == "Capacity":
                write.body["status"].pop("protocolVersion", None)
            return carry_out(write)

        scenario.server.carry_out = pruned
        scenario.start_agents()
        scenario.start_controller()
        scenario.add_app("shop", "1")
        await scenario.until(lambda: scenario.app_status("shop").get("phase") == "Running", "the placement")
        await asyncio.sleep(1)
        settled = scenario.capacity_status("cloud")
        await asyncio.sleep(60)
        assert scenario.capacity_status("cloud") == settled

    play(story)


def test_a_pod_that_stays_gated_gets_its_event_again_before_the_last_expires():
    async def story(scenario):
        carry_out, times = scenario.server.carry_out, []

        def noted(write):
            if write.resource.kind == "Event":
                times.append(scenario.loop.time())
            return carry_out(write)

        scenario.server.carry_out = noted
        scenario.start_controller()
        scenario.server.create(objects.workload("alone", "apps", gated=True))
        await asyncio.sleep(3700)
        first, second = times
        assert 600 < second - first < 3600

    play(story)
