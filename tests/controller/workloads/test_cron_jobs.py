"""Each run of a CronJob is placed when it starts, and returns its room when it ends."""

from hack.cluster.api import wait_for
from hack.cluster.objects import cron_job, is_true, microservice, workload_ref
from tests.cluster.world import condition, is_gated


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
