"""A workload is scaled past its allocation."""

import pytest

from swarmbid.placement.methods.scale import Scale
from tests.placement.builders import Scene, allocation, reasons

SCALINGS = {
    "unchanged": ({"replicas": 2}, {}, 2, []),
    "fewer": ({"replicas": 2}, {}, 1, []),
    "one more": ({"replicas": 2}, {}, 3, ["web x3 only on a"]),
    "half as many each time": ({}, {}, 9, [f"web x{count} only on a" for count in (9, 5, 3, 2)]),
    "after zero": ({"replicas": 0}, {}, 2, ["web x2 anywhere", "web x1 anywhere"]),
    "after zero, but may not move": ({"replicas": 0}, {"movePolicy": "Never"}, 1, ["web x1 only on a"]),
    "overflow": ({"replicas": 4, "maxCapacities": 2}, {}, 5, ["web x5 in 1-2 shares keeping a=4"]),
    "at the limit, the smallest share moves": (
        {"replicas": 5, "maxCapacities": 2},
        {},
        6,
        ["web x6 in 1-2 shares keeping a=4,b=1", "web x6 in 1-2 shares keeping a=4"],
    ),
}


@pytest.mark.parametrize(("web", "spec", "replicas", "expected"), SCALINGS.values(), ids=SCALINGS)
def test_requests(web, spec, replicas, expected):
    scene = Scene(a=4, b=4, c=8).running({"web": web}, **spec)
    assert scene.workload("web", replicas).asks(Scale) == expected


def test_all_extra_replicas_are_tried_together_first():
    scene = Scene(a=8).running({"web": {}, "db": {}}).workload("web", 2).workload("db", 2)
    assert scene.asks(Scale) == ["web x2 only on a + db x2 only on a", "web x2 only on a", "db x2 only on a"]


def test_a_pending_edit_holds_back_only_what_it_changes():
    scene = Scene(a=8).running({"web": {}, "db": {}}).workload("web", 2).workload("db", 2)
    scene.app({"web": {"maxCapacities": 2}, "db": {}})
    assert scene.asks(Scale) == ["db x2 only on a"]


@pytest.mark.parametrize(
    ("most", "replicas", "expected"),
    [
        pytest.param(1, 1, "a=1", id="shrinks"),
        pytest.param(1, 4, "a=4", id="all fit"),
        pytest.param(1, 6, "a=4", id="as many as fit"),
        pytest.param(2, 6, "a=4,b=2", id="overflows"),
    ],
)
def test_result(most, replicas, expected):
    scene = Scene(a=4, b=8).running({"web": {"replicas": 2, "maxCapacities": most}})
    plan = scene.workload("web", replicas).settle()
    assert (allocation(plan), plan.events) == ({"web": expected}, [])


def test_it_says_how_many_replicas_are_admitted():
    plan = Scene(a=4, b=8).running({"web": {"replicas": 4}}).workload("web", 6).settle()
    assert reasons(plan.waits) == ["ChangePending: ReplicasWaiting"]
    assert plan.waits[0].message.startswith("4 of 6 replicas of web are admitted on a; with one more, ")
