"""The invariants, checked after every write, and what must be true once the faults have stopped.

Amounts here are whole CPUs, read straight from the objects.
"""

import itertools
import re
from collections import Counter, defaultdict
from functools import partial

from hack.cluster.objects import is_true
from hack.cluster.quantities import shares_of
from hack.twin.charge import add_charge, can_run, cpu_of, pinned_elsewhere
from tests.simulation.kubernetes import CAPACITY_LABEL, workload_of
from tests.simulation.prices import RebalanceChecks, calls_of, is_rebalancing, round_trip

PRIORITIES = {"high": 10, "higher": 20}


class Breach(AssertionError):
    pass


def require(holds, message):
    if not holds:
        raise Breach(message)


def entries(app):
    return {entry["microservice"]: entry for entry in (app or {}).get("status", {}).get("allocation", ())}


def totals_of(entry):
    return {capacity: int(entry["resources"]["cpu"]) * count for capacity, count in shares_of(entry).items()}


def priority_of(app):
    return PRIORITIES.get(app["spec"].get("priorityClassName"), 0)


def reservation_of(app):
    return app.get("status", {}).get("reservation", {})


def is_tenant(entry):
    is_pinned = entry["workload"]["owned"] and not entry.get("gated") and "preempted" not in entry
    return entry["replicas"] or is_pinned


def quota_of(capacity):
    return int(capacity["spec"]["quota"]["cpu"])


class Invariants:
    def __init__(self, server, loop, on_breach):
        self._server = server
        self.rebalancing = RebalanceChecks(server, loop)
        self.may_move = set()  # capacities and apps that were given a cause
        self._deleted = set()  # the names of workloads that a user has deleted
        self._edges, self._preemptible = set(), set()
        self._victims = Counter()  # how often a preemptor has named a microservice on a capacity
        self._quotas = {}  # by app: the highest quotas since its auction opened
        self._ever_recorded = defaultdict(set)  # by workload name
        self._was_disturbed = {}  # by app: whether some microservice of it has a cause to move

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

    def note_edit(self, workload):
        self.may_move.add(re.match(r"a\d+", workload["metadata"]["name"])[0])

    def note_deletion(self, workload):
        self.note_edit(workload)
        self._deleted.add(workload["metadata"]["name"])

    def _capacity_changed(self, old, new):
        if new:
            name = new["metadata"]["name"]
            self._edges |= {name} if new["spec"]["type"] == "Edge" else set()
            self._preemptible |= {name} if new["spec"].get("preemption") == "LowerPriority" else set()
            for quotas in self._quotas.values():
                quotas[name] = max(quotas.get(name, 0), quota_of(new))

    def _usage(self):
        used, tenants = Counter(), defaultdict(set)
        for app in self._server.all("MicroserviceApp"):
            for entry in entries(app).values():
                for capacity, total in totals_of(entry).items() if entry["state"] == "Active" else ():
                    used[capacity] += total
                    if is_tenant(entry):
                        tenants[capacity].add(app["metadata"]["name"])
        return used, tenants

    def _app_changed(self, old, new):
        if not (old and new):
            return
        name, uid, status = new["metadata"]["name"], new["metadata"]["uid"], new.get("status", {})
        before, after = entries(old), entries(new)
        self._check_victims(old, new)
        if before != after:
            used, tenants = self._usage()
            self._was_disturbed[name] = any(
                "preempted" in entry
                or self.may_move & shares_of(entry).keys()
                or after.get(part, entry)["replicas"] > entry["replicas"]
                for part, entry in before.items()
            )
            growth = Counter()
            for sign, side in ((-1, before), (1, after)):
                for entry in side.values():
                    growth.update({capacity: sign * total for capacity, total in totals_of(entry).items()})
            for capacity in +growth:
                quota = self._quotas.get(uid, {}).get(capacity, 0)
                require(
                    used[capacity] <= quota, f"1: {name} takes {capacity} to {used[capacity]} of {quota} CPU"
                )
            for edge in self._edges:
                require(len(tenants[edge]) <= 1, f"2: {edge} serves {sorted(tenants[edge])}")
            for part, entry in after.items():
                self._ever_recorded[entry["workload"]["name"]].update(shares_of(entry))
                self._check_change(new, before.get(part, entry), entry, may_move=is_rebalancing(old))
                for breach in self.rebalancing.of_change(old, new, before.get(part, entry), entry):
                    raise Breach(breach)
            for caller, call in calls_of(new):
                active = {part: entry for part, entry in after.items() if entry["state"] == "Active"}
                ends = [shares_of(active[part]) if part in active else () for part in (caller, call["to"])]
                longest = max(itertools.starmap(round_trip, itertools.product(*ends)), default=0)
                require(
                    longest <= call.get("maxLatencyMs", longest), f"10: a call of {name} takes {longest} ms"
                )
        if status.get("allocatedGeneration") == new["metadata"]["generation"]:
            parts = {part["name"] for part in new["spec"]["microservices"]}
            require(parts - self._deleted <= set(after) <= parts, f"3: {name} is half placed")
        if status.get("epoch") != old.get("status", {}).get("epoch"):
            self._quotas[uid] = {c["metadata"]["name"]: quota_of(c) for c in self._server.all("Capacity")}

    def _check_change(self, app, before, after, *, may_move):
        name, part = app["metadata"]["name"], after["microservice"]
        spec = next((each for each in app["spec"]["microservices"] if each["name"] == part), {})
        old, new = Counter(shares_of(before)), Counter(shares_of(after))
        most = spec.get("maxCapacities", spec.get("minCapacities", 1))
        require(len(new) <= most or name in self.may_move, f"{name}/{part} has {len(new)} shares")
        require(after["replicas"] == new.total() and new[after["capacity"]] == max(new.values()), f"{after}")
        lost = set(after.get("preempted", {}).get("capacities", ()))
        for capacity in lost - set(before.get("preempted", {}).get("capacities", ())):
            victim = app["metadata"]["uid"], part, capacity
            require(any(named[1:] == victim for named in self._victims), f"7: nobody preempts {victim}")
        # A share may also give way to even out the others, or to a capacity that has room for more replicas.
        may_give_way = spec.get("minCapacities", 1) > 1 or (most > 1 and new.total() > old.total())
        # A microservice also follows one that it must stay near.
        is_tied = any("maxLatencyMs" in call for _, call in calls_of(app))
        follows = is_tied and self._was_disturbed[name]
        for left in old - new if new - old and not (may_give_way or may_move or follows) else ():
            require({left, name} & (self.may_move | lost), f"6: {name}/{part} left {left} without a cause")

    def _check_victims(self, old, new):
        """Only strictly lower priority is preempted, so there is no cycle, and no victim endlessly."""
        apps = {app["metadata"]["uid"]: app for app in self._server.all("MicroserviceApp")}
        for victim in reservation_of(new).get("victims", ()):
            if victim not in reservation_of(old).get("victims", ()):
                named = new["metadata"]["uid"], victim["uid"], victim["microservice"], victim["capacity"]
                self._victims[named] += 1
                is_lower = victim["uid"] not in apps or priority_of(apps[victim["uid"]]) < priority_of(new)
                require(
                    is_lower and victim["capacity"] in self._preemptible, f"7: {named} may not be preempted"
                )
                require(self._victims[named] <= 3, f"7: {named} is preempted again and again")

    def _pod_changed(self, old, new):
        for breach in () if new else self.rebalancing.of_deleted_pod(old, self.may_move):
            raise Breach(breach)
        if new and not new["spec"].get("schedulingGates"):
            name, capacity = new["metadata"]["name"], new["spec"].get("nodeSelector", {}).get(CAPACITY_LABEL)
            recorded = self._ever_recorded[workload_of(new)]
            require(recorded, f"3: {name} was released without a record")
            require(capacity in recorded, f"4: {name} is pinned to {capacity}, not to {recorded}")

    def check_calm(self):
        used, tenants = self._charges()
        capacities = {capacity["metadata"]["name"]: capacity for capacity in self._server.all("Capacity")}
        for name, capacity in capacities.items():
            status = capacity.get("status", {})
            require("auctions" not in status, f"5: {name} still holds or bids")
            require(
                status.get("used", {}).get("cpu") == str(used[name]), f"leak: {name} {status} {used[name]}"
            )
        for pod in self._server.all("Pod"):
            owners = {owner["kind"] for owner in pod["metadata"].get("ownerReferences", ())}
            require(
                "Deployment" not in owners or self._lacks_pods(pod), f"{pod['metadata']['name']} is left over"
            )
        open_ones = {name: c for name, c in capacities.items() if not c["spec"].get("drain")}
        for app in self._server.all("MicroserviceApp"):
            name, status = app["metadata"]["name"], app.get("status", {})
            # A placed app is not Running if it lacks a workload, or if none of a workload's replicas fits.
            reasons = {condition["reason"] for condition in status.get("conditions", ())}
            messages = " ".join(condition["message"] for condition in status.get("conditions", ()))
            is_explained = "WorkloadMissing" in reasons or re.search("are admitted|the new pods of", messages)
            # Nor is it while an edit waits whose earlier Deployment was deleted: that cannot be made again.
            lacks_earlier = "the edit does not fit" in messages and any(
                self._workload(entry["workload"]) is None for entry in entries(app).values()
            )
            is_settled = (
                status.get("phase") in ("Pending", "Running", "Completed") or is_explained or lacks_earlier
            )
            require(is_settled, f"5: {name} is {status}")
            require("auction" not in status, f"5: the auction of {name} never ends")
            is_waiting = {"WaitingForRoom", "StrategyMissed"} & reasons or "ChangePending" in {
                c["type"] for c in status["conditions"]
            }
            require(is_waiting or not reservation_of(app), f"5: {name} keeps room, and does not wait")
            require("Preempting" not in reasons, f"7: the victims of {name} never leave")
            if not entries(app):
                is_exact = status["strategy"] in ("cbba-plus", "centralised") and not is_explained
                require(
                    not (is_exact and self._fits(app, open_ones, *self._beside(app, used, tenants))),
                    f"5: {name} fits, but waits",
                )
                require(status["conditions"][0]["message"], f"5: {name} does not say why it waits")
            for breach in self.rebalancing.when_calm(app, partial(self._has_room, open_ones, used, tenants)):
                raise Breach(breach)
            require("AuctionRepeated" not in reasons, f"{name} repeats an auction")
            for entry in entries(app).values():
                self._check_pods(name, entry, is_waiting=is_explained)
                is_stranded = entry["replicas"] and shares_of(entry).keys() - open_ones
                says_so = any(
                    c["type"] == "ChangePending" or c["status"] == "False" for c in status["conditions"]
                )
                self._check_spread(app, entry, says_so)
                require(not is_stranded or says_so, f"{name} stays on {entry['capacity']} without a word")

    def _lacks_pods(self, detached):
        """Whether its Deployment has fewer other Ready pods than it wants."""
        name = workload_of(detached)
        others = (pod for pod in self._server.all("Pod") if workload_of(pod) == name and pod is not detached)
        return sum(map(is_true, others)) < self._server.get("Deployment", ("apps", name))["spec"]["replicas"]

    def _has_room(self, capacities, used, tenants, name, cpu):
        apps = self._server.all("MicroserviceApp")
        is_kept = any(
            room["capacity"] == name for app in apps for room in reservation_of(app).get("capacities", ())
        )
        is_free = name in capacities and not is_kept and not (name in self._edges and tenants[name])
        return is_free and used[name] + cpu <= quota_of(capacities[name])

    def first_that_could_fit(self):
        """Of the new apps that wait under an exact strategy, one that would fit if it were alone."""
        capacities = {
            c["metadata"]["name"]: c for c in self._server.all("Capacity") if not c["spec"].get("drain")
        }
        for app in self._server.all("MicroserviceApp"):
            status = app["status"]
            is_exact = status.get("strategy") in ("cbba-plus", "centralised")
            is_waiting = not entries(app) and status["conditions"][0]["reason"] != "WorkloadMissing"
            if is_exact and is_waiting and self._fits(app, capacities, Counter(), defaultdict(set)):
                return app
        return None

    def _check_spread(self, app, entry, says_so):
        spec = next(
            (each for each in app["spec"]["microservices"] if each["name"] == entry["microservice"]), {}
        )
        is_spread = len(shares_of(entry)) >= min(spec.get("minCapacities", 1), entry["replicas"])
        require(is_spread or says_so, f"{entry} is on too few capacities without a word")

    def _beside(self, app, used, tenants):
        """The usage that counts for a waiting app: with the reservations ahead of it, and less its victims.

        Victims are sought by a heuristic, so only an app of one microservice is sure to find them.
        """
        used, tenants, own = (
            used.copy(),
            defaultdict(set, {c: set(t) for c, t in tenants.items()}),
            reservation_of(app),
        )
        capacities = {each["metadata"]["name"]: each["spec"] for each in self._server.all("Capacity")}
        for other in (each for each in self._server.all("MicroserviceApp") if each is not app):
            name, theirs = other["metadata"]["name"], reservation_of(other)
            is_earlier = theirs and (not own or theirs.get("victims") or theirs["since"] <= own["since"])
            if priority_of(other) > priority_of(app) or (
                priority_of(other) == priority_of(app) and is_earlier
            ):
                for room in theirs.get("capacities", ()):
                    used[room["capacity"]] += int(room.get("resources", {}).get("cpu", 0))
                    tenants[room["capacity"]].add(name)
            elif priority_of(other) < priority_of(app) and len(app["spec"]["microservices"]) == 1:
                for entry in entries(other).values():
                    for capacity, total in totals_of(entry).items():
                        used[capacity] -= total * (
                            capacities.get(capacity, {}).get("preemption") == "LowerPriority"
                        )
        return used, tenants

    def _charges(self):
        """Like `_usage`, but pod by pod: some were resized, and some are on a node that was relabelled."""
        _, tenants = self._usage()
        charges, node_names = Counter(), {node["metadata"]["name"] for node in self._server.all("Node")}
        for app in self._server.all("MicroserviceApp"):
            for entry in entries(app).values():
                pods, size = self._pods_of(entry), int(entry["resources"]["cpu"])
                add_charge(charges, shares_of(entry), size, pods, {n: n for n in node_names})
                for pod in pods:
                    tenants[pod["spec"]["nodeName"]].add(app["metadata"]["name"])
        return charges, tenants

    def _pods_of(self, entry):
        pods = (pod for pod in self._server.all("Pod") if "nodeName" in pod["spec"])
        return [pod for pod in pods if workload_of(pod) == entry["workload"]["name"]]

    def _workload(self, reference):
        return self._server.get(reference["kind"], ("apps", reference["name"]))

    def _check_pods(self, app, entry, is_waiting):
        pods, workload = self._pods_of(entry), self._workload(entry["workload"])
        pins = [pod["metadata"]["labels"][CAPACITY_LABEL] for pod in pods]
        finishing = pinned_elsewhere(pods, shares_of(entry)) if entry["workload"]["kind"] == "Job" else 0
        wanted = max(can_run(workload) - finishing, 0) if workload and entry["state"] == "Active" else 0
        require(entry["replicas"] <= wanted, f"leak: {app} can run {wanted} pods, against {entry}")
        require(entry["replicas"] == wanted or is_waiting, f"5: {app} wants {wanted} pods, against {entry}")
        has_outgrown = (
            is_waiting and workload and cpu_of(workload["spec"]["template"]) > int(entry["resources"]["cpu"])
        )
        shares = shares_of(entry)
        is_covered = len(pins) - finishing == sum(min(pins.count(c), count) for c, count in shares.items())
        is_whole = all(pins.count(capacity) == count for capacity, count in shares.items()) or has_outgrown
        require(is_covered and is_whole, f"4: {app} runs on {pins}, against {entry}")

    def _fits(self, app, capacities, used, tenants):
        parts = app["spec"]["microservices"]
        if any("minCapacities" in part for part in parts):
            return False
        for choice in itertools.product(capacities, repeat=len(parts)):
            need, homes = Counter(), {part["name"]: name for part, name in zip(parts, choice, strict=True)}
            limits = (
                (homes[caller], homes[c["to"]], c.get("maxLatencyMs", 99)) for caller, c in calls_of(app)
            )
            if any(round_trip(one, other) > limit for one, other, limit in limits):
                continue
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
            # The pods of a restored app stay as they are, and one may have been resized.
            size, label = int(part["resources"]["cpu"]), "swarmbid.io/microservice"
            pods = (
                pod for pod in self._server.all("Pod") if pod["metadata"]["labels"].get(label) == part["name"]
            )
            return size * part.get("replicas", 1) + sum(max(cpu_of(pod) - size, 0) for pod in pods)
        workload = self._workload(part["workloadRef"])
        return can_run(workload) * cpu_of(workload["spec"]["template"]) if workload else 0
