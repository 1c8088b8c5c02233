"""The six invariants, checked after every write, and what must be true once the faults have stopped.

Amounts here are whole CPUs, read straight from the objects.
"""

import itertools
from collections import Counter, defaultdict

CAPACITY_LABEL = "swarmbid.io/capacity"


class Breach(AssertionError):
    pass


def require(holds, message):
    if not holds:
        raise Breach(message)


def entries(app):
    return {entry["microservice"]: entry for entry in (app or {}).get("status", {}).get("allocation", ())}


def cpu_of(entry):
    return int(entry["resources"]["cpu"]) * entry["replicas"]


def quota_of(capacity):
    return int(capacity["spec"]["quota"]["cpu"])


class Invariants:
    def __init__(self, server, on_breach):
        self._server = server
        self.may_move = set()  # capacities and apps that were given a cause
        self._edges = set()
        self._quotas = {}  # by app: the highest quotas since its auction opened
        self._ever_recorded = defaultdict(set)  # by workload name

        def guarded(check):
            def observer(old, new):
                try:
                    check(old, new)
                except Breach as breach:
                    on_breach(breach)

            return observer

        server.observers["Capacity"].append(self._capacity_changed)
        server.observers["MicroserviceApp"].append(guarded(self._app_changed))
        server.observers["Pod"].append(guarded(self._pod_changed))

    def _capacity_changed(self, old, new):
        if new:
            name = new["metadata"]["name"]
            self._edges |= {name} if new["spec"]["type"] == "Edge" else set()
            for quotas in self._quotas.values():
                quotas[name] = max(quotas.get(name, 0), quota_of(new))

    def _usage(self):
        used, tenants = Counter(), defaultdict(set)
        for app in self._server.all("MicroserviceApp"):
            for entry in entries(app).values():
                if entry["state"] == "Active":
                    used[entry["capacity"]] += cpu_of(entry)
                    tenants[entry["capacity"]].add(app["metadata"]["name"])
        return used, tenants

    def _app_changed(self, old, new):
        if not (old and new):
            return
        name, uid, status = new["metadata"]["name"], new["metadata"]["uid"], new.get("status", {})
        before, after = entries(old), entries(new)
        if before != after:
            used, tenants = self._usage()
            growth = Counter()
            for sign, side in ((-1, before), (1, after)):
                for entry in side.values():
                    growth[entry["capacity"]] += sign * cpu_of(entry)
            for capacity in +growth:
                quota = self._quotas.get(uid, {}).get(capacity, 0)
                require(
                    used[capacity] <= quota, f"1: {name} takes {capacity} to {used[capacity]} of {quota} CPU"
                )
            for edge in self._edges:
                require(len(tenants[edge]) <= 1, f"2: {edge} serves {sorted(tenants[edge])}")
            for part, entry in after.items():
                self._ever_recorded[entry["workload"]["name"]].add(entry["capacity"])
                left = before.get(part, entry)["capacity"]
                has_cause = self.may_move & {left, name}
                require(
                    left == entry["capacity"] or has_cause, f"6: {name}/{part} left {left} without a cause"
                )
        if status.get("allocatedGeneration") == new["metadata"]["generation"]:
            require(
                set(after) == {part["name"] for part in new["spec"]["microservices"]},
                f"3: {name} is half placed",
            )
        if status.get("epoch") != old.get("status", {}).get("epoch"):
            self._quotas[uid] = {c["metadata"]["name"]: quota_of(c) for c in self._server.all("Capacity")}

    def _pod_changed(self, old, new):
        if new and not new["spec"].get("schedulingGates"):
            name, capacity = new["metadata"]["name"], new["spec"].get("nodeSelector", {}).get(CAPACITY_LABEL)
            recorded = self._ever_recorded[name.rsplit("-", 2)[0]]
            require(recorded, f"3: {name} was released without a record")
            require(capacity in recorded, f"4: {name} is pinned to {capacity}, not to {recorded}")

    def check_calm(self):
        used, tenants = self._usage()
        capacities = {capacity["metadata"]["name"]: capacity for capacity in self._server.all("Capacity")}
        for name, capacity in capacities.items():
            status = capacity.get("status", {})
            require("auctions" not in status, f"5: {name} still holds or bids")
            require(
                status.get("used", {}).get("cpu") == str(used[name]), f"leak: {name} {status} {used[name]}"
            )
        open_ones = {name: c for name, c in capacities.items() if not c["spec"].get("drain")}
        for app in self._server.all("MicroserviceApp"):
            name, status = app["metadata"]["name"], app.get("status", {})
            require(status.get("phase") in ("Pending", "Running", "Completed"), f"5: {name} is {status}")
            require("auction" not in status, f"5: the auction of {name} never ends")
            if not entries(app):
                is_exact = status["strategy"] in ("cbba-plus", "centralised")
                require(
                    not (is_exact and self._fits(app, open_ones, used, tenants)), f"5: {name} fits, but waits"
                )
                require(status["conditions"][0]["message"], f"5: {name} does not say why it waits")
            for entry in entries(app).values():
                self._check_pods(name, entry)
                is_stranded = entry["state"] == "Active" and entry["capacity"] not in open_ones
                says_so = any(
                    c["type"] == "ChangePending" or c["status"] == "False" for c in status["conditions"]
                )
                require(not is_stranded or says_so, f"{name} stays on {entry['capacity']} without a word")

    def _check_pods(self, app, entry):
        pods = [
            p
            for p in self._server.all("Pod")
            if p["metadata"]["name"].rsplit("-", 2)[0] == entry["workload"]["name"]
        ]
        nodes = [pod["spec"]["nodeName"] for pod in pods if "nodeName" in pod["spec"]]
        require(
            nodes == [entry["capacity"]] * entry["replicas"], f"4: {app} runs on {nodes}, against {entry}"
        )

    def _fits(self, app, capacities, used, tenants):
        parts = app["spec"]["microservices"]
        for choice in itertools.product(capacities, repeat=len(parts)):
            need = Counter()
            for part, name in zip(parts, choice, strict=True):
                need[name] += self._cpu_wanted(app, part)
                if (
                    part.get("location", capacities[name]["spec"]["location"])
                    != capacities[name]["spec"]["location"]
                ):
                    break
            else:
                is_free = (not (name in self._edges and tenants[name]) for name in need)
                if all(is_free) and all(used[n] + cpu <= quota_of(capacities[n]) for n, cpu in need.items()):
                    return True
        return False

    def _cpu_wanted(self, app, part):
        if "image" in part:
            return int(part["resources"]["cpu"])
        spec = self._server.get("Deployment", (app["metadata"]["namespace"], part["name"]))["spec"]
        return spec["replicas"] * int(
            spec["template"]["spec"]["containers"][0]["resources"]["requests"]["cpu"]
        )
