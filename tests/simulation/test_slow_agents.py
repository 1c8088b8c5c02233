"""An agent that is still computing at the deadline is waited for. One that has died is not."""

import asyncio
import json

import pytest

from swarmbid.scheduling.capacity_fit import RoomHost
from tests.simulation.clock import VirtualLoop
from tests.simulation.scenario import play

DEADLINE = 10


@pytest.fixture
def slow_search(monkeypatch):
    """Makes each step of the agents of `cheap…` take so many seconds in a worker thread."""

    def set_seconds(seconds):
        def run_in_executor(loop, _, job):
            answer, result = loop.create_future(), job()
            delay = seconds if job.args[0].startswith("cheap") else 0.01
            loop.call_later(delay, lambda: answer.cancelled() or answer.set_result(result))
            return answer

        monkeypatch.setattr(VirtualLoop, "run_in_executor", run_in_executor)
        monkeypatch.setattr(RoomHost, "is_quick", False)

    return set_seconds


async def start(scenario, agents):
    scenario.add_capacity("cheap", "4", price=0.1)
    scenario.add_capacity("dear", "4", price=0.9)
    processes = [scenario.start_agents(only) for only in agents]
    scenario.start_controller()
    await asyncio.sleep(1)
    scenario.add_app("shop", "1")
    return processes


async def placement(scenario, seconds):
    await scenario.until(lambda: scenario.app_status("shop").get("allocation"), "the placement", seconds)
    return scenario.app_status("shop")["capacities"], scenario.app_status("shop")["epoch"]


@pytest.mark.parametrize("agents", [[None], ["cheap", "dear"]], ids=["pooled", "per-namespace"])
def test_a_slow_agent_wins_the_first_auction(slow_search, agents):
    slow_search(3.5 * DEADLINE)

    async def story(scenario):
        await start(scenario, agents)
        assert await placement(scenario, 8 * DEADLINE) == ("cheap", 1)

    play(story)


def test_an_agent_that_dies_while_it_computes_is_waited_for_one_more_deadline(slow_search):
    slow_search(5 * DEADLINE)

    async def story(scenario):
        cheap, _ = await start(scenario, ["cheap", "dear"])
        await asyncio.sleep(2 * DEADLINE)
        assert scenario.app_status("shop")["epoch"] == 1
        cheap.crash()
        assert await placement(scenario, 1.1 * DEADLINE) == ("dear", 2)

    play(story)


def test_heartbeats_keep_an_auction_open_for_eleven_deadlines_at_most(slow_search):
    slow_search(1000 * DEADLINE)

    async def story(scenario):
        await start(scenario, ["cheap", "dear"])
        await asyncio.sleep(10 * DEADLINE)
        assert scenario.app_status("shop")["epoch"] == 1
        await scenario.until(lambda: scenario.app_status("shop")["epoch"] == 2, "the timeout", 1.1 * DEADLINE)

    play(story)


def test_an_agent_is_not_left_out_because_the_controllers_cache_lags():
    async def story(scenario):
        await start(scenario, [None])
        scenario.processes[-1].stop_watching("Capacity")
        assert await placement(scenario, 2 * DEADLINE) == ("cheap", 1)

    play(story)


def test_one_agent_writes_the_heartbeats_of_a_pool(slow_search):
    slow_search(5 * DEADLINE)

    async def story(scenario):
        names = [f"cheap-{number}" for number in range(8)]
        for name in names:
            scenario.add_capacity(name, "4", price=0.1)
        await start(scenario, [None])
        await asyncio.sleep(3 * DEADLINE)
        written = (scenario.capacity_status(name).get("auctions", "[]") for name in (*names, "cheap", "dear"))
        assert 5 <= sum(entry.get("heartbeats", 0) for text in written for entry in json.loads(text)) <= 11

    play(story)
