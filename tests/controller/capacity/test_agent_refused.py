"""An agent that its namespace refuses."""

from hack.cluster import objects
from hack.cluster.api import wait_for
from tests.cluster.world import World, condition


def test_the_capacity_names_the_quota_and_the_chart_can_meet_it(new_cluster):
    cluster = new_cluster("per-namespace")
    world, hard = World(cluster), {"limits.cpu": "4", "limits.memory": "8Gi"}
    cluster.add_namespace("pool")
    cluster.api.create(objects.manifest("v1", "ResourceQuota", "default", "pool", spec={"hard": hard}))
    wait_for(lambda: cluster.api.get("ResourceQuota", "default", "pool")["status"]["hard"])

    world.add_capacity("pool", wait=False)

    wait_for(lambda: "failed quota: default" in condition(world.capacity("pool"), "Ready")["message"])
    assert "limits.cpu" in condition(world.capacity("pool"), "Ready")["message"]
    cluster.install("per-namespace", {"agents": {"resources": {"limits": {"cpu": "1"}}}})
    world.wait_for_capacities()
