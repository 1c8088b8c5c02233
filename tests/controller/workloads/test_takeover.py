"""Workloads that already run are imported, also on nodes that have no room for a second copy."""

import pytest

from hack.cluster.api import wait_for
from hack.cluster.objects import is_true, microservice, workload
from tests.cli.commands import as_stream, run
from tests.cluster.plain import add_plain_nodes, annotate, deploy, wait_for_ready, wait_for_rollout
from tests.cluster.readiness import ReadyPods
from tests.cluster.world import condition, homes, is_gated, shares

# In millicores, as in Online Boutique: 1,570 in all.
SHOP = 100, 200, 100, 300, 100, 100, 200, 70, 100, 100, 100, 100


def imported(world, bodies, name="shop"):
    result = run("import", "-f", "-", "--name", name, stdin=as_stream(bodies))
    assert result.exit_code == 0, result.stderr
    world.cluster.kubectl("apply", "--namespace", world.namespace, "-f", "-", stdin=result.stdout)


def running_plainly(world, *bodies):
    world.cluster.kubectl("apply", "--namespace", world.namespace, "-f", "-", stdin=as_stream(bodies))
    return bodies


def on_pools(world, name, replicas, cpu="1", kind="Deployment"):
    body = workload(name, world.namespace, kind=kind, cpu=cpu, replicas=replicas)
    clause = {"key": "swarmbid.io/capacity", "operator": "Exists"}
    terms = {"nodeSelectorTerms": [{"matchExpressions": [clause]}]}
    body["spec"]["template"]["spec"]["affinity"] = {
        "nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": terms}
    }
    return body


def test_an_import_on_a_busy_pool_is_no_worse_than_a_restart(world):
    world.add_capacity("pool", "10", node_cpu="10")
    add_plain_nodes(world, "10")
    deploy(world, "plain", 6, plain=True)
    deploy(world, "plain-db", plain=True, kind="StatefulSet")
    bodies = running_plainly(world, on_pools(world, "web", 6), on_pools(world, "db", 1, kind="StatefulSet"))
    wait_for_ready(world, web=6, db=1, plain=6, **{"plain-db": 1})
    history = ReadyPods(world)

    imported(world, bodies)
    annotate(world, {"restarted": "yes"}, "plain")

    world.ready("shop", {"web": "pool", "db": "pool"})
    wait_for_rollout(world, "web", "plain")
    world.wait_for_used("pool", "7")
    # A restart of six replicas may stop one at a time.
    assert min(history.fewest()[name] for name in ("web", "plain")) >= 5


@pytest.mark.parametrize("kind", ["Deployment", "StatefulSet"])
def test_what_runs_on_two_full_pools_fits_there(world, kind):
    world.add_capacity("left", "2", node_cpu="2", wait=False)
    world.add_capacity("right", "2", node_cpu="2")
    bodies = running_plainly(world, on_pools(world, "web", 4, kind=kind))
    wait_for_ready(world, web=4)
    history = ReadyPods(world)

    imported(world, bodies)

    world.wait_for_shares("shop", {"left": 2, "right": 2}, timeout=60)
    assert history.fewest()["web"] >= 3


def test_an_import_whose_rollout_has_no_room_does_not_keep_the_next_one_out(world):
    world.add_capacity("pool", "10", node_cpu="10")
    web, db = running_plainly(
        world, on_pools(world, "web", 1, "6"), on_pools(world, "db", 1, "3", "StatefulSet")
    )
    wait_for_ready(world, web=1, db=1)
    imported(world, [web])
    world.wait_for_used("pool", "6")

    imported(world, [db], "store")

    world.ready("store", {"db": "pool"})
    wait_for_ready(world, web=1, db=1)


def test_an_import_is_not_kept_out_of_its_own_room_by_a_reservation(world):
    world.add_capacity("pool", "4", node_cpu="16")
    bodies = running_plainly(world, on_pools(world, "db", 2, kind="StatefulSet"))
    world.run("first", microservice("x", "1"))
    world.apply("big", microservice("x", "4"), priorityClassName=world.priority_class(1000))
    world.until("big", lambda app: app["status"].get("reservation"), "a reservation")
    wait_for_ready(world, db=2)

    imported(world, bodies)

    world.wait_for_shares("shop", {"pool": 2}, "db")


def test_an_import_that_is_undone_before_any_controller_has_seen_it_leaves_nothing(world):
    world.add_capacity("pool", "4", node_cpu="4")
    bodies = running_plainly(world, on_pools(world, "web", 4))
    wait_for_ready(world, web=4)
    history = ReadyPods(world)

    with world.controller_outage():
        imported(world, bodies)
        wait_for(lambda: any(map(is_gated, world.pods())), what="a gated pod")
        running_plainly(world, *bodies)

    wait_for_rollout(world, "web")
    world.reason("shop", "Allocated", "GateMissing")
    world.wait_for_used("pool", "0")
    assert history.fewest()["web"] >= 3


def import_and_release(world, bodies, names):
    """Returns the Deployments that were unavailable at any time."""

    def deployments():
        return world.api.request("GET", world.api.path("Deployment", None, world.namespace))

    def have_rested(*, is_imported):
        """A pod that is larger than the free room cannot roll over, as after a plain restart."""
        pods, found = world.pods(), deployments()["items"]
        assert all(each["status"]["observedGeneration"] == each["metadata"]["generation"] for each in found)
        waiting = [pod for pod in pods if not is_true(pod)]
        assert len(pods) - len(waiting) == len(names) and not any(map(is_gated, pods))
        assert all(condition(pod, "PodScheduled").get("reason") == "Unschedulable" for pod in waiting)
        pinned = [pod for pod in pods if "swarmbid.io/capacity" in pod["spec"].get("nodeSelector", {})]
        return len(pinned) == len(names) if is_imported else len(pinned) <= len(waiting)

    running_plainly(world, *bodies)
    world.wait_for_ready_pods(len(names))
    wait_for(lambda: all(is_true(each, "Available") for each in deployments()["items"]))
    since = deployments()["metadata"]["resourceVersion"]

    imported(world, bodies)
    world.until("shop", lambda app: homes(app) == dict.fromkeys(names, "pool"))
    wait_for(lambda: have_rested(is_imported=True), 60, "the rollouts")
    assert "Released" in world.command("release", "shop")
    world.delete("shop")
    wait_for(lambda: have_rested(is_imported=False), 60, "the rollouts back")
    world.wait_for_used("pool", "0")

    seen = (body for _, body in world.api.watch("Deployment", world.namespace, since=since, timeout=1))
    return {body["metadata"]["name"] for body in seen if not body["status"].get("availableReplicas")}


def test_a_shop_that_fills_nine_tenths_of_its_pool_stays_available_on_the_way_in_and_out(world):
    world.add_capacity("pool", "1744m", node_cpu="1744m")
    bodies = [workload(f"part-{n}", world.namespace, cpu=f"{cpu}m") for n, cpu in enumerate(SHOP)]
    assert import_and_release(world, bodies, [body["metadata"]["name"] for body in bodies]) == set()


def test_an_app_takes_the_lowest_class_of_its_pods(world):
    world.add_capacity("pool", "4", node_cpu="4", preemption="LowerPriority")
    urgent, middling, same = (world.priority_class(value) for value in (1000, 500, 100))
    world.run("batch", microservice("work", "1", replicas=4), priorityClassName=same)
    web = deploy(world, "web", pod={"priorityClassName": urgent})
    world.apply("shop", web, deploy(world, "db", pod={"priorityClassName": same}))
    world.reason("shop", "Allocated", "WaitingForRoom")
    assert world.app("shop")["status"]["priorityClassName"] == same

    world.patch("Deployment", "db", template={"spec": {"priorityClassName": middling}})

    assert world.ready("shop")["status"]["priorityClassName"] == middling
    assert shares(world.app("batch"), "work") == {"pool": 2}
