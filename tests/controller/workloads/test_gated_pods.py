"""Every pod at the gate is told why."""

from hack.cluster.api import wait_for
from hack.cluster.objects import workload, workload_ref
from tests.cluster.world import condition, is_gated


def why_gated(world, labels):
    """The Events of a gated pod with these labels, by reason."""
    pod = wait_for(lambda: next(filter(is_gated, world.pods(labels)), None))
    return wait_for(lambda: dict(world.events(pod["metadata"]["name"])), what=f"an Event for {labels}")


def test_each_cause_has_its_event(two_clouds):
    world = two_clouds
    world.create(workload("canary", world.namespace, kind="ReplicaSet", gated=True))
    for name, cpu in {"alone": "1", "huge": "64", "scaled": "3"}.items():
        world.create(workload(name, world.namespace, cpu=cpu, gated=True))
    world.apply("big", workload_ref("huge"))
    world.run("shop", workload_ref("scaled"))
    world.patch("Deployment", "scaled", replicas=2)

    assert "ReplicaSet canary" in why_gated(world, "workload=canary")["Unclaimed"]
    assert "refers to Deployment alone" in why_gated(world, "workload=alone")["Unclaimed"]
    assert "64 CPU" in why_gated(world, "workload=huge")["CanNeverFit"]
    assert "1 of 2 replicas" in why_gated(world, "workload=scaled")["ReplicasWaiting"]


def test_a_pod_left_over_from_an_undone_stateful_set_edit_is_replaced(world):
    world.add_capacity("only", "8")
    world.create(workload("db", world.namespace, kind="StatefulSet", cpu="1", replicas=3, gated=True))
    world.run("shop", workload_ref("db", "StatefulSet"))
    world.kubectl("set", "resources", "statefulset/db", "--requests=cpu=3")
    world.reason("shop", "ChangePending", "ResizeWaiting")
    world.wait_for_pods([None, "only", "only"])

    world.kubectl("rollout", "undo", "statefulset/db")

    world.wait_for_ready_pods(3)
    assert not condition(world.ready("shop"), "ChangePending")


def test_an_app_is_not_ready_while_no_wanted_replica_runs(two_clouds):
    world = two_clouds
    world.create(workload("worker", world.namespace, cpu="64", replicas=0, gated=True))
    world.run("shop", workload_ref("worker"))

    world.patch("Deployment", "worker", replicas=1)

    world.reason("shop", "ChangePending", "ReplicasWaiting")
    world.reason("shop", "Ready", "PodsNotReady")
