"""Apps at the stated limits, on fleets that make them hard to place, as `swarmbid plan` input."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations
from random import Random

from hack.cluster import objects
from swarmbid.kube.objects import Json


@dataclass(frozen=True)
class HardApp:
    what: str
    capacities: int
    spare: float  # the fleet's room beyond the app's needs, as a part of those
    microservices: int = 128
    replicas: int = 1
    spread_groups: int = 0  # of 16 microservices each
    nodes: int = 0  # of each capacity; without nodes, its quota is its room
    private: bool = False
    price_cap: float | None = None  # for each unit of the app
    calls: int = 0
    limited: float = 0.0  # the part of the calls that have a limit

    def manifests(self, seed: int = 0) -> list[Json]:
        random = Random(seed)
        sizes = [
            (random.randint(1, 40) * 100, random.randint(1, 32) * 256) for _ in range(self.microservices)
        ]
        parts = [
            objects.microservice(f"m{index}", replicas=self.replicas, resources=_amounts(size))
            for index, size in enumerate(sizes)
        ]
        names = [part["name"] for part in parts]
        spec: Json = {"spread": [random.sample(names, 16) for _ in range(self.spread_groups)]}
        if self.price_cap:
            spec["maxPricePerHour"] = self.price_cap * sum(cpu / 1000 + mib / 1024 for cpu, mib in sizes)
        for caller, callee in random.sample(list(permutations(parts, 2)), self.calls):
            limit = {"maxLatencyMs": 60} if random.random() < self.limited else {}
            caller.setdefault("calls", []).append({"to": callee["name"], "gbPerHour": 1} | limit)
        found = [objects.app("hard", "default", *parts, **spec)]

        # However large the fleet, a capacity is likely to have room for the largest microservice.
        totals = [sum(axis) * (1 + self.spare) / self.capacities for axis in zip(*sizes, strict=True)]
        room = [
            max(total, max(1.2, 0.8 * self.nodes) * max(axis)) * self.replicas
            for total, axis in zip(totals, zip(*sizes, strict=True), strict=True)
        ]
        for name in (f"c{index}" for index in range(self.capacities)):
            found += self._capacity(random, name, room)
        return found

    def _capacity(self, random: Random, name: str, room: list[float]) -> list[Json]:
        qos = {
            "price": round(random.uniform(0.1, 1), 2),
            "energy": random.randint(1, 10),
            "bandwidthMbps": random.randint(100, 1000),
            "latencyMs": random.randint(5, 100),
        }
        quota = {} if self.nodes else _amounts([each * random.uniform(0.9, 1.1) for each in room])
        found = [objects.capacity(name, qos=qos, quota=quota, discount=random.choice([0, 0.1, 0.2, 0.3]))]
        for index in range(self.nodes):
            allocatable = _amounts([each / self.nodes * random.uniform(0.5, 1.5) for each in room])
            found.append(objects.fake_node(f"{name}-{index}", name, allocatable=allocatable))
        if self.calls:
            place = {"latitude": random.uniform(0, 60), "longitude": random.uniform(-120, 120)}
            found[0]["spec"] |= {"coordinates": place, "egressPricePerGB": 0.02}
        if self.private:
            found[0]["spec"]["termsFrom"] = {"configMap": "rates"}
            data = {"price": f"{random.uniform(0.1, 1):.3f}"}
            found.append(objects.manifest("v1", "ConfigMap", "rates", name, data=data))
        return found


def _amounts(size: Sequence[float]) -> Json:
    return {"cpu": f"{size[0]:.0f}m", "memory": f"{size[1]:.0f}Mi"}


HARD_APPS = (
    HardApp("6% spare quota", 20, 0.06),
    HardApp("no spare quota", 20, 0.0),
    HardApp("a price cap that binds", 50, 1.0, price_cap=0.36),
    HardApp("64 spread groups", 50, 1.0, spread_groups=64),
    HardApp("64 microservices in 64 groups", 100, 1.0, microservices=64, spread_groups=64),
    HardApp("scattered nodes", 20, 0.6, nodes=3),
    HardApp("scattered nodes, too few", 20, 0.1, nodes=3),
    HardApp("scattered nodes, 2 replicas, 64 groups", 50, 1.0, replicas=2, spread_groups=64, nodes=3),
    HardApp("1,000 capacities", 1000, 1.0),
    HardApp("1,000 private, 64 groups", 1000, 1.0, spread_groups=64, private=True),
    HardApp("1,000 private, scattered nodes, 64 groups", 1000, 1.0, spread_groups=64, nodes=3, private=True),
    HardApp("1,000 with scattered nodes", 1000, 1.0, nodes=3),
    HardApp("1,024 calls, 6% spare quota", 20, 0.06, calls=1024),
    HardApp("200 calls with limits, scattered nodes", 50, 1.0, nodes=3, calls=200, limited=0.3),
    HardApp("1,024 calls, 1,000 private", 1000, 1.0, private=True, calls=1024, limited=0.05),
    HardApp(
        "16 pods, 1,000 private, scattered nodes",
        1000,
        700.0,
        microservices=8,
        replicas=2,
        nodes=4,
        private=True,
    ),
)
