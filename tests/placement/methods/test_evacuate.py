"""Microservices leave a capacity that is drained or lost, or where their pods find no node."""

import pytest

from swarmbid.placement.methods.evacuate import Evacuate
from tests.placement.builders import JOB, Scene, allocation, events, owned, reasons

WEB = {"web": {"replicas": 3}}
SPLIT = {"web": {"replicas": 4, "minCapacities": 2}}
ALONE, BOTH = "web x3 anywhere but a", "web x3 anywhere but a + db x1 anywhere but a"

DRAINS = {
    "one": (WEB, {}, [ALONE]),
    "all, then each alone": (WEB | {"db": {}}, {}, [BOTH, ALONE, "db x1 anywhere but a"]),
    "a colocate group only together": (WEB | {"db": {}}, {"colocate": [["web", "db"]]}, [BOTH]),
    "only the drained share": (SPLIT, {}, ["web x4 in 2-2 shares keeping b=2 at most a=0"]),
    "may not move": (WEB, {"movePolicy": "Never"}, []),
    "a running Job": ({"render": JOB}, {}, []),
}


@pytest.mark.parametrize(("microservices", "spec", "expected"), DRAINS.values(), ids=DRAINS)
def test_requests_for_a_drain(microservices, spec, expected):
    scene = Scene(a=8, b=8, c=8).running(microservices, **spec)
    assert scene.asks(Evacuate) == []
    assert scene.capacity("a", drain=True).asks(Evacuate) == expected


def test_the_other_end_of_a_limited_call_moves_only_as_a_last_resort():
    scene = Scene(a=3).capacity("b", links=[{"capacity": "a", "latencyMs": 5}])
    scene.running({"web": {"replicas": 3, "calls": [{"to": "db", "maxLatencyMs": 9}]}, "db": {}})
    assert scene.capacity("a", drain=True).asks(Evacuate) == [ALONE, f"{ALONE} + db x1 anywhere"]


@pytest.mark.parametrize(
    ("change", "seconds", "expected"),
    [
        pytest.param({"drain": True}, 0, "a=2,b=2", id="a drained share stays"),
        pytest.param({"node_ready": False}, 119, "a=2,b=2", id="within the grace period"),
        pytest.param({"node_ready": False}, 120, "b=4", id="a lost share joins the others"),
        pytest.param({"has_agent": False}, 3600, "a=2,b=2", id="a lost agent moves nothing"),
    ],
)
def test_with_too_few_capacities_left(change, seconds, expected):
    scene = Scene(a=8, b=8).running(SPLIT).capacity("a", **change)
    assert allocation(scene.after(seconds).settle()) == {"web": expected}


KEEPING, AFRESH = "web x3 in 1-2 shares keeping a=2 at most a=2", "web x3 in 1-2 shares at most a=0"


@pytest.mark.parametrize(
    ("most", "seconds", "expected"),
    [
        pytest.param(1, 59, [], id="before the deadline"),
        pytest.param(1, 61, [ALONE], id="whole"),
        pytest.param(2, 61, [KEEPING, AFRESH], id="the pods that have a node stay"),
    ],
)
def test_requests_when_a_pod_finds_no_node(most, seconds, expected):
    scene = Scene(a=8, b=8).running({"web": {"replicas": 3, "maxCapacities": most}}).start_pods(stuck=1)
    assert scene.after(seconds).asks(Evacuate) == expected


def test_a_failed_capacity_is_avoided_for_five_deadlines():
    web = Scene(a=8, b=8).running(WEB).start_pods(stuck=1).after(120).settle().assignments["web"]
    assert (web.capacity, web.avoided, web.backoff.until) == ("b", ("a",), "2027-01-15T08:07:00Z")


def test_a_move_is_recorded_and_the_rest_stays():
    scene = Scene(a=3, b=1, c=8).running(WEB | {"db": {}}).capacity("a", drain=True)
    plan = scene.after(60).settle()
    assert allocation(plan) == {"web": "c=3", "db": "b=1"}
    assert (events(plan), plan.recorded.moves) == (
        ["Moved: web moves from a, which is being drained, to c"],
        ["Drain"],
    )
    web = plan.assignments["web"]
    assert (web.moved_at, web.avoided, web.rebalanced) == ("2027-01-15T08:01:00Z", (), False)


@pytest.mark.parametrize(
    ("web", "spec", "reason"),
    [
        pytest.param(owned(3), {}, "NowhereToGo", id="no room"),
        pytest.param(owned(), {"movePolicy": "Never"}, "MovesDisabled", id="may not move"),
        pytest.param(JOB, {}, "JobRunning", id="a running Job"),
    ],
)
def test_it_says_why_it_stays(web, spec, reason):
    plan = Scene(a=8, b=2).running({"web": web}, **spec).capacity("a", drain=True).settle()
    (condition,) = plan.waits + plan.notices
    assert (reasons([condition]), plan.assignments["web"].capacity) == ([f"ChangePending: {reason}"], "a")
    assert condition.message.startswith("web is on a, which is being drained, ")


def test_a_running_job_does_not_follow_its_caller_since_its_pods_would_stay():
    scene = Scene(a=4, b=4).workload("batch", kind="Job")
    job = {"workloadRef": {"kind": "Job", "name": "batch"}}
    scene.running({"web": {"calls": [{"to": "batch", "maxLatencyMs": 9}]}, "batch": job})
    assert scene.method(Evacuate).diff.partners(["web"]) == []
    scene.end_pods("batch")
    assert scene.method(Evacuate).diff.partners(["web"]) == ["batch"]
