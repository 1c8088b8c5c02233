"""Several pods on a capacity's nodes. Single pods are checked against kube-scheduler itself."""

import pytest

from hack.cluster.objects import fake_node
from swarmbid.scheduling.node import Node
from swarmbid.scheduling.node_fit import NodePool, PodSet
from swarmbid.scheduling.packing import pack, reserve, why_not
from swarmbid.scheduling.pod_constraints import PodRequirements, constraints_of
from swarmbid.scheduling.pod_terms import REQUIRED, keys_kept_apart
from swarmbid.scheduling.steering import Steering, steering

APART = {"labelSelector": {"matchLabels": {"app": "web"}}, "topologyKey": "kubernetes.io/hostname"}
ONE_PER_NODE = {"affinity": {"podAntiAffinity": {REQUIRED: [APART]}}}
HOST_PORT = {"containers": [{"ports": [{"hostPort": 80}]}]}


def pool(*cpus, pods=110):
    nodes = (
        fake_node(f"n{n}", allocatable={"cpu": str(cpu), "pods": str(pods)}) for n, cpu in enumerate(cpus)
    )
    return NodePool(map(Node.from_json, nodes))


def want(cpu, replicas=1, spec=None, running_on=()):
    apart = keys_kept_apart(spec or {}, "default", {"app": "web"})
    return PodSet(
        PodRequirements({"cpu": cpu * 1000}, constraints_of(spec or {}, {}, apart, [], [])),
        replicas,
        running_on,
    )


@pytest.mark.parametrize(
    ("nodes", "wants", "reason"),
    [
        (pool(3, 3), {"web": want(2, 2)}, ""),
        (pool(3, 3), {"web": want(2, 3)}, "replica 3 of web fits on no node: 2 short of 2 CPU"),
        (pool(6, 4), {"a": want(4), "b": want(5)}, ""),
        (pool(6, 3), {"a": want(4), "b": want(5)}, "a fits on no node beside the app's other pods"),
        (pool(9, pods=2), {"web": want(1, 3)}, "1 at the pod limit"),
        (pool(9, 9), {"web": want(1, 2, ONE_PER_NODE)}, ""),
        (pool(9, 9), {"web": want(1, 3, ONE_PER_NODE)}, "2 ruled out by its anti-affinity"),
        (pool(9, 9), {"web": want(1, 3, HOST_PORT)}, "2 with its host port taken"),
        (pool(1), {"web": want(2, 1, running_on=("n0",))}, ""),
    ],
)
def test_what_fits(nodes, wants, reason):
    found = why_not(nodes, wants)
    assert pack(nodes, wants).fits == (not reason)
    assert reason in found
    assert bool(found) == bool(reason)


def test_promises_are_packed_as_they_were_judged():
    nodes = pool(6, 4)
    reserve(nodes, {"a": want(4), "b": want(5)})
    assert nodes.free()["cpu"] == 1000


def test_pods_are_steered_only_where_spreading_could_strand_one():
    assert steering(pool(6, 4), {"a": want(4), "b": want(5)}).preferred == {"a": ["n1"], "b": ["n0"]}
    assert steering(pool(16, 16), {"a": want(4), "b": want(5)}) == Steering()
