"""What must hold of swarmbid's side, compared with the plain one, once a step has settled."""

from collections import Counter
from collections.abc import Iterator
from decimal import Decimal

from hack.cluster.objects import CAPACITY_LABEL, is_true
from hack.cluster.quantities import amount, shares_of
from hack.twin.charge import add_charge, can_run, cpu_of, pinned_elsewhere
from hack.twin.manifests import WORKLOAD_LABEL
from hack.twin.operations import GROWING, NODES, POOLS, REBALANCED, SMALL, WORKLOADS, Workload
from hack.twin.side import PlainSide
from hack.twin.swarmbid_side import SwarmbidSide


class Comparison:
    """Made before a step. It remembers the pods that ran then."""

    def __init__(self, plain: PlainSide, ours: SwarmbidSide) -> None:
        self._plain, self._ours = plain, ours
        self._before = {side: {name: _ready(side, name) for name in WORKLOADS} for side in (plain, ours)}
        self._nodes = {name: {pod["spec"].get("nodeName") for pod in ours.pods(name)} for name in WORKLOADS}
        self._homes = {name: (ours.recorded(of) or {}).get("capacity") for name, of in WORKLOADS.items()}
        self._shares = {name: _recorded_shares(ours, of) for name, of in WORKLOADS.items()}

    def faults(self) -> Iterator[str]:
        for of in WORKLOADS.values():
            yield from self._readiness(of)
            yield from self._failures(of)
            yield from self._restarts(of)
            yield from _due_moves(self._ours, of)
            yield from _due_rebalancing(self._ours, of)
        yield from _charges(self._ours)
        for app in self._ours.cache.list("MicroserviceApp", self._ours.namespace):
            status = app.get("status", {})
            if status.get("observedGeneration") != app["metadata"]["generation"] or "auction" in status:
                yield f"unsettled: app {app['metadata']['name']} is still being placed"

    def _readiness(self, of: Workload) -> Iterator[str]:
        plain, ours = (len(_ready(side, of.name)) for side in (self._plain, self._ours))
        if ours < plain:
            yield f"ready: {of.name} has {ours} Ready pods, and its plain twin has {plain}"
        for side in (self._plain, self._ours):
            workload, pods = side.workload(of), side.pods(of.name)
            if len(pods) != (can_run(workload) if workload else 0) or not all(map(is_true, pods)):
                yield f"unsettled: {of.name} in {side.namespace} has pods missing, waiting or left over"

    def _failures(self, of: Workload) -> Iterator[str]:
        plain, ours = (
            (side.workload(of) or {}).get("status", {}).get("failed", 0) for side in (self._plain, self._ours)
        )
        if ours > plain:
            yield f"failed: {ours} pods of the Job {of.name} have failed"

    def _restarts(self, of: Workload) -> Iterator[str]:
        (_, plain), (before, ours) = (self._survivors(side, of) for side in (self._plain, self._ours))
        if ours < min(plain, before) and (
            of.kind == "Job" or not (self._has_cause_to_move(of) or self._has_saved(of))
        ):
            yield f"restarted: {of.name} kept {ours} of its {before} pods, and its plain twin kept {plain}"

    def _survivors(self, side: PlainSide, of: Workload) -> tuple[int, int]:
        """How many pods ran before the step, and how many of them still run or were evicted by the user."""
        restored = (
            p["metadata"] for p in side.restored if p["metadata"]["labels"][WORKLOAD_LABEL] == of.name
        )
        before = {each["uid"] for each in restored} or self._before[side][of.name]
        return len(before), len(before & (_ready(side, of.name) | side.evicted))

    def _has_cause_to_move(self, of: Workload) -> bool:
        """Its capacity has no usable node, or a node that it ran on has joined a pool that is drained.

        Or a pod had stayed on a relabelled node, and its selector takes the restored copy to the old pool.
        """
        ours = self._ours
        if of.is_elastic:
            return self._may_be_displaced(of)
        usable = {ours.named(ours.pool_of[node]) for node in ours.usable_nodes()}
        drained = {ours.named(node) for node, pool in ours.pool_of.items() if pool in ours.drained_pools}
        restored = (pod for pod in ours.restored if pod["metadata"]["labels"][WORKLOAD_LABEL] == of.name)
        pins = {pod["spec"]["nodeSelector"].get(CAPACITY_LABEL) for pod in restored}
        home = self._homes[of.name]
        return home not in usable or bool(self._nodes[of.name] & drained or pins - {home})

    def _has_saved(self, of: Workload) -> bool:
        """It is rebalanced to a cheaper pool, or has left its slot to larger pods of its own app."""
        if of.app not in REBALANCED or of.kind != "Deployment":
            return False
        left, gained = self._change(of)
        price_of = self._ours.price_of
        if left and gained and min(map(price_of, gained)) < max(map(price_of, left)):
            return True
        return of.is_elastic and any(
            self._ours.named(SMALL) in left & self._change(other)[1] and self._cpu(other) > self._cpu(of)
            for other in WORKLOADS.values()
            if other.app == of.app
        )

    def _change(self, of: Workload) -> tuple[set[str], set[str]]:
        """The capacities on which it has fewer replicas than before the step, and those with more."""
        old, new = self._shares[of.name], _recorded_shares(self._ours, of)
        return set(old - new), set(new - old)

    def _cpu(self, of: Workload) -> Decimal:
        workload = self._ours.workload(of)
        return cpu_of(workload["spec"]["template"]) if workload else Decimal()

    def _may_be_displaced(self, of: Workload) -> bool:
        """It had pods on the small pool, where the urgent workload has grown or was restored."""
        ours, urgent = self._ours, next(each for each in WORKLOADS.values() if each.is_urgent)
        has_grown = len(ours.pods(urgent.name)) > len(self._before[ours][urgent.name]) or bool(ours.restored)
        return not of.is_urgent and has_grown and ours.named(f"{SMALL}-1") in self._nodes[of.name]


def _ready(side: PlainSide, name: str) -> set[str]:
    return {pod["metadata"]["uid"] for pod in side.pods(name) if is_true(pod)}


def _due_moves(ours: SwarmbidSide, of: Workload) -> Iterator[str]:
    """A move after the grace period belongs to the step that took the capacity's last node."""
    entry, is_own_job = ours.recorded(of), of.is_own and of.kind == "Job"
    with_nodes = set(map(ours.named, ours.pool_of.values()))
    if (
        entry
        and not of.is_elastic
        and entry["capacity"] not in with_nodes
        and ours.pods(of.name)
        and not is_own_job
    ):
        yield f"unsettled: {of.name} stays on a capacity without nodes"


def _recorded_shares(ours: SwarmbidSide, of: Workload) -> Counter[str]:
    return Counter(shares_of(entry) if (entry := ours.recorded(of)) else {})


def _due_rebalancing(ours: SwarmbidSide, of: Workload) -> Iterator[str]:
    """An app is rebalanced only while all of it is placed, and waits for nothing."""
    entry = ours.recorded(of)
    if (
        not (entry and entry["replicas"] and of.app in REBALANCED and of.kind == "Deployment")
        or of.is_elastic
    ):
        return
    (app,) = (
        a for a in ours.cache.list("MicroserviceApp", ours.namespace) if a["metadata"]["name"] == of.app
    )
    usable = {ours.named(ours.pool_of[node]) for node in ours.usable_nodes()}
    if is_true(app, "ChangePending") or entry["capacity"] not in usable:
        return
    for pool in usable.difference(entry.get("avoided", ())):
        if ours.price_of(pool) < ours.price_of(entry["capacity"]):
            yield f"unsettled: {of.name} stays on {entry['capacity']}, though {pool} is cheaper"


def _charges(ours: SwarmbidSide) -> Iterator[str]:
    charges: dict[str, Decimal] = {}
    capacity_of_node = {ours.named(node): ours.named(ours.pool_of[node]) for node in NODES}
    capacity_of_node |= {ours.named(f"{pool}-1"): ours.named(pool) for pool in (SMALL, GROWING)}
    for of in WORKLOADS.values():
        workload, entry, pods = ours.workload(of), ours.recorded(of), ours.pods(of.name)
        if workload and entry:
            capacity, size = entry["capacity"], cpu_of(workload["spec"]["template"])
            replicas = can_run(workload) - (pinned_elsewhere(pods, [capacity]) if of.kind == "Job" else 0)
            shares = shares_of(entry) if "shares" in entry else {capacity: max(replicas, 0)}
            if sum(shares.values()) != max(replicas, 0):
                yield f"charged: {of.name} has the shares {shares}, and {replicas} replicas"
            add_charge(charges, shares, size, pods, capacity_of_node)
    for pool in (*(pool for pool in POOLS if pool in ours.pool_of.values()), SMALL, GROWING):
        used = amount(ours.capacity(pool)["status"].get("used", {}).get("cpu", -1))
        if used != (expected := charges.get(ours.named(pool), 0)):
            yield f"charged: {pool} reports {used} CPU, and {expected} can run there"
