"""A CronJob starts runs."""

import pytest

from hack.cluster import objects
from swarmbid.placement.methods.runs import PlaceRuns
from tests.placement.builders import Scene, allocation, reasons


def nightly(*parallelisms, **spec):
    """Capacities a and b each have room for two pods. Each run has been decided."""
    scene = Scene(a=2, b=2)
    scene.put(objects.cron_job("nightly", "default", cpu="1", gated=True))
    scene.app({"nightly": objects.workload_ref("nightly", "CronJob")}, **spec).settle()
    for number, parallelism in enumerate(parallelisms):
        scene.after(1).run_of("nightly", f"run{number}", parallelism).settle()
    return scene


def homes(plan):
    return [(run.uid, run.capacity, run.replicas) for run in plan.assignments["nightly"].runs]


def test_a_run_asks_for_its_own_pods_and_then_for_half_as_many():
    assert nightly(2).run_of("nightly", "next", 4).asks(PlaceRuns) == [
        f"nightly x{count} anywhere" for count in (4, 2, 1)
    ]


def test_with_moves_disabled_the_runs_stay_on_one_capacity():
    scene = nightly(2, 2, movePolicy="Never")
    assert (scene.asks(PlaceRuns), allocation(scene.settle())) == ([], {"nightly": "a=2"})


@pytest.mark.parametrize(
    ("runs", "expected"),
    [
        pytest.param((1, 1), [("run0-Job", "a", 1), ("run1-Job", "a", 1)], id="side by side"),
        pytest.param((1, 2), [("run0-Job", "a", 1), ("run1-Job", "b", 2)], id="whole"),
        pytest.param((2, 2, 2), [("run0-Job", "a", 2), ("run1-Job", "b", 2)], id="a third waits"),
    ],
)
def test_result(runs, expected):
    assert homes(nightly(*runs).settle()) == expected


def test_a_run_that_waits_holds_no_further_auction():
    scene = nightly(2, 2, 2)
    first, later = scene.settle(), scene.after(60).settle()
    assert (later.status.epoch, reasons(later.waits)) == (
        first.status.epoch,
        ["ChangePending: ReplicasWaiting"],
    )


def test_a_run_that_grows_stays_on_its_capacity():
    assert nightly(1).run_of("nightly", "run0", 2).asks(PlaceRuns) == ["nightly x1 only on a"]


def test_the_room_of_a_run_that_has_ended_is_auctioned_again():
    scene = nightly(2, 2, 2).run_of("nightly", "run0", 0)
    assert homes(scene.decide()) == [("run1-Job", "b", 2)]
    assert homes(scene.settle()) == [("run1-Job", "b", 2), ("run2-Job", "a", 2)]
