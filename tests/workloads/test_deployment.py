from unittest.mock import ANY

from swarmbid.api.status import Backoff
from swarmbid.workloads.registry import KINDS
from tests.workloads.builders import (
    LABELS,
    OWNED,
    assigned,
    brief,
    ending,
    manifest,
    observe,
    parsed,
    pod,
    resolved,
    steps,
    table,
)

KIND = KINDS["Deployment"]
DECLARED = "swarmbid.io/declared-replicas"
RECREATE = {"strategy": {"type": "Recreate"}}
ROLLING_OUT = {"status": {"replicas": 3, "updatedReplicas": 1}}
OVER_QUOTA = {"conditions": [{"type": "ReplicaFailure", "message": "is forbidden: exceeded quota: cpu"}]}
BLOCKED = {"status": ROLLING_OUT["status"] | OVER_QUOTA}
LEFT = [pod("a", "edge"), pod("b", "edge")]
DETACHED = [pod("a", "edge", owner="web-uid"), pod("b", "edge", owner="web-uid")]
BACKOFF = {"backoff": Backoff(moves=1, until="2030-01-01T00:00:00Z")}


def deployment(**fields):
    return parsed("Deployment", **fields)


def rolling(surge="25%", unavailable=0):
    return {"type": "RollingUpdate", "rollingUpdate": {"maxSurge": surge, "maxUnavailable": unavailable}}


@table(
    "fields, attribute, expected",
    {
        "one replica by default": ({"replicas": None}, "replicas", 1),
        "scaled to zero": ({"replicas": 0}, "replicas", 0),
        "all updated": ({"status": {"replicas": 2, "updatedReplicas": 2}}, "rolled_out", True),
        "old pods remain": (ROLLING_OUT, "rolled_out", False),
        "edit not yet observed": ({"status": {"observedGeneration": 1}}, "rolled_out", False),
        "refused by a quota": (BLOCKED, "exceeds_resource_quota", True),
        "ungated template is not cached": ({"gated": False}, "pod_spec", {}),
    },
)
def test_parse(fields, attribute, expected):
    assert getattr(deployment(**fields), attribute) == expected


@table(
    "allowance, surge, may_stop",
    {
        "none": (0, 0, False),
        "count": (2, 2, True),
        "25% of 3": ("25%", 1, False),
        "50% of 3": ("50%", 2, True),
    },
)
def test_surge_rounds_up_and_unavailable_rounds_down(allowance, surge, may_stop):
    assert KIND.surge(deployment(strategy=rolling(surge=allowance)), 3) == surge
    workload = deployment(replicas=3, strategy=rolling(unavailable=allowance))
    assert KIND.may_stop_old_pods(observe(workload)) is may_stop
    assert KIND.may_stop_old_pods(observe(workload, [ending("a")]))


@table(
    "owners, why, expected",
    {
        "old pods take the room": (["old", "old"], "Insufficient cpu", True),
        "no rollout": (["new", "new"], "Insufficient cpu", False),
        "a replica has no node": (["old"], "Insufficient cpu", False),
        "room would not help": (["old", "old"], "untolerated taint", False),
    },
)
def test_waits_to_surge(owners, why, expected):
    waiting, bound = [pod("extra", why=why)], [pod(f"p{n}", owner=owner) for n, owner in enumerate(owners)]
    assert KIND.waits_to_surge(observe(deployment(), bound + waiting), waiting) is expected


@table("fields, seconds", {"default": ({}, 600), "its own": ({"progressDeadlineSeconds": 30}, 30)})
def test_progress_deadline(fields, seconds):
    assert KIND.progress_deadline(deployment(**fields)) == seconds


@table(
    "fields, assignment, left, new, expected",
    {
        "detaches first": ({}, {}, LEFT, [], "patch a, patch b"),
        "waits for a Ready pod": ({}, {}, DETACHED, [pod("c", ready=False)], ""),
        "one old pod for each new one": ({}, {}, DETACHED, [pod("c")], "delete a"),
        "evicts what has not started": ({}, {}, [pod("a", "edge", node="")], [], "eviction a"),
        "detaches a pod that is not Ready": ({}, {}, [pod("a", "edge", ready=False)], [], "patch a"),
        "and then evicts it": ({}, {}, [pod("a", "edge", ready=False, owner="web-uid")], [], "eviction a"),
        "no quota for an extra pod": ({"status": OVER_QUOTA}, {}, DETACHED, [], "eviction b"),
        "Recreate evicts one": (RECREATE, {}, LEFT, [], "eviction b"),
        "its own rollout moves it": (ROLLING_OUT, {"owned": True}, LEFT, [], ""),
        "moved for room to surge": (ROLLING_OUT, BACKOFF, LEFT, [], ""),
        "avoided capacity": (ROLLING_OUT, BACKOFF | {"avoided": ("edge",)}, LEFT, [], "patch a, patch b"),
    },
)
def test_leave(fields, assignment, left, new, expected):
    observed = observe(deployment(**fields), left + new, **assignment)
    assert brief(KIND.leave(observed, left, at_once=False)) == expected


@table(
    "pods, replicas, wants_pods, expected",
    {
        "all Ready": ([pod("a"), pod("b")], 2, True, True),
        "one is not": ([pod("a"), pod("b", ready=False)], 2, True, False),
        "Ready elsewhere": (LEFT, 2, True, False),
        "none admitted": ([], 0, True, False),
        "scaled to zero": ([], 0, False, True),
    },
)
def test_is_ready(pods, replicas, wants_pods, expected):
    assert KIND.is_ready(observe(deployment(), pods), replicas, wants_pods=wants_pods) is expected


@table(
    "fields, why",
    {"rolling": ({}, ""), "Recreate": (RECREATE, "its old pods must end before new ones start")},
)
def test_why_immovable(fields, why):
    assert KIND.why_immovable(observe(deployment(**fields))) == why


@table(
    "fields, expected",
    {
        "one pod": ({"replicas": 1}, "rolls over 1 pod"),
        "no pod": ({"replicas": 0}, "has no pod to replace"),
        "Recreate": (RECREATE, "stops its 2 pods, then starts anew"),
        "paused": ({"paused": True}, "its rollout is held back"),
    },
)
def test_describe_rollout(fields, expected):
    assert KIND.describe_rollout(manifest("Deployment", **fields)).partition(", and")[0] == expected


@table(
    "volume, strategy",
    {"no claim": ("emptyDir", rolling()), "claim": ("persistentVolumeClaim", {"type": "Recreate"})},
)
def test_it_is_created_with_the_replicas_that_have_room(volume, strategy):
    microservice = resolved(replicas=5, pod_spec={"volumes": [{"name": "data", volume: {}}]})
    assignment = assigned("Deployment", 2, owned=True)
    [write] = KIND.create(OWNED.workload(microservice, assignment), assignment)
    spec = write.body["spec"]
    assert (write.verb, write.body["metadata"]["annotations"][DECLARED]) == ("create", "2")
    assert (spec["replicas"], spec["strategy"], spec["selector"]) == (2, strategy, {"matchLabels": LABELS})


@table(
    "live, edit, assignment, is_stuck, expected",
    {
        "unchanged": ({}, {}, {}, False, {}),
        "scaled by somebody else": ({"replicas": 7}, {}, {}, False, {}),
        "new template": (
            {},
            {"pod_spec": {"hostname": "x"}},
            {},
            False,
            {"template": ANY, "strategy": rolling()},
        ),
        "pin removed by hand": ({"template": {}}, {}, {}, False, {"template": ANY, "strategy": rolling()}),
        "new count with room": ({}, {"replicas": 3}, {"replicas": 3}, False, {"replicas": 3}),
        "new count without room": ({}, {"replicas": 3}, {}, False, {}),
        "no node to surge": ({}, {}, {}, True, {"strategy": rolling(unavailable=1)}),
        "no quota to surge": (
            BLOCKED | {"replicas": 4},
            {},
            {},
            False,
            {"strategy": rolling(unavailable="25%")},
        ),
        "no quota, and 25% is no pod": (BLOCKED | {"replicas": 3}, {}, {}, False, {}),
        "strategy changed by hand": ({"strategy": rolling(surge=1)}, {}, {}, True, {}),
    },
)
def test_update(live, edit, assignment, is_stuck, expected):
    made = OWNED.workload(resolved(replicas=2), assigned("Deployment", owned=True))
    existing = deployment(metadata=made["metadata"], **made["spec"] | live)
    observed = observe(existing, owned=True, **assignment)
    wanted = OWNED.workload(resolved(**{"replicas": 2} | edit), observed.assignment)
    writes = KIND.update(existing, wanted, observed, is_stuck=is_stuck)
    changes = [change for write in writes for change in steps(write).items()]
    assert {path[6:]: value for path, value in changes if path.startswith("/spec/")} == expected


@table(
    "declared, expected", {"scaled by hand": ("2", (7, True)), "the app's count is new": ("1", (2, False))}
)
def test_own_replicas(declared, expected):
    workload = deployment(replicas=7, metadata={"annotations": {DECLARED: declared}})
    assert OWNED.replicas(resolved(replicas=2), workload, None, []) == expected
