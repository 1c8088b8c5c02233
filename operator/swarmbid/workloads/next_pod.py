"""What a microservice's next pod requires. Admission may change a pod at any time, so pods tell that best.

In this order it comes from: a pod that waits for a node or is as admission left it; the allocation, while the
pods that it was made for run and their template is the same; a dry run; and the template.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from swarmbid.api.names import CAPACITY_LABEL
from swarmbid.auction.model.problem import Resources
from swarmbid.kube.objects import Json, dig, digest
from swarmbid.scheduling.pod_constraints import PodRequirements
from swarmbid.scheduling.pod_terms import REQUIRED, keys_kept_apart
from swarmbid.scheduling.requests import covers, effective_requests, larger, smaller
from swarmbid.workloads.assignment import Assignment
from swarmbid.workloads.dry_run import PodDryRun
from swarmbid.workloads.microservice import Resolved
from swarmbid.workloads.pods import Pods, PodState


def digests_of(requirements: PodRequirements) -> str:
    """One of its size, and one of what admission may change of its constraints."""
    rules = requirements.rules
    size = digest(sorted(requirements.requests.items()), 6)
    return f"{size} {digest([rules.node_selector, rules.affinity, rules.tolerations, rules.apart], 6)}"


@dataclass(frozen=True)
class NextPod:
    namespace: str
    resolved: Resolved
    pods: Pods  # the live ones that may have its template, oldest first
    recorded: Assignment | None
    dry_run: PodDryRun | None
    is_held: bool  # its count has been lowered to its allocation
    revisions: Mapping[str, int]  # by the UID of a pod's owner

    @cached_property
    def requirements(self) -> PodRequirements:
        return PodRequirements(self._requests(), self._constraints())

    @property
    def admitted_from(self) -> str:
        """For `Assignment.admitted_from`."""
        written = self.resolved.requirements
        if self.requirements == written or digests_of(self.requirements) == digests_of(written):
            return ""
        if not covers(self._own_requests, self.requirements.requests):
            return ""  # The room is for another version's pods, and must shrink once they have gone.
        # What has stayed as recorded, though the template has changed, must still be tried once it can be.
        return self._recorded_from if self._stays_as_recorded else digests_of(written)

    @property
    def needs_dry_run(self) -> bool:
        if self._samples:
            return False
        is_as_written = self.recorded and self.recorded.requirements == self.resolved.requirements
        return not (is_as_written or (self.has_recorded_size and self._has_recorded_constraints))

    def loses_pin(self, *, is_edited: bool) -> bool:
        """Whether admission takes the pin off an own workload's pods, which must then get it at the gate."""
        recorded, written = self.recorded, self.resolved.requirements.rules.node_selector
        if recorded is None or not recorded.workload.owned:
            return False
        if recorded.gated:
            return not is_edited or self.requirements.rules.node_selector != written
        return any(not (state.gated or state.pod.capacity) for state in self.pods)

    @cached_property
    def spec(self) -> Json:
        """The template's, with the priority and the rules on other pods that admission has added."""
        written = self.resolved.pod_spec
        shown = [state for state in self._newest_version if state.admitted]
        admitted = shown[-1].spec if shown else self.dry_run and self.dry_run.spec
        if not admitted:
            return written
        added: Json = {"priorityClassName": admitted.get("priorityClassName")}
        own = _as_list(written.get("topologySpreadConstraints"))
        keys = [dig(rule, "topologyKey") for rule in own]
        rules = admitted.get("topologySpreadConstraints") or ()
        if more := [rule for rule in rules if rule["topologyKey"] not in keys]:
            added["topologySpreadConstraints"] = [*own, *more]
        for kind in ("podAffinity", "podAntiAffinity"):
            if dig(admitted, "affinity", kind, REQUIRED) and not dig(written, "affinity", kind, REQUIRED):
                affinity = added.get("affinity") or written.get("affinity") or {}
                added["affinity"] = affinity | {kind: admitted["affinity"][kind]}
        return written | added

    def _requests(self) -> Resources:
        # The pods of two versions differ, and the room must do for both.
        if self._samples and (self.recorded is None or len(self._newest_version) == len(self.pods)):
            return self._own_requests
        waiting = (state.pod.requests for state in self.pods if not state.pod.node)
        return larger(self._expected_requests(), *waiting)

    @property
    def _own_requests(self) -> Resources:
        """Those of its newest version."""
        shown = [state.pod.requests for state in self._samples]
        return larger(*shown) if shown else self._expected_requests()

    def _expected_requests(self) -> Resources:
        recorded, written = self.recorded, self.resolved.requirements.requests
        if recorded and (self.has_recorded_size or self._stays_as_recorded):
            return recorded.requirements.requests
        if self.dry_run and self.dry_run.spec:
            return effective_requests(self.dry_run.spec)
        # What admission has added stays while a pod shows it.
        if recorded and self.pods and not self._samples:
            largest = larger(*(state.pod.requests for state in self.pods))
            return larger(written, smaller(recorded.requirements.requests, largest))
        return written

    def _constraints(self) -> str:
        written, recorded = self.resolved.requirements, self.recorded
        if self._samples:
            # A batch workload's pods are placed in turn, and those of a service all follow the newest.
            state = self._samples[0 if self.resolved.kind.is_batch else -1]
            return self._admitted(self._without_pin(state)).constraints
        if recorded and (self._has_recorded_constraints or self._stays_as_recorded):
            rules = recorded.requirements.rules
            fields = {"nodeSelector": rules.node_selector, "affinity": rules.affinity, "apart": rules.apart}
            return written.with_constraints(fields | {"tolerations": rules.tolerations}).constraints
        if self.dry_run and self.dry_run.spec:
            return self._admitted(self.dry_run.spec).constraints
        earlier = recorded.requirements.rules.tolerations if recorded and self.pods else ()
        return written.extended(earlier).constraints

    def _admitted(self, spec: Json) -> PodRequirements:
        written, tolerations = self.resolved.requirements, spec.get("tolerations") or ()
        terms = dig(spec, "affinity", "nodeAffinity", REQUIRED, "nodeSelectorTerms")
        fields = {
            "nodeSelector": spec.get("nodeSelector"),
            "affinity": [] if terms is None else [terms],
            "tolerations": [own for own in written.rules.tolerations if own in tolerations],
            "apart": sorted(
                {*written.rules.apart, *keys_kept_apart(spec, self.namespace, self.resolved.labels)}
            ),
        }
        return written.with_constraints(fields).extended(tolerations)

    def _without_pin(self, state: PodState) -> Json:
        """What its pin has added is not the pod's own, unless the pod was known to have it anyway."""
        part = self.recorded.part_on(state.pod.capacity) if self.recorded else None
        if part is None:
            return state.spec
        known = part.requirements.rules, self.resolved.requirements.rules
        selector = {
            key: value
            for key, value in (state.spec.get("nodeSelector") or {}).items()
            if any(rules.node_selector.get(key) == value for rules in known)
            or not (key == CAPACITY_LABEL or part.pin.node_selector.get(key) == value)
        }
        tolerations = [
            toleration
            for toleration in state.spec.get("tolerations") or ()
            if toleration not in part.pin.tolerations or any(toleration in r.tolerations for r in known)
        ]
        return state.spec | {"nodeSelector": selector, "tolerations": tolerations}

    @cached_property
    def _samples(self) -> Pods:
        """The pods that show what the next will be like."""
        recorded, is_batch = self.recorded, self.resolved.kind.is_batch
        found = list(filter(self._is_as_admitted, self.pods if is_batch else self._newest_version))
        if recorded is None or is_batch or recorded.is_pinned_by_template:
            return found
        if self._recorded_from == digests_of(self.resolved.requirements):
            return found
        # Until the pods of an edited template exist, a pod that is like the recorded ones tells nothing new.
        return [state for state in found if not self._is_as_recorded(state, recorded)]

    def _is_as_admitted(self, state: PodState) -> bool:
        """A pod that has a node may have been resized, also before it was restored from a backup."""
        recorded = self.recorded
        if recorded is None or state.pod.capacity not in recorded.counts:
            return state.gated and not state.pod.capacity
        # The pods of an own workload pass no gate, and may have a node before they are first seen.
        is_ungated = recorded.is_pinned_by_template and state.created >= recorded.started_at
        if is_ungated and self.is_held and not covers(state.pod.requests, recorded.requirements.requests):
            return False  # The larger pods have only been stopped, and no gated one stands for them.
        return state.gated or (state.is_unchanged and bool(is_ungated or state.unschedulable_since))

    def _is_as_recorded(self, state: PodState, recorded: Assignment) -> bool:
        shown = PodRequirements(state.pod.requests, self._admitted(self._without_pin(state)).constraints)
        return digests_of(shown) == digests_of(recorded.requirements)

    @cached_property
    def _newest_version(self) -> Pods:
        """The pods of the latest ReplicaSet, or else of the revision or run whose first pod came last."""
        by_version: dict[object, list[PodState]] = {}
        for state in self.pods:
            by_version.setdefault(self.resolved.kind.version_of(state), []).append(state)

        def age(pods: Pods) -> tuple[int, str, bool]:
            # Times are whole seconds. Of two versions that began in one, the gated is taken as the newer.
            return self.revisions.get(pods[0].pod.owner or "", 0), pods[0].created, pods[0].gated

        return max(by_version.values(), key=age, default=[])

    @cached_property
    def _recorded_from(self) -> str:
        return self.recorded.admitted_from or digests_of(self.recorded.requirements) if self.recorded else ""

    @property
    def has_recorded_size(self) -> bool:
        """Whether it has pods, and its template asks for what it did when they were recorded."""
        return self._is_unedited(0)

    @property
    def _has_recorded_constraints(self) -> bool:
        return self._is_unedited(1)

    def _is_unedited(self, part: int) -> bool:
        if not (self.recorded and self.pods):
            return False
        if self.recorded.requirements == self.resolved.requirements and not self.recorded.admitted_from:
            return True
        then, now = self._recorded_from.split(), digests_of(self.resolved.requirements).split()
        return then[part : part + 1] == [now[part]]

    @property
    def _stays_as_recorded(self) -> bool:
        """No pod of an edited template will come: a run keeps its own, or admission refuses the new one."""
        if self.recorded is None or self._samples:
            return False
        is_refused = self.dry_run is not None and self.dry_run.refused_since is not None
        is_running = self.resolved.kind.has_runs and self.recorded.replicas > 0
        return is_running or (is_refused and bool(self.pods) and not self.recorded.workload.owned)


def _as_list(value: object) -> Sequence[Json]:
    return value if isinstance(value, list) else []
