"""Kubernetes' controllers of Deployments, ReplicaSets, Jobs and disruption budgets."""

import itertools
import math
from collections import defaultdict

from hack.cluster.objects import is_true
from hack.judge.cluster import can_run
from swarmbid.kube.interface import ApiError
from swarmbid.kube.objects import digest, is_deleting, key_of, owner_uid, timestamp, uid_of
from swarmbid.kube.resources import Resource
from tests.simulation.admission import budget_status
from tests.simulation.server import clone

_HASH = "pod-template-hash"
_REVISION = "deployment.kubernetes.io/revision"
_JOB_FINALIZER = "batch.kubernetes.io/job-tracking"
_DELETION_COST = "controller.kubernetes.io/pod-deletion-cost"


def child(kind, name, owner, **fields):
    reference = Resource("apps/v1", owner["kind"], "").as_owner(key_of(owner)[1], uid_of(owner))
    metadata = {"namespace": key_of(owner)[0], "name": name, "ownerReferences": [reference]}
    return {"kind": kind, "metadata": metadata, **fields}


class Controllers:
    def __init__(self, server, loop):
        self._server, self._loop = server, loop
        self._serials = itertools.count()
        self._scaled_for = {}  # by UID, the count for which a Deployment's ReplicaSets were last scaled
        self._refused = {}  # by UID, the condition of an owner whose pods admission refuses
        self._owned = {}

    def work(self):
        server, self._owned = self._server, defaultdict(list)
        self._adopt()
        for body in (*server.all("ReplicaSet"), *server.all("Pod")):
            self._owned[body["kind"], owner_uid(body)].append(body)
        for deployment in server.all("Deployment"):
            self._roll_out(deployment)
        for replica_set in server.all("ReplicaSet"):
            self._scale(replica_set, key_of(replica_set)[1], replica_set["spec"]["replicas"])
        for job in server.all("Job"):  # Its pods run until they are deleted.
            self._scale(job, f"{key_of(job)[1]}-job", can_run(job), finalizers=[_JOB_FINALIZER])
        for budget in server.all("PodDisruptionBudget"):
            self._set(budget, "status", budget_status(server, budget))

    def _adopt(self):
        """A ReplicaSet selects only pods that have its hash."""
        for kind, owner_kind in (("ReplicaSet", "Deployment"), ("Pod", "ReplicaSet")):
            for body in self._server.all(kind):
                if not owner_uid(body) and (kind != "Pod" or _HASH in body["metadata"].get("labels", {})):
                    namespace, name = key_of(body)
                    if owner := self._server.get(owner_kind, (namespace, name.rpartition("-")[0])):
                        self._set(body, "metadata", body["metadata"] | child(kind, name, owner)["metadata"])

    def _roll_out(self, deployment):
        spec, uid = deployment["spec"], uid_of(deployment)
        sets = self._owned["ReplicaSet", uid]
        new = next(
            (each for each in sets if _without_hash(each["spec"]["template"]) == spec["template"]), None
        )
        if new is None:
            self._add_replica_set(deployment)
            return
        sets = [*(each for each in sets if each is not new), new]
        if _revision(new) <= (earlier := max(map(_revision, sets[:-1]), default=0)):
            annotations = new["metadata"].get("annotations", {}) | {_REVISION: str(earlier + 1)}
            self._set(new, "metadata", new["metadata"] | {"annotations": annotations})
        counts, pods = [each["spec"]["replicas"] for each in sets], list(map(self._pods, sets))
        ready = [sum(map(is_true, of)) for of in pods]
        if spec["strategy"]["type"] == "Recreate":
            has_old = any(self._owned["Pod", uid_of(each)] for each in sets[:-1]) or any(counts[:-1])
            counts = [0] * len(sets[:-1]) + [counts[-1] if has_old else spec["replicas"]]
        elif self._scaled_for.get(uid, spec["replicas"]) != spec["replicas"] and any(counts):
            counts = _scaled(counts, spec)
        else:
            counts = _rolled(counts, ready, spec)
        self._scaled_for[uid] = spec["replicas"]
        for each, count in zip(sets, counts, strict=True):
            self._set(each, "spec", each["spec"] | {"replicas": count})
        status = {
            "observedGeneration": deployment["metadata"]["generation"],
            "replicas": sum(map(len, pods)),
            "updatedReplicas": len(pods[-1]),
            "conditions": [self._refused[uid_of(each)] for each in sets if uid_of(each) in self._refused][
                -1:
            ],
        }
        self._set(deployment, "status", status)

    def _add_replica_set(self, deployment):
        namespace, name = key_of(deployment)
        template = clone(deployment["spec"]["template"])
        hashes = (digest([template, collisions]) for collisions in itertools.count())
        free = next(
            each for each in hashes if not self._server.get("ReplicaSet", (namespace, f"{name}-{each}"))
        )
        template["metadata"]["labels"][_HASH] = free
        spec = {"replicas": 0, "template": template}
        self._server.create(child("ReplicaSet", f"{name}-{free}", deployment, spec=spec))

    def _scale(self, owner, stem, count, **metadata):
        pods, template, uid = self._pods(owner), owner["spec"]["template"], uid_of(owner)
        earlier = self._refused.pop(uid, None)
        try:
            for _ in range(count - len(pods)):
                pod = child("Pod", f"{stem}-{next(self._serials)}", owner, spec=template["spec"])
                pod["metadata"] |= template["metadata"] | metadata
                self._server.create(self._server.admission.admit(pod))
        except ApiError as error:
            failure = {"type": "ReplicaFailure", "status": "True", "message": str(error)}
            self._refused[uid] = earlier or failure | {
                "lastTransitionTime": timestamp(self._loop.wall_clock())
            }
        if bool(earlier) != (uid in self._refused):
            self._set(owner, "status", owner.get("status", {}) | {"isRefused": not earlier})
        for pod in sorted(pods, key=_rank_to_keep)[count:]:
            self._server.delete("Pod", key_of(pod))

    def _pods(self, owner):
        return [pod for pod in self._owned["Pod", uid_of(owner)] if not is_deleting(pod)]

    def _set(self, body, field, value):
        if body.get(field) != value:
            self._server.change(body["kind"], key_of(body), lambda new: new.update({field: value}))


def _revision(replica_set):
    return int(replica_set["metadata"].get("annotations", {}).get(_REVISION, 0))


def _allowances(spec):
    def pods(field, rounded):
        value = spec["strategy"]["rollingUpdate"][field]
        return value if isinstance(value, int) else rounded(int(value[:-1]) * spec["replicas"] / 100)

    surge, unavailable = pods("maxSurge", math.ceil), pods("maxUnavailable", math.floor)
    return surge, min(unavailable if surge else max(unavailable, 1), spec["replicas"])


def _rolled(counts, ready, spec):
    """The next step of a rolling update. The newest ReplicaSet is the last."""
    (surge, unavailable), wanted, counts = _allowances(spec), spec["replicas"], list(counts)
    grown = min(counts[-1] + max(wanted + surge - sum(counts), 0), wanted)
    if grown != counts[-1]:
        return [*counts[:-1], grown]
    ready = list(map(min, ready, counts))
    spare = sum(counts) - (wanted - unavailable) - (counts[-1] - ready[-1])
    if spare <= 0:
        return counts
    for index in range(len(counts) - 1):  # Pods that are not Ready go first.
        fewer = min(spare, counts[index] - ready[index])
        counts[index], spare = counts[index] - fewer, spare - fewer
    spare = max(sum(ready) - (wanted - unavailable), 0)
    for index in range(len(counts) - 1):
        fewer = min(spare, counts[index])
        counts[index], spare = counts[index] - fewer, spare - fewer
    return counts


def _scaled(counts, spec):
    """A change of the count goes to the ReplicaSets that have pods, in proportion."""
    is_rollout = sum(map(bool, counts)) > 1
    total = spec["replicas"] and spec["replicas"] + _allowances(spec)[0] * is_rollout
    scaled = [count * total // sum(counts) for count in counts]
    scaled[counts.index(max(counts))] += total - sum(scaled)
    return scaled


def _without_hash(template):
    labels = {name: value for name, value in template["metadata"]["labels"].items() if name != _HASH}
    return template | {"metadata": template["metadata"] | {"labels": labels}}


def _rank_to_keep(pod):
    cost = int(pod["metadata"].get("annotations", {}).get(_DELETION_COST, 0))
    return "nodeName" not in pod["spec"], pod["status"]["phase"] == "Pending", not is_true(pod), -cost
