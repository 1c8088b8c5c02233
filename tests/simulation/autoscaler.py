"""A node autoscaler for pools of at most one node. At times it has none to give."""

import asyncio

from hack.cluster import objects

AUTOSCALING = {"maxNodes": 1, "node": {"allocatable": {"cpu": "64", "memory": "128Gi"}}, "deadlineSeconds": 3}


def ready_node(name):
    node = objects.fake_node(name, name, allocatable={"cpu": "64"})
    node["status"]["conditions"] = [{"type": "Ready", "status": "True"}]
    return node


class Autoscaler:
    def __init__(self, server, rng, pools, may_move):
        self._server, self._rng, self._pools, self._may_move = server, rng, sorted(pools), may_move
        self._exhausted = set()
        server.observers["Pod"].append(self._pod_changed)

    def act(self):
        for pool in self._pools:
            if not any(pod["spec"].get("nodeName") == pool for pod in self._server.all("Pod")):
                self._server.delete("Node", ("", pool))
            if self._rng.random() < 0.4:
                self._exhausted.add(pool)
                self._may_move.add(pool)

    def calm_down(self):
        self._exhausted.clear()
        self._grow()

    def _pod_changed(self, old, new):
        if self._pools and new and objects.unschedulable_on(new):
            asyncio.get_running_loop().call_later(self._rng.choice((0.1, 1)), self._grow)

    def _grow(self):
        pins = set(map(objects.unschedulable_on, self._server.all("Pod")))
        for pool in self._pools:
            if pool in pins - self._exhausted and not self._server.get("Node", ("", pool)):
                self._server.create(ready_node(pool))
