"""A move has begun, and its old pods still run."""

from dataclasses import replace

import pytest

from hack.cluster import objects
from swarmbid.api.status import Backoff
from swarmbid.kube.objects import timestamp
from swarmbid.placement.app.moves import with_expired_avoidance
from swarmbid.placement.methods.undo import Undo
from swarmbid.placement.request import MoveBudgetUse
from tests.placement.builders import Scene, allocation


def moving(microservices=None, **spec):
    """From a, which was drained for a moment, to b."""
    scene = Scene(a=4, b=4, c=8).running(microservices or {"web": {"replicas": 2}}, **spec)
    assert allocation(scene.capacity("a", 4, drain=True).settle())["web"] == "b=2"
    return scene.capacity("a", 4, drain=False)


def test_a_move_records_its_source_until_the_old_pods_have_gone():
    scene = moving()
    assert [source.model_dump() for source in scene.decide().assignments["web"].to_status().moving_from] == [
        {"capacity": "a", "replicas": 2}
    ]
    assert scene.start_pods().decide().assignments["web"].sources == ()


CHANGES = {
    "nothing stops it": (lambda scene: scene, []),
    "the target is drained": (lambda scene: scene.capacity("b", drain=True), ["web x2 only on a"]),
    "so is the source": (lambda scene: scene.capacity("b", drain=True).capacity("a", drain=True), []),
    "it has ended": (lambda scene: scene.start_pods().capacity("b", drain=True), []),
    "it has shrunk": (lambda scene: scene.workload("web", 1).capacity("b", drain=True), ["web x1 only on a"]),
}


@pytest.mark.parametrize(("change", "expected"), CHANGES.values(), ids=CHANGES)
def test_requests(change, expected):
    assert change(moving()).asks(Undo) == expected


@pytest.mark.parametrize(("allowed", "expected"), [(0, ["db x2 only on a"]), (1, [])])
def test_a_move_that_a_budget_has_stopped_is_undone_once_the_source_is_open(allowed, expected):
    scene = Scene(a=4, b=4).workload("db", 2, kind="StatefulSet")
    scene.running({"db": objects.workload_ref("db", "StatefulSet")})
    budget = objects.manifest("policy/v1", "PodDisruptionBudget", "db", "default", spec={"selector": {}})
    scene.put(budget | {"status": {"observedGeneration": 1, "disruptionsAllowed": allowed}})
    assert allocation(scene.capacity("a", 4, drain=True).settle()) == {"db": "b=2"}
    assert scene.asks(Undo) == []
    assert scene.capacity("a", 4, drain=False).asks(Undo) == expected


def test_the_backoff_still_doubles_while_no_new_pod_can_be_created():
    scene = moving()
    assignment = scene.view().app.claim.assignments["web"]
    failed = replace(assignment, backoff=Backoff(moves=3, until=timestamp(scene.now - 1)))
    assert with_expired_avoidance(scene.view(), failed).backoff.moves == 3
    assert with_expired_avoidance(scene.start_pods().view(), failed).backoff is None


def test_a_colocate_group_goes_back_together():
    scene = moving({"web": {"replicas": 2}, "db": {}}, colocate=[["web", "db"]]).capacity("b", drain=True)
    assert scene.asks(Undo)[0] == "web x2 only on a + db x1 only on a"


def test_the_source_wins_over_a_cheaper_capacity_and_needs_no_move_budget():
    scene = moving().capacity("c", price=0.01).capacity("b", drain=True)
    plan = scene.settle(move_wait={use: 60 for use in MoveBudgetUse if use is not MoveBudgetUse.NONE})
    assert (allocation(plan), plan.recorded.request.policy.name) == ({"web": "a=2"}, "UNDO")


def test_without_room_at_the_source_it_moves_on():
    plan = moving().capacity("a", 1).capacity("b", drain=True).settle()
    assert allocation(plan) == {"web": "c=2"}
    assert [source.capacity for source in plan.assignments["web"].sources] == ["b", "a"]
