from swarmbid.workloads.registry import KINDS
from tests.workloads.builders import brief, ending, manifest, observe, parsed, pod, table

KIND = KINDS["StatefulSet"]
CLAIM = {"metadata": {"name": "data"}}
FROM_FIVE = {"ordinals": {"start": 5}}


@table(
    "fields, expected",
    {
        "no templates": ({}, []),
        "from zero": ({"volumeClaimTemplates": [CLAIM]}, [{"data-web-0": CLAIM}, {"data-web-1": CLAIM}]),
        "from five": (
            FROM_FIVE | {"volumeClaimTemplates": [CLAIM]},
            [{"data-web-5": CLAIM}, {"data-web-6": CLAIM}],
        ),
    },
)
def test_replica_claims(fields, expected):
    assert KIND.replica_claims(parsed("StatefulSet", **fields), 2) == expected


@table(
    "fields, name, expected",
    {
        "from zero": ({}, "web-12", 12),
        "from five": (FROM_FIVE, "web-6", 1),
        "no ordinal": ({}, "web-x", None),
    },
)
def test_replica_of(fields, name, expected):
    assert KIND.replica_of(pod(name).pod, parsed("StatefulSet", **fields)) == expected


@table(
    "revision, on, generation, expected",
    {
        "abandoned": ("undone", None, 2, True),
        "current": ("old", None, 2, False),
        "being rolled out": ("new", None, 2, False),
        "already released": ("undone", "cloud", 2, False),
        "status is out of date": ("undone", None, 1, False),
    },
)
def test_is_stale(revision, on, generation, expected):
    status = {"currentRevision": "old", "updateRevision": "new", "observedGeneration": generation}
    state = pod("web-0", on, labels={"controller-revision-hash": revision})
    assert KIND.is_stale(state, parsed("StatefulSet", status=status)) is expected


@table(
    "other, expected",
    {
        "the other is Ready": (pod("web-1"), "eviction web-0"),
        "the other is starting": (pod("web-1", ready=False), ""),
        "the other is ending": (ending("web-1", "edge"), ""),
    },
)
def test_it_moves_one_pod_at_a_time(other, expected):
    left = [pod("web-0", "edge")]
    assert brief(KIND.leave(observe(parsed("StatefulSet"), [*left, other]), left, at_once=False)) == expected


def test_it_cannot_move_without_a_dip():
    workload = parsed("StatefulSet")
    assert KIND.surge(workload, 4) == 0
    assert KIND.why_immovable(observe(workload)) == "its old pods must end before new ones start"


@table(
    "strategy, expected",
    {
        "rolling": ({"rollingUpdate": {"partition": 0}}, "rolls over 2 pods"),
        "partition": ({"rollingUpdate": {"partition": 1}}, "its rollout is held back"),
        "OnDelete": ({"type": "OnDelete"}, "its pods stay until you delete them"),
    },
)
def test_describe_rollout(strategy, expected):
    assert KIND.describe_rollout(manifest("StatefulSet", updateStrategy=strategy)).startswith(expected)
