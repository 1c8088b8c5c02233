"""A node autoscaler for pools of at most one node. At times it has none to give."""

import asyncio

from hack.cluster import objects

_NODE_CPU = "64"
AUTOSCALING = {
    "maxNodes": 1,
    "node": {"allocatable": {"cpu": _NODE_CPU, "memory": "128Gi"}},
    "deadlineSeconds": 3,
}


def ready_node(name, capacity, cpu=_NODE_CPU, **spec):
    node = objects.fake_node(name, capacity, allocatable={"cpu": str(cpu)}, **spec)
    node["status"]["conditions"] = [{"type": "Ready", "status": "True"}]
    return node


class Autoscaler:
    def __init__(self, server, rng, pools):
        self._server, self._rng, self.pools = server, rng, sorted(pools)
        self._exhausted = set()
        server.observers["Pod"].append(self._pod_changed)

    def spare_nodes(self):
        in_stock = (pool for pool in self.pools if pool not in self._exhausted)
        return [
            ready_node(f"{pool}-0", pool)
            for pool in in_stock
            if not self._server.get("Node", ("", f"{pool}-0"))
        ]

    def act(self):
        for pool in self.pools:
            if not any(pod["spec"].get("nodeName") == f"{pool}-0" for pod in self._server.all("Pod")):
                self._server.delete("Node", ("", f"{pool}-0"))
            if self._rng.random() < 0.6:
                self._exhausted.add(pool)

    def restock(self):
        self._exhausted.clear()
        self._grow()

    def _pod_changed(self, old, new):
        if self.pools and new and objects.unschedulable_on(new):
            asyncio.get_running_loop().call_later(self._rng.choice((0.1, 1)), self._grow)

    def _grow(self):
        pins = set(map(objects.unschedulable_on, self._server.all("Pod")))
        for node in self.spare_nodes():
            if node["metadata"]["labels"][objects.CAPACITY_LABEL] in pins:
                self._server.create(node)
