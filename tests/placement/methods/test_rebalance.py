"""An app that asks for `rebalance` moves only if that pays."""

import pytest

from hack.cluster.objects import workload_ref
from swarmbid.placement.auctions import Outcome
from swarmbid.placement.methods.rebalance import Rebalancing
from swarmbid.placement.request import Trigger
from tests.placement.builders import Scene, allocation

SIX_HOURS = 6 * 3600
WEB = {"web": {"replicas": 2}}
APART = {"topologyKey": "topology.kubernetes.io/zone", "labelSelector": {"matchLabels": {"workload": "x"}}}
ELSEWHERE = {"matchExpressions": [{"key": "kubernetes.io/hostname", "operator": "NotIn", "values": ["a-1"]}]}
REQUIRED = "requiredDuringSchedulingIgnoredDuringExecution"
NOT_ON_A = {"nodeAffinity": {REQUIRED: {"nodeSelectorTerms": [ELSEWHERE]}}}


def on_b(microservices=WEB, scene=None, **spec):
    """The app runs on b, and then a appears at half the price. Only the price counts."""
    spec = {"rebalance": {}, "weights": {"price": 1, "energy": 0, "latency": 0, "bandwidth": 0}} | spec
    return (scene or Scene()).capacity("b").running(microservices, **spec).capacity("a")


def rested(*arguments, **spec):
    return on_b(*arguments, **spec).after(SIX_HOURS + 1)


SITUATIONS = {
    "after the default stay": (rested, ["web x2 anywhere"]),
    "before it": (lambda: on_b().after(SIX_HOURS - 1), []),
    "after its own stay": (lambda: on_b(rebalance={"minStay": "1m"}).after(61), ["web x2 anywhere"]),
    "not asked for": (lambda: rested(rebalance=None), []),
    "may not move": (lambda: rested(movePolicy="Never"), []),
    "a pod is not Ready": (lambda: rested().start_pods(stuck=1), []),
    "a scale-up waits": (lambda: rested().workload("web", 3), []),
    "its capacity takes no bids": (lambda: rested().capacity("b", has_agent=False), []),
}


@pytest.mark.parametrize(("scene", "expected"), SITUATIONS.values(), ids=SITUATIONS)
def test_requests(scene, expected):
    assert scene().asks(Rebalancing) == expected


IMMOVABLE = {
    "a Job": {"kind": "Job"},
    "a StatefulSet": {"kind": "StatefulSet"},
    "a resource claim": {"resourceClaims": [{"name": "gpu", "resourceClaimName": "gpu"}]},
    "anti-affinity by zone": {
        "affinity": {"podAntiAffinity": {REQUIRED: [APART]}},
    },
    "Karpenter's mark": {"annotations": {"karpenter.sh/do-not-disrupt": "true"}},
    "Cluster Autoscaler's mark": {"annotations": {"cluster-autoscaler.kubernetes.io/safe-to-evict": "false"}},
}


@pytest.mark.parametrize("fields", IMMOVABLE.values(), ids=IMMOVABLE)
def test_the_rest_moves_around_what_stays(fields):
    db = workload_ref("db", fields.get("kind", "Deployment"))
    scene = rested(WEB | {"db": db}, Scene().workload("db", **fields))
    assert scene.asks(Rebalancing) == ["web x2 anywhere"]
    assert allocation(scene.settle()) == {"web": "a=2", "db": "b=1"}


def test_it_wakes_when_the_stay_is_over():
    assert on_b().after(SIX_HOURS - 600).decide().wake_after == pytest.approx(600, abs=1)


@pytest.mark.parametrize(("least", "is_announced"), [(0.49, True), (0.5, True), (0.51, False)])
def test_no_auction_unless_the_published_terms_could_save_enough(least, is_announced):
    plan = rested(rebalance={"minSaving": least}).decide()
    assert (plan.epoch is not None, plan.waits, plan.wake_on) == (is_announced, [], {Trigger.TERMS})


def test_a_result_that_pays_is_recorded_and_starts_a_new_stay():
    scene = rested()
    plan = scene.settle()
    assert (allocation(plan), plan.recorded.moves) == ({"web": "a=2"}, ["Rebalance"])
    assert [event.reason for event in plan.events] == ["Rebalanced", "Moved"]
    assert plan.closed.saving.part == pytest.approx(0.5)
    assert plan.assignments["web"].rebalanced
    scene.start_pods().capacity("c", price=0.01)
    assert scene.after(SIX_HOURS - 1).asks(Rebalancing) == []
    assert scene.after(2).asks(Rebalancing) == ["web x2 anywhere"]


def tempted():
    """Only the agent of a knows that no node there takes the pods. A move to c would save 5%."""
    scene = rested(scene=Scene().workload("web", 2, affinity=NOT_ON_A), microservices={"web": {}})
    return scene.capacity("c", price=0.38)


def test_a_result_that_does_not_pay_is_not_recorded():
    plan = tempted().settle()
    assert (plan.closed.outcome, plan.closed.saving.part) == (Outcome.STAYED, pytest.approx(0.05))
    assert (allocation(plan), plan.recorded, plan.events, plan.waits) == ({"web": "b=2"}, None, [], [])


@pytest.mark.parametrize(
    ("price", "seconds", "is_announced"),
    [
        pytest.param(0.38, 3600, False, id="nothing changes"),
        pytest.param(0.1, 29, False, id="new terms within the interval"),
        pytest.param(0.1, 30, True, id="new terms after it"),
    ],
)
def test_an_auction_is_repeated_only_after_a_change(price, seconds, is_announced):
    scene = tempted()
    assert scene.settle().closed.outcome is Outcome.STAYED
    assert (scene.capacity("c", price=price).after(seconds).decide().epoch is not None) == is_announced


def test_its_auction_yields_to_every_app():
    epoch = rested(priorityClassName="high").decide().epoch
    assert epoch.is_voluntary
    assert epoch.rank.priority == -epoch.precedence.negated_priority < -(2**31)
