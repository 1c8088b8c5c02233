"""Workloads that stay the user's own, and opt in with the scheduling gate."""

from hack.cluster.api import wait_for
from hack.cluster.objects import microservice, workload, workload_ref
from tests.cluster.world import homes, is_gated, uids

KINDS = {"web": "Deployment", "db": "StatefulSet", "batch": "Job"}


def test_pods_are_released_and_the_users_specs_stay_as_written(two_clouds):
    world = two_clouds
    made = [
        world.create(workload(n, world.namespace, kind=k, replicas=2, gated=True)) for n, k in KINDS.items()
    ]

    world.run("shop", *(workload_ref(name, kind) for name, kind in KINDS.items()))

    world.assert_pods_follow_record("shop")
    for before in made:
        after = world.api.get(before["kind"], before["metadata"]["name"], world.namespace)
        assert (after["spec"], after["metadata"]["generation"]) == (before["spec"], 1)
        assert "swarmbid" not in {entry["manager"] for entry in after["metadata"]["managedFields"]}


def test_no_pod_is_released_before_every_microservice_has_a_capacity(two_clouds):
    world = two_clouds
    world.create(workload("web", world.namespace, gated=True))
    world.apply("shop", workload_ref("web"), workload_ref("db"), microservice("own"))
    assert "Deployment db" in world.reason("shop", "Allocated", "WorkloadMissing")

    world.create(workload("db", world.namespace, cpu="20", gated=True))
    world.reason("shop", "Allocated", "CanNeverFit")
    world.wait_for_pods([None, None])
    assert all(map(is_gated, world.pods()))

    world.edit_capacity("dear", quota={"cpu": "24"})
    world.ready("shop", {"web": "cheap", "db": "dear", "own": "cheap"})


def test_a_running_workload_without_the_gate_is_told_what_to_do_and_then_rolls_over(two_clouds):
    world = two_clouds
    world.api.apply(workload("web", world.namespace))
    world.apply("shop", workload_ref("web"))
    assert "schedulingGates" in world.reason("shop", "Allocated", "GateMissing")

    world.api.apply(workload("web", world.namespace, gated=True))
    world.ready("shop", {"web": "cheap"})
    world.wait_for_pods(["cheap"])


def test_a_workload_belongs_to_one_app_and_passes_on_without_moving(two_clouds):
    world = two_clouds
    world.create(workload("web", world.namespace, gated=True))
    world.run("first", workload_ref("web"))
    before = uids(world.pods())
    world.apply("second", workload_ref("web"))
    assert "app first" in world.reason("second", "Allocated", "WorkloadClaimed")

    world.delete("first")
    world.ready("second")
    assert uids(world.pods()) == before
    wait_for(lambda: world.pods("swarmbid.io/app=second"), what="the pod to bear its new app's name")


def test_deleting_the_app_leaves_the_pods_and_a_new_app_finds_them_where_they_are(world):
    world.add_capacity("home", "2", price=0.9, node_cpu="2")
    world.create(workload("web", world.namespace, cpu="1", replicas=2, gated=True))
    world.run("shop", workload_ref("web"))
    before = uids(world.pods())

    world.delete("shop")
    world.wait_for_used("home", "0")
    assert "scheduling gate" in wait_for(lambda: dict(world.events("web"))["Unclaimed"])
    world.add_capacity("cheaper", price=0.1)

    assert homes(world.run("shop", workload_ref("web"))) == {"web": "home"}
    assert uids(world.pods()) == before
    world.wait_for_used("home", "2")


def test_larger_pods_wait_for_a_larger_record_while_the_old_ones_run(two_clouds):
    world = two_clouds
    world.api.apply(workload("web", world.namespace, cpu="1", gated=True))
    world.run("shop", workload_ref("web"))

    world.api.apply(workload("web", world.namespace, cpu="20", gated=True))
    assert "20 CPU" in world.reason("shop", "ChangePending", "ResizeWaiting")
    world.wait_for_pods(["cheap", None])

    world.api.apply(workload("web", world.namespace, cpu="8", gated=True))
    world.ready("shop", {"web": "dear"})
    world.wait_for_pods(["dear"])
    world.wait_for_used("cheap", "0")
    world.wait_for_used("dear", "8")


def test_other_gates_stay(two_clouds):
    world = two_clouds
    deployment = workload("web", world.namespace, gated=True)
    deployment["spec"]["template"]["spec"]["schedulingGates"].append({"name": "example.com/other"})
    world.create(deployment)
    world.apply("shop", workload_ref("web"))

    wait_for(lambda: world.pods()[0]["spec"]["schedulingGates"] == [{"name": "example.com/other"}])
    assert world.pods()[0]["spec"]["nodeSelector"] == {"swarmbid.io/capacity": "cheap"}
