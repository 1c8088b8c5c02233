"""Real local clusters for the tests; docs/local-cluster.md describes them."""

import contextlib
import os

import pytest

from hack.cluster.cluster import SHORT_TIMINGS, Cluster, temporary
from hack.cluster.programs import USES_OLDEST_API
from hack.cluster.release import merged
from tests.cluster.world import World


@contextlib.contextmanager
def _cluster_factory(tmp_path_factory):
    with contextlib.ExitStack() as stack:

        def start(install="pooled", values=None, **options):
            folder = tmp_path_factory.mktemp("cluster")
            return stack.enter_context(
                temporary(folder, install, merged(SHORT_TIMINGS, values or {}), **options)
            )

        yield start


@pytest.fixture
def new_cluster(tmp_path_factory):
    """Starts clusters that end with the test: `new_cluster(install, values, proxy=False)`."""
    with _cluster_factory(tmp_path_factory) as start:
        yield start


@pytest.fixture(scope="module")
def new_module_cluster(tmp_path_factory):
    """Like `new_cluster`, for clusters that the tests of one module share."""
    with _cluster_factory(tmp_path_factory) as start:
        yield start


@pytest.fixture(scope="session")
def cluster(tmp_path_factory):
    """The shared cluster, with pooled agents; or the running one that SWARMBID_TEST_CLUSTER names."""
    if folder := os.environ.get("SWARMBID_TEST_CLUSTER"):
        if not Cluster(folder).is_up:
            pytest.exit(f"SWARMBID_TEST_CLUSTER: no cluster is up in {folder}")
        yield Cluster(folder)
        return
    with _cluster_factory(tmp_path_factory) as start:
        yield start()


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


def pytest_collection_modifyitems(items):
    """Tests on clusters mostly wait. They start first, so that the quick ones fill the end."""
    on_clusters = {
        item.path for item in items if {"cluster", "new_cluster", "new_module_cluster"} & {*item.fixturenames}
    }
    items.sort(key=lambda item: item.path not in on_clusters)


def pytest_runtest_setup(item):
    if USES_OLDEST_API and item.get_closest_marker("mutating_policies"):
        pytest.skip("the oldest API server has no mutating policies")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """Show the end of swarmbid's logs beside a failure."""
    report = yield
    if report.failed:
        for value in getattr(item, "funcargs", {}).values():
            if isinstance(value, Cluster):
                report.sections.append((f"logs in {value.folder}", value.log_tails()))
    return report
