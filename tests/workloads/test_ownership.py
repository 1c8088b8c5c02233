import re
from dataclasses import replace

from swarmbid.workloads.assignment import Pin, WorkloadId
from swarmbid.workloads.owned import SERVICE
from swarmbid.workloads.referenced import Referenced
from tests.workloads.builders import (
    CAPACITY,
    DIGEST,
    GATE,
    LABELS,
    OWNED,
    assigned,
    brief,
    ending,
    observe,
    owned_by,
    parsed,
    pod,
    resolved,
    steps,
    table,
)

ORPHAN = {"labels": LABELS, "annotations": {DIGEST: "old"}}
RUNS = [
    parsed("Job"),
    parsed("Job", parallelism=1, metadata={"uid": "second"}),
    parsed("Job", status={"conditions": [{"type": "Failed", "status": "True"}]}),
    parsed("Job", metadata={"deletionTimestamp": "2030-01-01T00:00:00Z"}),
]
REFERENCED = Referenced(lambda workload: RUNS)


@table(
    "policy, kind",
    {"Always": ("Always", "Deployment"), "Never": ("Never", "Job"), "OnFailure": ("OnFailure", "Job")},
)
def test_the_restart_policy_decides_the_kind(policy, kind):
    target = OWNED.target(resolved(pod_spec={"restartPolicy": policy}))
    assert (target.kind, target.owned) == (kind, True)


@table(
    "app, stem",
    {"short": ("store", "store-web"), "dots": ("a.b", "a-b-web"), "cut at a dash": ("a" * 36, "a" * 36)},
)
def test_a_workload_is_named_after_its_app_and_microservice(app, stem):
    assert re.fullmatch(stem + "-[0-9a-f]{8}", replace(OWNED, app=("shop", app)).target(resolved()).name)


@table(
    "gated, labels, expected",
    {
        "pinned": (False, {CAPACITY: "cloud"}, ({"disk": "ssd", CAPACITY: "cloud"}, [{"key": "pool"}], None)),
        "may have shares": (True, {}, ({"disk": "ssd"}, None, [GATE])),
    },
)
def test_an_owned_template_is_either_pinned_or_gated(gated, labels, expected):
    assignment = assigned("Deployment", gated=gated, pin=Pin({CAPACITY: "cloud"}, [{"key": "pool"}]))
    microservice = resolved(pod_spec={"nodeSelector": {"disk": "ssd"}, "schedulingGates": [GATE]})
    template = replace(OWNED, priority_class="high").workload(microservice, assignment)["spec"]["template"]
    assert tuple(map(template["spec"].get, ("nodeSelector", "tolerations", "schedulingGates"))) == expected
    assert (template["metadata"]["labels"], template["spec"]["priorityClassName"]) == (
        LABELS | labels,
        "high",
    )


@table(
    "metadata, expected",
    {
        "restored": ({}, True),
        "has an owner": ({"ownerReferences": owned_by("other")}, False),
        "being deleted": ({"deletionTimestamp": "2030-01-01T00:00:00Z"}, False),
        "not made by swarmbid": ({"annotations": {}}, False),
        "of another app": ({"labels": LABELS | {"swarmbid.io/app": "other"}}, False),
    },
)
def test_may_adopt(metadata, expected):
    assert OWNED.may_adopt(parsed("Deployment", metadata=ORPHAN | metadata), "web") is expected


@table("is_up_to_date", {"up to date": True, "outdated": False})
def test_adoption_fails_if_another_owner_came_first(is_up_to_date):
    wanted = OWNED.workload(resolved(), assigned("Deployment"))
    write = OWNED.adopt(parsed("Deployment", metadata=ORPHAN), wanted, is_up_to_date=is_up_to_date)
    assert steps(write, "test") == {"/metadata/uid": "web-uid", "/metadata/ownerReferences": None}
    assert steps(write)["/metadata/ownerReferences"][0]["uid"] == "app-uid"
    assert ("/metadata/annotations/swarmbid.io~1digest" in steps(write)) is is_up_to_date


@table(
    "existing, name",
    {
        "new": (None, "port-80"),
        "of an earlier release": (SERVICE.parse({"metadata": {"name": "web", "uid": "u"}}), "tcp-80"),
    },
)
def test_a_service_keeps_its_port_names(existing, name):
    ports = [{"name": name, "port": 80, "targetPort": 80}]
    assert OWNED.service("web", [80], existing)["spec"] == {"selector": LABELS, "ports": ports}


@table(
    "kind, pods, expected",
    {
        "a service replaces pods elsewhere": ("Deployment", [pod("a", "edge")], 2),
        "a Job's pod finishes elsewhere": ("Job", [pod("a", "edge"), pod("b")], 1),
        "a Job's pod has not started": ("Job", [pod("a", "edge", node="")], 2),
        "a CronJob's live runs": ("CronJob", [], 3),
    },
)
def test_a_referenced_workload_decides_its_replicas(kind, pods, expected):
    workload = parsed(kind)
    assert REFERENCED.target(resolved(workload)) == WorkloadId(kind, "web", None, owned=False)
    assert REFERENCED.replicas(resolved(workload), workload, assigned(kind), pods) == (expected, True)


@table("ownership, expected", {"owned": (OWNED, ""), "referenced": (REFERENCED, "delete a")})
def test_the_end_of_the_running_time(ownership, expected):
    observed = observe(parsed("Deployment"), [pod("a"), pod("b", None), ending("c")])
    assert brief(ownership.end(observed)) == expected
