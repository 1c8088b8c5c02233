"""The nodes, capacities and apps of the benchmark: seeded, drawn as in the paper, with room for all."""

import random
from concurrent.futures import ThreadPoolExecutor

from hack.cluster import objects
from hack.cluster.api import Json, wait_for
from hack.cluster.cluster import Cluster

NAMESPACE = "bench"
ROOM = {"cpu": "256", "memory": "1Ti"}
PARTS = ("web", "cart", "db")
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


def add_capacities(cluster: Cluster, count: int) -> None:
    def add(number: int, name: str) -> None:
        chance, location = random.Random(number), list(_PRICES)[number % len(_PRICES)]
        qos = {
            "price": round(chance.uniform(*_PRICES[location]), 3),
            "energy": round(chance.uniform(1, 10), 2),
            "bandwidthMbps": chance.randint(100, 1000),
            "latencyMs": chance.randint(50, 200),
        }
        cluster.api.create(objects.manifest("v1", "Namespace", name))
        cluster.api.create(
            objects.capacity(name, location=location, quota=ROOM, qos=qos, discount=round(chance.random(), 2))
        )

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(add, range(count), names(count)))
    wait_for(lambda: all(map(objects.is_true, cluster.api.list("Capacity"))), 600, "Ready capacities")
    cluster.wait_until_rolled_out()


def app(name: str) -> list[Json]:
    chance = random.Random(name)
    locations = chance.choices([*_PRICES, "Worldwide"], weights=(1, 1, 1, 2), k=len(PARTS))
    services = (
        objects.microservice(part, location=place) for part, place in zip(PARTS, locations, strict=True)
    )
    return [objects.app(name, NAMESPACE, *services)]


def deployments(name: str) -> list[Json]:
    """The same app without swarmbid, its pods labelled alike."""
    bodies = [objects.workload(f"{name}-{part}", NAMESPACE) for part in PARTS]
    for body in bodies:
        body["spec"]["template"]["metadata"]["labels"]["swarmbid.io/app"] = name
    return bodies
