"""The interface of a workload kind. The defaults suit a service whose controller replaces a deleted pod."""

import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Container, Iterator, Sequence

from swarmbid.api.names import (
    APP_LABEL,
    GATED_SINCE_LABEL,
    GROUP,
    HELD_ANNOTATION,
    MICROSERVICE_LABEL,
    TEMPLATE_ANNOTATION,
)
from swarmbid.kube.objects import Json, annotations_of, dig, is_deleting, key_of, labels_of, owner_uid, uid_of
from swarmbid.kube.resources import Resource, Write
from swarmbid.scheduling.node import Node
from swarmbid.workloads.assignment import Assignment
from swarmbid.workloads.microservice import Observed, Resolved
from swarmbid.workloads.pods import Pod, Pods, PodState, eviction, has_gate
from swarmbid.workloads.workload import WorkloadInfo, is_hook

_HELD = re.compile("([0-9]{1,9}) of ([0-9]{1,9})")


class Kind:
    resource: Resource
    template_path: tuple[str, ...] = ("spec", "template")
    count_field = "replicas"
    spec_fields: tuple[str, ...] = ("replicas",)  # those that are cached
    pod_owner: Resource | None = None  # the kind that stands between it and its pods
    is_batch = False  # its pods run to completion, so those that have started finish where they are
    runs_once = False  # it ends, may then be cleaned up, and its template cannot change
    has_runs = False  # it wants pods only while workloads that it has started do
    heeds_deletion_cost = False
    is_split_by_import = False
    may_be_unreadable = False  # commands go on if the user may not list it

    @property
    def name(self) -> str:
        return self.resource.kind

    def template_of(self, body: Json) -> Json:
        """The object itself, not a copy; empty if there is none."""
        return dig(body, *self.template_path) or {}

    def parse(self, body: Json) -> WorkloadInfo:
        written, labels, annotations = body.get("spec") or {}, labels_of(body), annotations_of(body)
        spec, template = {n: written[n] for n in self.spec_fields if n in written}, self.template_of(body)
        pod_spec, since = template.get("spec") or {}, labels.get(GATED_SINCE_LABEL, "")
        pinning = {name: pod_spec[name] for name in ("nodeSelector", "priorityClassName") if name in pod_spec}
        held_at, held = None, _HELD.fullmatch(annotations.get(HELD_ANNOTATION, ""))
        if held and APP_LABEL in labels and owner_uid(body) and spec.get(self.count_field) == int(held[1]):
            held_at, spec[self.count_field] = int(held[1]), int(held[2])
        return WorkloadInfo(
            kind=self,
            key=key_of(body),
            uid=uid_of(body),
            owner=owner_uid(body),
            deleting=is_deleting(body),
            annotations={key: text for key, text in annotations.items() if key.startswith(f"{GROUP}/")},
            labelled=(labels.get(APP_LABEL), labels.get(MICROSERVICE_LABEL)),
            is_hook=is_hook(body),
            gated_since=int(since) if since.isdecimal() else None,
            held_at=held_at,
            spec=spec | {"template": template if has_gate(pod_spec) else {"spec": pinning}},
            template_digest=dig(template, "metadata", "annotations", TEMPLATE_ANNOTATION),
            replicas=1 if spec.get(self.count_field) is None else int(spec[self.count_field]),
        )

    def workload_above(self, pod_owner: Json) -> str | None:
        """The UID of the workload that the pods of a `pod_owner` belong to."""
        return owner_uid(pod_owner)

    def claim_templates(self, workload: WorkloadInfo) -> dict[str, Json]:
        """By name, the templates from which each replica gets a claim of its own."""
        return {}

    def replica_claims(self, workload: WorkloadInfo, replicas: int) -> list[dict[str, Json]]:
        """For each replica, those templates by the name of its claim."""
        return []

    def replica_of(self, pod: Pod, workload: WorkloadInfo) -> int | None:
        """The pod's position in `replica_claims`."""
        return None

    def version_of(self, state: PodState) -> object:
        """The same for pods that were made from the same template."""
        return state.pod.owner

    def is_stale(self, state: PodState, workload: WorkloadInfo) -> bool:
        """Whether it is a gated pod that the workload no longer wants, but will not replace."""
        return False

    def is_detached(self, pod: Pod, workload: WorkloadInfo) -> bool:
        """Whether `leave` has taken the pod out of the workload's count."""
        return False

    def is_ready(self, observed: Observed, replicas: int, *, wants_pods: bool) -> bool:
        """Whether the workload runs as it should with so many admitted replicas."""
        if wants_pods and not any(state.ready for state in observed.released):
            return False
        return sum(state.ready for state in observed.on_capacity) >= replicas

    def surge(self, workload: WorkloadInfo, replicas: int) -> int:
        """The extra pods that a rollout may have."""
        return 0

    def waits_to_surge(self, observed: Observed, waiting: Pods) -> bool:
        """Whether these pods of one share wait only for room that the older pods of a rollout still take."""
        return False

    def may_stop_old_pods(self, observed: Observed) -> bool:
        """Whether such a rollout goes on without more room."""
        return True

    def progress_deadline(self, workload: WorkloadInfo) -> float:
        """The seconds in which a new pod must become Ready."""
        return 600

    def leave(self, observed: Observed, pods: Pods, *, at_once: bool) -> Iterator[Write]:
        """Replaces pods that a move has left behind. `at_once` if no new pod can start beside them.

        Otherwise Ready pods are evicted one at a time, while the others are as available as before the move.
        """
        yield from (eviction(state.pod) for state in pods if at_once or not state.ready)
        serving = [state.pod for state in pods if state.ready]
        if serving and not at_once and not any(state.pod.deleting for state in observed.pods):
            available = sum(map(observed.is_available, observed.on_capacity)) + len(serving)
            replicas, before = observed.assignment.replicas, observed.assignment.ready_before_move
            wanted = min(replicas, len(observed.pods) if before is None else before)
            if available >= min(wanted, replicas - self.stuck_pods(observed)):
                yield eviction(serving[-1])

    def stuck_pods(self, observed: Observed) -> int:
        """How many unavailable pods a move does not wait for, since a rollout has made them so."""
        return 0

    def undo(self, observed: Observed) -> Iterator[Write]:
        """Makes old pods count again where the allocation has come back to them."""
        return iter(())

    def hand_back(
        self, workload: WorkloadInfo, pods: Pods, pod_owners: Collection[str], now: float
    ) -> Iterator[Write]:
        """Undoes or finishes the move of a workload that swarmbid no longer places."""
        return iter(())

    def preempt(self, state: PodState) -> Write:
        return eviction(state.pod)

    def why_immovable(self, observed: Observed) -> str:
        """Why it cannot move without a dip in Ready replicas or lost work; empty if it can."""
        return "its old pods must end before new ones start"

    def why_gate_stays(self, body: Json) -> str:
        """Why the gate cannot be removed from its template; empty if it can."""
        return ""

    def describe_rollout(self, body: Json) -> str:
        """What a change of its template does to its pods."""
        spec = body["spec"]
        strategy = spec.get("strategy") or spec.get("updateStrategy") or {}
        if self.is_batch or not spec["replicas"]:
            return "has no pod to replace"
        if spec.get("paused") or dig(strategy, "rollingUpdate", "partition"):
            return "its rollout is held back, and until you finish it new pods of the old template will wait"
        if strategy.get("type") == "OnDelete":
            return "its pods stay until you delete them"
        pods = f"{spec['replicas']} pod{'s' * (spec['replicas'] > 1)}"
        recreates = strategy.get("type") == "Recreate"
        return f"stops its {pods}, then starts anew" if recreates else f"rolls over {pods}"

    def server_fields(self, body: Json) -> Iterator[tuple[object, tuple[str, ...]]]:
        """The maps in a live copy to which the API server has added keys for this kind, with those keys."""
        return iter(())


class OwnedKind(Kind, ABC):
    """A kind that swarmbid also writes, for an `image` or a `template`."""

    quota_names: tuple[str, ...]  # what one such workload counts as in a ResourceQuota

    @abstractmethod
    def render(self, resolved: Resolved, assignment: Assignment, template: Json) -> tuple[Json, Json]:
        """Its spec and its annotations. The `DIGEST_ANNOTATION` changes whenever it must be updated."""

    @abstractmethod
    def create(self, wanted: Json, assignment: Assignment) -> Iterator[Write]:
        """For a workload that does not exist."""

    @abstractmethod
    def update(
        self, existing: WorkloadInfo, wanted: Json, observed: Observed, *, is_stuck: bool
    ) -> Iterator[Write]:
        """`is_stuck` says that its rollout finds no node for one more pod."""

    @abstractmethod
    def own_replicas(
        self, resolved: Resolved, workload: WorkloadInfo | None, assignment: Assignment | None, is_same: bool
    ) -> tuple[int, bool]:
        """How many pods it wants, and whether that count is the workload's rather than the app's.

        `is_same` says that the assignment is for the microservice's present spec.
        """

    def vacate(self, wanted: Json, observed: Observed, capacities: Container[str]) -> Iterator[Write]:
        """Moves pods off these capacities that its rollout to the `wanted` template may never replace."""
        return iter(())

    def replicas_to_move(self, workload: WorkloadInfo, replicas: int) -> int:
        """How many replicas it has after a move."""
        return replicas

    def would_lose_work(self, workload: WorkloadInfo, nodes: Sequence[Node | None]) -> bool:
        """Whether a move now would run something twice. `nodes` are those of its live pods."""
        return False
