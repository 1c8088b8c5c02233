"""The quick batch, and the proof that the simulator notices when a safeguard is missing."""

import asyncio
import os
import subprocess
import sys

import pytest

from swarmbid.agent import reconciler
from swarmbid.agent.holds import Holds
from swarmbid.kube.resources import status_update
from tests.simulation.invariants import Breach, Invariants
from tests.simulation.scenario import play
from tests.simulation.world import simulate


@pytest.mark.parametrize("first", range(0, 150, 50))
def test_every_invariant_holds_and_all_settles(first):
    for seed in range(first, first + 50):
        try:
            assert simulate(seed)
        except Breach as breach:
            pytest.fail(f"{breach}\nreplay with: python -m tests.simulation --replay {seed}")


def test_a_refusal_on_a_twins_older_terms_is_tried_again():
    assert simulate(4127)


def test_rebalancing_is_tried_again_once_room_that_was_taken_during_its_auction_is_free():
    assert simulate(423)


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(460, id="a quota is raised after its agent has declined for good"),
        pytest.param(1423, id="a reservation moves between capacities"),
        pytest.param(5398, id="a victim on an Edge capacity"),
        pytest.param(6094, id="an app without replicas waits for an Edge capacity"),
        pytest.param(6196, id="the controller sees freed room before the agents do"),
        pytest.param(8462, id="a restored app waits"),
    ],
)
def test_kept_room_is_not_lost(seed):
    assert simulate(seed)


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(1328, id="it is charged to the node's new capacity"),
        pytest.param(1356, id="its share is taken on the earlier one"),
    ],
)
def test_a_victim_whose_node_has_changed_its_capacity_is_evicted(seed):
    assert simulate(seed)


def test_a_seed_replays_exactly_in_another_process():
    command = [sys.executable, "-m", "tests.simulation", "--replay", "7"]
    replay = subprocess.run(command, env=os.environ | {"PYTHONHASHSEED": "1"}, capture_output=True, text=True)
    assert replay.stdout.splitlines()[-1] == simulate(7) != simulate(8)


def without_the_hold_check(monkeypatch):
    monkeypatch.setattr(Holds, "_decline", lambda *_: None)


def without_the_conditional_write(monkeypatch):
    def unconditional(*arguments):
        write = status_update(*arguments)
        del write.body["metadata"]["resourceVersion"]
        return write

    monkeypatch.setattr(reconciler, "status_update", unconditional)


def without_the_list_after_a_twins_write(monkeypatch):
    monkeypatch.setattr(reconciler.Agent, "_has_caught_up_with", lambda *_: True)


SABOTAGE = [without_the_hold_check, without_the_conditional_write, without_the_list_after_a_twins_write]


def two_copies_that_each_see_one_app():
    """Two apps want the same room. Returns the breaches, and the apps that were placed."""
    breaches, placed = [], []

    async def story(scenario):
        Invariants(scenario.server, scenario.loop, breaches.append)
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
    assert breaches[0].startswith("1: ")


# Only one seed in some hundreds has the race between two copies, so those searches take minutes.
@pytest.mark.parametrize("sabotage", SABOTAGE if os.environ.get("SWARMBID_SWEEP") else SABOTAGE[:1])
def test_it_finds_a_capacity_overbooked(monkeypatch, sabotage):
    sabotage(monkeypatch)

    def is_overbooked(seed):
        try:
            simulate(seed)
        except Breach as breach:
            return str(breach).startswith(("1: ", "2: "))
        return False

    assert any(map(is_overbooked, range(5000)))
