"""kube-scheduler and the kubelets. Only CPU is scarce, and the scheduler preempts nothing."""

from collections import Counter
from functools import partial

from hack.cluster import stages
from hack.cluster.objects import is_true
from hack.judge.pods import size_of
from hack.judge.room import tolerates
from swarmbid.kube.objects import annotations_of, is_deleting, key_of, timestamp, uid_of

NEVER_READY = "never-ready"  # in the name of an image
NEVER_STARTS = "never-starts"


class Nodes:
    def __init__(self, server, loop, start_time, stir):
        self._server, self._loop, self._start_time, self._stir = server, loop, start_time, stir
        self._starts_at = {}

    def work(self):
        server = self._server
        pods, taken = server.all("Pod"), Counter()
        for pod in pods:
            taken[pod["spec"].get("nodeName")] += size_of(pod)["cpu"]
        for pod in sorted(pods, key=lambda pod: -pod["spec"].get("priority", 0)):
            if node := pod["spec"].get("nodeName"):
                self._run(pod, server.get("Node", ("", node)))
            elif not pod["spec"].get("schedulingGates"):
                self._schedule(pod, taken)

    def _schedule(self, pod, taken):
        spec, need = pod["spec"], size_of(pod)["cpu"]
        free = {
            key_of(node)[1]: int(node["status"]["allocatable"]["cpu"]) * 1000 - taken[key_of(node)[1]]
            for node in self._server.all("Node")
            if is_true(node)
            and not node["spec"].get("unschedulable")
            and spec.get("nodeSelector", {}).items() <= node["metadata"]["labels"].items()
            and tolerates(spec.get("tolerations", ()), node)
        }
        nominated = pod["status"].get("nominatedNodeName")
        for other in self._server.all("Pod"):
            node, is_waiting = other["status"].get("nominatedNodeName"), "nodeName" not in other["spec"]
            if node in free and is_waiting and other is not pod and node != nominated:
                free[node] -= size_of(other)["cpu"] * (
                    other["spec"].get("priority", 0) >= spec.get("priority", 0)
                )
        if fitting := [node for node in free if free[node] >= need]:
            chosen = nominated if nominated in fitting else max(fitting, key=free.get)
            taken[chosen] += need
            self._server.change("Pod", key_of(pod), partial(self._bind, chosen))
            return
        # The condition keeps its time when only its reason changes.
        (before,) = pod["status"].get("conditions") or [{"lastTransitionTime": self._now()}]
        why = "Insufficient cpu" if free else "no node matches"
        waits = before | {
            "type": "PodScheduled",
            "status": "False",
            "reason": "Unschedulable",
            "message": why,
        }
        self._set_status(pod, pod["status"] | {"conditions": [waits]})

    def _bind(self, node, pod):
        pod["spec"]["nodeName"] = node
        pod["status"] = {"phase": "Pending", "conditions": [self._condition("PodScheduled", True)]}

    def _run(self, pod, node):
        if node is None or (is_deleting(pod) and annotations_of(pod).get(stages.STOP) != "never"):
            self._loop.call_later(self._server.stop_time if node else 0, self._server.remove_pod, pod)
            return
        if uid_of(pod) not in self._starts_at:
            self._starts_at[uid_of(pod)] = self._loop.time() + (seconds := self._start_time())
            if seconds:
                self._loop.call_later(seconds, self._stir)
        image = pod["spec"]["containers"][0]["image"]
        if self._loop.time() >= self._starts_at[uid_of(pod)] and NEVER_STARTS not in image:
            is_ready = is_true(node) and NEVER_READY not in image
            if (pod["status"]["phase"], is_true(pod)) != ("Running", is_ready):
                conditions = [pod["status"]["conditions"][0], self._condition("Ready", is_ready)]
                self._set_status(pod, {"phase": "Running", "conditions": conditions})

    def _condition(self, kind, holds):
        return {"type": kind, "status": str(holds), "lastTransitionTime": self._now()}

    def _now(self):
        return timestamp(self._loop.wall_clock())

    def _set_status(self, pod, status):
        if pod["status"] != status:
            self._server.change("Pod", key_of(pod), lambda body: body.update(status=status))
