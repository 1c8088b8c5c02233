"""Just enough of Kubernetes' own controllers and scheduler to turn Deployments and Jobs into pods."""

import itertools

from hack.cluster.objects import is_true
from swarmbid.kube.objects import digest, key_of, owner_uid, timestamp, uid_of
from swarmbid.kube.resources import Resource
from tests.simulation.server import clone

CAPACITY_LABEL = "swarmbid.io/capacity"
JOB_FINALIZER = "batch.kubernetes.io/job-tracking"

_OWNERS = ("MicroserviceApp", "Deployment", "ReplicaSet", "Job")


def workload_of(pod):
    """The name of the pod's workload. It outlasts a restore, which drops the pod's owner."""
    return pod["metadata"]["name"].rsplit("-", 2)[0]


def is_users(workload):
    """An app's own workloads have its label, even after a restore has dropped their owner."""
    return "swarmbid.io/app" not in workload["metadata"].get("labels", {})


class Kubernetes:
    def __init__(self, server, loop, start_time=lambda: 0):
        """`start_time` gives the seconds that a pod takes to become Ready."""
        self._start_time, self._starts_at = start_time, {}
        self._server, self._loop = server, loop
        self._serials = itertools.count()
        self._is_due = False
        for kind in (*_OWNERS, "Pod", "Node"):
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
        for job in self._server.all("Job"):
            self._run_job(job)
        for pod in self._server.all("Pod"):
            if not pod["spec"].get("schedulingGates"):
                self._run(pod)

    def _collect_garbage(self):
        server = self._server
        owners = {uid_of(body) for kind in _OWNERS for body in server.all(kind)}
        for kind in (*_OWNERS[1:], "Pod"):
            for body in server.all(kind):
                if owner_uid(body) and owner_uid(body) not in owners:
                    server.delete(kind, key_of(body))

    def _roll_out(self, deployment):
        server, spec = self._server, deployment["spec"]
        namespace, name = key_of(deployment)
        key = namespace, f"{name}-{digest(spec['template'])}"
        current = server.get("ReplicaSet", key) or server.create(_child("ReplicaSet", key, deployment))
        if owner_uid(current) != uid_of(deployment):
            return  # It is an earlier Deployment's, and is about to be collected.
        for pod in server.all("Pod"):
            if not owner_uid(pod) and workload_of(pod) == name:
                self._adopt(pod, deployment)
        template = clone(spec["template"])
        template["metadata"].setdefault("labels", {})["pod-template-hash"] = key[1].rpartition("-")[2]
        pods = self._scale(current, key[1], template, spec["replicas"])
        older = [r for r in server.all("ReplicaSet") if owner_uid(r) == uid_of(deployment) and r != current]
        for other in older if len(pods) >= spec["replicas"] else ():
            server.delete("ReplicaSet", key_of(other))
        status = {"observedGeneration": deployment["metadata"]["generation"]}
        server.change("Deployment", (namespace, name), lambda body: body.update(status=status))

    def _adopt(self, pod, deployment):
        key = key_of(pod)[0], key_of(pod)[1].rsplit("-", 1)[0]
        owner = self._server.get("ReplicaSet", key) or self._server.create(
            _child("ReplicaSet", key, deployment)
        )
        references = _child("Pod", key, owner)["metadata"]["ownerReferences"]
        self._server.change(
            "Pod", key_of(pod), lambda body: body["metadata"].update(ownerReferences=references)
        )

    def _run_job(self, job):
        """Its pods run until they are deleted."""
        spec = job["spec"]
        count = 0 if spec.get("suspend") else spec["parallelism"]
        self._scale(
            job, f"{job['metadata']['name']}-job", spec["template"], count, finalizers=[JOB_FINALIZER]
        )

    def _scale(self, owner, stem, template, count, **metadata):
        """Returns the pods that the owner had before."""
        pods = [pod for pod in self._server.all("Pod") if owner_uid(pod) == uid_of(owner)]
        missing = count - len(pods)
        if missing > 0 and self._server.refuses_pods:
            missing = 0
            self._loop.call_later(1, self._stir, None, None)
        for _ in range(missing):
            pod = _child("Pod", (key_of(owner)[0], f"{stem}-{next(self._serials)}"), owner)
            pod["metadata"] |= clone(template["metadata"]) | metadata
            if template["spec"].get("schedulingGates"):
                pod["status"] = self._unscheduled("SchedulingGated", pod)
            self._server.create(pod | {"spec": template["spec"]})
        for pod in sorted(pods, key=_rank_to_keep)[count:]:
            self._server.delete("Pod", key_of(pod))
        return pods

    def _run(self, pod):
        node = self._server.get("Node", ("", pod["spec"].get("nodeName"))) or self._node_for(pod)
        status = node and self._status_on(node, pod)
        if node and pod.get("status") != status:

            def start(body):
                body["spec"]["nodeName"], body["status"] = node["metadata"]["name"], status

            self._server.change("Pod", key_of(pod), start)
        elif not node and "nodeName" not in pod["spec"]:
            waits = self._unscheduled("Unschedulable", pod)
            self._server.change("Pod", key_of(pod), lambda body: body.update(status=waits))

    def _unscheduled(self, reason, pod):
        """The condition keeps its time when only its reason changes."""
        (before,) = pod.get("status", {}).get("conditions", [{}])
        since = before.get("lastTransitionTime") or timestamp(self._loop.wall_clock())
        waits = {"type": "PodScheduled", "status": "False", "reason": reason, "lastTransitionTime": since}
        return {"conditions": [waits]}

    def _status_on(self, node, pod):
        if uid_of(pod) not in self._starts_at:
            self._starts_at[uid_of(pod)] = self._loop.time() + (seconds := self._start_time())
            if seconds:
                self._loop.call_later(seconds, self._stir, None, None)
        is_starting = self._loop.time() < self._starts_at[uid_of(pod)]
        return {"phase": "Pending"} if is_starting else {"conditions": node["status"]["conditions"]}

    def _node_for(self, pod):
        wanted = pod["spec"].get("nodeSelector", {}).get(CAPACITY_LABEL)
        for node in self._server.all("Node"):
            is_ready = node["status"]["conditions"][0]["status"] == "True"
            is_usable = is_ready and not node["spec"].get("unschedulable")
            if is_usable and node["metadata"]["labels"][CAPACITY_LABEL] == wanted:
                return node
        return None


def _rank_to_keep(pod):
    cost = int(pod["metadata"].get("annotations", {}).get("controller.kubernetes.io/pod-deletion-cost", 0))
    return "nodeName" not in pod["spec"], not is_true(pod), -cost


def _child(kind, key, owner):
    reference = Resource("apps/v1", owner["kind"], "").as_owner(key_of(owner)[1], uid_of(owner))
    return {"kind": kind, "metadata": {"namespace": key[0], "name": key[1], "ownerReferences": [reference]}}
