"""Whole fleets: the cluster decides as `plan` does in both agent modes, and with few writes."""

import random
from dataclasses import replace
from statistics import mean

import pytest

from hack.cluster.api import wait_for
from hack.cluster.objects import microservice
from swarmbid.auction.model.problem import STRATEGIES, Attributes, Demand, Rates, Terms
from tests.auction import builders
from tests.auction.oracle import Oracle
from tests.cluster.world import World, homes, template

pytestmark = pytest.mark.long


def private_rates(rng):
    return {
        "price": f"{rng.uniform(0.05, 1):.7f}",
        "energy": f"{rng.uniform(1, 10):.7f}",
        "discount": f"{rng.random():.7f}",
    }


def random_fleet(world, rng, count, is_private=lambda number: False):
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
            rates=private_rates(rng) if is_private(number) else None,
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
        for field in ("consensusCost", "pricePerHour", "listPricePerHour", "energyPerHour"):
            assert app["status"].get(field) == pytest.approx(planned.get(field), abs=1e-4), field
        for field in ("strategy", "optimal", "decidedBy"):
            assert app["status"][field] == planned[field], field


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


@pytest.mark.parametrize("step", [1, 2], ids=["private", "mixed"])
def test_private_terms_give_the_independent_results_in_three_writes_for_each_agent(world, step):
    rng = random.Random(5)
    random_fleet(world, rng, 12, lambda number: number % step == 0)
    writes = []
    for number, count in enumerate([1, 3, 5, 8, 8, 3, 3, 3]):
        strategy = [*["cbba-plus"] * 4, "cbba", *STRATEGIES[1:]][number]
        parts = random_microservices(rng, count, 3)
        wait_for(lambda: all(is_idle(each["status"]) for each in world.api.list("Capacity")))
        oracle, before = oracle_for(world, parts), world.capacity_writes()
        (planned,) = world.plan(world.body("shop", *parts, strategy=strategy))

        status = world.run("shop", *parts, strategy=strategy)["status"]

        greedy, best = oracle.greedy(), oracle.optimum()
        expected = {"cbba": greedy, "first-fit": oracle.first_fit()}.get(strategy, best)
        assert status["cost"] == pytest.approx(oracle.cost(expected), abs=1e-6)
        assert homes({"status": status}) == homes({"status": planned}) == expected
        assert status["pricePerHour"] == pytest.approx(oracle.price(expected), abs=1e-6)
        if strategy.startswith("cbba"):
            assert status["consensusCost"] == pytest.approx(oracle.cost(greedy), abs=1e-6)
            assert status["decidedBy"] == ("Consensus" if expected == greedy else "Packages")
            wait_for(lambda: not any("auctions" in each["status"] for each in world.api.list("Capacity")))
            eligible = sum(any(oracle.suits(part["name"], name) for part in parts) for name in oracle.fleet)
            writes.append((world.capacity_writes() - before) / eligible)
        world.delete("shop")
        wait_for(lambda: not world.pods())
    print(f"writes for each eligible agent: {writes}")
    assert mean(writes) <= 3


def is_idle(status):
    return "auctions" not in status and not status["apps"]


def oracle_for(world, parts):
    """For an empty fleet. The scales come from the list terms."""
    fleet = []
    for body in world.capacities:
        name, spec = body["metadata"]["name"], body["spec"]
        qos = Attributes(*(spec["qos"][key] for key in ("price", "energy", "bandwidthMbps", "latencyMs")))
        room = {"cpu": int(spec["quota"]["cpu"]) * 1000}
        listed = Terms(name, spec["type"] == "Edge", spec["location"], qos, spec["discount"], room, room)
        rates = world.api.find("ConfigMap", "rates", name)
        true = (
            listed.with_rates(Rates(**{k: float(v) for k, v in rates["data"].items()})) if rates else listed
        )
        fleet += [replace(true, scaled=False), replace(listed, name=f"list-{name}", closed="only a scale")]
    demands = (
        Demand(
            part["name"],
            {"cpu": int(part["resources"]["cpu"]) * 1000, "memory": 64 << 20},
            location=None if part["location"] == "Worldwide" else part["location"],
        )
        for part in parts
    )
    return Oracle(builders.World(fleet, builders.app(*demands)))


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
    parts = microservice("a"), microservice("b", location="US")
    live = "--cluster", "--kubeconfig", world.cluster.kubeconfig
    (by_consensus,) = world.plan(world.body("greedy", *parts, strategy="cbba"), options=live)
    app = world.run(f"quiet-{strategy}", *parts, strategy=strategy)
    wait_for(is_reported)
    after = wait_for(versions)
    winners = {*homes(app).values(), *homes({"status": by_consensus}).values()}
    assert {name for name in after if after[name] != before[name]} == winners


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
