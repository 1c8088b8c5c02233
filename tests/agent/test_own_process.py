"""An agent in its own namespace watches little, and still misses nothing that concerns its capacity."""

from pathlib import Path

import pytest

from hack.cluster.actions import resize
from hack.cluster.api import wait_for
from hack.cluster.objects import CAPACITY_LABEL, fake_node, manifest, microservice, workload, workload_ref
from swarmbid.agent.pods import MOST_NODE_WATCHES
from tests.cluster.world import container, homes, uids


@pytest.fixture(scope="module")
def cluster(new_module_cluster):
    return new_module_cluster("per-namespace")


def watches(world, resource):
    wanted = "apiserver_longrunning_requests{", f'resource="{resource}"', 'verb="WATCH"'
    lines = world.api.text("/metrics").splitlines()
    return sum(int(line.split()[-1]) for line in lines if all(each in line for each in wanted))


def bare_pod(world, name, node, cpu):
    spec = {"nodeName": node, "containers": [container(cpu)]}
    return world.create(manifest("v1", "Pod", name, world.namespace, spec=spec))


def wait_for_free(world, capacity, cpu):
    wait_for(lambda: world.capacity(capacity)["status"]["free"]["cpu"] == cpu, what=f"{cpu} CPU free")


def restart_agent(world, capacity):
    (pod,) = world.api.list("Pod", capacity)
    writer = world.capacity(capacity)["status"]["writer"].split("-")[0]
    world.cluster.kill(pod)
    world.edit_capacity(capacity, discount=0.01)
    assert not world.capacity(capacity)["status"]["writer"].startswith(writer)


def test_agents_watch_no_replica_set_and_no_job(world):
    def counts():
        return [watches(world, each) for each in ("replicasets", "jobs")]

    world.add_capacity("first")
    before = [max(each) for each in zip(*(counts() for _ in range(5)), strict=True)]
    for name in ("second", "third"):
        world.add_capacity(name)
    wait_for(lambda: counts() == before, what="no further watch")


def test_an_agent_that_is_called_late_bids_in_the_same_auction(world):
    world.add_capacity("scattered", nodes=2, node_cpu="2", price=0.1, wait=False)
    for name, price in (("next", 0.3), ("dear", 0.6), ("dearest", 0.9)):
        world.add_capacity(name, price=price, wait=name == "dearest")

    app = world.run("shop", microservice("web", "3"))
    assert homes(app) == {"web": "next"}
    assert (app["status"]["epoch"], app["status"]["optimal"]) == (1, True)


def test_an_agent_loads_numpy_only_once_it_is_called(world):
    def has_numpy(capacity):
        (pod,) = world.api.list("Pod", capacity)
        return "numpy" in Path(f"/proc/{world.cluster.process(pod).pid}/maps").read_text()

    world.add_capacity("called", price=0.1, wait=False)
    world.add_capacity("passed-over", price=0.9)
    assert not has_numpy("called")
    world.run("shop", microservice("web", "1"))
    assert has_numpy("called") and not has_numpy("passed-over")


def test_a_node_that_changes_sides_takes_its_pods_along(world):
    world.add_capacity("left", "64", nodes=2, node_cpu="8", wait=False)
    world.add_capacity("right", "64", node_cpu="8")
    bare_pod(world, "stranger", "left-2", "3")
    wait_for_free(world, "left", "13")

    world.api.patch("Node", "left-2", "", {"metadata": {"labels": {CAPACITY_LABEL: "right"}}})
    wait_for_free(world, "left", "8")
    wait_for_free(world, "right", "13")

    world.api.delete("Pod", "stranger", world.namespace)
    wait_for_free(world, "right", "16")


@pytest.mark.parametrize("name", ["gone", ".", "a/b%"])
def test_a_pod_with_a_made_up_owner_takes_its_room_and_stops_nothing(world, name):
    world.add_capacity("only", node_cpu="8")
    owner = {"apiVersion": "example.com/v1", "kind": "ReplicaSet", "name": name, "uid": "made-up"}
    spec = {"nodeName": "only-1", "nodeSelector": {CAPACITY_LABEL: "only"}, "containers": [container("3")]}
    pod = manifest("v1", "Pod", "odd", world.namespace, spec=spec)
    pod["metadata"]["ownerReferences"] = [owner]
    world.create(pod)
    wait_for_free(world, "only", "5")

    restart_agent(world, "only")
    world.run("shop", microservice("web", "1"))
    wait_for_free(world, "only", "4")


def test_a_capacity_that_outgrows_its_watches_and_shrinks_again_counts_every_pod(world):
    world.add_capacity("large", "1000", node_cpu="4")
    world.run("shop", microservice("web", "1"))
    bare_pod(world, "early", "large-1", "1")
    wait_for_free(world, "large", "2")
    before = watches(world, "pods")

    added = [fake_node(f"more-{n}", "large", allocatable={"cpu": "4"}) for n in range(MOST_NODE_WATCHES)]
    world.add_nodes(*added)
    bare_pod(world, "late", "more-0", "3")
    wait_for_free(world, "large", str(4 * MOST_NODE_WATCHES + 2 - 3))
    wait_for(lambda: watches(world, "pods") <= before + 1, what="one watch for all nodes")

    for node in added[1:]:
        world.api.delete("Node", node["metadata"]["name"])
        world.nodes.remove(node)
    wait_for_free(world, "large", "3")
    world.api.delete("Pod", "late", world.namespace)
    wait_for_free(world, "large", "6")
    assert world.capacity("large")["status"]["used"]["cpu"] == "1"


def test_a_replica_set_that_another_deployment_adopts_counts_for_that_one(world):
    world.add_capacity("only", "4", node_cpu="4")
    body = workload("web", world.namespace, cpu="3", gated=True)
    world.create(body)
    world.run("shop", workload_ref("web"))
    pods = world.pods()

    world.delete("shop")
    world.kubectl("delete", "deployment", "web", "--cascade=orphan")
    world.wait_for_used("only", "0")
    world.create(body)
    wait_for(lambda: world.api.get("Deployment", "web", world.namespace)["status"]["readyReplicas"])

    world.run("shop", workload_ref("web"))  # It fits only in the room that its pod has.
    assert uids(world.pods()) == uids(pods)
    resize(world.api, pods[0], "3500m")
    world.wait_for_used("only", "3500m")


def test_a_deployment_that_is_made_again_under_its_app_keeps_its_pods_charged(world):
    world.add_capacity("only", "4")
    body = workload("web", world.namespace, cpu="1", gated=True)
    world.create(body)
    world.run("shop", workload_ref("web"))
    (pod,) = world.pods()

    world.kubectl("delete", "deployment", "web", "--cascade=orphan")
    uid = world.create(body)["metadata"]["uid"]
    world.until("shop", lambda app: app["status"]["allocation"][0]["workload"]["uid"] == uid)
    resize(world.api, pod, "2")
    wait_for(lambda: world.capacity("only")["status"]["used"]["cpu"] == "2", 15, "the new size")


def test_pods_that_a_move_leaves_behind_stay_charged_through_a_restart(two_clouds):
    world = two_clouds
    body = workload("web", world.namespace, cpu="2", gated=True)
    body["spec"]["template"]["metadata"]["annotations"] = {"simulate.swarmbid.io/stop": "never"}
    world.create(body)
    world.run("shop", workload_ref("web"))
    (old,) = world.pods()

    world.edit_capacity("cheap", drain=True)
    world.until("shop", lambda app: homes(app) == {"web": "dear"})
    restart_agent(world, "cheap")
    assert world.capacity("cheap")["status"]["used"]["cpu"] == "2"

    world.api.delete("Pod", old["metadata"]["name"], world.namespace, gracePeriodSeconds=0)
    world.wait_for_used("cheap", "0")
