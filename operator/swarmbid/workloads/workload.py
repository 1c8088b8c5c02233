"""A workload or a Service, as the caches keep it."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

from swarmbid.api.names import DIGEST_ANNOTATION, HELD_ANNOTATION
from swarmbid.kube.objects import Json, Key, annotations_of, dig, seconds_of
from swarmbid.kube.resources import Write

if TYPE_CHECKING:
    from swarmbid.workloads.kind import Kind
    from swarmbid.workloads.pods import PodState

State = Literal["Active", "Completed", "Failed"]
ACTIVE: State = "Active"
COMPLETED: State = "Completed"
FAILED: State = "Failed"

_HOOK_ANNOTATIONS = ("helm.sh/hook", "argocd.argoproj.io/hook")


@dataclass(frozen=True, slots=True)
class WorkloadInfo:
    kind: "Kind"
    key: Key
    uid: str
    owner: str | None
    deleting: bool
    annotations: dict[str, str]  # swarmbid's annotations
    labelled: tuple[str | None, str | None]  # the app and the microservice that its labels name
    is_hook: bool
    gated_since: int | None
    held_at: int | None  # its real count while it is held; `spec` then has the count that was asked for
    spec: Json  # the kind's `spec_fields`, and the whole pod template only if that has the gate
    template_digest: str | None  # of the `image` or `template` that its pod template was made from
    replicas: int  # how many pods it can still run at once
    run_of: str | None = None  # the UID of the workload that has started it as a run
    created: str = ""  # of a run
    rolled_out: bool = True
    outcome: State | None = None
    refusal: str = ""  # why its pods cannot be created
    refused_at: str = ""  # since when
    status: Json = field(default_factory=dict)  # what only its kind reads

    @property
    def pod_spec(self) -> Json:
        return dig(self.spec, "template", "spec") or {}

    @property
    def node_selector(self) -> dict[str, str]:
        return self.pod_spec.get("nodeSelector") or {}

    @property
    def exceeds_resource_quota(self) -> bool:
        return "exceeded quota" in self.refusal

    def available_at(self, state: "PodState") -> float:
        """From when the workload counts the pod as available. Infinite while the pod is not Ready."""
        if not state.ready:
            return math.inf
        seconds = self.spec.get("minReadySeconds")
        return seconds_of(state.ready_since or state.created) + seconds if seconds else -math.inf

    def differs_from(self, wanted: Json) -> bool:
        """For an object of swarmbid's own."""
        return self.annotations.get(DIGEST_ANNOTATION) != annotations_of(wanted)[DIGEST_ANNOTATION]

    def patch(self, fields: Json, annotations: dict[str, str], *tests: Json) -> Write:
        """Sets annotations and fields, given by JSON pointer. It fails if the UID has changed."""
        noted = {_annotation_path(name): text for name, text in annotations.items()}
        steps = [{"op": "add", "path": path, "value": value} for path, value in (fields | noted).items()]
        same_object = {"op": "test", "path": "/metadata/uid", "value": self.uid}
        return Write("patch", self.kind.resource, self.key, [same_object, *tests, *steps])

    def hold(self, count: int | None) -> Write:
        """Lowers its count, or with None restores it. It fails if somebody else has changed the count."""
        path, asked = f"/spec/{self.kind.count_field}", self.spec[self.kind.count_field]
        unchanged = {"op": "test", "path": path, "value": asked if self.held_at is None else self.held_at}
        if count is None:
            return self.patch({path: asked}, {}, unchanged, *self.unheld())
        return self.patch({path: count}, {HELD_ANNOTATION: f"{count} of {asked}"}, unchanged)

    def unheld(self) -> list[Json]:
        """The steps of a JSON patch that forget the count that was asked for."""
        step = {"op": "remove", "path": _annotation_path(HELD_ANNOTATION)}
        return [step] if HELD_ANNOTATION in self.annotations else []


def is_hook(workload: Json) -> bool:
    """Whether Helm or Argo CD runs it apart from the release, and waits for it."""
    return any(name in annotations_of(workload) for name in _HOOK_ANNOTATIONS)


def _annotation_path(name: str) -> str:
    return f"/metadata/annotations/{name.replace('/', '~1')}"
