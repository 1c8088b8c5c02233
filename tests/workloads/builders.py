"""Workloads and pods, made by the real parsers. Each workload is `shop/web`, allocated on `cloud`."""

from dataclasses import replace
from types import SimpleNamespace

import pytest

from hack.cluster import objects
from swarmbid.api.app import Microservice
from swarmbid.api.status import Placement, Preempted
from swarmbid.kube.objects import timestamp
from swarmbid.workloads.assignment import Assignment, Pin
from swarmbid.workloads.microservice import Observed
from swarmbid.workloads.owned import Owned
from swarmbid.workloads.pods import PodState
from swarmbid.workloads.registry import KINDS
from swarmbid.workloads.resolve import resolve

CAPACITY, DIGEST, HELD = "swarmbid.io/capacity", "swarmbid.io/digest", "swarmbid.io/held-replicas"
DETACHED_FROM = "swarmbid.io/detached-from"
GATE = {"name": "swarmbid.io/allocation"}
LABELS = {"swarmbid.io/app": "store", "swarmbid.io/microservice": "web"}
TRACKED = ["batch.kubernetes.io/job-tracking"]
PREEMPTED = Preempted(by="other/app", capacities=["cloud"])
OWNED = Owned(("shop", "store"), "app-uid", None, lambda name: True)


def table(names, rows):
    """`parametrize`, with the keys of `rows` as ids."""
    return pytest.mark.parametrize(names, list(rows.values()), ids=list(rows))


def owned_by(uid, kind="MicroserviceApp"):
    return [{"kind": kind, "name": uid, "uid": uid, "controller": True}]


def manifest(kind, *, status=None, metadata=None, gated=True, **spec):
    if kind == "CronJob":
        body = objects.cron_job("web", "shop", gated=gated)
    else:
        body = objects.workload("web", "shop", kind=kind, replicas=2, gated=gated)
    body["metadata"] |= {"uid": "web-uid", "generation": 2} | (metadata or {})
    return body | {"spec": body["spec"] | spec, "status": {"observedGeneration": 2} | (status or {})}


def parsed(kind, **fields):
    return KINDS[kind].parse(manifest(kind, **fields))


def pod(name, on="cloud", *, ready=True, node="n1", owner="new", cpu="100m", created=1, why="", **metadata):
    """With `on=None` it is gated. `why` is kube-scheduler's reason for finding no node."""
    spec = {"containers": [{"name": "main", "resources": {"requests": {"cpu": cpu}}}]}
    spec |= {"nodeSelector": {CAPACITY: on}} if on else {"schedulingGates": [GATE]}
    spec |= {"nodeName": node} if on and node and not why else {}
    conditions = [{"type": "Ready", "status": str(ready and "nodeName" in spec)}]
    if why:
        conditions += [{"type": "PodScheduled", "status": "False", "reason": "Unschedulable", "message": why}]
    own = {"namespace": "shop", "name": name, "uid": f"{name}-uid", "creationTimestamp": timestamp(created)}
    own |= {"labels": LABELS | {CAPACITY: on} if on else {}, "ownerReferences": owned_by(owner, "ReplicaSet")}
    return PodState.from_json(
        {"metadata": own | metadata, "spec": spec, "status": {"conditions": conditions}}
    )


def ending(name, on="cloud"):
    return pod(name, on, deletionTimestamp=timestamp(0))


def assigned(kind, replicas=2, *, owned=False, uid="web-uid", shares=None, **fields):
    """`shares` has the replicas by capacity, the cheapest first."""
    entry = {"microservice": "web", "capacity": "cloud", "replicas": replicas, "resources": {"cpu": "100m"}}
    entry["workload"] = {"kind": kind, "name": "web", "uid": uid, "owned": owned}
    whole = Assignment.from_status(Placement.model_validate(entry))
    parts = [
        replace(whole, capacity=capacity, replicas=count, pin=Pin({CAPACITY: capacity}, []))
        for capacity, count in (shares or {"cloud": replicas}).items()
    ]
    return replace(whole.with_parts(parts), **fields)


def detached(name, on="edge", *, note="new new abc 2", **fields):
    """`note` has its ReplicaSet's name, UID and hash, and how many pods were Ready."""
    return pod(name, on, owner="web-uid", annotations={DETACHED_FROM: note} if note else {}, **fields)


def observe(workload, pods=(), now=0, **assignment):
    assignment = assigned(workload.kind.name, **assignment)
    return Observed(assignment, workload.kind, workload, list(pods), {"web-uid", "new", "old"}, now)


def resolved(workload=None, *, pod_spec=None, objects_by_kind=None, **fields):
    """A microservice that refers to `workload`, or else one with a `template`."""
    if workload:
        fields |= objects.workload_ref("web", workload.kind.name)
    else:
        spec = {"containers": [{"name": "main", "image": "nginx:1.29"}]} | (pod_spec or {})
        fields |= {"name": "web", "template": {"spec": spec}}
    lookup = SimpleNamespace(get=lambda kind, *key: (objects_by_kind or {}).get(kind), all=lambda *scope: ())
    return resolve(Microservice.model_validate(fields), ("shop", "store"), lookup, workload)


def brief(writes):
    """As in "delete a, eviction b"."""
    return ", ".join(f"{write.subresource or write.verb} {write.key[1]}" for write in writes)


def steps(write, operation="add"):
    """The values of one operation in a JSON patch, by path."""
    return {step["path"]: step.get("value") for step in write.body if step["op"] == operation}
