import pytest

from hack.cluster import demo


@pytest.fixture(scope="module")
def demo_cluster(new_module_cluster):
    """What `make demo` leaves, with pooled agents."""
    cluster = new_module_cluster("pooled")
    cluster.kubectl("apply", "-f", demo.FAKE_NODES)
    demo.place_examples(cluster)
    return cluster
