"""Moves and edits of a Capacity end no Job, and never leave a pod waiting for its own volume."""

import pytest

from hack.cluster.api import wait_for
from hack.cluster.objects import microservice, workload, workload_ref
from tests.cluster.volumes import network_claim
from tests.cluster.world import job_template, template, uids


def test_a_drain_lets_running_job_pods_finish_and_sends_new_ones_elsewhere(two_clouds):
    world = two_clouds
    job = workload("batch", world.namespace, kind="Job", cpu="1", replicas=2, gated=True)
    job["spec"] |= {"backoffLimit": 0, "completions": 3}
    world.create(job)
    world.run("shop", workload_ref("batch", "Job"))
    first, second = world.wait_for_ready_pods(2)

    world.edit_capacity("cheap", drain=True)
    wait_for(lambda: dict(world.events("shop"))["Moved"])
    world.wait_for_used("cheap", "2")
    world.wait_for_used("dear", "0")
    world.ready("shop")

    world.finish(first)
    world.wait_for_pods(["cheap", "cheap", "dear"])
    running = world.wait_for_ready_pods(2)
    assert second["metadata"]["uid"] in uids(running)
    world.wait_for_used("cheap", "1")
    world.wait_for_used("dear", "1")

    for pod in running:
        world.finish(pod)
    world.reason("shop", "Ready", "Completed")
    assert "failed" not in world.api.get("Job", "batch", world.namespace)["status"]


def test_a_drain_waits_for_the_apps_own_job(two_clouds):
    world = two_clouds
    world.run("shop", job_template("report"), microservice("web"))
    (pod,) = world.pods("swarmbid.io/microservice=report")

    world.edit_capacity("cheap", drain=True)
    world.ready("shop", {"report": "cheap", "web": "dear"})
    assert "report" in world.reason("shop", "ChangePending", "JobRunning")

    world.finish(pod)
    world.wait_for_used("cheap", "0")
    assert uids(world.pods("swarmbid.io/microservice=report")) == uids([pod])


def test_an_edit_of_a_capacity_restarts_nothing_and_new_pods_get_its_tolerations(two_clouds):
    world = two_clouds
    world.create(workload("theirs", world.namespace, gated=True))
    world.run("shop", job_template("report"), microservice("web"), workload_ref("theirs"))
    before = uids(world.pods())

    world.edit_capacity("cheap", tolerations=[{"key": "reserved", "operator": "Exists"}])
    world.until("shop", lambda app: "tolerations" in app["status"]["allocation"][2])
    world.kubectl("taint", "node", "cheap-1", "reserved:NoSchedule")
    world.ready("shop")
    assert uids(world.pods()) == before

    world.kubectl("delete", "pod", "--selector=swarmbid.io/microservice in (web, theirs)")
    world.wait_for_ready_pods(3)
    assert world.placed() == ["cheap"] * 3
    assert len(uids(world.pods()) & before) == 1


@pytest.mark.parametrize("source", ["workloadRef", "template"])
def test_a_volume_that_cannot_be_shared_moves_by_stopping_then_starting(two_clouds, source):
    world = two_clouds
    volumes = network_claim(world, "data", "ReadWriteOncePod")
    deployment = workload("db", world.namespace, gated=True)
    deployment["spec"]["template"]["spec"]["volumes"] = volumes
    if source == "workloadRef":
        world.create(deployment)
    world.run("shop", workload_ref("db") if source == "workloadRef" else template("db", volumes=volumes))

    world.edit_capacity("cheap", drain=True)

    world.ready("shop", {"db": "dear"})
    world.wait_for_pods(["dear"])


def test_a_pod_that_waits_for_its_replacement_does_not_block_kubectl_drain(two_clouds):
    world = two_clouds
    world.create(workload("web", world.namespace, gated=True))
    world.run("shop", workload_ref("web"))
    world.cluster.stop_program("kube-scheduler")
    try:
        world.edit_capacity("cheap", drain=True)
        world.wait_for_pods(["cheap", None])
        world.kubectl("drain", "cheap-1", "--timeout=20s")
    finally:
        world.cluster.start_program("kube-scheduler")
    world.wait_for_pods(["dear"])


def test_the_apps_own_job_keeps_all_its_completions_when_its_nodes_are_lost(two_clouds):
    world = two_clouds
    world.run("shop", job_template("report") | {"replicas": 3})
    job = world.workload_name("shop")
    world.finish(world.wait_for_ready_pods(3)[0])
    world.wait_for_used("cheap", "200m")
    world.patch("Job", job, parallelism=1)
    world.wait_for_used("cheap", "100m")

    world.cluster.set_node_ready("cheap-1", False)

    world.ready("shop", {"report": "dear"})
    assert world.api.get("Job", job, world.namespace)["spec"]["completions"] == 2


@pytest.mark.parametrize("wakes_by", ["resuming", "an edit"])
def test_a_job_that_was_suspended_during_a_drain_wakes_elsewhere(two_clouds, wakes_by):
    world = two_clouds
    world.run("shop", job_template("report"))
    world.patch("Job", world.workload_name("shop"), suspend=True)
    world.wait_for_used("cheap", "0")
    world.edit_capacity("cheap", drain=True)

    if wakes_by == "resuming":
        world.patch("Job", world.workload_name("shop"), suspend=False)
    else:
        world.apply("shop", job_template("report", "200m"))

    world.wait_for_pods(["dear"])
