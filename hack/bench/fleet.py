"""The nodes, capacities and apps of the benchmark: seeded, drawn as in the paper."""

import itertools
import random
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor

from hack.cluster import objects
from hack.cluster.api import Json, wait_for
from hack.cluster.cluster import Cluster

NAMESPACE = "bench"
ROOM = {"cpu": "256", "memory": "1Ti"}
PARTS = ("web", "cart", "db")
_POD_MILLICORES = 100  # the default of `objects.microservice` and `objects.workload`
_PRICES = {"EU": (0.1, 0.8), "US": (0.15, 1), "Asia": (0.05, 0.7)}


def names(count: int) -> list[str]:
    return [f"site-{number}" for number in range(count)]


def add_nodes(cluster: Cluster, capacities: int, each: int = 1) -> None:
    cluster.add_namespace(NAMESPACE)
    room = ROOM | {"pods": "1000"}
    cluster.add_nodes(
        *(
            objects.fake_node(f"{name}-{n}", name, allocatable=room)
            for name in names(capacities)
            for n in range(each)
        )
    )


def quotas(pools: int, pods: int | None = None) -> dict[str, dict[str, str]]:
    """By pool: room for all, or for just that many pods, spread evenly."""
    if pods is None:
        return dict.fromkeys(names(pools), ROOM)
    return {
        name: ROOM | {"cpu": f"{_POD_MILLICORES * len(range(number, pods, pools))}m"}
        for number, name in enumerate(names(pools))
    }


def add_capacities(cluster: Cluster, quotas: Mapping[str, Json], *, private: bool = False) -> None:
    """With `private`, each one's true price and discount are in a ConfigMap."""

    def add(number: int, name: str) -> None:
        chance, location = random.Random(number), list(_PRICES)[number % len(_PRICES)]
        qos = {
            "price": round(chance.uniform(*_PRICES[location]), 3),
            "energy": round(chance.uniform(1, 10), 2),
            "bandwidthMbps": chance.randint(100, 1000),
            "latencyMs": chance.randint(50, 200),
        }
        cluster.api.create(objects.manifest("v1", "Namespace", name))
        spec: Json = {"quota": quotas[name], "qos": qos, "discount": round(chance.random(), 2)}
        if private:
            rates = {
                "price": f"{chance.uniform(*_PRICES[location]):.3f}",
                "discount": f"{chance.random():.2f}",
            }
            cluster.api.create(objects.manifest("v1", "ConfigMap", "rates", name, data=rates))
            spec["termsFrom"] = {"configMap": "rates"}
        cluster.api.create(objects.capacity(name, location=location, **spec))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(add, itertools.count(), quotas))
    wait_for(lambda: all(map(objects.is_true, cluster.api.list("Capacity"))), 600, "Ready capacities")
    cluster.wait_until_rolled_out()


def app(name: str) -> list[Json]:
    chance = random.Random(name)
    locations = chance.choices([*_PRICES, "Worldwide"], weights=(1, 1, 1, 2), k=len(PARTS))
    services = (
        objects.microservice(part, location=place) for part, place in zip(PARTS, locations, strict=True)
    )
    return [objects.app(name, NAMESPACE, *services)]


def app_without_rules(name: str) -> list[Json]:
    """It fits wherever its Deployments would under Kueue."""
    return [objects.app(name, NAMESPACE, *map(objects.microservice, PARTS))]


def deployments(name: str) -> list[Json]:
    """The same app without swarmbid, its pods labelled alike."""
    bodies = [objects.workload(f"{name}-{part}", NAMESPACE) for part in PARTS]
    for body in bodies:
        body["spec"]["template"]["metadata"]["labels"]["swarmbid.io/app"] = name
    return bodies
