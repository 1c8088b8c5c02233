"""Races and limits that neither a random seed nor a real cluster reaches reliably."""

import asyncio
import itertools
import json
from unittest.mock import patch

import pytest

from hack.cluster import objects
from swarmbid.controller.auctions import announcing
from swarmbid.kube.interface import ApiError
from swarmbid.kube.resources import APPS
from tests.simulation.process import Process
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
    monkeypatch.setattr(announcing, "MAX_BIDDERS", 2)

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
        await scenario.until(lambda: announced(scenario, "shop").get("protocolVersion") == 3, "version 3")

        scenario.server.change("Capacity", ("cloud", "cloud"), lambda c: c["status"].pop("protocolVersion"))

        await scenario.until(lambda: announced(scenario, "shop").get("protocolVersion") == 1, "version 1", 1)
        assert announced(scenario, "shop")["announcement"]["request"]["strategy"] == "centralised"

    play(story)


def withdraw(entry):
    if entry.pop("hold", None):
        entry["withdrawn"] = "it has changed its mind"


def hold_something_else(entry):
    if "hold" in entry:
        entry["hold"] = {"allocation": {"m0": "steady"}}


def never_hold(entry):
    entry.pop("hold", None)


def garble(entry):
    entry.pop("hold", None)
    entry["message"] = {"refused": ["ff"]}


@pytest.mark.parametrize("fault", [withdraw, hold_something_else, never_hold, garble])
def test_an_agent_that_keeps_failing_auctions_stays_out_though_it_writes(fault):
    async def story(scenario):
        scenario.add_capacity("fickle", "9", price=0.1)
        scenario.add_capacity("steady", "9", price=0.9)
        carry_out, is_faulty = scenario.server.carry_out, True

        def altered(write):
            status = write.body.get("status", {}) if write.key[0] == "fickle" else {}
            if is_faulty and "auctions" in status:
                entries = json.loads(status["auctions"])
                for entry in entries:
                    fault(entry)
                status["auctions"] = json.dumps(entries)
            return carry_out(write)

        async def keep_writing():
            for number in itertools.count():
                key, writer = ("fickle", "fickle"), {"writer": f"noise-{number}"}
                scenario.server.change(
                    "Capacity", key, lambda body, writer=writer: body["status"].update(writer)
                )
                await asyncio.sleep(0.05)

        async def place(name):
            scenario.add_app(name, "1")
            await scenario.until(lambda: scenario.app_status(name).get("phase") == "Running", name, 200)
            return scenario.app_status(name)["capacities"], scenario.app_status(name)["epoch"]

        scenario.server.carry_out = altered
        scenario.start_agents()
        scenario.start_controller()
        await asyncio.sleep(1)
        noise = asyncio.create_task(keep_writing())
        for number in range(3):
            assert (await place(f"early-{number}"))[0] == "steady"
        await asyncio.sleep(5)
        assert await place("during-the-pause") == ("steady", 1)

        noise.cancel()
        is_faulty = False
        await asyncio.sleep(301)
        assert await place("after-the-pause") == ("fickle", 1)

    play(story)


def test_terms_that_are_applied_just_after_their_capacity_count_for_an_app_applied_with_them():
    async def story(scenario):
        scenario.start_agents()
        scenario.start_controller()
        await asyncio.sleep(1)
        scenario.add_capacity("cloud", "4", price=0.5, termsFrom={"configMap": "rates"})
        scenario.add_app("shop", "1")
        await asyncio.sleep(1)
        scenario.server.create(objects.manifest("v1", "ConfigMap", "rates", "cloud", data={"price": "0.25"}))
        await scenario.until(lambda: scenario.app_status("shop").get("phase") == "Running", "the placement")
        assert scenario.app_status("shop")["pricePerHour"] == 0.25 * 1.0625

    play(story)


def test_an_agent_that_may_not_read_its_terms_says_so_and_bids_its_list_terms():
    async def story(scenario):
        async def forbidden(self, store):
            store.note_failure(ApiError(403, "forbidden"))

        scenario.add_capacity("cloud", "4", price=0.5, termsFrom={"configMap": "rates"})
        with patch.object(Process, "follow", forbidden):
            scenario.start_agents()
        scenario.start_controller()
        scenario.add_app("shop", "1")
        await scenario.until(lambda: scenario.app_status("shop").get("phase") == "Running", "the placement")
        assert scenario.capacity_status("cloud")["conditions"][1]["reason"] == "TermsForbidden"
        assert scenario.app_status("shop")["pricePerHour"] == 0.5 * 1.0625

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


def test_a_job_that_only_the_cache_has_lost_is_not_left_out():
    """One Job is really gone, and is confirmed so before the cache loses the other."""

    async def story(scenario):
        scenario.add_capacity("cloud", "4")
        scenario.start_agents()
        controller = scenario.start_controller()
        job = scenario.server.create(objects.workload("late", "apps", kind="Job", cpu="1", gated=True))
        await asyncio.sleep(1)
        parts = (objects.workload_ref(name, "Job") for name in ("gone", "late"))
        scenario.server.create(objects.app("shop", "apps", objects.microservice("web"), *parts))
        await asyncio.sleep(1)

        scenario.server.delete("Job", ("apps", "late"))
        controller.stop_watching("Job")
        scenario.server.create(job)

        await scenario.until(lambda: scenario.app_status("shop").get("allocation"), "the placement")
        assert [each["microservice"] for each in scenario.app_status("shop")["allocation"]] == ["web", "late"]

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


def test_own_pods_that_admission_has_made_too_large_are_not_started_again_and_again():
    """Without the chart's policy no gated pod remains to show their size."""

    async def story(scenario):
        server, ended = scenario.server, []
        scenario.add_capacity("cloud", "3")
        scenario.start_agents()
        scenario.start_controller()
        scenario.add_app("shop", "1")
        await asyncio.sleep(5)
        server.observers["Pod"].append(lambda old, new: new or ended.append(old))
        server.admission.extra_cpu = 2
        (key,) = server.objects["Deployment"]
        server.change("Deployment", key, lambda body: body["spec"].update(replicas=2))
        await asyncio.sleep(120)
        assert len(ended) == 1

    play(story)
