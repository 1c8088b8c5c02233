from hack.cluster.objects import fake_node
from swarmbid.scheduling.node import Node
from swarmbid.workloads.registry import KINDS
from tests.workloads.builders import (
    OWNED,
    TRACKED,
    assigned,
    brief,
    manifest,
    observe,
    parsed,
    pod,
    resolved,
    table,
)

KIND = KINDS["Job"]
MICROSERVICE = resolved(replicas=3, pod_spec={"restartPolicy": "Never"})


def job(**fields):
    return parsed("Job", **fields)


@table(
    "fields, expected",
    {
        "parallelism": ({"completions": 9}, 2),
        "one completion left": ({"completions": 9, "status": {"succeeded": 8}}, 1),
        "more successes than completions": ({"completions": 1, "status": {"succeeded": 2}}, 0),
        "work queue": ({"status": {"active": 1}}, 2),
        "work queue after a success": ({"status": {"succeeded": 1, "active": 1}}, 1),
        "suspended": ({"suspend": True}, 0),
    },
)
def test_replicas(fields, expected):
    assert job(**fields).replicas == expected


@table(
    "condition, status, expected",
    {
        "complete": ("Complete", "True", "Completed"),
        "failed": ("Failed", "True", "Failed"),
        "not failed": ("Failed", "False", None),
        "its pods are still ending": ("FailureTarget", "True", None),
    },
)
def test_outcome(condition, status, expected):
    assert job(status={"conditions": [{"type": condition, "status": status}]}).outcome == expected


@table(
    "state, expected",
    {
        "running pod finishes": (pod("a", "edge", finalizers=TRACKED), ""),
        "waiting pod loses its finalizer": (pod("a", "edge", node="", finalizers=TRACKED), "patch a"),
        "half removed pod goes": (pod("a", "edge"), "delete a"),
    },
)
def test_leave(state, expected):
    assert brief(KIND.leave(observe(job(), [state]), [state], at_once=True)) == expected


def test_a_preempted_pod_does_not_count_as_failed():
    write = KIND.preempt(pod("a", finalizers=[*TRACKED, "example.com/other"]))
    assert write.body == {"metadata": {"uid": "a-uid", "$deleteFromPrimitiveList/finalizers": TRACKED}}


@table(
    "pods, assignment, expected",
    {
        "idle": ([], {"replicas": 0}, ""),
        "has a pod": ([pod("a")], {"replicas": 0}, "it is a Job"),
        "has room": ([], {}, "it is a Job"),
        "owned": ([], {"replicas": 0, "owned": True}, "it is a Job"),
    },
)
def test_why_immovable(pods, assignment, expected):
    assert KIND.why_immovable(observe(job(), pods, **assignment)) == expected


@table("ready", {"one Ready pod": True, "none": False})
def test_one_ready_pod_is_enough(ready):
    assert KIND.is_ready(observe(job(), [pod("a", ready=ready)]), 2, wants_pods=True) is ready


@table(
    "fields, stays",
    {
        "not suspended": ({}, True),
        "suspended from the start": ({"suspend": True}, False),
        "suspended later": ({"suspend": True, "status": {"startTime": "2030-01-01T00:00:00Z"}}, True),
    },
)
def test_why_gate_stays(fields, stays):
    assert bool(KIND.why_gate_stays(manifest("Job", **fields))) is stays


@table(
    "is_manual, expected",
    {"generated selector": (False, ["selector", "controller-uid", "controller-uid"]), "manual": (True, [])},
)
def test_server_fields(is_manual, expected):
    labels = {"controller-uid": "web-uid", "team": "a"}
    labelled = {"metadata": {"labels": labels}}
    body = manifest("Job", manualSelector=is_manual, selector={}, template=labelled, **labelled)
    assert [key for fields, keys in KIND.server_fields(body) for key in keys if key in fields] == expected


@table(
    "left, expected",
    {"all": (3, (3, 3, None)), "the rest after a move": (1, (1, 1, None)), "no room": (0, (3, 3, True))},
)
def test_render(left, expected):
    spec = OWNED.workload(MICROSERVICE, assigned("Job", left))["spec"]
    assert (spec["parallelism"], spec["completions"], spec.get("suspend")) == expected


@table("uid, expected", {"new": (None, "create web"), "cleaned up": ("web-uid", "")})
def test_create(uid, expected):
    assignment = assigned("Job", uid=uid)
    assert brief(KIND.create(OWNED.workload(MICROSERVICE, assignment), assignment)) == expected


@table(
    "assignment, expected",
    {
        "fewer completions left": ({"uid": None, "replicas": 1}, ""),
        "moved, but still recorded": ({"shares": {"edge": 2}}, ""),
        "moved and forgotten": ({"shares": {"edge": 2}, "uid": None}, "delete web"),
        "run again": ({"started_at": "2030-01-01T00:00:00Z", "uid": None}, "delete web"),
    },
)
def test_update(assignment, expected):
    existing = job(metadata=OWNED.workload(MICROSERVICE, assigned("Job"))["metadata"])
    observed = observe(existing, **assignment)
    wanted = OWNED.workload(MICROSERVICE, observed.assignment)
    assert brief(KIND.update(existing, wanted, observed, is_stuck=False)) == expected


@table(
    "workload, assignment, is_same, expected",
    {
        "new": (None, None, False, (3, False)),
        "running": (job(), assigned("Job", 1), True, (2, True)),
        "scaled past its completions": (job(parallelism=9), assigned("Job"), True, (3, True)),
        "being recreated": (None, assigned("Job", 1), True, (1, False)),
        "edited": (job(), assigned("Job", 1), False, (3, False)),
        "restored": (job(**OWNED.workload(MICROSERVICE, assigned("Job", 1))["spec"]), None, False, (1, True)),
    },
)
def test_own_replicas(workload, assignment, is_same, expected):
    assert KIND.own_replicas(MICROSERVICE, workload, assignment, is_same) == expected


def test_it_moves_with_all_completions_that_are_left():
    assert KIND.replicas_to_move(job(completions=9, status={"succeeded": 4}), 2) == 5


@table(
    "status, nodes, expected",
    {
        "a pod runs": ({"active": 1}, [Node.from_json(fake_node("n1"))], True),
        "its node is gone": ({"active": 1}, [None], False),
        "a success is not yet counted": ({"uncountedTerminatedPods": {"succeeded": ["a-uid"]}}, [], True),
    },
)
def test_would_lose_work(status, nodes, expected):
    assert KIND.would_lose_work(job(status=status), nodes) is expected
