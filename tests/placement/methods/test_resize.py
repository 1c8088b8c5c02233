"""A referenced workload's pods outgrow their allocation, with no edit of the app."""

import pytest

from swarmbid.placement.methods.resize import Resize
from tests.placement.builders import Scene, allocation, reasons

IN_PLACE, ANYWHERE, WITH_DB = "web x2 only on a", "web x2 anywhere", "web x2 anywhere + db x1 anywhere"
LARGER = {"cpu": "2"}

CHANGES = {
    "unchanged": ({}, {}, {}, []),
    "smaller": ({}, {}, {"cpu": "500m"}, []),
    "larger": ({}, {}, LARGER, [IN_PLACE, ANYWHERE]),
    "larger, without the extra replicas": ({}, {}, LARGER | {"replicas": 5}, [IN_PLACE, ANYWHERE]),
    "new constraint": ({}, {}, {"nodeSelector": {"disk": "ssd"}}, [IN_PLACE, ANYWHERE]),
    "may not move": ({}, {"movePolicy": "Never"}, LARGER, [IN_PLACE]),
    "colocated": ({}, {"colocate": [["web", "db"]]}, LARGER, [IN_PLACE, WITH_DB]),
    "limited call": ({"calls": [{"to": "db", "maxLatencyMs": 9}]}, {}, LARGER, [IN_PLACE, ANYWHERE, WITH_DB]),
}


@pytest.mark.parametrize(("web", "spec", "change", "expected"), CHANGES.values(), ids=CHANGES)
def test_requests(web, spec, change, expected):
    scene = Scene(a=8, b=8).running({"web": {"replicas": 2} | web, "db": {}}, **spec)
    assert scene.workload("web", **{"replicas": 2} | change).asks(Resize) == expected


@pytest.mark.parametrize(
    ("cpu", "where", "millicores", "waits"),
    [
        pytest.param("2", "a=2", 2000, [], id="in place"),
        pytest.param("3", "b=2", 3000, [], id="elsewhere"),
        pytest.param("5", "a=2", 1000, ["ChangePending: ResizeWaiting"], id="refused"),
    ],
)
def test_result(cpu, where, millicores, waits):
    plan = Scene(a=4, b=8).running({"web": {"replicas": 2}}).workload("web", 2, cpu).settle()
    assert (allocation(plan), reasons(plan.waits), plan.applies_spec) == ({"web": where}, waits, False)
    assert plan.assignments["web"].requirements.requests["cpu"] == millicores


def test_the_room_for_a_larger_release_is_given_up_after_a_rollback():
    scene = Scene(a=8).running({"web": {}})
    scene.after(1).workload("web", cpu="2").waiting_pod("web", "larger").settle()
    plan = scene.after(1).workload("web", cpu="1").waiting_pod("web", "rollback").settle()
    assert plan.assignments["web"].requirements.requests["cpu"] == 2000
    assert scene.start_pods().settle().assignments["web"].requirements.requests["cpu"] == 1000


@pytest.mark.parametrize(("has_old_pods", "expected"), [(True, "a=4"), (False, "a=2")])
def test_room_that_no_pod_can_use_goes_to_as_many_larger_ones_as_fit(has_old_pods, expected):
    scene = Scene(a=4).running({"web": {"replicas": 4}})
    if not has_old_pods:
        scene.end_pods("web")
    scene.after(1).workload("web", 4, cpu="2").waiting_pod("web", "larger")
    assert allocation(scene.settle()) == {"web": expected}


@pytest.mark.parametrize("names", [("x", "y"), ("y", "x")])
def test_of_two_versions_that_began_in_one_second_the_later_revision_counts(names):
    scene = Scene(a=4).app({"web": {}}).waiting_pod("web", names[0], revision=1)
    scene.workload("web", priorityClassName="high").waiting_pod("web", names[1], revision=2)
    assert scene.view().priority_class_name == "high"
