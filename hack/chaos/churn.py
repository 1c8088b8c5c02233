"""The load of a chaos run: more apps at once than there is room for, each of which fits when alone."""

import random
import time

from hack.cluster import objects
from hack.cluster.api import Api, Json
from hack.cluster.errors import ToolError
from hack.judge.recorder import Recorder

NAMESPACE = "chaos"
CAPACITIES = {
    "cloud-a": ("Cloud", "EU", 14),
    "cloud-b": ("Cloud", "EU", 8),
    "cloud-c": ("Cloud", "US", 14),
    "cloud-d": ("Cloud", "US", 8),
    "edge-a": ("Edge", "EU", 4),
    "edge-b": ("Edge", "US", 4),
}
"""Type, location and CPU quota. The largest app needs 12 CPU."""
GROWING = "cloud-d"
"""It starts without nodes, and gets one when a pod finds none."""
URGENT = "urgent"
APPS_AT_ONCE = 24
_APPS_IN_A_LULL = 6
PATIENCE_SECONDS = 120
STARVED_SECONDS = 180
_AUTOSCALING = {"maxNodes": 2, "node": {"allocatable": {"cpu": "32", "memory": "128Gi"}}}
_PRICE_SECONDS = 3
_PREEMPTIBLE = {"preemptible": "true"}
_SHARES: tuple[Json, ...] = ({"maxCapacities": 2}, {"minCapacities": 2})
_STRATEGIES = ("cbba-plus", "cbba-plus", "cbba-plus", "cbba", "centralised", "first-fit")


def capacities(chance: random.Random) -> list[Json]:
    bodies = [
        objects.capacity(
            name,
            type=kind,
            location=location,
            quota={"cpu": str(cpu), "memory": "8Gi"},
            price=round(chance.uniform(0.1, 1), 2),
            discount=round(chance.uniform(0, 0.5), 2),
            links=[{"location": each, "latencyMs": 5 if each == location else 80} for each in ("EU", "US")],
            egressPricePerGB=0.02,
            **({"termsFrom": {"configMap": "rates"}} if name.endswith("-a") else {}),
            **({"preemption": "LowerPriority"} if name.endswith(("-b", "-c")) else {}),
            **({"autoscaling": _AUTOSCALING} if name == GROWING else {}),
        )
        for name, (kind, location, cpu) in CAPACITIES.items()
    ]
    for body in bodies:
        body["metadata"]["labels"] = _PREEMPTIBLE if "preemption" in body["spec"] else {}
    return bodies


def grow(api: Api, recorder: Recorder) -> None:
    """Plays the node autoscaler."""
    is_needed = GROWING in map(objects.unschedulable_on, recorder.list("Pod", NAMESPACE))
    if is_needed and not api.find("Node", f"{GROWING}-1"):
        api.create(objects.fake_node(f"{GROWING}-1", GROWING))


class Churn:
    """Deletes each app within seconds of its being Ready, and fills its place with a new one."""

    def __init__(self, api: Api, recorder: Recorder, seed: int) -> None:
        self.created = 0
        self.finished = 0
        self._api = api
        self._recorder = recorder
        self._seed = seed
        self._chance = random.Random(seed)  # for what depends on timing
        self._workloads: dict[str, list[str]] = {}
        self._leaving: dict[str, float] = {}
        self._created_at: dict[str, float] = {}
        self._last_progress = time.monotonic()
        self._next_price = 0.0
        self._rebalancing: set[str] = set()
        self.longest_wait = 0.0

    def step(self, *, refill: bool) -> None:
        now = time.monotonic()
        apps = self._recorder.list("MicroserviceApp", NAMESPACE)
        for name in (app["metadata"]["name"] for app in apps if objects.is_true(app)):
            if name in self._workloads and name not in self._leaving:
                self._leaving[name] = now + self._chance.uniform(0, self._chance.choice((1, 1, 1, 8)))
                self._leaving[name] += 2 * _PRICE_SECONDS * (name in self._rebalancing)
                self._last_progress = now
                self.longest_wait = max(self.longest_wait, now - self._created_at.pop(name))
        grow(self._api, self._recorder)
        if now > self._next_price:
            self._next_price, data = (
                now + _PRICE_SECONDS,
                {"price": self._chance.choice(("0.02", "0.5", "2"))},
            )
            self._api.patch("ConfigMap", "rates", self._chance.choice(("cloud-a", "edge-a")), {"data": data})
        for name in [name for name, due in self._leaving.items() if due <= now]:
            self._delete(name)
        while refill and len(self._workloads) < (_APPS_IN_A_LULL if self._is_lull else APPS_AT_ONCE):
            self._create(f"app-{self.created}")
        if now - self._last_progress > PATIENCE_SECONDS:
            raise ToolError(f"no app became Ready in {PATIENCE_SECONDS} s; these fit: {[*self._workloads]}")
        if starved := [name for name, since in self._created_at.items() if now - since > STARVED_SECONDS]:
            raise ToolError(f"{starved} have waited for {STARVED_SECONDS} s while later apps ran")

    def excuse(self, seconds: float) -> None:
        """No app has ended for that long, so none has starved meanwhile."""
        self._last_progress += seconds
        self._created_at = {name: since + seconds for name, since in self._created_at.items()}

    @property
    def _is_lull(self) -> bool:
        """Rebalancing yields to waiting apps, so it needs times with room to spare."""
        return self.created % 100 >= 85

    def _create(self, name: str) -> None:
        chance, services = random.Random(f"{self._seed}/{name}"), list[Json]()
        is_urgent = chance.random() < 0.1
        self._workloads[name], self._created_at[name] = [], time.monotonic()
        for number in range(1 if is_urgent else chance.randint(1, 3)):
            cpu, replicas = chance.choice(("500m", "1", "2")), chance.choice((1, 1, 1, 2))
            if chance.random() < 0.3:
                own = f"{name}-{number}"
                self._api.create(objects.workload(own, NAMESPACE, cpu=cpu, replicas=replicas, gated=True))
                self._workloads[name].append(own)
                service = objects.workload_ref(own)
            else:
                service = objects.microservice(f"part-{number}", cpu, replicas=replicas)
            service |= chance.choice(_SHARES) if replicas > 1 and chance.random() < 0.7 else {}
            anywhere = {"location": chance.choice(("EU", "US", "Worldwide"))}
            services.append(
                service | ({"capacitySelector": {"matchLabels": _PREEMPTIBLE}} if is_urgent else anywhere)
            )
        if is_urgent:  # So large that it seldom fits without victims.
            services.append(
                objects.microservice("large", "8", capacitySelector={"matchLabels": _PREEMPTIBLE})
            )
        app = objects.app(name, NAMESPACE, *services)
        app["metadata"]["annotations"] = {"swarmbid.io/strategy": (strategy := chance.choice(_STRATEGIES))}
        if services[1:] and chance.random() < 0.5:
            # A greedy strategy may miss for good what meets a limit.
            is_apart = {each.get("location") for each in services[:2]} == {"EU", "US"}
            limit = {} if is_apart or is_urgent or strategy in ("cbba", "first-fit") else {"maxLatencyMs": 20}
            services[0]["calls"] = [{"to": services[1]["name"], "gbPerHour": 1} | limit]
        if chance.random() < 0.25 or self._is_lull:
            app["spec"]["rebalance"] = {"minSaving": 0.05, "minStay": "1s"}
            self._rebalancing.add(name)
        app["spec"] |= {"priorityClassName": URGENT} if is_urgent else {}
        self._api.create(app)
        self.created += 1

    def _delete(self, name: str) -> None:
        self._api.delete("MicroserviceApp", name, NAMESPACE)
        for own in self._workloads.pop(name):
            self._api.delete("Deployment", own, NAMESPACE)
        del self._leaving[name]
        self.finished += 1
