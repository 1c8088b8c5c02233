import pytest

from tests.cluster.world import World


@pytest.fixture
def world(cluster):
    world = World(cluster)
    yield world
    world.close()


@pytest.fixture
def two_clouds(world):
    """`cheap` with a quota of 4 CPU, and `dear` with 16."""
    world.add_capacity("cheap", "4", price=0.1, wait=False)
    world.add_capacity("dear", "16", price=0.9)
    return world
