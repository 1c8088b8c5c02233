"""Audits what swarmbid says of itself against the invariants, and against the pods.

This is the only place where its status is read. Nothing here can excuse a fault that the judge finds.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from datetime import datetime
from itertools import product

from hack.cluster.api import Json
from hack.cluster.objects import is_true
from hack.cluster.quantities import shares_of
from hack.judge.cluster import Cluster, Key, Member, key_of
from hack.judge.pods import Amounts, amounts, times
from hack.judge.room import least_charge, most_charge

_MOST_PREEMPTIONS = 3  # of one microservice on one capacity, by one app


def entries(app: Json) -> dict[str, Json]:
    return {entry["microservice"]: entry for entry in app.get("status", {}).get("allocation") or ()}


def _victims(app: Json) -> list[Json]:
    return list(app.get("status", {}).get("reservation", {}).get("victims", ()))


def _totals(app: Json) -> dict[str, Amounts]:
    totals: dict[str, Amounts] = defaultdict(Counter)
    for entry in (entry for entry in entries(app).values() if entry["state"] == "Active"):
        for capacity, count in shares_of(entry).items():
            totals[capacity] += times(amounts(entry["resources"]), count)
    return totals


def _serves(entry: Json) -> bool:
    is_pinned = entry["workload"]["owned"] and not entry.get("gated") and "preempted" not in entry
    return entry["state"] == "Active" and bool(entry["replicas"] or is_pinned)


class Records:
    def __init__(self, cluster: Cluster) -> None:
        """Give each event to the judge of this cluster first."""
        self._cluster = cluster
        self._apps: dict[Key, Json] = {}
        self._capacities: dict[str, Json] = {}
        self._specs: dict[str, Json] = {}  # of each capacity; the last one, if it is gone
        self._ever_preemptible: set[str] = set()
        self._quotas: dict[Key, dict[str, Amounts]] = {}  # by app: the highest since its auction opened
        self._named: Counter[tuple[str, str, str, str]] = Counter()  # by whom, which app, what and where
        self._ever_recorded: dict[Key, set[str]] = defaultdict(set)  # by workload

    def see(self, change: str, body: Json) -> list[str]:
        if body["kind"] == "Pod" and (pod := self._cluster.pods.get(body["metadata"]["uid"])):
            recorded = self._ever_recorded[pod.workload]
            is_released = pod.selected or (pod.was_gated and not pod.is_gated)
            if is_released and pod.selected not in recorded:
                return [f"record: {pod.name} is released to {pod.selected!r}, and its app has had {recorded}"]
        elif body["kind"] == "Capacity":
            self._capacity_changed(change, body)
        elif body["kind"] == "MicroserviceApp":
            old = self._apps.pop(key_of(body), {})
            if change != "DELETED":
                self._apps[key_of(body)] = body
                return [
                    f"record: {body['metadata']['name']} {fault}" for fault in self._app_changed(old, body)
                ]
        return []

    def _capacity_changed(self, change: str, body: Json) -> None:
        name = body["metadata"]["namespace"]
        self._capacities[name], earlier = body, self._specs.get(name)
        if change == "DELETED":
            del self._capacities[name]
        if earlier != body["spec"]:
            self._specs[name] = body["spec"]
            self._ever_preemptible |= {name} if body["spec"].get("preemption") == "LowerPriority" else set()
            for quotas in self._quotas.values():
                quotas[name] = quotas.get(name, Counter()) | amounts(body["spec"]["quota"])

    def _app_changed(self, old: Json, new: Json) -> Iterator[str]:
        key, status, before, after = key_of(new), new.get("status", {}), entries(old), entries(new)
        members = self._cluster.members[key]
        yield from self._new_victims(old, new)
        if before != after:
            yield from self._overbooked(old, new)
            yield from self._slow_calls(new)
            for name, entry in after.items():
                self._ever_recorded[key[0], entry["workload"]["name"]].update(shares_of(entry))
                if name in members:
                    yield from self._entry_changed(members[name], before.get(name, entry), entry)
        is_first = old.get("status", {}).get("allocatedGeneration") != status.get("allocatedGeneration")
        if status.get("allocatedGeneration") == new["metadata"]["generation"]:
            # A workload that is missing, or has only just come, does not hold the rest back.
            due = {
                name
                for name, member in members.items()
                if member.is_own or self._is_due(member, before, is_first)
            }
            if not due <= after.keys() <= members.keys():
                yield f"is placed in part: {sorted(after)}"
        if status.get("epoch") != old.get("status", {}).get("epoch"):
            self._quotas[key] = {
                name: amounts(body["spec"]["quota"]) for name, body in self._capacities.items()
            }

    def _is_due(self, member: Member, before: dict[str, Json], is_first: bool) -> bool:
        return member.name in before or (is_first and self._cluster.has_always_had_workload(member))

    def _overbooked(self, old: Json, new: Json) -> Iterator[str]:
        before, quotas = _totals(old), self._quotas.get(key_of(new), {})
        for capacity, total in _totals(new).items():
            used = sum((_totals(app)[capacity] for app in self._apps.values()), Counter[str]())
            for name in (total - before[capacity]).keys() & self._specs[capacity]["quota"].keys():
                if used[name] > quotas.get(capacity, Counter())[name]:
                    yield f"overbooks {capacity} with {used[name] / 1000:g} {name}"
            tenants = [
                key[1]
                for key, app in self._apps.items()
                if any(_serves(entry) and capacity in shares_of(entry) for entry in entries(app).values())
            ]
            if self._specs[capacity]["type"] == "Edge" and tenants[1:]:
                yield f"overbooks the Edge capacity {capacity}, which serves {tenants}"

    def _slow_calls(self, app: Json) -> Iterator[str]:
        cluster, (member, *_) = self._cluster, self._cluster.members[key_of(app)].values()
        active = {
            name: shares_of(entry) for name, entry in entries(app).items() if entry["state"] == "Active"
        }
        for caller, callee, limit in cluster.limited_calls(member):
            for ends in product(active.get(caller, ()), active.get(callee, ())):
                if all(map(cluster.capacity, ends)) and cluster.round_trip(*ends) > limit:
                    yield f"has {caller} too far from {callee}: {ends}"

    def _entry_changed(self, member: Member, before: Json, after: Json) -> Iterator[str]:
        shares = Counter(shares_of(after))
        # Imported and restored pods keep their places for a while, and each run of a CronJob has its own.
        is_adopted = any(pod.is_unplaced or pod.is_restored for pod in self._cluster.pods_of(member))
        most = max(member.most_capacities, len(shares_of(before)) if before is not after else 0)
        if len(shares) > most and not is_adopted and self._cluster.kind(member) != "CronJob":
            yield f"has too many shares: {dict(shares)}"
        if after["replicas"] != shares.total() or shares[after["capacity"]] != max(shares.values()):
            yield f"has shares that do not add up: {after}"
        lost, earlier = (set(entry.get("preempted", {}).get("capacities", ())) for entry in (after, before))
        for capacity in lost - earlier:
            if all(
                named[1:] != (member.app["metadata"]["uid"], member.name, capacity) for named in self._named
            ):
                yield f"is preempted on {capacity}, but nobody has named it"
        moved_at, stayed_since = after.get("movedAt"), before.get("movedAt") or before.get("startedAt", "")
        if after.get("rebalanced") and after["replicas"] and moved_at and moved_at != before.get("movedAt"):
            stayed = datetime.fromisoformat(moved_at) - datetime.fromisoformat(stayed_since)
            if stayed.total_seconds() < int(
                member.app["spec"].get("rebalance", {}).get("minStay", "0s")[:-1]
            ):
                yield f"is rebalanced after {stayed}"

    def _new_victims(self, old: Json, new: Json) -> Iterator[str]:
        """Only strictly lower priority is preempted, so there is no cycle, and no victim endlessly."""
        cluster = self._cluster
        for victim in (victim for victim in _victims(new) if victim not in _victims(old)):
            named = new["metadata"]["uid"], victim["uid"], victim["microservice"], victim["capacity"]
            self._named[named] += 1
            (own, *_), theirs = cluster.members[key_of(new)].values(), cluster.all_members()
            other = next(
                (member for member in theirs if member.app["metadata"]["uid"] == victim["uid"]), None
            )
            if other and cluster.template(own) and cluster.priority(other) >= cluster.priority(own):
                yield f"preempts {victim['app']}, whose priority is not lower"
            if victim["capacity"] not in self._ever_preemptible:
                yield f"preempts on {victim['capacity']}, which does not allow it"
            if self._named[named] > _MOST_PREEMPTIONS:
                yield f"preempts {victim['app']} again and again"

    def faults_at_rest(self) -> Iterator[str]:
        yield from self._charges()
        for name, capacity in self._capacities.items():
            if "auctions" in capacity.get("status", {}) and self._has_agent(name):
                yield f"auction: {name} still holds or bids"
            yield from self._hidden_refusal(name, capacity)
        for key, app in self._apps.items():
            status = app.get("status", {})
            if "auction" in status or status.get("observedGeneration") != app["metadata"]["generation"]:
                yield f"auction: {key[1]} is still being placed"
            else:
                yield from (f"status: {key[1]} {fault}" for fault in self._status(app))

    def _hidden_refusal(self, name: str, capacity: Json) -> Iterator[str]:
        agent = self._cluster.objects["Deployment"].get((name, "swarmbid-agent"), {})
        said = " ".join(each["message"] for each in capacity.get("status", {}).get("conditions", ()))
        for condition in agent.get("status", {}).get("conditions", ()):
            if condition["type"] == "ReplicaFailure" and condition["message"] not in said:
                yield f"status: {name} does not say that its agent's pod is refused"

    def _has_agent(self, capacity: str) -> bool:
        return bool(self._cluster.nodes_of(capacity)) or "autoscaling" in self._specs[capacity]

    def _charges(self) -> Iterator[str]:
        cluster, least = self._cluster, least_charge(self._cluster)
        most: dict[str, Amounts] = defaultdict(Counter)
        for member in cluster.all_members():
            for name, charge in most_charge(cluster, member).items():
                most[name] += charge
        for pod in cluster.pods.values():
            if pod.is_terminating and cluster.member_of(pod.workload) is None:
                most[cluster.capacity_of(pod)] += pod.size
        for name, capacity in self._capacities.items():
            if self._has_agent(name):
                used = amounts(capacity.get("status", {}).get("used", {}))["cpu"]
                if not least[name]["cpu"] <= used <= most[name]["cpu"]:
                    bounds = f"{least[name]['cpu']}m to {most[name]['cpu']}m"
                    yield f"charge: {name} reports {used}m CPU, and its pods account for {bounds}"

    def _status(self, app: Json) -> Iterator[str]:
        cluster, status, placed = self._cluster, app["status"], entries(app)
        conditions = status.get("conditions", ())
        reasons = {condition["reason"] for condition in conditions}
        is_waiting = is_true(app, "ChangePending") or not is_true(app, "Allocated")
        says_why = is_waiting or not is_true(app)
        if "AuctionRepeated" in reasons:
            yield "repeats an auction"
        if "Preempting" in reasons and not any(pod.is_terminating for pod in cluster.pods.values()):
            yield "waits for victims that never leave"
        if "reservation" in status and not is_waiting:
            yield "keeps room, and does not wait"
        if not placed and not (conditions and conditions[0]["message"]):
            yield "does not say why it waits"
        for name, member in cluster.members[key_of(app)].items():
            if (entry := placed.get(name)) is None or entry["state"] != "Active":
                continue
            shares, wanted = shares_of(entry), cluster.wanted(member)
            pods = [pod for pod in cluster.pods_of(member) if pod.selected]
            if entry["replicas"] > wanted and not cluster.is_edited(member):
                yield f"has room for {entry['replicas']} pods of {name}, which can run {wanted}"
            is_short = len(pods) < wanted or len(shares) < min(member.fewest_capacities, entry["replicas"])
            is_stranded = entry["replicas"] and any(map(cluster.is_vacated, shares))
            if (is_short or is_stranded) and not says_why:
                yield f"does not say what {name} lacks"
            # Old pods of a move or a rollout, and pods from before admission made them larger, run on.
            recorded = amounts(entry["resources"])
            current = [
                pod
                for pod in pods
                if pod.owner.get("kind", "Deployment") != "Deployment" and recorded <= pod.first_size
            ]
            hosts = Counter(pod.selected for pod in current if len(cluster.homes_of(pod)) == 1)
            is_changing = cluster.is_rollout(member.workload_key) or cluster.awaits_eviction(member)
            is_changing |= cluster.may_back_off(member)
            if not (cluster.is_batch(member) or is_changing or hosts <= Counter(shares)):
                yield f"runs {name} on {dict(hosts)}, and has recorded {shares}"
