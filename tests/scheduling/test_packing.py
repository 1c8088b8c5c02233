"""Tight packings, against plain enumeration."""

from functools import cache
from itertools import permutations, product
from random import Random

import pytest

from hack.cluster.objects import fake_node
from swarmbid.auction.market.market import Market
from swarmbid.auction.model.problem import Demand, Request
from swarmbid.auction.protocol.in_process import hold_auction
from swarmbid.scheduling import packing
from swarmbid.scheduling.capacity_fit import Room, RoomHost
from swarmbid.scheduling.node import Node
from swarmbid.scheduling.node_fit import NodePool, PodSet
from swarmbid.scheduling.packing import pack
from swarmbid.scheduling.pod_constraints import PodRequirements
from swarmbid.scheduling.steering import steering
from tests.auction.builders import World, capacity, seeds
from tests.auction.oracle import Oracle
from tests.scheduling.test_node_fit import pool, want

ZONE, HOST = "zone", "kubernetes.io/hostname"


def nodes_of(sizes, prefix="n"):
    bodies = (
        fake_node(
            f"{prefix}{n:03}", allocatable={"cpu": str(cpu), "memory": f"{gib}Gi"}, labels={ZONE: "ab"[n % 2]}
        )
        for n, (cpu, gib) in enumerate(sizes)
    )
    return NodePool(map(Node.from_json, bodies))


def pod_set(size, replicas, **constraints):
    return PodSet(
        PodRequirements({"cpu": size[0] * 1000, "memory": size[1] << 30}).with_constraints(constraints),
        replicas,
    )


@cache
def fits(pods, nodes):
    """Tries the first pod on every node."""
    if not pods:
        return True
    (cpu, gib), rest = pods[0], pods[1:]
    return any(
        fits(rest, tuple(sorted((*nodes[:n], (free_cpu - cpu, free_gib - gib), *nodes[n + 1 :]))))
        for n, (free_cpu, free_gib) in enumerate(nodes)
        if cpu <= free_cpu and gib <= free_gib
    )


def pods_of(parts):
    return tuple(sorted((size for size, replicas in parts for _ in range(replicas)), reverse=True))


def tight_app(random, microservices):
    replicas = [1] * microservices
    for _ in range(random.randint(0, 16 - microservices)):
        replicas[random.randrange(microservices)] += 1
    return {
        f"m{n}": ((random.randint(1, 6), random.randint(1, 6)), count) for n, count in enumerate(replicas)
    }


def tight_nodes(random, parts, count, share=1.0):
    """Together they have about that share of what the pods need."""
    totals = [sum(size[axis] for size in pods_of(parts.values())) * share for axis in (0, 1)]
    return tuple(
        tuple(max(round(total / count * random.uniform(0.9, 1.3)), 1) for total in totals)
        for _ in range(count)
    )


def test_a_packing_is_found_whenever_one_exists():
    beyond_first_fit = 0
    for seed in seeds(300):
        random = Random(seed)
        parts = tight_app(random, random.randint(2, 8))
        sizes = tight_nodes(random, parts, random.randint(2, 4))
        nodes, pod_sets = nodes_of(sizes), {name: pod_set(*part) for name, part in parts.items()}
        found = pack(nodes, pod_sets)
        assert (found.fits, found.proven) == (fits(pods_of(parts.values()), sizes), True), seed
        beyond_first_fit += found.fits and not pack(nodes, pod_sets, search=False).fits
        for name, hosts in found.hosts.items():
            assert len(hosts) == pod_sets[name].replicas
            for host in hosts:
                nodes.occupy(host, pod_sets[name].requirements.requests)
        assert all(amount >= 0 for info in nodes.infos for amount in info.free.values())
    assert beyond_first_fit > 20


def test_sixteen_pods_of_eight_microservices_never_reach_the_bound():
    for seed in seeds(150):
        random = Random(seed)
        parts = {f"m{n}": ((random.randint(20, 99), random.randint(20, 99)), 2) for n in range(8)}
        nodes = nodes_of(tight_nodes(random, parts, random.randint(2, 10), random.choice([0.95, 1, 1.1])))
        assert pack(nodes, {name: pod_set(*part) for name, part in parts.items()}).proven, seed


def test_rules_between_pods_are_packed_exactly_too():
    outcomes = set()
    for seed in seeds(150):
        random = Random(seed)
        sizes = [(random.randint(3, 7), 9) for _ in range(4)]
        parts = {name: ((random.randint(1, 4), 1), random.randint(1, 2)) for name in "abc"}
        key, other_key = random.choice([ZONE, HOST]), random.choice([ZONE, HOST])
        rules = {"a": {"apart": [key]}, "b": {"away": [[other_key, "c"]]}, "c": {"away": [[other_key, "b"]]}}
        pods = [name for name, (_, replicas) in parts.items() for _ in range(replicas)]

        def is_valid(hosts, pods=pods, sizes=sizes, parts=parts, key=key, other_key=other_key):
            def domains(wanted, by):
                return [
                    host % 2 if by == ZONE else host
                    for pod, host in zip(pods, hosts, strict=True)
                    if pod == wanted
                ]

            loads = [
                sum(parts[pod][0][0] for pod, at in zip(pods, hosts, strict=True) if at == n)
                for n in range(4)
            ]
            return (
                all(load <= cpu for load, (cpu, _) in zip(loads, sizes, strict=True))
                and len(set(domains("a", key))) == len(domains("a", key))
                and set(domains("b", other_key)).isdisjoint(domains("c", other_key))
            )

        found = pack(nodes_of(sizes), {name: pod_set(*part, **rules[name]) for name, part in parts.items()})
        assert (found.fits, found.proven) == (
            any(map(is_valid, product(range(4), repeat=len(pods)))),
            True,
        ), seed
        assert not found.fits or is_valid([int(host[1:]) for name in parts for host in found.hosts[name]])
        outcomes.add(found.fits)
    assert outcomes == {True, False}


def test_more_replicas_than_zones_is_proven_on_any_number_of_nodes():
    found = pack(
        nodes_of([(8, 8)] * 500), {"web": pod_set((1, 1), 3, apart=[ZONE]), "db": pod_set((1, 1), 1)}
    )
    assert (found.fits, found.proven) == (False, True)


def auction_on(fleet, sizes, parts, strategy):
    pod_sets = {name: pod_set(*part) for name, part in parts.items()}
    demands = tuple(
        Demand(name, each.requirements.requests, each.replicas) for name, each in pod_sets.items()
    )
    request = Request("app", demands, strategy)
    rooms = {name: Room({}, False, nodes_of(each)) for name, each in sizes.items()}
    rates = {terms.name: terms.rates for terms in fleet}
    return request, hold_auction(
        Market(fleet), request, lambda name: RoomHost(rooms[name], "app", pod_sets, rates[name])
    )


@pytest.mark.parametrize("strategy", ["cbba-plus", "centralised"])
def test_the_result_equals_enumeration_of_all_assignments_and_packings(strategy):
    placed = 0
    for seed in seeds(40):
        random = Random(seed)
        parts = tight_app(random, 2 + seed % 7)
        fleet = [
            capacity(name, random.uniform(1, 9), 999, discount=random.choice([0, 0.3]), private=seed % 2 == 1)
            for name in "abc"
        ]
        sizes = {
            terms.name: tight_nodes(random, parts, random.randint(2, 3), random.choice([0.4, 0.6, 1]))
            for terms in fleet
        }
        request, result = auction_on(fleet, sizes, parts, strategy)
        oracle = Oracle(World(fleet, request))

        def is_packable(allocation, parts=parts, sizes=sizes):
            return all(
                fits(pods_of(parts[name] for name in parts if allocation[name] == home), nodes)
                for home, nodes in sizes.items()
            )

        allocations = (dict(zip(parts, homes, strict=True)) for homes in product("abc", repeat=len(parts)))
        best, found = (
            next(filter(is_packable, sorted(allocations, key=oracle.cost)), None),
            result.verdict.allocation,
        )
        assert (found is None, result.decision.proven) == (best is None, True), seed
        if best:
            assert is_packable(found)
            assert oracle.cost(found) == pytest.approx(oracle.cost(best), abs=1e-12), seed
            placed += 1
    assert placed > 20


@pytest.mark.parametrize("strategy", ["cbba-plus", "centralised"])
def test_nothing_is_claimed_when_the_search_reaches_its_bound(monkeypatch, strategy):
    monkeypatch.setattr(packing, "MOST_COMBINATIONS", 1)
    parts, sizes = {"api": ((3, 1), 2), "web": ((2, 1), 4)}, {"a": [(7, 8)] * 2, "dear": [(32, 8)]}
    fleet = [capacity("a"), capacity("dear", 10)]
    _, with_dear = auction_on(fleet, sizes, parts, strategy)
    _, without = auction_on(fleet[:1], sizes, parts, strategy)
    assert (with_dear.verdict.allocation, with_dear.verdict.optimal) == ({"api": "dear", "web": "a"}, False)
    assert (without.verdict.allocation, without.decision.proven) == (None, False)
    assert not any(decline.lasting for decline in without.evidence.declines["a"].values())


def test_pods_get_planned_nodes_whenever_some_order_of_arrival_strands_one():
    def can_strand(pods, free):
        if not pods:
            return False
        hosts = [n for n, cpu in enumerate(free) if cpu >= pods[0]]
        return not hosts or any(
            can_strand(pods[1:], (*free[:n], free[n] - pods[0], *free[n + 1 :])) for n in hosts
        )

    outcomes = set()
    for seed in seeds(200):
        random = Random(seed)
        free = tuple(random.randint(3, 12) for _ in range(random.randint(2, 3)))
        parts = {name: (random.randint(1, 5), random.randint(1, 2)) for name in "abc"}
        pod_sets = {name: want(*part) for name, part in parts.items()}
        if pack(pool(*free), pod_sets).fits:
            orders = set(permutations(cpu for cpu, replicas in parts.values() for _ in range(replicas)))
            planned = steering(pool(*free), pod_sets).planned
            assert planned or not any(can_strand(order, free) for order in orders), seed
            for n, cpu in enumerate(free):
                assert sum(parts[name][0] * hosts.count(f"n{n}") for name, hosts in planned.items()) <= cpu
            outcomes.add(bool(planned))
    assert outcomes == {True, False}


@pytest.mark.parametrize("seed", seeds(10))
def test_a_pool_that_has_been_used_packs_like_a_fresh_one_with_the_same_pods(seed):
    random = Random(seed)
    sizes = [(random.randint(2, 8), random.randint(2, 8)) for _ in range(8)]
    used, bound = nodes_of(sizes), []
    for _ in range(12):
        pod_sets = {name: pod_set((random.randint(1, 3), random.randint(1, 3)), 1) for name in "ab"}
        fresh = nodes_of(sizes)
        for node, requests in bound:
            fresh.occupy(node, requests)
        # What happens to a copy must not show in the original.
        for copy in (used.copy(), used.in_order_of(used), used.when_idle()):
            packing.reserve(copy, {"many": pod_set((1, 1), 20)})
            pack(copy, pod_sets)
        assert pack(used, pod_sets) == pack(fresh, pod_sets)
        assert used.free() == {name: sum(info.free[name] for info in fresh.infos) for name in fresh.free()}
        assert used.when_idle().free() == nodes_of(sizes).free()
        for name, nodes in packing.reserve(used, pod_sets).items():
            bound += [(node, pod_sets[name].requirements.requests) for node in nodes]
