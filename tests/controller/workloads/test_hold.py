"""Quotas hold for an app's own workloads where no admission policy gates their pods."""

import pytest

from hack.cluster.api import wait_for
from hack.cluster.objects import is_true, manifest, microservice, workload
from swarmbid.api.names import GATED_SINCE_LABEL, HELD_ANNOTATION, MICROSERVICE_LABEL
from tests.cluster.world import World, condition, job_template, uids


@pytest.fixture(scope="module")
def bare(new_module_cluster):
    cluster = new_module_cluster()
    if cluster.has_mutating_policies:
        remove_policies(cluster)
    return cluster


def remove_policies(cluster):
    """Admission reads bindings from a cache, so a deleted one still gates pods for a moment."""
    job = workload("probe", "default", kind="Job")
    job["metadata"]["labels"] = {GATED_SINCE_LABEL: "1"}
    job["spec"]["suspend"] = True
    uid = cluster.api.create(job)["metadata"]["uid"]
    pod = manifest("v1", "Pod", "probe", "default", spec=job["spec"]["template"]["spec"])
    pod["metadata"]["labels"] = {MICROSERVICE_LABEL: "probe"}
    pod["metadata"]["ownerReferences"] = [
        {"apiVersion": "batch/v1", "kind": "Job", "name": "probe", "uid": uid}
    ]

    def is_gated():
        return "schedulingGates" in cluster.api.create(pod, dry_run=True)["spec"]

    wait_for(is_gated, what="the policies to gate a pod")
    cluster.kubectl("delete", "mutatingadmissionpolicybindings", "--all")
    wait_for(lambda: not is_gated(), what="the policies to stop gating pods")


@pytest.fixture
def world(bare):
    world = World(bare)
    world.add_capacity("only", "4")
    yield world
    world.close()


def count(world, kind="Deployment"):
    (body,) = world.api.list(kind, world.namespace)
    return body["spec"]["replicas" if kind == "Deployment" else "parallelism"], body["metadata"][
        "annotations"
    ].get(HELD_ANNOTATION)


def scale(world, replicas, held):
    world.kubectl("scale", f"deployment/{world.workload_name('shop')}", f"--replicas={replicas}")
    wait_for(lambda: count(world) == (held, f"{held} of {replicas}" if held < replicas else None))
    world.wait_for_pods(["only"] * held)


def test_a_deployment_is_held_at_its_room_and_follows_it(world):
    world.run("shop", microservice("web", "1"))

    scale(world, 8, held=4)
    assert "4 of 8 replicas" in world.reason("shop", "ChangePending", "ReplicasWaiting")
    scale(world, 7, held=4)
    world.edit_capacity("only", quota={"cpu": "6"})
    wait_for(lambda: count(world) == (6, "6 of 7"))
    world.edit_capacity("only", quota={"cpu": "9"})
    wait_for(lambda: count(world) == (7, None))
    world.wait_for_pods(["only"] * 7)

    scale(world, 12, held=9)
    scale(world, 2, held=2)
    world.wait_for_used("only", "2")
    world.until("shop", lambda app: is_true(app) and not condition(app, "ChangePending"))


def test_a_held_deployment_heals_without_the_controller_and_follows_edits(world):
    world.run("shop", microservice("web", "1"))
    scale(world, 8, held=4)
    with world.controller_outage():
        before = uids(world.pods())
        world.api.delete("Pod", None, world.namespace)
        wait_for(lambda: not set(before) & set(uids(world.pods())))
        world.wait_for_pods(["only"] * 4)

    world.apply("shop", microservice("web", "1", image="nginx:1.30"))
    wait_for(lambda: [pod["spec"]["containers"][0]["image"] for pod in world.pods()] == ["nginx:1.30"] * 4)
    assert count(world) == (4, "4 of 8")

    world.apply("shop", microservice("web", "1", image="nginx:1.30", replicas=4))
    wait_for(lambda: count(world) == (4, None))
    world.until("shop", lambda app: is_true(app) and not condition(app, "ChangePending"))


def test_a_waiting_edit_does_not_lift_the_quota(world):
    world.run("shop", microservice("web", "1"))
    world.apply("shop", microservice("web", "1", replicas=9))
    world.reason("shop", "Allocated", "CanNeverFit")
    scale(world, 8, held=1)

    world.apply("shop", microservice("web", "1"))
    wait_for(lambda: count(world) == (4, "4 of 8"))


def test_a_resumed_job_waits_for_its_room_and_does_not_fail(world):
    world.run("shop", job_template("batch", "4"))
    job = world.workload_name("shop")
    world.patch("Job", job, suspend=True)
    world.run("blog", microservice("api", "4"))

    world.patch("Job", job, suspend=False)
    wait_for(lambda: count(world, "Job") == (0, "0 of 1"))
    world.wait_for_pods([], "job-name")

    world.delete("blog")
    world.wait_for_pods(["only"], "job-name")
    assert count(world, "Job") == (1, None)
    assert not world.api.get("Job", job, world.namespace)["status"].get("failed")
