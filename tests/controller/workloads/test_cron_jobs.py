"""Each run of a CronJob is placed when it starts, and returns its room when it ends."""

from hack.cluster.api import wait_for
from hack.cluster.objects import cron_job, is_true, microservice, workload_ref
from tests.cluster.world import condition, is_gated, shares


def start(world, name):
    world.kubectl("create", "job", name, "--from", "cronjob/nightly")
    return f"job-name={name}"


def test_runs_are_placed_one_by_one_and_return_their_room(two_clouds):
    world = two_clouds
    world.create(cron_job("nightly", world.namespace, cpu="3", gated=True))
    world.run("shop", microservice("web", "1"), workload_ref("nightly", "CronJob"))
    world.wait_for_used("cheap", "1")

    world.wait_for_pods(["cheap"], first := start(world, "first"))
    world.wait_for_used("cheap", "4")
    world.wait_for_pods(["dear"], second := start(world, "second"))
    world.wait_for_used("dear", "3")

    world.finish(world.wait_for_ready_pods(1, first)[0])
    world.wait_for_used("cheap", "1")
    world.api.delete("Job", "second", world.namespace)
    world.wait_for_used("dear", "0")
    world.wait_for_pods([], second)
    world.wait_for_pods(["cheap"], start(world, "third"))
    assert world.ready("shop")["status"]["phase"] == "Running"


def test_a_run_waits_for_room_while_the_app_runs_on(world):
    world.add_capacity("pool", "4")
    world.create(cron_job("nightly", world.namespace, cpu="3", gated=True))
    world.run("shop", microservice("web", "2"), workload_ref("nightly", "CronJob"))
    run = start(world, "tonight")
    assert "0 of 1 replicas of nightly" in world.reason("shop", "ChangePending", "ReplicasWaiting")
    assert is_true(world.app("shop"))
    assert [is_gated(pod) for pod in world.pods(run)] == [True]

    world.edit_capacity("pool", quota={"cpu": "5"})
    world.wait_for_pods(["pool"], run)
    world.until("shop", lambda app: not condition(app, "ChangePending"))
    world.api.delete("CronJob", "nightly", world.namespace)
    world.reason("shop", "Allocated", "WorkloadMissing")
    world.wait_for_used("pool", "2")


def test_release_frees_the_cron_job_and_its_waiting_run(world):
    world.create(cron_job("nightly", world.namespace, gated=True))
    world.apply("shop", workload_ref("nightly", "CronJob"))
    run = start(world, "tonight")
    wait_for(lambda: world.pods(run), what="the run's pod")
    assert "CronJob" in world.command("release", "shop")
    assert not is_gated(
        world.api.get("CronJob", "nightly", world.namespace)["spec"]["jobTemplate"]["spec"]["template"]
    )
    assert [is_gated(pod) for pod in world.pods(run)] == [False]


def test_a_third_run_waits_at_rest_and_each_run_keeps_its_room(world):
    world.add_capacity("cheap", "2", price=0.1, wait=False)
    world.add_capacity("dear", "2", price=0.9)
    body = cron_job("nightly", world.namespace, cpu="2", gated=True)
    body["spec"]["jobTemplate"]["spec"]["completions"] = 2
    world.create(body)
    world.run("shop", workload_ref("nightly", "CronJob"))
    world.wait_for_pods(["cheap"], first := start(world, "first"))
    world.wait_for_pods(["dear"], second := start(world, "second"))
    third = start(world, "third")
    assert "2 of 3 replicas" in world.reason("shop", "ChangePending", "ReplicasWaiting")
    epoch = world.app("shop")["status"]["epoch"]

    # The second pod of a run takes the room of its first, though the third run has waited for longer.
    for run, node in ((first, "cheap-1"), (second, "dear-1")):
        (earlier,) = world.wait_for_ready_pods(1, run)
        world.finish(earlier)
        wait_for(lambda: len(world.pods(run)) == 2, what="its second pod")  # noqa: B023
        assert world.wait_for_ready_pods(1, run)[0]["spec"]["nodeName"] == node
    assert world.app("shop")["status"]["epoch"] == epoch
    assert [is_gated(pod) for pod in world.pods(third)] == [True]

    world.finish(world.wait_for_ready_pods(1, second)[0])
    world.wait_for_pods(["dear"], third)
    assert "Moved" not in dict(world.events("shop"))


def test_a_run_goes_whole_to_the_cheapest_capacity_whatever_the_others_have(two_clouds):
    world = two_clouds
    body = cron_job("nightly", world.namespace, cpu="1", gated=True)
    body["spec"]["jobTemplate"]["spec"]["parallelism"] = 2
    world.create(body)
    world.run("occupant", microservice("web", "3"))
    world.run("shop", workload_ref("nightly", "CronJob"))
    world.wait_for_pods(["dear"] * 2, start(world, "first"))
    world.delete("occupant")
    world.wait_for_used("cheap", "0")

    for name, capacity in (("second", "cheap"), ("third", "cheap"), ("fourth", "dear")):
        world.wait_for_pods([capacity] * 2, start(world, name))

    world.edit_capacity("cheap", drain=True)
    world.until("shop", lambda app: shares(app, "nightly") == {"dear": 4})
    world.wait_for_used("cheap", "4")
    world.wait_for_used("dear", "4")
