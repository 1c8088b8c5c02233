"""What people do to the simulated cluster. Room is scarce, and apps tend to come together."""

import itertools

from hack.cluster import objects
from swarmbid.kube.objects import key_of
from tests.simulation.autoscaler import AUTOSCALING, Autoscaler, ready_node
from tests.simulation.invariants import PRIORITIES
from tests.simulation.kubernetes import is_users
from tests.simulation.operations import Operations
from tests.simulation.prices import Prices

NAMESPACE = "apps"
_STRATEGIES = ("cbba-plus", "cbba-plus", "cbba-plus", "cbba", "first-fit", "centralised")
_LOCATIONS = ("EU", "US")
_SHARES = (
    {"maxCapacities": 2},
    {"maxCapacities": 3},
    {"minCapacities": 2},
    {"minCapacities": 2, "maxCapacities": 3},
)


class Users:
    def __init__(self, server, rng, invariants, *, is_elastic, has_live_terms):
        """With `is_elastic` there are shares, pools that grow, and preemption.

        With `has_live_terms` prices change, and apps have calls and are rebalanced.
        """
        self._note_prices = invariants.rebalancing.note_prices
        self.prices = Prices(server, rng, invariants.rebalancing.samples) if has_live_terms else None
        self._is_elastic = is_elastic
        self._server, self._rng, self._may_move = server, rng, invariants.may_move
        self._serials = itertools.count()
        self.capacities = [
            f"c{number}" for number in range(rng.randint(1 + (is_elastic or has_live_terms), 3))
        ]
        self._types = {name: rng.choice(("Cloud", "Cloud", "Edge")) for name in self.capacities}
        self._operations = Operations(server, rng, invariants)
        self._share_of_operations = rng.choice((0, 0.3, 0.6))
        for name, value in PRIORITIES.items():
            server.create(objects.manifest("scheduling.k8s.io/v1", "PriorityClass", name, value=value))
        self._growing = {name for name in self.capacities[1:] if is_elastic and rng.random() < 0.5}
        self._autoscaler = Autoscaler(server, rng, self._growing, self._may_move)
        for name in self.capacities:
            if name not in self._growing:
                server.create(ready_node(name))
            self._add_capacity(name)
            self.set_private_terms()

    def act(self):
        self._note_prices()
        if self.prices and self._rng.random() < 0.6:
            self.prices.change(self._rng.choice(self.capacities))
            self._note_prices()
        if self._rng.random() < self._share_of_operations:
            self._operations.act()
            return
        often = (self.apply_apps, self.delete_app) * 4
        often += (self.scale, self.scale, self._autoscaler.act) if self._is_elastic else ()
        rarely = (
            self.edit_app,
            self.scale,
            self.set_quota,
            self.drain,
            self.replace_capacity,
            self.lose_node,
            self.set_private_terms,
        )
        self._rng.choice((*often, *rarely))()

    def calm_down(self):
        self._operations.calm_down()
        self._autoscaler.calm_down()
        for name in self.capacities:
            self._set_ready(name, True)

    def apply_apps(self):
        rng = self._rng
        for _ in range(rng.randint(1, 3) if len(self._server.all("MicroserviceApp")) < 4 else 0):
            name = f"a{next(self._serials)}"
            body = objects.app(
                name, NAMESPACE, *(self._microservice(f"{name}m{n}") for n in range(rng.randint(1, 2)))
            )
            body["metadata"]["annotations"] = {"swarmbid.io/strategy": rng.choice(_STRATEGIES)}
            body["spec"] |= {"priorityClassName": "high"} if rng.random() < 0.2 else {}
            if self._is_elastic and rng.random() < 0.4:
                body["spec"]["priorityClassName"] = rng.choice(sorted(PRIORITIES))
            if self.prices:
                self.prices.extend(body["spec"])
            self._server.create(body)

    def apply_small_app(self):
        name = f"a{next(self._serials)}"
        self._server.create(objects.app(name, NAMESPACE, objects.microservice(f"{name}m0", "1")))

    def delete_app(self, app=None):
        if app := app or self._any("MicroserviceApp"):
            self._server.delete("MicroserviceApp", key_of(app))
            for part in app["spec"]["microservices"]:
                for kind in ("Deployment", "Job"):
                    self._server.delete(kind, (NAMESPACE, part["name"]))

    def edit_app(self):
        def edit(body):
            parts = body["spec"]["microservices"]
            if "image" in parts[0]:
                parts[0]["resources"]["cpu"] = str(self._rng.randint(1, 4))
            elif len(parts) < 3:
                parts.append(self._microservice(f"{body['metadata']['name']}m{len(parts)}"))

        if app := self._any("MicroserviceApp"):
            self._may_move.add(app["metadata"]["name"])
            self._server.change("MicroserviceApp", key_of(app), edit)

    def scale(self):
        if (deployment := self._any("Deployment")) and is_users(deployment):
            self._set("Deployment", key_of(deployment), replicas=self._rng.randint(1, 4))

    def set_quota(self):
        name = self._rng.choice(self.capacities)
        self._set("Capacity", (name, name), quota={"cpu": str(self._rng.randint(1, 6))})

    def set_private_terms(self):
        """They may also be missing or malformed, or belong to a capacity that does not read them."""
        name, price = self._rng.choice(self.capacities), self._rng.choice((None, "x", "0.01", "0.5", "3"))
        self._server.delete("ConfigMap", (name, "rates"))
        if price:
            self._server.create(objects.manifest("v1", "ConfigMap", "rates", name, data={"price": price}))

    def drain(self):
        self._may_move.add(name := self._rng.choice(self.capacities))
        self._set("Capacity", (name, name), drain=self._rng.random() < 0.6)

    def replace_capacity(self):
        self._may_move.add(name := self._rng.choice(self.capacities))
        self._server.delete("Capacity", (name, name))
        if self._rng.random() < 0.8:
            self._add_capacity(name)

    def lose_node(self):
        self._may_move.add(name := self._rng.choice(self.capacities))
        self._set_ready(name, self._rng.random() < 0.3)

    def _microservice(self, name):
        rng, cpu = self._rng, str(self._rng.randint(1, 3))
        part = objects.microservice(name, cpu)
        if rng.random() < self._share_of_operations / 3:
            job = objects.workload(name, NAMESPACE, kind="Job", cpu=cpu, gated=True)
            job["spec"]["completions"] = 2
            self._server.create(job)
            part = objects.workload_ref(name, "Job")
        elif rng.random() < 0.3:
            deployment = objects.workload(name, NAMESPACE, cpu=cpu, gated=True)
            deployment["spec"]["strategy"] = {"type": rng.choice(("RollingUpdate", "Recreate"))}
            self._server.create(deployment)
            part = objects.workload_ref(name)
        part |= {"location": rng.choice(_LOCATIONS)} if rng.random() < 0.2 else {}
        if self._is_elastic and rng.random() < 0.6:
            part |= rng.choice(_SHARES) | ({"replicas": rng.randint(1, 4)} if "image" in part else {})
        return part | ({"runningTime": "3s"} if rng.random() < 0.05 else {})

    def _add_capacity(self, name):
        rng = self._rng
        terms = {
            "type": self._types[name],
            "location": rng.choice(_LOCATIONS),
            "discount": rng.choice((0, 0.5)),
        } | ({"termsFrom": {"configMap": "rates"}} if rng.random() < 0.4 else {})
        terms |= {"autoscaling": AUTOSCALING} if name in self._growing else {}
        terms |= {"preemption": "LowerPriority"} if self._is_elastic and rng.random() < 0.7 else {}
        terms |= self.prices.capacity_terms(name, self.capacities) if self.prices else {}
        self._server.create(
            objects.capacity(name, price=rng.random(), quota={"cpu": str(rng.randint(3, 6))}, **terms)
        )

    def _set_ready(self, name, ready):
        conditions = [{"type": "Ready", "status": str(ready)}]
        self._server.change("Node", ("", name), lambda node: node["status"].update(conditions=conditions))

    def _set(self, kind, key, **spec):
        self._server.change(kind, key, lambda body: body["spec"].update(spec))

    def _any(self, kind):
        return self._rng.choice(self._server.all(kind) or [None])
