"""Prices that change, a Prometheus that fails, and apps that follow them: the users' side and the checks."""

import asyncio
import json
from collections import defaultdict

from hack.cluster.objects import is_true
from hack.cluster.quantities import shares_of
from swarmbid.agent.live_terms import TermsSource
from swarmbid.kube.objects import seconds_of
from swarmbid.state.prometheus import QueryError
from tests.simulation.kubernetes import workload_of

ONLY_PRICE = {"price": 1, "energy": 0, "bandwidth": 0, "latency": 0}
_MEMORY = 12  # seconds for which a lagging process may act on an earlier price


def round_trip(one, other):
    return 10 * abs(int(one[1:]) - int(other[1:]))


def calls_of(app):
    return [(part["name"], call) for part in app["spec"]["microservices"] for call in part.get("calls", ())]


def is_rebalancing(app):
    return "rebalancing" in json.loads(app.get("status", {}).get("auction", "{}"))


class Prices:
    """What users add to a run in which terms change."""

    def __init__(self, server, rng, samples):
        self._server, self._rng = server, rng
        self.samples = samples  # by query, which is a capacity's name; a missing one fails, and None hangs
        self.source = TermsSource(self._ask, interval=1, keep_last_value=3)

    def capacity_terms(self, name, others):
        links = [{"capacity": other, "latencyMs": round_trip(name, other)} for other in others]
        terms = {"links": links, "egressPricePerGB": self._rng.choice((0, 0.05))}
        if self._rng.random() < 0.3:
            self.samples[name] = self._rng.random()
            terms["termsFrom"] = {"prometheus": {"price": name}}
        return terms

    def extend(self, spec):
        rng, parts = self._rng, spec["microservices"]
        if rng.random() < 0.8:
            spec["rebalance"] = {"minSaving": rng.choice((0, 0.1, 0.3)), "minStay": rng.choice(("0s", "2s"))}
            spec["weights"] = ONLY_PRICE
        if parts[1:] and rng.random() < 0.7:
            limit = rng.choice(({}, {"maxLatencyMs": 0}, {"maxLatencyMs": 10}))
            parts[0]["calls"] = [{"to": parts[1]["name"], "gbPerHour": rng.choice((0, 5))} | limit]

    def change(self, name):
        price = round(self._rng.uniform(0.05, 1), 2)
        if self._rng.random() < 0.5:
            self._server.change(
                "Capacity", (name, name), lambda body: body["spec"]["qos"].update(price=price)
            )
        elif self._rng.random() < 0.8:
            self.samples[name] = self._rng.choice((price, price, price, None))
        else:
            self.samples.pop(name, None)

    async def _ask(self, query):
        value = self.samples.get(query, "failing")
        await asyncio.sleep(2 if value is None else 0.01)
        if not isinstance(value, float):
            raise QueryError("gets no answer")
        return value


class RebalanceChecks:
    """Yields breaches. The cost of an app of one microservice on one capacity is simply its price."""

    def __init__(self, server, loop):
        self._server, self._loop = server, loop
        self.samples = {}
        self.moves = 0
        self._prices = defaultdict(dict)  # by capacity: each price that it has had, and until when
        self._readable_at = defaultdict(float)  # by capacity: when its terms last were
        self._moved = {}  # by workload: its app, the capacities of its move, and its fewest replicas since

    def note_prices(self):
        """Call it before a user acts, and before a check."""
        for capacity in self._server.all("Capacity"):
            if self._is_readable(capacity):
                self._readable_at[capacity["metadata"]["name"]] = self._loop.time()
            for price in (capacity["spec"]["qos"]["price"], self._true_price(capacity)):
                self._prices[capacity["metadata"]["name"]][price] = self._loop.time()

    def of_change(self, old, new, before, after):
        """For two versions of an app, and one microservice's entry in each."""
        name, workload = new["metadata"]["name"], after["workload"]
        if record := self._moved.get(workload["name"]):
            record[1].update(shares_of(after))
            record[2] = min(record[2], after["replicas"])
        if not is_rebalancing(old) or not shares_of(after).keys() - shares_of(before).keys():
            return
        self.moves += 1
        self._moved[workload["name"]] = [name, {*shares_of(before), *shares_of(after)}, after["replicas"]]
        rule, deployment = (
            new["spec"].get("rebalance"),
            self._server.get("Deployment", ("apps", workload["name"])),
        )
        is_recreated = deployment and deployment["spec"]["strategy"]["type"] == "Recreate"
        if not rule or (after["replicas"] and (workload["kind"] == "Job" or is_recreated)):
            yield f"9: {name} may not rebalance {after}"
            return
        stayed = self._loop.wall_clock() - seconds_of(before.get("movedAt", before["startedAt"]))
        if after["replicas"] and stayed < int(rule["minStay"][:-1]):
            yield f"9: {name} moves after {stayed} s"
        self.note_prices()
        for capacity in shares_of(before).keys() ^ shares_of(after).keys():
            if self._readable_at[capacity] < self._loop.time() - _MEMORY:
                yield f"9: {name} is rebalanced while the terms of {capacity} are unreadable"
        if len(new["spec"]["microservices"]) == 1 and "shares" not in before | after:
            lowest, highest = min(self._recent(after["capacity"])), max(self._recent(before["capacity"]))
            if lowest > highest * (1 - rule["minSaving"]) + 1e-9:
                yield f"9: {name} moves from a price of {highest} to one of {lowest}"

    def of_deleted_pod(self, pod, causes):
        """`causes` are the apps and capacities that a user has disturbed."""
        app, capacities, replicas = self._moved.get(workload_of(pod), ("", set(), 0))
        is_replaced = any(each["kind"] == "Deployment" for each in pod["metadata"].get("ownerReferences", ()))
        is_wanted = self._server.get("MicroserviceApp", ("apps", app))
        if is_replaced and is_wanted and causes.isdisjoint({app, *capacities}):
            others = [each for each in self._server.all("Pod") if workload_of(each) == workload_of(pod)]
            if sum(map(is_true, others)) < replicas:
                yield f"9: {pod['metadata']['name']} ends before its replacement is Ready"

    def when_calm(self, app, has_room):
        """`has_room(capacity, cpu)` counts other apps' reservations as well."""
        status, (part, *others) = app["status"], app["spec"]["microservices"]
        is_plain = part.keys().isdisjoint(("workloadRef", "maxCapacities", "minCapacities", "runningTime"))
        is_at_rest = status["phase"] == "Running" and len(status["conditions"]) == 2 and is_true(app)
        if others or not ("rebalance" in app["spec"] and is_plain and is_at_rest):
            return
        (entry,) = status["allocation"]
        capacities = {each["metadata"]["name"]: each for each in self._server.all("Capacity")}
        capacities = {name: each for name, each in capacities.items() if self._is_readable(each)}
        if len(self._pods_at(entry)) != entry["replicas"] or not is_true(
            capacities.get(entry["capacity"], {})
        ):
            return
        highest = self._true_price(capacities[entry["capacity"]]) * (
            1 - app["spec"]["rebalance"]["minSaving"]
        )
        for name, capacity in capacities.items():
            suits = part.get("location", capacity["spec"]["location"]) == capacity["spec"]["location"]
            is_open = suits and is_true(capacity) and name not in entry.get("avoided", ())
            cpu = int(entry["resources"]["cpu"]) * entry["replicas"]
            if cpu and is_open and self._true_price(capacity) < highest - 1e-9 and has_room(name, cpu):
                yield f"9: {app['metadata']['name']} stays on {entry['capacity']}, though {name} pays"

    def _pods_at(self, entry):
        return [pod for pod in self._server.all("Pod") if workload_of(pod) == entry["workload"]["name"]]

    def _recent(self, name):
        return [price for price, until in self._prices[name].items() if until > self._loop.time() - _MEMORY]

    def _is_readable(self, capacity):
        name, source = capacity["metadata"]["name"], capacity["spec"].get("termsFrom", {})
        if "configMap" in source:
            stored = self._server.get("ConfigMap", (name, "rates"))
            return bool(stored) and stored["data"]["price"] != "x"
        return not source or self.samples.get(name) is not None

    def _true_price(self, capacity):
        name, source = capacity["metadata"]["name"], capacity["spec"].get("termsFrom", {})
        stored = self._server.get("ConfigMap", (name, "rates")) if "configMap" in source else None
        if stored and stored["data"]["price"] != "x":
            return float(stored["data"]["price"])
        return (self.samples.get(name) if "prometheus" in source else None) or capacity["spec"]["qos"][
            "price"
        ]
