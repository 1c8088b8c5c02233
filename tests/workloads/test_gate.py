from dataclasses import replace

from hack.cluster.objects import fake_node
from swarmbid.api.status import Run
from swarmbid.kube.objects import dig
from swarmbid.scheduling.node import Node
from swarmbid.workloads.assignment import Pin
from swarmbid.workloads.gate import pod_writes
from swarmbid.workloads.microservice import Desired
from swarmbid.workloads.pods import is_nomination
from tests.workloads.builders import (
    CAPACITY,
    LABELS,
    PREEMPTED,
    brief,
    ending,
    observe,
    parsed,
    pod,
    resolved,
    table,
)

COST = "controller.kubernetes.io/pod-deletion-cost"
NODES = {capacity: [Node.from_json(fake_node(capacity, capacity))] for capacity in ("cloud", "edge")}
WEB = parsed("Deployment", strategy={"rollingUpdate": {"maxSurge": 1}})
GATED = [pod("a", None), pod("b", None), pod("c", None)]
OLD = [pod("x", owner="old"), pod("y", owner="old")]
SPLIT = {"shares": {"cloud": 1, "edge": 1}}


def writes(workload, pods, microservice=None, free={}, **assignment):  # noqa: B006
    observed, desired = observe(workload, pods, **assignment), None
    if microservice:
        target = observed.assignment.workload
        desired = Desired(microservice, target, workload, pods, microservice.requirements, 2, True, [])
    return list(pod_writes("store", observed, desired, NODES, lambda share: free.get(share.capacity, 0)))


def by_pod(patches, *path):
    return {write.key[1]: dig(write.body, *path) for write in patches}


@table(
    "pods, assignment, expected",
    {
        "as many as are allocated": (GATED, {}, {"a": "cloud", "b": "cloud"}),
        "running pods count": ([pod("x"), *GATED], {}, {"a": "cloud"}),
        "ending pods do not": ([ending("x"), ending("y", None), *GATED], {}, {"a": "cloud", "b": "cloud"}),
        "larger than allocated": ([pod("a", None, cpu="200m")], {}, {}),
        "a rollout surges": (OLD + GATED, {}, {"a": "cloud"}),
        "each share is filled": (GATED, SPLIT, {"a": "cloud", "b": "edge"}),
        "surge on the dearest share": ([OLD[0], pod("y", "edge", owner="old"), *GATED], SPLIT, {"a": "edge"}),
    },
)
def test_which_pods_are_released(pods, assignment, expected):
    assert by_pod(writes(WEB, pods, **assignment), "spec", "nodeSelector", CAPACITY) == expected


@table(
    "pods, free, expected",
    {
        "only the cheap share has a node": ([OLD[0], pod("y", "edge", owner="old")], {"cloud": 1}, "cloud"),
        "a share that has its new pod already": ([OLD[0], pod("y", "edge")], {"edge": 1}, "edge"),
        "a share where it can stay comes first": (
            [OLD[0], pod("y", "edge")],
            {"edge": 1, "cloud": 1},
            "cloud",
        ),
        "a terminating pod leaves its node": ([OLD[0], pod("y", "edge"), ending("z", "edge")], {}, "edge"),
        "no node at all": ([OLD[0], pod("y", "edge")], {}, "cloud"),
    },
)
def test_a_surge_pod_goes_where_a_node_has_room(pods, free, expected):
    patches = writes(WEB, [*pods, GATED[0]], free=free, **SPLIT)
    assert by_pod(patches, "spec", "nodeSelector", CAPACITY) == {"a": expected}


@table("free, expected", {"room has come": ({"edge": 1}, "eviction a"), "none has": ({}, "")})
def test_a_surge_pod_without_a_node_is_made_again_for_another_share(free, expected):
    pods = [OLD[0], pod("y", "edge", owner="old"), pod("a", why="Insufficient cpu")]
    assert brief(writes(WEB, pods, free=free, **SPLIT)) == expected


def test_each_run_passes_the_gate_to_its_own_room():
    runs = (Run(uid="one", capacity="cloud", replicas=1), Run(uid="two", capacity="edge", replicas=1))
    pods = [pod(name, None, owner=name[:-1]) for name in ("third1", "two1", "two2", "one1")]
    patches = writes(parsed("CronJob"), pods, runs=runs, **SPLIT)
    assert by_pod(patches, "spec", "nodeSelector", CAPACITY) == {"two1": "edge", "one1": "cloud"}


def test_a_rollout_with_new_constraints_waits_for_its_auction():
    assert writes(WEB, OLD + GATED, resolved(pod_spec={"nodeSelector": {"disk": "ssd"}})) == []


def test_one_patch_pins_a_pod_and_lifts_only_swarmbids_gate():
    own, added = {"key": "own"}, {"key": "pool"}
    state = replace(GATED[0], tolerations=(own,))
    [write] = writes(WEB, [state], pin=Pin({CAPACITY: "cloud"}, [own, added]), preferred_nodes=("n2",))
    on_node = {"matchFields": [{"key": "metadata.name", "operator": "In", "values": ["n2"]}]}
    preferred = {"preferredDuringSchedulingIgnoredDuringExecution": [{"weight": 100, "preference": on_node}]}
    assert write.body["metadata"] == {"uid": "a-uid", "labels": LABELS | {CAPACITY: "cloud"}}
    assert write.body["spec"] == {
        "nodeSelector": {CAPACITY: "cloud"},
        "tolerations": [own, added],
        "affinity": {"nodeAffinity": preferred},
        "schedulingGates": [{"name": "swarmbid.io/allocation", "$patch": "delete"}],
    }


def test_a_pod_is_nominated_for_the_planned_node_that_is_left():
    patches = writes(WEB, [pod("x", node="n1"), *GATED], planned_nodes=("n1", "n2"))
    assert list(map(is_nomination, patches)) == [True, False]
    assert by_pod(patches[:1], "status", "nominatedNodeName") == {"a": "n2"}


def test_a_replica_goes_to_the_share_that_reaches_its_volume():
    on_edge = {"matchExpressions": [{"key": CAPACITY, "operator": "In", "values": ["edge"]}]}
    volume = {"spec": {"nodeAffinity": {"required": {"nodeSelectorTerms": [on_edge]}}}}
    stored = {
        "PersistentVolumeClaim": {"spec": {"volumeName": "v"}},
        "PersistentVolume": volume | {"metadata": {}},
    }
    workload = parsed("StatefulSet", volumeClaimTemplates=[{"metadata": {"name": "data"}}])
    requirements = resolved(workload, objects_by_kind=stored).requirements
    patches = writes(workload, [pod("web-0", None)], requirements=requirements, **SPLIT)
    assert by_pod(patches, "spec", "nodeSelector", CAPACITY) == {"web-0": "edge"}


@table(
    "kind, fields, expected",
    {
        "the dearest share first": ("Deployment", {"maxCapacities": 2}, {"c": "-1"}),
        "the largest share first": ("Deployment", {"minCapacities": 2}, {"b": "-16", "c": "-1"}),
        "a StatefulSet deletes by ordinal": ("StatefulSet", {"maxCapacities": 2}, {}),
    },
)
def test_deletion_costs(kind, fields, expected):
    workload, pods = parsed(kind), [pod("a"), pod("b"), pod("c", "edge")]
    patches = writes(workload, pods, resolved(workload, **fields), shares={"cloud": 2, "edge": 1})
    assert by_pod(patches, "metadata", "annotations", COST) == expected


@table(
    "workload, state, assignment, expected",
    {
        "settled": (WEB, pod("a"), {}, ""),
        "labelled by an earlier app": (WEB, pod("a", labels={}), {}, "patch a"),
        "preempted": (WEB, pod("a"), {"replicas": 0, "preempted": PREEMPTED}, "eviction a"),
        "preempted run": (parsed("CronJob"), pod("a"), {"replicas": 0, "preempted": PREEMPTED}, "delete a"),
        "left behind": (parsed("StatefulSet"), pod("a", "edge"), {}, "eviction a"),
        "its template moves it": (WEB, pod("a", "edge"), {"owned": True}, ""),
        "abandoned revision": (
            parsed("StatefulSet", status={"updateRevision": "new"}),
            pod("a", None, labels={"controller-revision-hash": "undone"}),
            {},
            "delete a",
        ),
    },
)
def test_other_writes(workload, state, assignment, expected):
    assert brief(writes(workload, [state], **assignment)) == expected


@table(
    "mode, expected",
    {
        "exclusive": ("ReadWriteOnce", "eviction a, eviction b"),
        "shared": ("ReadWriteMany", "patch a, patch b"),
    },
)
def test_pods_with_an_exclusive_claim_stop_before_new_ones_start(mode, expected):
    volumes = [{"name": "data", "persistentVolumeClaim": {"claimName": "data"}}]
    stored = {"PersistentVolumeClaim": {"spec": {"accessModes": [mode]}}}
    microservice = resolved(pod_spec={"volumes": volumes}, objects_by_kind=stored)
    assert brief(writes(WEB, [pod("a", "edge"), pod("b", "edge")], microservice)) == expected


def test_no_extra_pod_takes_room_that_is_being_freed_for_a_preemptor():
    def released(**options):
        writes = pod_writes("shop", observe(WEB, [*OLD, GATED[0]]), None, NODES, **options)
        return [write.key[1] for write in writes if "spec" in write.body]

    assert (released(), released(may_surge=False)) == (["a"], [])
