from swarmbid.workloads.scale_gate import GateState, ScaleGate
from tests.workloads.builders import (
    CAPACITY,
    HELD,
    LABELS,
    PREEMPTED,
    brief,
    observe,
    owned_by,
    parsed,
    pod,
    steps,
    table,
)

SINCE = "swarmbid.io/gated-since"
NOTE = "/metadata/annotations/swarmbid.io~1held-replicas"
TWO = [pod("a"), pod("b")]
SLIPPED, LATE = [*TWO, pod("c", created=102)], [*TWO, pod("c", created=103)]
NO_ROOM = {"replicas": 0, "preempted": PREEMPTED}
MID_ROLLOUT = {"status": {"replicas": 3, "updatedReplicas": 1}}
ON_EDGE = {"template": {"spec": {"nodeSelector": {CAPACITY: "edge"}}}}


def gate(
    count,
    pods=TWO,
    *,
    kind="Deployment",
    since="100",
    held=None,
    live=None,
    outside=True,
    refused=True,
    **assignment,
):
    """Two replicas are allocated, and the workload has `count`."""
    metadata = {"labels": LABELS | ({SINCE: since} if since else {}), "ownerReferences": owned_by("app-uid")}
    metadata["annotations"] = {HELD: held} if held else {}
    spec = {"parallelism" if kind == "Job" else "replicas": count} | (live or {})
    workload = parsed(kind, gated=False, metadata=metadata, **spec)
    return ScaleGate(observe(workload, pods, owned=True, **assignment), workload, outside, refused)


def effect(write):
    if write.verb != "patch":
        return brief([write])
    return (
        steps(write) | steps(write, "remove")
        if isinstance(write.body, list)
        else write.body["metadata"]["labels"]
    )


def counted(count, note, field="replicas"):
    return [{f"/spec/{field}": count, NOTE: note}]


CASES = {
    "within its room": (gate(2, since=None), "OPEN", []),
    "back within its room": (gate(2), "OPEN", [{SINCE: None}]),
    "the controller will lower it": (gate(5, since=None, outside=False), "OPEN", []),
    "its template has the gate": (gate(5, since=None, gated=True), "OPEN", []),
    "tight packing": (gate(2, since=None, planned_nodes=("n1",)), "OPEN", [{SINCE: "200"}]),
    "suspended Job": (gate(2, kind="Job", since=None, live={"suspend": True}), "OPEN", [{SINCE: "200"}]),
    "room for all that was held": (gate(2, since=None, held="2 of 5", replicas=5), "OPEN", counted(5, None)),
    "just scaled": (gate(5, SLIPPED, since=None), "GATED", [{SINCE: "200"}]),
    "the policy works": (gate(5), "GATED", []),
    "an auction may find room": (gate(5, SLIPPED, refused=False), "GATED", []),
    "a new count replaces the request": (gate(7, held="2 of 5"), "GATED", counted(7, None)),
    "a rollout's extra pod": (
        gate(5, LATE, live=MID_ROLLOUT | {"strategy": {"rollingUpdate": {"maxSurge": 1}}}),
        "GATED",
        [],
    ),
    "a pod slipped through": (gate(5, SLIPPED), "REPLACING", ["delete c"]),
    "unless that waits at the gate": (
        gate(5, [*SLIPPED, pod("d", None)], live=MID_ROLLOUT),
        "REPLACING",
        ["delete c"],
    ),
    "not during a rollout": (gate(5, SLIPPED, live=MID_ROLLOUT), "REPLACING", []),
    "the policy fails": (gate(5, LATE), "HELD", counted(2, "2 of 5")),
    "a Job's pod would fail": (gate(5, SLIPPED, kind="Job"), "HELD", counted(2, "2 of 5", "parallelism")),
    "already held": (gate(2, held="2 of 5", outside=False), "HELD", []),
    "room appears": (gate(2, held="2 of 5", replicas=4), "HELD", counted(4, "4 of 5")),
    "preempted": (gate(2, since=None, outside=False, **NO_ROOM), "EVICTING", [{SINCE: "200"}]),
    "preempted, and labelled": (gate(2, **NO_ROOM), "EVICTING", ["eviction a", "eviction b"]),
    "preempted, and the policy fails": (gate(2, LATE, **NO_ROOM), "STOPPED", counted(0, "0 of 2")),
    "preempted, without pods": (gate(0, [], held="0 of 2", **NO_ROOM), "STOPPED", []),
    "its template has yet to move": (gate(0, [], since=None, held="0 of 2", live=ON_EDGE), "STOPPED", []),
}


@table("scale_gate, state, writes", CASES)
def test_state_and_writes(scale_gate, state, writes):
    assert scale_gate.state().name == state
    assert list(map(effect, scale_gate.writes(200.5, has_policy=True))) == writes


def test_every_state_has_a_case():
    assert {state for _, state, _ in CASES.values()} == set(GateState.__members__)


def test_without_the_policy_it_is_held_unless_its_count_has_changed():
    [write] = gate(5, SLIPPED).writes(200, has_policy=False)
    assert steps(write) == {"/spec/replicas": 2, NOTE: "2 of 5"}
    assert steps(write, "test") == {"/metadata/uid": "web-uid", "/spec/replicas": 5}


def test_without_the_policy_a_preempted_one_is_held_at_zero():
    assert list(map(effect, gate(2, **NO_ROOM).writes(200, has_policy=False))) == counted(0, "0 of 2")
