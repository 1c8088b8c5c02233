"""Pods that find no node: a passing trouble must not become a lasting verdict."""

import pytest

from hack.cluster.api import wait_for
from hack.cluster.objects import manifest, microservice, workload, workload_ref
from tests.cluster.world import container, homes, template


@pytest.fixture
def two_pairs(world):
    """Each node holds one pod of 3 CPU."""
    world.add_capacity("cheap", price=0.1, nodes=2, node_cpu="4", wait=False)
    world.add_capacity("dear", price=0.9, nodes=2, node_cpu="4")
    return world


def test_nodes_are_drained_in_turn(two_pairs):
    world = two_pairs
    world.run("shop", microservice("web", "3", replicas=2))

    world.kubectl("drain", "cheap-1", "--timeout=60s")
    world.ready("shop", {"web": "dear"})
    world.kubectl("uncordon", "cheap-1")
    world.until("shop", lambda app: "avoided" not in app["status"]["allocation"][0], timeout=10)
    world.kubectl("drain", "dear-1", "--timeout=60s")

    world.ready("shop", {"web": "cheap"})
    world.wait_for_pods(["cheap", "cheap"])


def test_an_avoided_capacity_whose_nodes_stay_the_same_is_tried_again_after_a_backoff(two_clouds):
    world = two_clouds
    # Agents do not weigh spread constraints, and kube-scheduler refuses a node without the key.
    spread = [{"maxSkew": 1, "topologyKey": "zone", "whenUnsatisfiable": "DoNotSchedule"}]
    world.apply("shop", template("web", topologySpreadConstraints=spread))
    world.until("shop", lambda app: homes(app) == {"web": "dear"})

    app = world.until("shop", lambda app: homes(app) == {"web": "cheap"}, timeout=45)

    entry = app["status"]["allocation"][0]
    assert (entry["avoided"], entry["backoff"]["moves"]) == (["dear"], 2)


@pytest.mark.parametrize("unavailable", [1, 0])
def test_a_users_surge_pod_without_a_node_is_not_held_against_the_pool(two_pairs, unavailable):
    """With `maxUnavailable: 0` the rollout can only go on where there is a node for one more pod."""
    world = two_pairs
    deployment = workload("web", world.namespace, cpu="3", replicas=2, gated=True)
    deployment["spec"]["strategy"] = {"rollingUpdate": {"maxSurge": 1, "maxUnavailable": unavailable}}
    world.create(deployment)
    world.run("shop", workload_ref("web"))

    world.kubectl("set", "image", "deployment/web", "main=nginx:1.30")

    wait_for(
        lambda: [pod["spec"]["containers"][0]["image"] for pod in world.pods()] == ["nginx:1.30"] * 2, 45
    )
    app = world.ready("shop", {"web": "cheap" if unavailable else "dear"})
    assert "avoided" not in app["status"]["allocation"][0]


def test_a_replica_whose_node_a_stranger_has_taken_finds_another_pool(two_pairs):
    world = two_pairs
    world.create(workload("web", world.namespace, cpu="3", replicas=2, gated=True))
    world.run("shop", workload_ref("web"))
    victim = world.pods()[0]

    spec = {"nodeName": victim["spec"]["nodeName"], "containers": [container("3")]}
    world.create(manifest("v1", "Pod", "stranger", world.namespace, spec=spec))
    world.api.delete("Pod", victim["metadata"]["name"], world.namespace)

    world.wait_for_pods(["dear", "dear"], "workload=web")
