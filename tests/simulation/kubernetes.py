"""Just enough of Kubernetes' own controllers to turn Deployments into running pods."""

import itertools

from swarmbid.kube.objects import digest, key_of, owner_uid, reference_to, uid_of
from tests.simulation.server import clone

CAPACITY_LABEL = "swarmbid.io/capacity"


class Kubernetes:
    def __init__(self, server, loop):
        self._server, self._loop = server, loop
        self._serials = itertools.count()
        self._is_due = False
        for kind in ("MicroserviceApp", "Deployment", "ReplicaSet", "Pod", "Node"):
            server.observers[kind].append(self._stir)

    def _stir(self, old, new):
        if not self._is_due:
            self._is_due = True
            self._loop.call_later(0.1, self._work)

    def _work(self):
        self._is_due = False
        self._collect_garbage()
        for deployment in self._server.all("Deployment"):
            self._roll_out(deployment)
        for pod in self._server.all("Pod"):
            self._run(pod)

    def _collect_garbage(self):
        server = self._server
        owners = {
            uid_of(body)
            for kind in ("MicroserviceApp", "Deployment", "ReplicaSet")
            for body in server.all(kind)
        }
        for kind in ("Deployment", "ReplicaSet", "Pod"):
            for body in server.all(kind):
                if owner_uid(body) and owner_uid(body) not in owners:
                    server.delete(kind, key_of(body))

    def _roll_out(self, deployment):
        server, template, replicas = (
            self._server,
            deployment["spec"]["template"],
            deployment["spec"]["replicas"],
        )
        namespace, name = key_of(deployment)
        key = namespace, f"{name}-{digest([template, uid_of(deployment)])}"
        current = server.get("ReplicaSet", key) or server.create(_child("ReplicaSet", key, deployment))
        pods = [pod for pod in server.all("Pod") if owner_uid(pod) == uid_of(current)]
        for _ in range(replicas - len(pods)):
            pod = _child("Pod", (namespace, f"{key[1]}-{next(self._serials)}"), current) | {
                "spec": clone(template["spec"])
            }
            pod["metadata"]["labels"] = dict(template["metadata"]["labels"])
            server.create(pod)
        for pod in sorted(pods, key=lambda pod: "nodeName" not in pod["spec"])[replicas:]:
            server.delete("Pod", key_of(pod))
        if len(pods) >= replicas:
            for other in server.all("ReplicaSet"):
                if owner_uid(other) == uid_of(deployment) and key_of(other) != key:
                    server.delete("ReplicaSet", key_of(other))
        status = {"observedGeneration": deployment["metadata"]["generation"]}
        server.change("Deployment", (namespace, name), lambda body: body.update(status=status))

    def _run(self, pod):
        spec = pod["spec"]
        node = self._server.get("Node", ("", spec.get("nodeSelector", {}).get(CAPACITY_LABEL)))
        if node and not spec.get("schedulingGates"):
            ready = node["status"]["conditions"]
            if "nodeName" in spec or ready[0]["status"] == "True":

                def start(body):
                    body["spec"]["nodeName"] = node["metadata"]["name"]
                    body["status"] = {"conditions": ready}

                if pod.get("status") != {"conditions": ready}:
                    self._server.change("Pod", key_of(pod), start)


def _child(kind, key, owner):
    reference = reference_to(owner, "apps/v1", owner["kind"])
    return {"kind": kind, "metadata": {"namespace": key[0], "name": key[1], "ownerReferences": [reference]}}
