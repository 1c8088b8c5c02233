"""A short `make simulate` and `make sabotage`, and races that only a staged run reaches."""

import asyncio
import os
import subprocess
import sys

import pytest

from swarmbid.agent import reconciler
from swarmbid.kube.resources import status_update
from tests.simulation.checks import Breach, audit_of
from tests.simulation.sabotage import catch
from tests.simulation.scenario import play
from tests.simulation.world import simulate

KNOWN_FAULTS = {5: "a workload that has outgrown its room keeps it on a capacity that no longer suits it"}


def with_known_fault(seed):
    fails = pytest.mark.xfail(seed in KNOWN_FAULTS, reason=KNOWN_FAULTS.get(seed, ""), strict=True)
    return pytest.param(seed, marks=fails)


@pytest.mark.parametrize("seed", [with_known_fault(seed) for seed in range(40)])
def test_no_rule_is_broken_and_all_settles(seed):
    try:
        assert simulate(seed).digest
    except Breach as breach:
        pytest.fail(f"{breach}\nreplay with: python -m tests.simulation --replay {seed}")


@pytest.mark.parametrize("defect", ["refuses-scale-ups", "refuses-moves", "stops-old-pods-first"])
def test_a_defect_is_caught(defect):
    assert catch(defect, seeds=20)


def test_a_seed_replays_exactly_in_another_process():
    command = [sys.executable, "-m", "tests.simulation", "--replay", "7"]
    replay = subprocess.run(command, env=os.environ | {"PYTHONHASHSEED": "1"}, capture_output=True, text=True)
    assert replay.stdout.splitlines()[-1] == simulate(7).digest != simulate(8).digest


def without_the_conditional_write(monkeypatch):
    def unconditional(*arguments):
        write = status_update(*arguments)
        del write.body["metadata"]["resourceVersion"]
        return write

    monkeypatch.setattr(reconciler, "status_update", unconditional)


def without_the_list_after_a_twins_write(monkeypatch):
    monkeypatch.setattr(reconciler.Agent, "_has_caught_up_with", lambda *_: True)


def two_copies_that_each_see_one_app():
    """Two apps want the same room. Returns the breaches, and the apps that were placed."""
    breaches, placed = [], []

    async def story(scenario):
        audit_of(scenario.server, scenario.loop, breaches.append)
        scenario.add_capacity("cloud", "4")
        copies = {"first": scenario.start_agents(), "second": scenario.start_agents()}
        scenario.start_controller()
        await asyncio.sleep(5)
        for name, copy in copies.items():
            copy.stop_watching("MicroserviceApp")
            copy.stop_watching("Capacity")
            scenario.add_app(name, "3")
        await scenario.until(lambda: all("auction" in scenario.app_status(n) for n in copies), "both")
        for name, copy in copies.items():
            copy.deliver(scenario.server.get("MicroserviceApp", ("apps", name)))
            await asyncio.sleep(1)
        placed.extend(name for name in copies if "allocation" in scenario.app_status(name))

    play(story)
    return [str(breach) for breach in breaches], placed


def test_two_copies_of_an_agent_give_the_same_room_once():
    assert two_copies_that_each_see_one_app() == ([], ["first"])


@pytest.mark.parametrize("sabotage", [without_the_conditional_write, without_the_list_after_a_twins_write])
def test_they_give_it_twice_without_a_safeguard(monkeypatch, sabotage):
    sabotage(monkeypatch)
    breaches, placed = two_copies_that_each_see_one_app()
    assert placed == ["first", "second"]
    assert "overbooks cloud" in breaches[0]
