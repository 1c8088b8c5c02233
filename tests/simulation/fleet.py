"""What the owners of capacities and nodes do, and a Prometheus that at times fails."""

import asyncio

from hack.cluster import objects
from hack.cluster.objects import CAPACITY_LABEL
from swarmbid.agent.live_terms import TermsSource
from swarmbid.kube.interface import ApiError
from swarmbid.kube.objects import key_of
from swarmbid.state.prometheus import QueryError
from tests.simulation.autoscaler import AUTOSCALING, Autoscaler, ready_node

LOCATIONS = ("EU", "US")


class Fleet:
    def __init__(self, server, rng, judge):
        self._server, self._rng, self._judge = server, rng, judge
        self.names = [f"c{number}" for number in range(rng.choice((1, 2, 2, 3, 3, 3, 3, 3)))]
        self._types = {name: "Edge" if rng.random() < 0.12 else "Cloud" for name in self.names}
        self._samples = {}  # by query, which is a capacity's name; a missing one fails, and None hangs
        self.terms_source = TermsSource(self._ask, interval=1, keep_last_value=3)
        self.autoscaler = Autoscaler(server, rng, [name for name in self.names[1:] if rng.random() < 0.25])
        has_small_nodes = rng.random() < 0.5
        for name in (name for name in self.names if name not in self.autoscaler.pools):
            sizes = rng.choice(((4,), (6,), (3, 3), (4, 4))) if has_small_nodes else (64,)
            for number, cpu in enumerate(sizes):
                server.create(ready_node(f"{name}-{number}", name, cpu))
            if rng.random() < 0.1:
                server.create(
                    ready_node(f"{name}-kept", name, taints=[{"key": "team", "effect": "NoSchedule"}])
                )
        for name in self.names:
            self._add_capacity(name)
            self.set_price(name, rng.random())

    def act(self):
        on_capacities = (self.set_quota, self.toggle_drain, self.replace_capacity, self.break_terms)
        on_nodes = (self.lose_nodes, self.cordon, self.drain_node, self.relabel, self.autoscaler.act)
        self._rng.choice((*on_capacities, *on_nodes, self.set_price, self.set_price))()

    def mend(self):
        self.autoscaler.restock()
        for node in self._server.all("Node"):
            self._set_node(node, key_of(node)[1].partition("-")[0], unschedulable=False)
            self._set_ready(node, True)

    def reopen(self):
        self.mend()
        for name in self.names:
            self.set(name, drain=False) or self._add_capacity(name)

    def set(self, name, **spec):
        return self._server.change("Capacity", (name, name), lambda body: body["spec"].update(spec))

    def set_quota(self):
        self.set(self._any(), quota={"cpu": str(self._rng.randint(1, 8))})

    def toggle_drain(self):
        self.set(self._any(), drain=self._rng.random() < 0.6)

    def replace_capacity(self):
        self._server.delete("Capacity", (name := self._any(), name))
        if self._rng.random() < 0.8:
            self._add_capacity(name)

    def set_price(self, name=None, price=None):
        """Wherever the capacity may read it from."""
        name, price = name or self._any(), round(price or self._rng.uniform(0.05, 1), 3) or 0.001
        self._set_terms(name, str(price), price)
        if (capacity := self._server.get("Capacity", (name, name))) and "termsFrom" not in capacity["spec"]:
            self.set(name, qos=capacity["spec"]["qos"] | {"price": price})

    def break_terms(self, name=None):
        self._set_terms(name or self._any(), self._rng.choice((None, "x")), self._rng.choice((None, "fails")))

    def _set_terms(self, name, text, sample):
        self._samples[name] = sample
        self._judge.note_sample(name, sample if isinstance(sample, float) else None)
        if not text:
            self._server.delete("ConfigMap", (name, "rates"))
        elif not self._server.change(
            "ConfigMap", (name, "rates"), lambda body: body.update(data={"price": text})
        ):
            self._server.create(objects.manifest("v1", "ConfigMap", "rates", name, data={"price": text}))

    async def _ask(self, query):
        value = self._samples[query]
        await asyncio.sleep(2 if value is None else 0.01)
        if not isinstance(value, float):
            raise QueryError("gets no answer")
        return value

    def lose_nodes(self, name=None):
        name = name or self._any()
        for node in self.nodes_of(name):
            self._set_ready(node, False)

    def nodes_of(self, name):
        return [
            node for node in self._server.all("Node") if node["metadata"]["labels"][CAPACITY_LABEL] == name
        ]

    def cordon(self, node=None):
        node = node or self._rng.choice(self._server.all("Node"))
        self._set_node(node, node["metadata"]["labels"][CAPACITY_LABEL], unschedulable=True)

    def drain_node(self):
        self.cordon(node := self._rng.choice(self._server.all("Node")))
        for pod in self._server.all("Pod"):
            if pod["spec"].get("nodeName") == key_of(node)[1]:
                try:
                    self._server.admission.check_eviction(pod)
                except ApiError:
                    continue
                self._judge.note_deletion(pod["metadata"]["uid"])
                self._server.delete("Pod", key_of(pod))

    def relabel(self):
        """A node autoscaler would replace a node of its own that has left."""
        fixed = [name for name in self.names if name not in self.autoscaler.pools]
        if nodes := self.nodes_of(self._rng.choice(fixed)):
            self._set_node(self._rng.choice(nodes), self._rng.choice(fixed))

    def _add_capacity(self, name):
        rng = self._rng
        source = rng.choice(
            ({}, {}, {"configMap": "rates"}, {"configMap": "rates"}, {"prometheus": {"price": name}})
        )
        links = [
            {"capacity": other, "latencyMs": 10 * abs(int(name[1:]) - int(other[1:]))} for other in self.names
        ]
        terms = {
            "type": self._types[name],
            "location": rng.choice(LOCATIONS),
            "discount": rng.choice((0, 0.5)),
            "quota": {"cpu": str(rng.randint(4, 9))},
            "links": links,
            "egressPricePerGB": rng.choice((0, 0.05)),
        }
        terms |= {"termsFrom": source} if source else {}
        terms |= {"autoscaling": AUTOSCALING} if name in self.autoscaler.pools else {}
        terms |= {"preemption": "LowerPriority"} if rng.random() < 0.6 else {}
        self._server.create(objects.capacity(name, price=round(rng.uniform(0.05, 1), 2), **terms))

    def _set_ready(self, node, ready):
        conditions = [{"type": "Ready", "status": str(ready)}]
        self._server.change("Node", key_of(node), lambda body: body["status"].update(conditions=conditions))

    def _set_node(self, node, capacity, **spec):
        def edit(body):
            body["metadata"]["labels"][CAPACITY_LABEL] = capacity
            body["spec"].update(spec)

        self._server.change("Node", key_of(node), edit)

    def _any(self):
        return self._rng.choice(self.names)
