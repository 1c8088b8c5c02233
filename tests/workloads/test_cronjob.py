from swarmbid.workloads.registry import KINDS
from tests.workloads.builders import GATE, manifest, observe, owned_by, parsed, pod, table

KIND = KINDS["CronJob"]


def test_between_runs_it_takes_no_room_and_is_ready():
    workload = parsed("CronJob")
    assert (workload.replicas, workload.pod_spec["schedulingGates"]) == (0, [GATE])
    assert KIND.why_immovable(observe(workload, replicas=0)) == ""
    assert KIND.describe_rollout(manifest("CronJob")) == "has no pod to replace"


def test_a_run_that_waits_leaves_it_ready():
    assert KIND.is_ready(observe(parsed("CronJob"), [pod("a", None)]), 1, wants_pods=True)


@table(
    "owners, run_of, above",
    {
        "a run": (owned_by("cron-uid", "CronJob"), "cron-uid", "cron-uid"),
        "a Job of an app": (owned_by("app-uid"), None, "web-uid"),
        "a bare Job": ([], None, "web-uid"),
    },
)
def test_the_pods_of_a_run_belong_to_its_cron_job(owners, run_of, above):
    body = manifest("Job", metadata={"ownerReferences": owners})
    assert (KINDS["Job"].parse(body).run_of, KIND.workload_above(body)) == (run_of, above)
