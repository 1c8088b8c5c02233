"""The auditor notices each kind of breach; otherwise a clean chaos run would mean nothing."""

import pytest

from hack.chaos.auditor import audit
from hack.cluster import objects

FLEET = [
    ("ADDED", objects.capacity("cloud", quota={"cpu": "2", "memory": "1Gi"})),
    ("ADDED", objects.capacity("edge", type="Edge", preemption="LowerPriority")),
    ("ADDED", objects.fake_node("cloud-1", "cloud")),
    ("ADDED", objects.fake_node("edge-1", "edge")),
]


def app(name, capacity=None, *, cpu="1", replicas=1, unplaced=(), change="MODIFIED"):
    body = objects.app(name, "chaos", objects.workload_ref(name), *map(objects.microservice, unplaced))
    entry = {
        "microservice": name,
        "capacity": capacity,
        "replicas": replicas,
        "resources": {"cpu": cpu, "memory": "64Mi"},
    }
    return change, body | {"status": {"allocation": [entry] if capacity else None}}


def preemptor(name, victim, capacity, **spec):
    change, body = app(name)
    victims = [{"app": f"chaos/{victim}", "microservice": victim, "capacity": capacity}]
    return change, body | {"spec": body["spec"] | spec, "status": {"reservation": {"victims": victims}}}


def edited(event, **entry):
    event[1]["status"]["allocation"][0].update(entry)
    return event


def pod(owner, node=None, *, number=0, gated=False, change="MODIFIED"):
    template = objects.workload(owner, "chaos", cpu="1", gated=gated)["spec"]["template"]
    template["metadata"]["name"] = f"{owner}-{number}"
    template["spec"]["nodeName"] = node
    return change, template | {"kind": "Pod"}


def rebalancing(name, capacity, **fields):
    change, body = app(name, capacity, **fields)
    body["spec"]["rebalance"], body["status"]["auction"] = {}, '{"rebalancing":true}'
    return change, body


def ready(event):
    event[1]["status"] = {"conditions": [{"type": "Ready", "status": "True"}]}
    return event


def test_rebalancing_may_move_an_app_but_not_end_a_pod_early():
    moved = rebalancing("a", "cloud"), ready(pod("a", "cloud-1")), rebalancing("a", "edge")
    ends, starts = pod("a", "cloud-1", change="DELETED"), pod("a", "edge-1", number=1)
    (breach,) = judged(*moved, starts, ends)
    assert "ended before its replacement was Ready" in breach
    assert judged(*moved, ready(starts), ends) == []


def judged(*events):
    history = [
        (change, body | {"metadata": body["metadata"] | {"resourceVersion": str(number)}})
        for number, (change, body) in enumerate((*FLEET, *events))
    ]
    return audit(reversed(history))


def test_a_gated_pod_stands_in_only_for_one_that_has_no_node():
    def deleting(node):
        surplus = pod("a", number=1, gated=True)
        return judged(app("a", "cloud"), surplus, pod("a", node), pod("a", node, change="DELETED"))

    assert not deleting(None)
    assert "stopped" in deleting("cloud-1")[0]


def test_a_lawful_history_passes():
    assert not judged(
        *(pod("a", gated=True), app("a"), app("a", "edge"), pod("a"), pod("a", "edge-1")),
        *(pod("a", number=1), pod("a", number=1, change="DELETED")),
        *(app("a", "edge", change="DELETED"), pod("a", "edge-1", change="DELETED")),
        *(app("b", "edge"), app("c", "cloud", cpu="1000m", replicas=2)),
    )


@pytest.mark.parametrize(
    ("events", "breach"),
    [
        (
            [app("a", "cloud", replicas=2), app("b", "cloud", cpu="1m"), app("b", change="DELETED")],
            "over its quota",
        ),
        ([app("a", "edge"), app("b", "edge")], "serves ['a', 'b']"),
        ([app("a", "cloud", unplaced=["other"])], "in part"),
        ([app("a"), pod("a"), app("a", "cloud")], "released before"),
        ([app("a", "cloud"), pod("a", "edge-1")], "outside cloud"),
        ([app("a", "cloud"), app("a", "edge")], "moved"),
        ([app("a", "cloud"), app("a")], "moved"),
        ([app("a", "cloud"), pod("a", "cloud-1"), pod("a", "cloud-1", change="DELETED")], "stopped"),
        ([app("a", "edge"), preemptor("b", "a", "edge")], "whose priority is not lower"),
        ([app("a", "cloud"), preemptor("b", "a", "cloud", priorityClassName="urgent")], "does not allow it"),
        ([edited(app("a", "edge", replicas=0), preempted={"capacities": ["edge"]})], "nobody has named it"),
        (
            [
                edited(
                    app("a", "edge", replicas=2),
                    shares=[{"capacity": c, "replicas": 1} for c in ("edge", "cloud")],
                )
            ],
            "has the shares",
        ),
        ([app("a", "cloud", cpu="500m"), pod("a")], "more than is recorded"),
    ],
)
def test_a_breach_is_reported(events, breach):
    (reported,) = judged(*events)
    assert breach in reported
