"""One side of a twin: a namespace and its nodes, and how each operation is carried out there."""

import contextlib
from collections.abc import Iterable
from dataclasses import replace
from http import HTTPStatus

from hack.cluster import actions, objects, stages
from hack.cluster.api import ApiError, Json
from hack.cluster.cluster import Cluster
from hack.cluster.objects import CAPACITY_LABEL, is_true
from hack.judge.recorder import Recorder
from hack.twin import manifests
from hack.twin.manifests import SIDE_LABEL, WORKLOAD_LABEL, ZONE_LABEL, Version
from hack.twin.operations import GROWING, NODES, POOLS, SLOT, SMALL, Mode, Operation, Workload

# The last step may still be under way, or a ResourceQuota may be full.
_ON_PODS = ("resize", "finish", "hang", "crowd")
_REFUSALS = (HTTPStatus.FORBIDDEN, HTTPStatus.NOT_FOUND, HTTPStatus.UNPROCESSABLE_ENTITY)


def is_live(pod: Json) -> bool:
    has_ended = pod.get("status", {}).get("phase") in ("Succeeded", "Failed")
    return not has_ended and "deletionTimestamp" not in pod["metadata"]


def _named(bodies: Iterable[Json], of: Workload) -> Json | None:
    """An app's own workloads have names of swarmbid's choice."""
    for body in bodies:
        spec = body["spec"].get("jobTemplate", body)["spec"]
        if spec["template"]["metadata"]["labels"][WORKLOAD_LABEL] == of.name:
            return body
    return None


class PlainSide:
    """Every method named `_on_VERB` is an operation."""

    def __init__(self, cluster: Cluster, recorder: Recorder, namespace: str, mode: Mode) -> None:
        self._cluster, self._api, self.recorder = cluster, cluster.api, recorder
        self.namespace, self.mode = namespace, mode
        self.pool_of = {node: node.partition("-")[0] for node in NODES}
        self.cordoned: set[str] = set()
        self.drained_pools: set[str] = set()
        self.prices = {POOLS[0]: 1, POOLS[1]: 2, SMALL: 1, GROWING: 2}
        self.restored: list[Json] = []
        self._present = set(self.mode.workloads)
        self._history = {
            name: [Version(replicas=1 if name == "files" else 2)] for name in self.mode.workloads
        }
        self._serial = 0

    def set_up(self) -> None:
        self._cluster.add_namespace(self.namespace)
        for volume in (
            body for of in self.mode.workloads.values() for body in manifests.volumes(of, self.namespace)
        ):
            self._api.create(volume)
        self._cluster.add_nodes(*(self._node(node, self._capacity(node)) for node in NODES))

    def _node(self, name: str, capacity: str | None) -> Json:
        labels = {SIDE_LABEL: self.namespace, ZONE_LABEL: f"zone-{name[-1]}"}
        room = {SLOT: "32", "cpu": self.mode.node_cpu}
        return objects.fake_node(self.named(name), capacity, labels=labels, allocatable=room)

    def start(self) -> None:
        for of in self.mode.workloads.values():
            self._create(of)

    def tear_down(self) -> None:
        actions.wipe(self._api, self.namespace)
        for node in NODES:
            self._api.delete("Node", self.named(node))

    def apply(self, operation: Operation) -> None:
        self._serial += 1
        self.restored = []
        of = self.mode.workloads.get(operation.target)
        if of is None or of.name in self._present or operation.verb == "recreate":
            carry_out = getattr(self, f"_on_{operation.verb.replace('-', '_')}")
            try:
                carry_out(*filter(None, (of or operation.target, operation.value)))
            except ApiError as error:
                if not (self.mode.is_hard and operation.verb in _ON_PODS and error.status in _REFUSALS):
                    raise

    def named(self, node_or_pool: str) -> str:
        return f"{self.namespace}-{node_or_pool}"

    def pods(self, name: str) -> list[Json]:
        pods = (pod for pod in self.recorder.list("Pod", self.namespace) if is_live(pod))
        return [pod for pod in pods if pod["metadata"]["labels"][WORKLOAD_LABEL] == name]

    def workload(self, of: Workload) -> Json | None:
        return _named(self.recorder.list(of.kind, self.namespace), of)

    def usable_nodes(self) -> set[str]:
        return {n for n in NODES if n not in self.cordoned and self.pool_of[n] not in self.drained_pools}

    # Workloads

    def _on_restart(self, of: Workload) -> None:
        annotations = {"kubectl.kubernetes.io/restartedAt": str(self._serial)}
        self._patch(of, {"template": {"metadata": {"annotations": annotations}}})

    def _on_edit(self, of: Workload, cpu: str) -> None:
        self._history[of.name].append(
            replace(self._history[of.name][-1], tag=self._serial, cpu=cpu, starts=True)
        )
        self._update(of)

    def _on_undo(self, of: Workload) -> None:
        """The user of an app's own workload goes back to the earlier file."""
        history = self._history[of.name]
        if not of.is_own:
            # It fails if there is no earlier revision.
            self._cluster.kubectl(
                "rollout", "undo", "-n", self.namespace, f"{of.kind}/{of.name}", check=False
            )
        elif len(history) > 1:
            history.append(replace(history[-2], replicas=history[-1].replicas))
            self._update(of)

    def _on_scale(self, of: Workload, count: str) -> None:
        replicas = min(int(count), 1) if of.volume == "ReadWriteOncePod" else int(count)
        self._patch(of, {"parallelism" if of.kind == "Job" else "replicas": replicas})

    def _on_resize(self, of: Workload, cpu: str) -> None:
        for pod in self._running(of)[:1]:
            actions.resize(self._api, pod, cpu)

    def _on_suspend(self, of: Workload) -> None:
        self._patch(of, {"suspend": True})

    def _on_resume(self, of: Workload) -> None:
        self._patch(of, {"suspend": False})

    def _on_finish(self, of: Workload) -> None:
        for pod in self._running(of)[:1]:
            self._annotate(pod, {stages.JOB: None})

    def _on_delete(self, of: Workload) -> None:
        self._present.discard(of.name)
        self._delete(of)

    def _on_recreate(self, of: Workload) -> None:
        self._history[of.name].append(replace(self._history[of.name][-1], tag=self._serial))
        self._delete(of)
        self._present.add(of.name)
        self._create(of)

    def _on_restore(self) -> None:
        saved = actions.back_up(self._api, self.namespace)
        actions.wipe(self._api, self.namespace)
        self.restored = [body for body in actions.restore(self._api, saved) if body["kind"] == "Pod"]

    def _create(self, of: Workload) -> None:
        self._api.create(manifests.workload(of, self._history[of.name][-1], self.namespace, gated=False))

    def _update(self, of: Workload) -> None:
        if of.kind == "Job":  # Its template cannot change.
            self._delete(of)
            self._create(of)
        else:
            version = self._history[of.name][-1]
            containers = manifests.pod_template(of, version, self.namespace)["spec"]["containers"]
            metadata = {"annotations": {stages.START: None if version.starts else "never"}}
            self._patch(of, {"template": {"metadata": metadata, "spec": {"containers": containers}}})

    def _delete(self, of: Workload) -> None:
        if found := _named(self._api.list(of.kind, self.namespace), of):
            self._api.delete(of.kind, found["metadata"]["name"], self.namespace)

    def _patch(self, of: Workload, spec: Json) -> Json | None:
        found = _named(self._api.list(of.kind, self.namespace), of)
        return found and self._api.patch(of.kind, found["metadata"]["name"], self.namespace, {"spec": spec})

    def _annotate(self, pod: Json, annotations: Json) -> None:
        self._api.patch(
            "Pod", pod["metadata"]["name"], self.namespace, {"metadata": {"annotations": annotations}}
        )

    def _running(self, of: Workload) -> list[Json]:
        return sorted(filter(is_true, self.pods(of.name)), key=lambda pod: pod["metadata"]["name"])

    # Nodes. At least one always stays usable.

    def _on_cordon(self, node: str) -> None:
        if self.usable_nodes() - {node}:
            self.cordoned.add(node)
            self._mark_nodes()

    def _on_uncordon(self, node: str) -> None:
        self.cordoned.discard(node)
        self._mark_nodes()

    def _on_drain(self, node: str) -> None:
        self._on_cordon(node)
        self._evict_from({node} & self.cordoned)

    def _on_drain_pool(self, pool: str) -> None:
        if any(self.pool_of[node] != pool for node in self.usable_nodes()):
            self.drained_pools.add(pool)
            self._mark_pool(pool)

    def _on_reopen_pool(self, pool: str) -> None:
        self.drained_pools.discard(pool)
        self._mark_pool(pool)

    def _on_relabel(self, node: str, pool: str) -> None:
        if pool not in self.drained_pools or self.usable_nodes() - {node}:
            self.pool_of[node] = pool
            self._mark_nodes()

    def _on_reprice(self, pool: str, price: str) -> None:
        self.prices[pool] = int(price)

    def _mark_pool(self, pool: str) -> None:
        self._mark_nodes()
        self._evict_from(node for node in NODES if self.pool_of[node] in self.drained_pools & {pool})

    def _mark_nodes(self) -> None:
        for node in NODES:
            labels, spec = {CAPACITY_LABEL: self._capacity(node)}, {"unschedulable": self._is_cordoned(node)}
            self._api.patch("Node", self.named(node), None, {"metadata": {"labels": labels}, "spec": spec})

    def _is_cordoned(self, node: str) -> bool:
        return node not in self.usable_nodes()

    def _capacity(self, node: str) -> str | None:
        return None

    def _evict_from(self, nodes: Iterable[str]) -> None:
        """Job pods are left to finish. The two sides have them on different nodes, and one would fail."""
        names = set(map(self.named, nodes))
        for of in (of for of in self.mode.workloads.values() if of.kind not in ("Job", "CronJob")):
            for pod in (pod for pod in self.pods(of.name) if pod["spec"].get("nodeName") in names):
                with contextlib.suppress(ApiError):  # It may have just gone, or have a budget.
                    self._evict(pod)

    def _evict(self, pod: Json) -> None:
        name, only_it = pod["metadata"]["name"], {"preconditions": {"uid": pod["metadata"]["uid"]}}
        eviction = objects.manifest("policy/v1", "Eviction", name, self.namespace, deleteOptions=only_it)
        self._api.request("POST", self._api.path("Pod", name, self.namespace, "eviction"), eviction)
