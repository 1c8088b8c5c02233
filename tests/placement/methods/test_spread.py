"""Shares that are too few or uneven are spread again."""

import pytest

from swarmbid.placement.methods.spread import SpreadOut
from swarmbid.placement.request import Trigger
from tests.placement.builders import Scene, allocation, events, reasons

BY_ZONE = {
    "topologyKey": "topology.kubernetes.io/zone",
    "maxSkew": 1,
    "whenUnsatisfiable": "DoNotSchedule",
    "labelSelector": {"matchLabels": {"workload": "web"}},
}


def uneven(**spec):
    """It runs as a=3,b=1."""
    return Scene(a=8, b=1).running({"web": {"replicas": 4, "minCapacities": 2}}, **spec)


def in_one_zone(most, **spec):
    """It runs as a=4, and then a second zone appears."""
    scene = Scene(a=8).workload("web", 4, topologySpreadConstraints=[BY_ZONE])
    return scene.running({"web": {"maxCapacities": most}}, **spec).capacity("b")


SITUATIONS = {
    "even": (lambda: Scene(a=8, b=8).running({"web": {"replicas": 4, "minCapacities": 2}}), []),
    "only overflowed": (lambda: Scene(a=3, b=8).running({"web": {"replicas": 4, "maxCapacities": 2}}), []),
    "uneven": (uneven, ["web x4 in 2-2 shares keeping a=3,b=1"]),
    "uneven, but may not move": (lambda: uneven(movePolicy="Never"), []),
    "uneven, but leaving": (lambda: uneven().capacity("b", drain=True), []),
    "a further zone": (lambda: in_one_zone(2), ["web x4 in 1-2 shares keeping a=4"]),
    "a further zone, but no shares": (lambda: in_one_zone(1), []),
}


@pytest.mark.parametrize(("scene", "expected"), SITUATIONS.values(), ids=SITUATIONS)
def test_requests(scene, expected):
    assert scene().asks(SpreadOut) == expected


@pytest.mark.parametrize(
    "scene", [lambda: uneven().capacity("b", 8), lambda: in_one_zone(2)], ids=["room is back", "a new zone"]
)
def test_it_is_spread_evenly(scene):
    plan = scene().settle()
    assert (allocation(plan), plan.recorded.moves) == ({"web": "a=2,b=2"}, ["Spread"])
    assert events(plan) == ["Moved: a share of web moves from a to b"]


def test_uneven_shares_without_room_wait_in_silence():
    plan = uneven().decide()
    assert (plan.epoch, plan.waits, plan.notices, plan.wake_on) == (None, [], [], {Trigger.CAPACITIES})


@pytest.mark.parametrize(
    ("scene", "part"),
    [
        pytest.param(lambda: in_one_zone(1), "raise its maxCapacities", id="no shares"),
        pytest.param(lambda: in_one_zone(2, movePolicy="Never"), "movePolicy: Never", id="may not move"),
        pytest.param(
            lambda: in_one_zone(2).running({"other": {"replicas": 8}}, "other"),
            "web is only on a: ",
            id="no room",
        ),
    ],
)
def test_it_says_why_it_is_not_spread(scene, part):
    plan = scene().settle()
    (condition,) = plan.waits + plan.notices
    assert (allocation(plan), reasons([condition])) == ({"web": "a=4"}, ["ChangePending: NotSpread"])
    assert part in condition.message
