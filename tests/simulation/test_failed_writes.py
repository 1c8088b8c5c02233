"""The move budget, counters and Events follow the status write, however often that is tried."""

import asyncio

import pytest
from prometheus_client import REGISTRY

from swarmbid.kube.interface import ApiError
from tests.simulation.scenario import play


def moves_counted():
    return REGISTRY.get_sample_value("swarmbid_moves_total", {"reason": "Drain"}) or 0


async def running_on_old(scenario, names, moves_per_minute):
    scenario.add_capacity("old", "9", price=0.1)
    scenario.add_capacity("new", "9", price=0.9)
    scenario.start_agents()
    scenario.start_controller(moves_per_minute=moves_per_minute)
    await asyncio.sleep(1)
    for name in names:
        scenario.add_app(name, "1")
    await scenario.until(lambda: all(scenario.app_status(n).get("phase") == "Running" for n in names), "all")


def drain_old(scenario):
    scenario.server.change("Capacity", ("old", "old"), lambda body: body["spec"].update(drain=True))


def moved(scenario, names):
    return [name for name in names if scenario.app_status(name)["capacities"] == "new"]


@pytest.mark.parametrize("status", [409, 503, 0], ids=["conflict", "server error", "no answer"])
def test_a_move_whose_write_fails_counts_once(status):
    async def story(scenario):
        names, failures, events = ["first", "second"], [status] * 3, []
        await running_on_old(scenario, names, moves_per_minute=2)
        carry_out, before = scenario.server.carry_out, moves_counted()

        def failing(write):
            if write.resource.kind == "Event":
                events.append((write.body["involvedObject"]["name"], write.body["reason"]))
            elif write.key[1] == "first" and failures and write.body["status"]["capacities"] == "new":
                raise ApiError(failures.pop(), "not written")
            return carry_out(write)

        scenario.server.carry_out = failing
        drain_old(scenario)
        await asyncio.sleep(8)

        assert not failures
        assert moved(scenario, names) == names
        assert moves_counted() - before == 2
        assert sorted(name for name, reason in events if reason == "Moved") == names

    play(story)


def test_moves_that_are_written_at_the_same_time_stay_within_the_budget():
    async def story(scenario):
        names = [f"app-{number}" for number in range(6)]
        await running_on_old(scenario, names, moves_per_minute=2)
        drain_old(scenario)
        for expected in (2, 4, 6):
            await asyncio.sleep(30)
            assert len(moved(scenario, names)) == expected
            await asyncio.sleep(31)

    play(story)
