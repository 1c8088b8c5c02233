"""The few fields that swarmbid caches of each pod."""

import re
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import orjson

from swarmbid.api.names import (
    APP_LABEL,
    CAPACITY_LABEL,
    DETACHED_ANNOTATION,
    GATE,
    MICROSERVICE_LABEL,
    TEMPLATE_ANNOTATION,
)
from swarmbid.auction.model.problem import Resources
from swarmbid.kube.objects import (
    Json,
    Key,
    annotations_of,
    condition_of,
    dig,
    dumps,
    key_of,
    labels_of,
    owner_of,
    owner_uid,
    seconds_of,
    status_of,
)
from swarmbid.kube.resources import PODS, Write, deletion
from swarmbid.scheduling.pod_affinity import anti_affinity_of
from swarmbid.scheduling.pod_constraints import Port, host_ports
from swarmbid.scheduling.priority import is_placeholder
from swarmbid.scheduling.requests import effective_requests
from swarmbid.workloads.disruption import undisturbed_by

UNFINISHED = "status.phase!=Succeeded,status.phase!=Failed"
DELETION_COST = "controller.kubernetes.io/pod-deletion-cost"

_ADMITTED = ("nodeSelector", "affinity", "tolerations", "topologySpreadConstraints", "priorityClassName")
_OBJECT_NAME = re.compile("[a-z0-9][-a-z0-9.]{0,252}")

# Parts of kube-scheduler's message that mean a node would do if other pods left it.
_LACK_OF_ROOM = ("Insufficient ", "Too many pods", "free ports", "anti-affinity")


class OwnerReference(NamedTuple):
    kind: str
    key: Key
    uid: str


@dataclass(frozen=True, slots=True)
class Pod:
    """The room that a pod takes."""

    key: Key
    uid: str
    owner: str | None
    node: str
    capacity: str | None  # the one that it is pinned to
    requests: Resources
    ports: frozenset[Port]
    grace_ends: str  # its deletionTimestamp; empty unless it is being deleted
    bound_at: str = ""
    priority: int = 0
    is_placeholder: bool = False
    owned_by: OwnerReference | None = None  # if it is pinned

    @property
    def deleting(self) -> bool:
        return bool(self.grace_ends)

    @classmethod
    def from_json(cls, body: Json) -> "Pod":
        spec = body["spec"]
        requests = effective_requests(spec, status=body.get("status"))
        capacity = dig(spec, "nodeSelector", CAPACITY_LABEL)
        return cls(
            key=key_of(body),
            uid=body["metadata"].get("uid", ""),
            owner=owner_uid(body),
            node=sys.intern(spec.get("nodeName", "")),
            capacity=capacity,
            requests=_shared(tuple(requests.items())),
            ports=host_ports(spec),
            grace_ends=body["metadata"].get("deletionTimestamp") or "",
            bound_at=sys.intern(_since_true(body, "PodScheduled")),
            priority=spec.get("priority") or 0,
            is_placeholder=is_placeholder(body),
            owned_by=_owner_reference(body) if capacity else None,
        )


@dataclass(frozen=True, slots=True)
class PodState:
    """A pod, with the status fields that the controller needs."""

    pod: Pod
    created: str
    is_running: bool  # it has left the phase Pending, so that its disruption budget counts
    ready: bool
    ready_since: str
    gated: bool
    template: str | None  # the digest of the `image` or `template` that it was made from
    labels: Mapping[str, str]
    anti_affinity: str
    finalizers: tuple[str, ...]
    # These three are kept only while it is gated. The patch that ungates it must repeat the last two.
    owner_name: str
    tolerations: tuple[Json, ...]
    affinity: Json
    unschedulable_since: float | None
    lacks_room: bool
    nominated: str  # the node that kube-scheduler tries first
    deletion_cost: str | None
    detached_from: str | None
    # These are kept only if it is gated or pinned.
    admitted: str  # as JSON, the fields of its spec that decide where it may run
    undisturbed: tuple[str, float] | None  # the annotation that asks to leave it alone, and until when
    is_unchanged: bool  # its spec is as admission left it, so it has not been resized

    @property
    def spec(self) -> Json:
        """Callers must not change it."""
        spec: Json = _parsed(self.admitted or "{}")
        return spec

    @property
    def labelled(self) -> tuple[str | None, str | None]:
        """The app and the microservice that its labels name."""
        return self.labels.get(APP_LABEL), self.labels.get(MICROSERVICE_LABEL)

    @classmethod
    def from_json(cls, body: Json) -> "PodState":
        gated, since = has_gate(body["spec"]), _unschedulable_since(body)
        owners = body["metadata"].get("ownerReferences") or () if gated else ()
        why_unscheduled = condition_of(status_of(body), "PodScheduled").get("message", "") if since else ""
        pod = Pod.from_json(body)
        is_ours = bool(gated or pod.capacity)
        return cls(
            pod=pod,
            created=body["metadata"]["creationTimestamp"],
            is_running=bool(body["spec"].get("nodeName")) and status_of(body).get("phase") != "Pending",
            ready=condition_of(status_of(body), "Ready").get("status") == "True",
            ready_since=sys.intern(_since_true(body, "Ready")),
            gated=gated,
            template=annotations_of(body).get(TEMPLATE_ANNOTATION),
            labels=_shared_labels(tuple(labels_of(body).items())),
            anti_affinity=sys.intern(anti_affinity_of(body["spec"])),
            finalizers=tuple(map(sys.intern, body["metadata"].get("finalizers") or ())),
            owner_name=next((f"{owner.get('kind')} {owner.get('name')}" for owner in owners), ""),
            tolerations=tuple(body["spec"].get("tolerations") or ()) if gated else (),
            affinity=body["spec"].get("affinity") or {} if gated else {},
            unschedulable_since=since,
            lacks_room=any(part in why_unscheduled for part in _LACK_OF_ROOM),
            nominated=status_of(body).get("nominatedNodeName", ""),
            deletion_cost=annotations_of(body).get(DELETION_COST),
            detached_from=annotations_of(body).get(DETACHED_ANNOTATION),
            admitted=sys.intern(dumps({n: body["spec"][n] for n in _ADMITTED if n in body["spec"]}))
            if is_ours
            else "",
            undisturbed=undisturbed_by(annotations_of(body), status_of(body).get("startTime"))
            if is_ours
            else None,
            is_unchanged=not pod.node or body["metadata"].get("generation", 1) == 1,
        )


Pods = Sequence[PodState]


def _owner_reference(body: Json) -> OwnerReference | None:
    owner = owner_of(body)
    if owner is None or not _OBJECT_NAME.fullmatch(owner["name"]):  # A pod's author may write anything there.
        return None
    return _shared_reference(owner["kind"], (key_of(body)[0], owner["name"]), owner["uid"])


_shared_reference = lru_cache(maxsize=4096)(OwnerReference)


_parsed = lru_cache(maxsize=256)(orjson.loads)


def _since_true(body: Json, kind: str) -> str:
    condition = condition_of(status_of(body), kind)
    return condition.get("lastTransitionTime") or "" if condition.get("status") == "True" else ""


def _unschedulable_since(body: Json) -> float | None:
    scheduled = condition_of(status_of(body), "PodScheduled")
    # A claim that is missing or not yet provisioned would hold the pod back on every capacity.
    waits_for_claim = "persistentvolumeclaim" in scheduled.get("message", "").lower()
    if scheduled.get("reason") != "Unschedulable" or waits_for_claim or body["spec"].get("nodeName"):
        return None
    return seconds_of(scheduled.get("lastTransitionTime") or body["metadata"]["creationTimestamp"])


@lru_cache(maxsize=4096)
def _shared(requests: tuple[tuple[str, int], ...]) -> Resources:
    return dict(requests)


@lru_cache(maxsize=4096)
def _shared_labels(labels: tuple[tuple[str, str], ...]) -> Mapping[str, str]:
    return dict(labels)


@dataclass(frozen=True, slots=True)
class Owner:
    """An object that owns pods, with the workload that those pods belong to."""

    uid: str
    workload: str | None
    key: Key
    revision: int = 0  # of a ReplicaSet; a rollback gives an old one the highest


def has_gate(pod_spec: Json) -> bool:
    return any(gate.get("name") == GATE for gate in pod_spec.get("schedulingGates") or ())


def metadata_patch(pod: Pod, **fields: object) -> Write:
    return Write("patch", PODS, pod.key, {"metadata": {"uid": pod.uid} | fields})


def nomination(pod: Pod, node: str | None) -> Write:
    """kube-scheduler tries that node first, and keeps room there from pods of no higher priority."""
    patch = {"metadata": {"uid": pod.uid}, "status": {"nominatedNodeName": node}}
    return Write("patch", PODS, pod.key, patch, "status")


def is_nomination(write: Write) -> bool:
    return write.resource is PODS and write.subresource == "status"


def removal(pod: Pod) -> Write:
    return deletion(PODS, pod.key, pod.uid)


def eviction(pod: Pod) -> Write:
    """Unlike a deletion, it respects the user's disruption budget."""
    body = {
        "apiVersion": "policy/v1",
        "kind": "Eviction",
        "metadata": {"namespace": pod.key[0], "name": pod.key[1]},
        "deleteOptions": {"preconditions": {"uid": pod.uid}},
    }
    return Write("create", PODS, pod.key, body, "eviction")
