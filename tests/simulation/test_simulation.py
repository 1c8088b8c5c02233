"""The quick batch, and the proof that the simulator notices when a safeguard is missing."""

import os
import subprocess
import sys

import pytest

from swarmbid.agent import reconciler
from swarmbid.agent.holds import Holds
from swarmbid.kube.resources import status_update
from tests.simulation.invariants import Breach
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


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(5398, id="a victim on an Edge capacity"),
        pytest.param(6094, id="an app without replicas waits for an Edge capacity"),
        pytest.param(6196, id="the controller sees freed room before the agents do"),
        pytest.param(8462, id="a restored app waits"),
    ],
)
def test_kept_room_is_not_lost(seed):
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


@pytest.mark.parametrize("sabotage", SABOTAGE)
def test_it_finds_a_capacity_overbooked(monkeypatch, sabotage):
    sabotage(monkeypatch)

    def is_overbooked(seed):
        try:
            simulate(seed)
        except Breach as breach:
            return str(breach).startswith(("1: ", "2: "))
        return False

    assert any(map(is_overbooked, range(1000)))
