"""`swarmbid discover` proposes Capacities that work as they are printed."""

import shlex

import pytest
import yaml

from hack.cluster import objects
from hack.cluster.api import wait_for
from swarmbid.api.names import CAPACITY_LABEL
from swarmbid.planner.discovery import REGION_LABEL, find_pools
from swarmbid.planner.errors import Failure
from swarmbid.scheduling.node import Node
from tests.cli.commands import homes, run

POOL = "cloud.google.com/gke-nodepool"
GPUS_ONLY = {"key": "nvidia.com/gpu", "value": "yes", "effect": "NoSchedule"}


def node(name, labels, **fields):
    return objects.fake_node(name, labels=labels, **fields)


def pools(*nodes, by=None, taken=()):
    return find_pools([Node.from_json(each) for each in nodes], by, set(taken))


def members(*nodes, **options):
    return {pool.name: [each.name for each in pool.nodes] for pool in pools(*nodes, **options)}


def test_nodes_are_grouped_by_pool_or_else_by_region():
    a, b = node("a", {REGION_LABEL: "eu", "rack": "1"}), node("b", {REGION_LABEL: "us", "rack": "1"})
    assert members(a, b) == {"eu": ["a"], "us": ["b"]}
    assert members(a, b, by="rack") == {"1": ["a", "b"]}
    managed, grown = (
        node("c", {POOL: "main", REGION_LABEL: "eu"}),
        node("d", {"karpenter.sh/nodepool": "spot"}),
    )
    assert members(managed, grown) == {"main": ["c"], "spot": ["d"]}


def test_the_control_plane_is_left_out():
    role = "node-role.kubernetes.io/control-plane"
    master = node("m", {REGION_LABEL: "eu", role: ""}, taints=[{"key": role, "effect": "NoSchedule"}])
    (pool,) = pools(master, node("a", {REGION_LABEL: "eu"}))
    assert [each.name for each in pool.nodes] == ["a"]
    assert f"!{role}" in pool.selector.split(",")


def test_names_are_valid_distinct_and_never_an_existing_namespace():
    values = ["default", "kube-x", "GPU_Pool", "gpu.pool", "gpu-pool", "x" * 63]
    names = members(*(node(f"n{i}", {POOL: value}) for i, value in enumerate(values)), taken={"default"})
    assert len(names) == len(values) and "default" not in names
    assert all(name == name.lower() and len(name) <= 63 and not name.startswith("kube-") for name in names)


def test_taints_are_listed_and_none_is_tolerated():
    passing = {"key": "node.kubernetes.io/unschedulable", "effect": "NoSchedule"}
    broken = {"key": "repair", "effect": "NoExecute"}
    (pool,) = pools(
        node("a", {POOL: "gpu"}, taints=[GPUS_ONLY, passing, broken]),
        node("b", {POOL: "gpu", "kubernetes.io/arch": "arm64"}, taints=[GPUS_ONLY, passing]),
    )
    assert "tolerations" not in pool.manifests()[1]["spec"]
    _, of_one, of_both, allowed, images = pool.describe_taints()
    assert [("nvidia.com/gpu" in of_both, of_both[-12:]), ('"repair"' in of_one, of_one[-12:])] == [
        (True, "2 of 2 nodes"),
        (True, "1 of 2 nodes"),
    ]
    assert "every app's pods" in allowed and "linux/arm64" in images


def test_without_a_known_label_it_suggests_some():
    with pytest.raises(Failure, match=r"name a label with --by, such as rack, kubernetes\.io/hostname"):
        pools(node("a", {"rack": "1"}), node("b", {"rack": "1"}), node("c", {"rack": "2"}))


def test_its_output_brings_an_unlabelled_cluster_to_a_placed_app(new_cluster):
    cluster = new_cluster()
    cluster.add_nodes(
        node("a", {POOL: "default", REGION_LABEL: "eu"}, allocatable={"cpu": "4"}),
        node("b", {POOL: "default", REGION_LABEL: "eu"}, allocatable={"cpu": "3500m"}),
        node("c", {POOL: "gpu"}, allocatable={"nvidia.com/gpu": "2"}, taints=[GPUS_ONLY]),
    )

    def discover():
        result = run("discover", "--kubeconfig", cluster.kubeconfig)
        assert result.exit_code == 0, result.stderr
        return result.stdout

    text = discover()
    assert "# gpu has taints" in text
    assert cluster.api.list("Capacity") == [] and cluster.api.list("Node", labels=CAPACITY_LABEL) == []
    quotas = {e["metadata"]["name"]: e["spec"]["quota"] for e in yaml.safe_load_all(text) if "spec" in e}
    assert (quotas["pool-default"]["cpu"], quotas["gpu"]["nvidia.com/gpu"]) == ("7500m", "2")

    cluster.kubectl("apply", "-f", "-", stdin=text)
    first, second = (shlex.split(line)[2:] for line in text.splitlines() if line.startswith("# kubectl "))
    cluster.kubectl(*first)
    assert [shlex.split(line)[2:] for line in discover().splitlines() if line.startswith("# kubectl ")] == [
        second
    ]
    cluster.kubectl(*second)
    assert discover() == ""

    wait_for(lambda: all(map(objects.is_true, cluster.api.list("Capacity"))))
    trainer = objects.microservice("train", resources={"cpu": 1, "nvidia.com/gpu": 1})
    cluster.api.create(objects.app("shop", "default", objects.microservice("web", location="eu"), trainer))
    wait_for(lambda: objects.is_true(cluster.api.get("MicroserviceApp", "shop", "default")))
    assert homes(cluster.api.get("MicroserviceApp", "shop", "default")["status"]) == {
        "web": "pool-default",
        "train": "gpu",
    }

    # Admission lets the trainer tolerate the taint. Nothing lets this pod, which only that pool could take.
    cluster.api.create(objects.app("other", "default", objects.microservice("web", "16")))
    wait_for(lambda: "tainted nvidia.com/gpu" in str(cluster.api.get("MicroserviceApp", "other", "default")))
