"""A new app or an edit is placed whole, or not at all."""

import pytest

from swarmbid.placement.methods.place import Place
from tests.placement.builders import Scene, allocation, events, owned, reasons

SHOP = {"web": owned(2), "db": owned()}

EDITS = {
    "none": (SHOP, {}, []),
    "image": (SHOP | {"web": owned(2, image="nginx:1.30")}, {}, ["no more room"]),
    "fewer replicas": (SHOP | {"web": owned(1)}, {}, ["no more room"]),
    "one more microservice": (SHOP | {"cache": owned()}, {}, ["cache x1 anywhere"]),
    "one grows": (SHOP | {"web": owned(3)}, {}, ["web x3 only on a", "web x3 anywhere"]),
    "one grows into the room that another frees": (
        {"web": owned(1), "db": owned(2)},
        {},
        ["web x1 only on a + db x2 only on a", "web x1 only on a + db x2 anywhere"],
    ),
    "two grow": (
        {"web": owned(3), "db": owned(cpu="2")},
        {},
        [
            "web x3 only on a + db x1 only on a",
            "web x3 anywhere + db x1 only on a",
            "web x3 only on a + db x1 anywhere",
            "web x3 anywhere + db x1 anywhere",
        ],
    ),
    "a price cap frees the others at last": (
        SHOP | {"web": owned(3)},
        {"maxPricePerHour": 9},
        ["web x3 only on a", "web x3 anywhere", "web x3 anywhere + db x1 anywhere"],
    ),
    "a missing priority class": (SHOP | {"web": owned(3)}, {"priorityClassName": "unknown"}, []),
}


@pytest.mark.parametrize(("edited", "spec", "expected"), EDITS.values(), ids=EDITS)
def test_requests_for_an_edit(edited, spec, expected):
    assert Scene(a=8, b=8).running(SHOP).app(edited, **spec).asks(Place) == expected


def test_a_new_app_is_one_request_and_is_recorded_whole():
    scene = Scene(a=2, b=8).app(SHOP)
    assert scene.asks(Place) == ["web x2 anywhere + db x1 anywhere"]
    plan = scene.settle()
    assert allocation(plan) == {"web": "a=2", "db": "b=1"}
    assert (plan.applies_spec, plan.status.allocated_generation) == (True, 1)


def test_an_edit_stays_put_while_the_agent_is_down():
    scene = Scene(a=8, b=8).running(SHOP).capacity("a", has_agent=False)
    assert scene.app(SHOP | {"web": owned(3)}).asks(Place) == ["web x3 only on a"]


@pytest.mark.parametrize(
    ("edited", "expected", "moves"),
    [
        pytest.param({"web": owned(1)}, {"web": "a=1"}, [], id="shrinks and removes"),
        pytest.param({"web": owned(4)}, {"web": "a=4"}, [], id="takes a removed one's room"),
        pytest.param({"web": owned(5)}, {"web": "b=5"}, ["Moved: web moves from a to b"], id="moves"),
    ],
)
def test_what_an_edit_records(edited, expected, moves):
    plan = Scene(a=4, b=8).running(SHOP).app(edited).settle()
    assert (allocation(plan), events(plan), plan.status.allocated_generation) == (expected, moves, 2)


@pytest.mark.parametrize(("replicas", "reason"), [(3, "WaitingForRoom"), (5, "CanNeverFit")])
def test_a_refused_app_holds_nothing_and_says_whether_waiting_helps(replicas, reason):
    plan = Scene(a=4).running({"other": owned(2)}, "other").app({"web": owned(replicas)}).settle()
    assert (allocation(plan), reasons(plan.waits)) == ({}, [f"Allocated: {reason}"])


def test_a_refused_edit_leaves_the_running_version_alone():
    plan = Scene(a=4).running(SHOP).app({"web": owned(5)}).settle()
    assert (allocation(plan), plan.status.allocated_generation) == ({"web": "a=2", "db": "a=1"}, 1)
    assert plan.waits[0].message.startswith("the edit does not fit, so the running version stays as it is: ")
