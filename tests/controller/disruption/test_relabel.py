"""A pod's pool is its node's."""

from hack.cluster.api import wait_for
from hack.cluster.objects import microservice, workload, workload_ref
from tests.cluster.world import condition, uids


def test_a_relabelled_node_is_noticed_counted_and_reported(world):
    world.add_capacity("cheap", price=0.1, nodes=2, wait=False)
    world.add_capacity("edge", price=0.9, type="Edge", location="US")
    world.run("shop", microservice("web", "2", location="EU"))
    (pod,) = world.pods()
    node = pod["spec"]["nodeName"]

    world.kubectl("label", "node", node, "swarmbid.io/capacity=edge", "--overwrite")
    assert "belongs to edge" in world.reason("shop", "ChangePending", "NodeRelabelled")
    world.wait_for_used("edge", "2")
    world.apply("blog", microservice("api", location="US"))
    assert "another app" in world.reason("blog", "Allocated", "WaitingForRoom")

    world.kubectl("label", "node", node, "swarmbid.io/capacity=cheap", "--overwrite")
    world.ready("blog", {"api": "edge"})
    world.until("shop", lambda app: not condition(app, "ChangePending"))
    assert uids(world.pods("swarmbid.io/app=shop")) == uids([pod])


def test_pods_whose_node_joins_their_next_capacity_are_not_restarted(world):
    world.add_capacity("old", price=0.1, wait=False)
    world.add_capacity("new", "4", price=0.9)
    world.create(workload("web", world.namespace, cpu="2", replicas=2, gated=True))
    world.run("shop", workload_ref("web"))
    before = uids(world.pods())

    world.kubectl("label", "node", "old-1", "swarmbid.io/capacity=new", "--overwrite")

    world.ready("shop", {"web": "new"})
    wait_for(lambda: uids(world.pods("swarmbid.io/capacity=new")) == before)
    world.wait_for_used("new", "4")
    assert not condition(world.ready("shop"), "ChangePending")
    assert uids(world.pods()) == before
