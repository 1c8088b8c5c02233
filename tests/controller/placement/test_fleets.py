"""Whole fleets: the cluster decides as `plan` does in both agent modes, and with few writes."""

import random

import pytest

from hack.cluster.api import wait_for
from hack.cluster.objects import microservice
from swarmbid.auction.problem import STRATEGIES
from tests.cluster.world import World, homes, template


def random_fleet(world, rng, count):
    for number in range(count):
        qos = {
            "price": round(rng.uniform(0.05, 1), 3),
            "energy": round(rng.uniform(1, 10), 2),
            "bandwidthMbps": rng.randint(100, 1000),
            "latencyMs": rng.randint(50, 200),
        }
        is_edge = number % 3 == 2
        world.add_capacity(
            f"fleet-{number:02}",
            str(2 ** (rng.randint(2, 4) if is_edge else rng.randint(4, 5))),
            node_cpu="64",
            type="Edge" if is_edge else "Cloud",
            location=("EU", "US", "Asia")[number // 3 % 3],
            qos=qos,
            discount=round(rng.random(), 2),
            wait=False,
        )
    world.wait_for_capacities()


def random_microservices(rng, count, most_cpu):
    places = ("EU", "US", "Asia", "Worldwide", "Worldwide")
    return [
        microservice(f"m{n}", str(rng.randint(1, most_cpu)), location=rng.choice(places))
        for n in range(count)
    ]


def assert_cluster_agrees_with_plan(world, bodies):
    for body, planned in zip(bodies, world.plan(*bodies), strict=True):
        name = world.api.create(body)["metadata"]["name"]
        assert planned["allocated"], planned
        app = world.ready(name, timeout=60)
        assert homes(app) == homes({"status": planned}), name
        assert app["status"]["cost"] == pytest.approx(planned["cost"], abs=1e-4)
        assert (app["status"]["strategy"], app["status"]["optimal"]) == (
            planned["strategy"],
            planned["optimal"],
        )


def test_the_cluster_and_plan_agree_under_every_strategy(world):
    rng = random.Random(1)
    random_fleet(world, rng, 12)
    apps = [
        world.body(f"app-{n}", *random_microservices(rng, rng.randint(1, 5), 4), strategy=STRATEGIES[n % 4])
        for n in range(12)
    ]
    assert_cluster_agrees_with_plan(world, apps)


def test_they_agree_on_25_microservices_and_on_a_fleet_that_is_shortlisted(world):
    rng = random.Random(2)
    random_fleet(world, rng, 40)
    big = world.body("big", *random_microservices(rng, 25, 3), weights={"price": 3, "latency": 0.5})
    small = [world.body(s, microservice("a", "2"), microservice("b", "3"), strategy=s) for s in STRATEGIES]
    assert_cluster_agrees_with_plan(world, [big, *small])


def test_a_shortlist_whose_members_all_refuse_is_widened(world):
    for number in range(20):
        world.add_capacity(f"fleet-{number:02}", price=0.1 + number / 100, wait=False)
    world.add_capacity("special", price=1, node={"labels": {"disk": "fast"}})

    assert homes(world.run("picky", template("db", nodeSelector={"disk": "fast"}))) == {"db": "special"}


def assert_only_winners_write(world, strategy):
    def versions():
        capacities = world.api.list("Capacity")
        assert not any("auctions" in each["status"] for each in capacities)
        return {each["metadata"]["name"]: each["status"]["writer"] for each in capacities}

    def is_reported():
        apps = world.api.list("MicroserviceApp", world.namespace)
        served = sum(each["status"]["apps"] for each in world.api.list("Capacity"))
        return served == sum(len(set(homes(app).values())) for app in apps)

    wait_for(is_reported)
    before = wait_for(versions)
    app = world.run(
        f"quiet-{strategy}", microservice("a"), microservice("b", location="US"), strategy=strategy
    )
    wait_for(is_reported)
    after = wait_for(versions)
    assert {name for name in after if after[name] != before[name]} == set(homes(app).values())


def test_pooled_agents_that_cannot_matter_do_not_write(world):
    random_fleet(world, random.Random(3), 6)
    for strategy in ("cbba-plus", "cbba"):
        assert_only_winners_write(world, strategy)


def test_one_agent_per_namespace_gives_the_same_results_as_quietly(new_cluster):
    world, rng = World(new_cluster("per-namespace")), random.Random(4)
    random_fleet(world, rng, 7)
    apps = [world.body(s, *random_microservices(rng, 3, 2), strategy=s) for s in STRATEGIES]
    assert_cluster_agrees_with_plan(world, [*apps, world.body("big", *random_microservices(rng, 10, 1))])
    assert_only_winners_write(world, "cbba-plus")
