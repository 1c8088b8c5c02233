"""Runs the simulated parts of Kubernetes a moment after each change, and collects garbage."""

from swarmbid.kube.objects import key_of, owner_uid, uid_of
from tests.simulation.controllers import Controllers
from tests.simulation.nodes import Nodes

_OWNERS = ("ClusterRole", "MicroserviceApp", "CronJob", "Deployment", "ReplicaSet", "Job")


class Kubernetes:
    def __init__(self, server, loop, start_time=lambda: 0):
        """`start_time` gives the seconds that a pod takes to become Ready."""
        self._server, self._loop = server, loop
        self._controllers, self._nodes = Controllers(server, loop), Nodes(server, loop, start_time, self.stir)
        self._is_due = False
        for kind in (*_OWNERS[2:], "Pod", "Node", "PodDisruptionBudget"):
            server.observers[kind].append(self.stir)
        server.observers["MicroserviceApp"].append(lambda old, new: new or self.stir())

    def stir(self, *_):
        if not self._is_due:
            self._is_due = True
            self._loop.call_later(0.1, self._work)

    def _work(self):
        self._is_due = False
        self._collect_garbage()
        self._controllers.work()
        self._nodes.work()

    def _collect_garbage(self):
        server = self._server
        owners = {uid_of(body) for kind in _OWNERS for body in server.all(kind)}
        for kind in (*_OWNERS[3:], "Pod"):
            for body in server.all(kind):
                if owner_uid(body) and owner_uid(body) not in owners:
                    server.delete(kind, key_of(body))
