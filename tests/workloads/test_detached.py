"""The old pods of a Deployment that moves from `edge` to `cloud`."""

from swarmbid.api.status import Preempted
from swarmbid.workloads.registry import KINDS
from tests.workloads.builders import DETACHED_FROM, brief, detached, observe, parsed, pod, table

KIND = KINDS["Deployment"]
MARKED = {"annotations": {"controller.kubernetes.io/pod-deletion-cost": "-2000000000"}}
OLD = [detached("a"), detached("b")]
STARTING = [pod("c", ready=False), pod("d", ready=False)]
MARKED_STARTING = [pod("c", ready=False, **MARKED), pod("d", ready=False, **MARKED)]
BACK = {"shares": {"edge": 2}}
ONE_UNAVAILABLE = {"strategy": {"rollingUpdate": {"maxSurge": 1, "maxUnavailable": 1}}}
NO_NODE = "Insufficient cpu"


def test_a_detached_pod_passes_to_the_deployment_with_a_note_of_its_replica_set():
    left = [pod("a", "edge", labels={"pod-template-hash": "abc"})]
    [write] = KIND.leave(observe(parsed("Deployment"), left), left, at_once=False)
    owner = {"apiVersion": "apps/v1", "kind": "Deployment", "name": "web", "uid": "web-uid"}
    assert write.body["metadata"] == {
        "uid": "a-uid",
        "labels": {"pod-template-hash": None},
        "annotations": {DETACHED_FROM: "new new abc 1"},
        "ownerReferences": [{"$patch": "delete", "uid": "new"}, owner | {"controller": True}],
    }


def test_a_pod_that_is_given_back_is_as_it_was():
    [write] = KIND.undo(observe(parsed("Deployment"), OLD[:1], **BACK))
    owner = {"apiVersion": "apps/v1", "kind": "ReplicaSet", "name": "new", "uid": "new", "controller": True}
    assert write.body["metadata"] == {
        "uid": "a-uid",
        "labels": {"pod-template-hash": "abc"},
        "annotations": {DETACHED_FROM: None},
        "ownerReferences": [{"$patch": "delete", "uid": "web-uid"}, owner],
    }


@table(
    "pods, assignment, expected",
    {
        "the move goes on": (OLD + STARTING, {}, ""),
        "the new pods are marked first": (OLD + STARTING, BACK, "patch d, patch c"),
        "then the old ones go back": (OLD + MARKED_STARTING, BACK, "patch a, patch b"),
        "only a pod that is not Ready is marked": ([OLD[0], pod("c"), STARTING[1]], BACK, "patch d"),
        "only as many as the share lacks": ([*OLD, pod("c", "edge")], BACK, "patch a"),
        "no note": ([detached("a", note=None), *STARTING], BACK, ""),
        "a malformed note": ([detached("a", note="new"), *STARTING], BACK, ""),
        "its ReplicaSet is gone": ([detached("a", note="gone gone abc 2"), *STARTING], BACK, ""),
        "its ReplicaSet is superseded": ([detached("a", note="old old abc 2"), *STARTING], BACK, ""),
    },
)
def test_undo(pods, assignment, expected):
    assert brief(KIND.undo(observe(parsed("Deployment"), pods, **assignment))) == expected


@table(
    "fields, pods, assignment, expected",
    {
        "not yet available": ({"minReadySeconds": 10}, [*OLD, pod("c")], {"now": 10}, ""),
        "available": ({"minReadySeconds": 10}, [*OLD, pod("c")], {"now": 11}, "delete a"),
        "one was not Ready before": ({}, [detached("a", note="new new abc 1"), pod("c")], {}, "eviction a"),
        "a rollout keeps fewer": (
            ONE_UNAVAILABLE,
            [OLD[0], pod("c"), pod("d", ready=False, owner="old")],
            {},
            "eviction a",
        ),
        "a preemption takes the new pods' room": (
            {},
            OLD,
            {"replicas": 0, "preempted": Preempted(by="x/y", capacities=["cloud"])},
            "",
        ),
        "admission leaves them less": ({}, [OLD[0], pod("c")], {"replicas": 1}, ""),
        "the old pods fill the nodes": ({}, [*OLD, pod("c", "edge", why=NO_NODE)], BACK, "eviction b"),
        "then one at a time": ({}, [OLD[0], pod("c", "edge", why=NO_NODE)], BACK, ""),
        "other nodes are full": ({}, [*OLD, pod("c", why=NO_NODE)], {}, ""),
    },
)
def test_finish(fields, pods, assignment, expected):
    observed = observe(parsed("Deployment", **fields), pods, **assignment)
    assert brief(KIND.leave(observed, observed.left_behind, at_once=False)) == expected


@table(
    "pods, expected",
    {
        "no move": (STARTING, ""),
        "undone": (OLD + MARKED_STARTING, "patch a, patch b"),
        "finished, without a note": ([detached("a", note=None), pod("c"), pod("d")], "delete a"),
        "waiting, without a note": ([detached("a", note=None), pod("c"), STARTING[1]], ""),
    },
)
def test_hand_back(pods, expected):
    assert brief(KIND.hand_back(parsed("Deployment"), pods, {"web-uid", "new"}, 0)) == expected
