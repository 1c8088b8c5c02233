"""The side of a twin that runs under swarmbid."""

from hack.cluster import objects
from hack.cluster.api import Json, wait_for
from hack.cluster.objects import is_true
from hack.judge.cluster import key_of
from hack.judge.live import LiveAudit
from hack.twin import manifests
from hack.twin.manifests import SIDE_LABEL, WORKLOAD_LABEL
from hack.twin.operations import (
    ALL_POOLS,
    GROWING,
    POOLS,
    REBALANCED,
    SLOT,
    SMALL,
    SMALL_SLOTS,
    Workload,
)
from hack.twin.side import PlainSide, is_live


class SwarmbidSide(PlainSide):
    """A deleted workload of the user's stays in its app, as when only that one file is removed."""

    audit: LiveAudit
    _has_grown = _has_stock = False

    def set_up(self) -> None:
        self.audit = LiveAudit(self.recorder, self._is_judged)
        self.set_stock(has_stock=True)
        super().set_up()
        for pool in POOLS:
            self._api.apply(objects.manifest("v1", "Namespace", self.named(pool)))
            terms = {"location": self.namespace, "quota": {"cpu": self.mode.quota_cpu}}
            self._api.create(objects.capacity(self.named(pool), price=self.prices[pool], **terms))
        self._add_elastic_pools()
        wait_for(lambda: all(is_true(self.capacity(pool)) for pool in ALL_POOLS), 120, "the capacities")

    def _is_judged(self, body: Json) -> bool:
        namespace, name = key_of(body)
        return body["kind"] == "PriorityClass" or (namespace or name).startswith(self.namespace)

    def set_stock(self, *, has_stock: bool) -> None:
        self._has_stock, node = has_stock, self._node(f"{GROWING}-1", self.named(GROWING))
        node["status"]["conditions"] = [{"type": "Ready", "status": "True"}]
        self.audit.note("stock", nodes=[node] if has_stock else [])

    def autoscale(self) -> None:
        """Plays the node autoscaler: the growing pool gets a node when a pod finds none."""
        pool, node = self.named(GROWING), self._node(f"{GROWING}-1", self.named(GROWING))
        pods = [pod for pod in self.recorder.list("Pod", self.namespace) if is_live(pod)]
        if self._has_stock and not self._has_grown and pool in map(objects.unschedulable_on, pods):
            self._api.create(node)
            self._has_grown = True

    def shrink(self) -> None:
        """Between two steps, when no pod is on its way to the node."""
        pods = self.recorder.list("Pod", self.namespace)
        if self._has_grown and all(pod["spec"].get("nodeName") != self.named(f"{GROWING}-1") for pod in pods):
            self._api.delete("Node", self.named(f"{GROWING}-1"))
            self._has_grown = False

    def _add_elastic_pools(self) -> None:
        self._api.apply(
            objects.manifest("scheduling.k8s.io/v1", "PriorityClass", manifests.URGENT, value=1000)
        )
        self._cluster.add_nodes(self._node(f"{SMALL}-1", self.named(SMALL)))
        new = self._node("new", None)
        node = {"allocatable": new["status"]["allocatable"], "labels": {SIDE_LABEL: self.namespace}}
        terms: dict[str, Json] = {
            SMALL: {"quota": {SLOT: SMALL_SLOTS}, "preemption": "LowerPriority"},
            GROWING: {"quota": {}, "autoscaling": {"maxNodes": 1, "node": node}},
        }
        for pool, spec in terms.items():
            self._api.apply(objects.manifest("v1", "Namespace", self.named(pool)))
            body = objects.capacity(
                self.named(pool), location=f"{self.namespace}-elastic", price=self.prices[pool], **spec
            )
            body["metadata"]["labels"] = {"pool": pool}
            self._api.create(body)

    def start(self) -> None:
        for of in (of for of in self.mode.workloads.values() if not of.is_own):
            self._create(of)
        for app in {of.app for of in self.mode.workloads.values()}:
            self._apply_app(app)

    def tear_down(self) -> None:
        self.audit.close()
        super().tear_down()
        for pool in (SMALL, GROWING):
            self._api.delete("Node", self.named(f"{pool}-1"))
        for pool in ALL_POOLS:
            self._api.delete("Capacity", self.named(pool), self.named(pool))

    def capacity(self, pool: str) -> Json:
        return self.recorder.list("Capacity", self.named(pool))[0]

    def _patch(self, of: Workload, spec: Json) -> Json | None:
        patched = super()._patch(of, spec)
        if patched and "replicas" in spec:
            (namespace, name), version = key_of(patched), int(patched["metadata"]["resourceVersion"])
            self.audit.note(
                "scale", after=version - 1, namespace=namespace, name=name, replicas=spec["replicas"]
            )
        return patched

    def _evict(self, pod: Json) -> None:
        version = self.recorder.version
        super()._evict(pod)
        self.audit.note("deletion", after=version, uids=[pod["metadata"]["uid"]])

    def _on_delete(self, of: Workload) -> None:
        super()._on_delete(of)
        if of.is_own and of.kind != "Job":  # A Job that is deleted counts as cleaned up.
            self._apply_app(of.app)

    def _on_restore(self) -> None:
        super()._on_restore()
        running = {
            self.mode.workloads[pod["metadata"]["labels"][WORKLOAD_LABEL]].app for pod in self.restored
        }
        for app in {of.app for of in self.mode.workloads.values()}:
            self._apply_app(app, is_new=app not in running)

    def _create(self, of: Workload) -> None:
        if not of.is_own:
            self._api.create(manifests.workload(of, self._history[of.name][-1], self.namespace, gated=True))
        if self._serial:
            self._apply_app(of.app)

    def _update(self, of: Workload) -> None:
        if of.is_own:
            self._apply_app(of.app)
        else:
            super()._update(of)

    def _apply_app(self, app: str, *, is_new: bool | None = None) -> None:
        """A new app waits for all of its workloads, so it names only those that exist."""
        if is_new is None:
            stored = self._api.find("MicroserviceApp", app, self.namespace) or {}
            is_new = not stored.get("status", {}).get("allocation")
        members = [
            manifests.microservice(of, self._history[of.name][-1], self.namespace)
            for of in self.mode.workloads.values()
            if of.app == app and (of.name in self._present or not (of.is_own or is_new))
        ]
        names = {member["name"] for member in members}
        for member in members:
            if (callee := self.mode.workloads[member["name"]].calls) in names:
                member["calls"] = [{"to": callee, "maxLatencyMs": 0}]
        if members:
            is_urgent = any(of.is_urgent for of in self.mode.workloads.values() if of.app == app)
            spec: Json = {"priorityClassName": manifests.URGENT} if is_urgent else {}
            spec |= {"rebalance": {"minSaving": 0, "minStay": "0s"}} if app in REBALANCED else {}
            self._api.apply(objects.app(app, self.namespace, *members, **spec))

    def _on_reprice(self, pool: str, price: str) -> None:
        super()._on_reprice(pool, price)
        self._api.patch(
            "Capacity", self.named(pool), self.named(pool), {"spec": {"qos": {"price": int(price)}}}
        )

    def _mark_pool(self, pool: str) -> None:
        name = self.named(pool)
        self._api.patch("Capacity", name, name, {"spec": {"drain": pool in self.drained_pools}})

    def _is_cordoned(self, node: str) -> bool:
        return node in self.cordoned

    def _capacity(self, node: str) -> str:
        return self.named(self.pool_of[node])
