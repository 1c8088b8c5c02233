"""Cached Deployments, StatefulSets, Jobs, CronJobs and Services."""

import re
from dataclasses import dataclass

from swarmbid.api.names import (
    APP_LABEL,
    GATED_SINCE_LABEL,
    GROUP,
    HELD_ANNOTATION,
    MICROSERVICE_LABEL,
    TEMPLATE_ANNOTATION,
)
from swarmbid.kube.objects import (
    Json,
    Key,
    annotations_of,
    condition_of,
    dig,
    is_deleting,
    key_of,
    labels_of,
    owner_uid,
    pod_template_of,
    status_of,
    uid_of,
)
from swarmbid.kube.resources import CRON_JOBS, DEPLOYMENTS, JOBS, Resource, Write
from swarmbid.scheduling.resolve import has_gate, is_hook
from swarmbid.state.allocation import COMPLETED, FAILED, State
from swarmbid.state.pods import cron_job_of

_KEPT_OF_SPEC = (
    "replicas",
    "parallelism",
    "completions",
    "suspend",
    "strategy",
    "progressDeadlineSeconds",
    "ordinals",
    "volumeClaimTemplates",
)
_HELD = re.compile("([0-9]{1,9}) of ([0-9]{1,9})")
_ENDED = (("Complete", COMPLETED), ("Failed", FAILED))


@dataclass(frozen=True, slots=True)
class WorkloadInfo:
    """A workload or a Service, whoever made it."""

    resource: Resource
    key: Key
    uid: str
    owner: str | None
    cron_job: str | None  # of a Job: the UID of the CronJob that it is a run of
    deleting: bool
    annotations: dict[str, str]  # swarmbid's annotations
    labelled: tuple[str | None, str | None]  # the app and the microservice that its labels name
    is_hook: bool
    gated_since: int | None
    held_at: int | None  # its real count while it is held; `spec` then has the count that was asked for
    spec: Json  # with the whole pod template only if that has the gate
    template_digest: str | None  # of the `image` or `template` that its pod template was made from
    progress: Json  # of a Job: the counts that say how many pods it still needs
    uncounted_pods: int  # of a Job: the pods that are not yet in its counts of finished ones
    revisions: tuple[str, ...]  # of a StatefulSet: those that it makes pods from; empty while unknown
    rolled_out: bool
    outcome: State | None  # of a Job that has ended
    refusal: str  # why its pods cannot be created

    @classmethod
    def from_json(cls, resource: Resource, body: Json) -> "WorkloadInfo":
        spec, status, labels = body.get("spec") or {}, status_of(body), labels_of(body)
        if resource is CRON_JOBS:
            spec, status = {"template": pod_template_of(body | {"kind": resource.kind})}, {}
        gated_since = labels.get(GATED_SINCE_LABEL, "")
        is_observed = status.get("observedGeneration") == body["metadata"].get("generation")
        is_updated = status.get("updatedReplicas", 0) == status.get("replicas", 0)
        revisions = (status.get("currentRevision"), status.get("updateRevision")) if is_observed else ()
        held_at, count = None, _count_field(resource)
        held = _HELD.fullmatch(annotations_of(body).get(HELD_ANNOTATION, ""))
        if held and APP_LABEL in labels and owner_uid(body) and spec.get(count) == int(held[1]):
            held_at, spec = spec[count], spec | {count: int(held[2])}
        return cls(
            resource=resource,
            key=key_of(body),
            uid=uid_of(body),
            owner=owner_uid(body),
            cron_job=cron_job_of(body),
            deleting=is_deleting(body),
            annotations={
                key: text for key, text in annotations_of(body).items() if key.startswith(f"{GROUP}/")
            },
            labelled=(labels.get(APP_LABEL), labels.get(MICROSERVICE_LABEL)),
            is_hook=is_hook(body),
            gated_since=int(gated_since) if gated_since.isdecimal() else None,
            held_at=held_at,
            spec=_trimmed(spec) if spec else {},
            template_digest=dig(spec, "template", "metadata", "annotations", TEMPLATE_ANNOTATION),
            progress={n: status.get(n, 0) for n in ("succeeded", "active")}
            if status.get("succeeded")
            else {},
            uncounted_pods=status.get("active", 0)
            + len(dig(status, "uncountedTerminatedPods", "succeeded") or ()),
            revisions=tuple(filter(None, revisions)),
            rolled_out=resource is not DEPLOYMENTS or (is_observed and is_updated),
            outcome=next(
                (end for kind, end in _ENDED if condition_of(status, kind).get("status") == "True"), None
            ),
            refusal=condition_of(status, "ReplicaFailure").get("message", ""),
        )

    @property
    def pod_spec(self) -> Json:
        return dig(self.spec, "template", "spec") or {}

    @property
    def node_selector(self) -> dict[str, str]:
        return self.pod_spec.get("nodeSelector") or {}

    @property
    def exceeds_resource_quota(self) -> bool:
        return "exceeded quota" in self.refusal

    def body(self) -> Json:
        """The cached part of the object."""
        metadata = {"name": self.key[1]}
        spec = {"jobTemplate": {"spec": self.spec}} if self.resource is CRON_JOBS else self.spec
        return {"kind": self.resource.kind, "metadata": metadata, "spec": spec, "status": self.progress}

    def patch(self, fields: Json, annotations: dict[str, str], *tests: Json) -> Write:
        """Sets annotations and fields, given by JSON pointer. It fails if the UID has changed."""
        noted = {_annotation_path(name): text for name, text in annotations.items()}
        steps = [{"op": "add", "path": path, "value": value} for path, value in (fields | noted).items()]
        same_object = {"op": "test", "path": "/metadata/uid", "value": self.uid}
        return Write("patch", self.resource, self.key, [same_object, *tests, *steps])

    def hold(self, count: int | None) -> Write:
        """Lowers its count, or with None restores it. It fails if somebody else has changed the count."""
        field = _count_field(self.resource)
        path, asked = f"/spec/{field}", self.spec[field]
        unchanged = {"op": "test", "path": path, "value": asked if self.held_at is None else self.held_at}
        if count is None:
            return self.patch({path: asked}, {}, unchanged, *self.unheld())
        return self.patch({path: count}, {HELD_ANNOTATION: f"{count} of {asked}"}, unchanged)

    def unheld(self) -> list[Json]:
        """The steps of a JSON patch that forget the count that was asked for."""
        step = {"op": "remove", "path": _annotation_path(HELD_ANNOTATION)}
        return [step] if HELD_ANNOTATION in self.annotations else []


def _count_field(resource: Resource) -> str:
    return "parallelism" if resource is JOBS else "replicas"


def _annotation_path(name: str) -> str:
    return f"/metadata/annotations/{name.replace('/', '~1')}"


def _trimmed(spec: Json) -> Json:
    pod_spec = dig(spec, "template", "spec") or {}
    pinning = {name: pod_spec[name] for name in ("nodeSelector", "priorityClassName") if name in pod_spec}
    kept = {name: spec[name] for name in _KEPT_OF_SPEC if name in spec}
    return kept | {"template": spec["template"] if has_gate(pod_spec) else {"spec": pinning}}
