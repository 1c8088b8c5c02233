"""When rebalancing acts and when it must not, on virtual time and with the default settings."""

import asyncio
import random

import pytest

from hack.cluster import objects
from tests.simulation.scenario import play
from tests.simulation.users import ONLY_PRICE


def homes(scenario, name="shop"):
    return {entry["capacity"] for entry in scenario.app_status(name).get("allocation", ())}


def set_price(scenario, name, price, *, is_private=False):
    if is_private:
        scenario.server.change(
            "ConfigMap", (name, "rates"), lambda body: body.update(data={"price": str(price)})
        )
    else:
        scenario.server.change("Capacity", (name, name), lambda body: body["spec"]["qos"].update(price=price))


async def start(scenario, *, is_private=False, apps=("shop",), **spec):
    for name, price in (("east", 0.4), ("west", 0.41)):
        scenario.server.create(objects.manifest("v1", "ConfigMap", "rates", name, data={"price": str(price)}))
        source = {"termsFrom": {"configMap": "rates"}} if is_private else {}
        scenario.add_capacity(name, "64", price=price, **source)
    scenario.start_controller()
    scenario.start_agents()
    for name in apps:
        scenario.add_app(name, "100m", **{"weights": ONLY_PRICE, "rebalance": {"minStay": "0s"}} | spec)
    await scenario.until(
        lambda: all(scenario.app_status(n).get("phase") == "Running" for n in apps), "the apps"
    )
    await asyncio.sleep(1)


def versions(scenario):
    bodies = (*scenario.server.all("MicroserviceApp"), *scenario.server.all("Capacity"))
    return [body["metadata"]["resourceVersion"] for body in bodies]


@pytest.mark.parametrize("is_private", [False, True])
def test_nothing_is_written_while_nothing_changes(is_private):
    async def story(scenario):
        await start(scenario, is_private=is_private)
        for price, home in ((None, "east"), (0.39, "east"), (0.2, "west")):
            if price:
                set_price(scenario, "west", price, is_private=is_private)
                await asyncio.sleep(60)
            before = versions(scenario)
            await asyncio.sleep(600)
            assert (homes(scenario), versions(scenario)) == ({home}, before)
            assert price or scenario.app_status("shop")["epoch"] == 1

    play(story)


@pytest.mark.parametrize("is_private", [False, True])
def test_other_apps_that_come_and_go_cause_no_auction(is_private):
    async def story(scenario):
        await start(scenario, is_private=is_private)
        for _ in range(5):
            scenario.add_app("other", "8")
            await asyncio.sleep(40)
            scenario.delete_app("other")
            await asyncio.sleep(40)
        assert scenario.app_status("shop")["epoch"] == 1

    play(story)


@pytest.mark.parametrize(("is_private", "most_auctions"), [(False, 0), (True, 11)])
def test_jitter_moves_nothing_and_is_auctioned_at_most_twice_a_minute(is_private, most_auctions):
    async def story(scenario):
        await start(scenario, is_private=is_private)
        chance = random.Random(0)
        for _ in range(300):
            for name in ("east", "west"):
                set_price(scenario, name, 0.4 * chance.uniform(0.95, 1.05), is_private=is_private)
            await asyncio.sleep(1)
            assert homes(scenario) == {"east"}
        assert scenario.app_status("shop")["epoch"] - 1 <= most_auctions

    play(story)


def test_min_stay_counts_from_the_last_move_across_a_restart():
    async def story(scenario):
        await start(scenario, rebalance={"minStay": "10m"})
        for old, new, price in (("east", "west", 0.2), ("west", "east", 0.1)):
            set_price(scenario, new, price)
            await asyncio.sleep(300)
            next(each for each in scenario.processes if each.alive and "Service" in each._stores).crash()
            scenario.start_controller()
            await asyncio.sleep(280)
            assert homes(scenario) == {old}
            await scenario.until(lambda home=new: homes(scenario) == {home}, "the move", 30)

    play(story)


@pytest.mark.parametrize("spec", [{"movePolicy": "Never"}, {"rebalance": None}])
def test_an_app_that_does_not_ask_or_may_not_move_stays(spec):
    async def story(scenario):
        await start(scenario, **spec)
        set_price(scenario, "west", 0.01)
        await asyncio.sleep(120)
        assert scenario.app_status("shop")["epoch"] == 1

    play(story)


def test_the_move_budget_applies_and_a_drain_goes_first():
    async def story(scenario):
        apps = [f"app-{number}" for number in range(70)]
        await start(scenario, apps=apps)
        scenario.add_capacity("edge", "1", price=0.01, type="Edge", location="US")
        part = objects.microservice("m0", location="US")
        scenario.server.create(objects.app("local", "apps", part))
        await scenario.until(lambda: homes(scenario, "local") == {"edge"}, "the local app")
        scenario.add_capacity("texas", "1", price=0.9, location="US")
        set_price(scenario, "west", 0.1)
        await asyncio.sleep(50)
        assert sum(homes(scenario, name) == {"west"} for name in apps) == 30
        scenario.server.change("Capacity", ("edge", "edge"), lambda body: body["spec"].update(drain=True))
        await scenario.until(lambda: homes(scenario, "local") == {"texas"}, "the drain", 20)
        assert sum(homes(scenario, name) == {"west"} for name in apps) == 30
        await scenario.until(lambda: all(homes(scenario, name) == {"west"} for name in apps), "the rest", 150)

    play(story)
