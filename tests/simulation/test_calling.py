"""Bidders that are not called read no announcement, and those that are called late still answer in time."""

import asyncio
from unittest.mock import patch

import pytest

from swarmbid.agent.reconciler import Agent
from swarmbid.controller.settings import Settings
from tests.simulation.scenario import play

NAMES = "a", "b", "c", "d"
HALF_THE_DEADLINE = Settings("").auction_deadline / 2


async def start(scenario, *, is_pooled):
    """`a` is the cheapest, and `d` the dearest. Returns the agents' processes."""
    for number, name in enumerate(NAMES, 1):
        scenario.add_capacity(name, "8", price=number / 10)
    processes = [scenario.start_agents(only) for only in ([None] if is_pooled else NAMES)]
    scenario.start_controller()
    await asyncio.sleep(5)
    return processes


def homes(scenario, app):
    return [each["capacity"] for each in scenario.app_status(app).get("allocation", ())]


@pytest.mark.parametrize("is_pooled", [False, True])
def test_an_agent_that_is_not_called_does_no_work(is_pooled):
    async def story(scenario):
        await start(scenario, is_pooled=is_pooled)
        with patch.object(Agent, "step", autospec=True, side_effect=Agent.step) as step:
            scenario.add_app("shop", "1", "1")
            await scenario.until(lambda: scenario.app_status("shop").get("phase") == "Running", "the app")
            await asyncio.sleep(2 * HALF_THE_DEADLINE)
        assert homes(scenario, "shop") == ["a", "a"]
        assert {call.args[0]._name for call in step.call_args_list} == {"a"}

    play(story)


@pytest.mark.parametrize("is_pooled", [False, True])
def test_an_agent_that_cannot_keep_its_terms_calls_the_next(is_pooled):
    async def story(scenario):
        await start(scenario, is_pooled=is_pooled)
        taint = {"key": "busy", "effect": "NoSchedule"}
        for name in "ab":
            scenario.server.change("Node", ("", name), lambda node: node["spec"].update(taints=[taint]))
        await asyncio.sleep(1)

        scenario.add_app("shop", "1")
        await scenario.until(lambda: homes(scenario, "shop"), "the allocation", HALF_THE_DEADLINE / 2)
        assert (homes(scenario, "shop"), scenario.app_status("shop")["epoch"]) == (["c"], 1)

    play(story)


def test_only_the_dead_agent_is_left_out_when_it_was_the_only_one_called():
    async def story(scenario):
        processes = await start(scenario, is_pooled=False)
        processes[0].crash()
        scenario.add_app("shop", "1")
        await scenario.until(lambda: homes(scenario, "shop"), "the allocation")
        assert (homes(scenario, "shop"), scenario.app_status("shop")["epoch"]) == (["b"], 2)

    play(story)
