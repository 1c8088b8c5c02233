"""One microservice of an app: as its spec desires it, and as it is allocated and running."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from swarmbid.api.app import Microservice
from swarmbid.api.names import CAPACITY_LABEL
from swarmbid.auction.model.problem import Resources
from swarmbid.kube.objects import Json, digest
from swarmbid.scheduling.pod_constraints import PodRequirements, Spread
from swarmbid.scheduling.requests import covers, excess
from swarmbid.scheduling.share_sizes import reduced
from swarmbid.workloads.assignment import Assignment, WorkloadId
from swarmbid.workloads.pods import PodState, has_gate
from swarmbid.workloads.workload import WorkloadInfo

if TYPE_CHECKING:
    from swarmbid.workloads.kind import Kind


@dataclass(frozen=True, slots=True)
class Resolved:
    """A microservice, with its pod template and replica count."""

    spec: Microservice
    kind: "Kind"
    template: Json
    labels: Mapping[str, str]  # of its pods, with those that swarmbid adds
    replicas: int
    requirements: PodRequirements
    own_claims: tuple[str, ...]  # the names of the claim templates from which each replica gets a volume
    has_exclusive_claim: bool

    @property
    def pod_spec(self) -> Json:
        return self.template.get("spec") or {}


@dataclass(frozen=True, slots=True)
class Desired:
    """A microservice of the spec, with the pods that it wants now."""

    resolved: Resolved
    target: WorkloadId
    workload: WorkloadInfo | None
    pods: list[PodState]
    requirements: PodRequirements  # of its next pod
    replicas: int  # how many pods it can run now
    scaled_outside: bool  # the count comes from the workload, not from the app's spec
    spread: list[Spread]
    runs: Mapping[str, int] = field(default_factory=dict)  # by UID, oldest first: the pods that each can run
    pod_spec: Json = field(default_factory=dict)  # of its next pod, for priority and rules on other pods
    admitted_from: str = ""
    needs_dry_run: bool = False
    has_recorded_size: bool = False  # in its template
    loses_pin: bool = False  # admission replaces the node selector of an owned workload's pods
    refused: int = 0  # further replicas that the workload wants, and that cannot be created

    @property
    def live_pods(self) -> list[PodState]:
        return [state for state in self.pods if not state.pod.deleting]

    @property
    def unpinned_pods(self) -> list[PodState]:
        """Those that ran before the workload had the gate."""
        return [state for state in self.live_pods if state.pod.node and not state.pod.capacity]

    @property
    def has_current_template(self) -> bool:
        """Whether an owned workload exists, and was made from the present `image` or `template`."""
        return self.workload is not None and self.workload.template_digest == digest(self.resolved.template)

    @property
    def is_gated(self) -> bool:
        """An owned workload's template cannot name the capacity of a pod if there may be several."""
        return self.target.owned and (self.resolved.spec.most_capacities > 1 or self.loses_pin)

    @property
    def moves_by_recreation(self) -> bool:
        """The pin is in an owned workload's template, which cannot change if the workload runs once."""
        return self.target.owned and self.resolved.kind.runs_once

    @property
    def has_room_by_run(self) -> bool:
        """Whether each of its runs has room of its own. Otherwise the runs use its shares together."""
        return self.resolved.kind.has_runs and self.resolved.spec.most_capacities == 1

    @property
    def spreads_evenly(self) -> bool:
        return (self.resolved.spec.min_capacities or 1) > 1 or bool(self.spread)

    def has_workload_of(self, assignment: Assignment) -> bool:
        return replace(assignment.workload, uid=self.target.uid) == self.target

    def runs_as(self, assignment: Assignment) -> bool:
        """Whether an owned workload has the present template, and is pinned to the assignment's capacity."""
        if self.workload is None or not self.has_current_template:
            return False
        if assignment.gated:
            return has_gate(self.workload.pod_spec)
        return self.workload.node_selector.get(CAPACITY_LABEL) == assignment.capacity

    def shrunk(self, assignment: Assignment, *, after_pods: bool = False) -> Assignment:
        """With `after_pods`, a share shrinks only once its pods have gone: the workload chooses which do."""
        # An earlier run may still start larger pods.
        is_shared_by_runs = self.resolved.kind.has_runs and len(self.runs) > 1 and assignment.replicas
        if covers(assignment.requirements.requests, self.requirements.requests) and not is_shared_by_runs:
            requirements = replace(assignment.requirements, requests=self.requirements.requests)
            assignment = replace(assignment, requirements=requirements)
        if assignment.requirements == self.requirements and assignment.admitted_from != self.admitted_from:
            assignment = replace(assignment, admitted_from=self.admitted_from)
        if not assignment.shares:
            return replace(assignment, replicas=min(assignment.replicas, self.replicas))
        pods = Counter(state.pod.capacity or "" for state in self.live_pods if after_pods)
        counts = reduced(assignment.counts, self.replicas, evenly=self.spreads_evenly, pods=pods)
        return assignment.with_counts(counts)


@dataclass(frozen=True, slots=True)
class Observed:
    """An allocated microservice, with its workload and pods."""

    assignment: Assignment
    kind: "Kind"
    workload: WorkloadInfo | None
    pods: list[PodState]
    pod_owners: Collection[str] = ()  # the UIDs that its pods may have as their owner
    now: float = 0.0

    @property
    def released(self) -> list[PodState]:
        """Its pods that are pinned to a capacity, and neither gated nor being deleted."""
        pinned = (state for state in self.pods if state.pod.capacity)
        return [state for state in pinned if not (state.gated or state.pod.deleting)]

    @property
    def on_capacity(self) -> list[PodState]:
        """Its released pods within its shares, except those that a move is replacing."""
        counts, evicted = self.assignment.counts, {state.pod.uid for state in self.evicted}
        here = (state for state in self.released if state.pod.capacity in counts)
        pods = [state for state in here if not self.is_detached(state) and state.pod.uid not in evicted]
        if not self.assignment.shares:
            return pods
        # A share that has shrunk keeps the pods that serve.
        beyond = self._beyond_shares(sorted(pods, key=lambda state: (not state.ready, not state.pod.node)))
        leaving = {state.pod.uid for state in beyond if not (self.kind.is_batch and state.pod.node)}
        return [state for state in pods if state.pod.uid not in leaving]

    @property
    def evicted(self) -> list[PodState]:
        """The released pods that a preemption has taken, and later ones that would take their room."""
        if (preempted := self.assignment.preempted) is None:
            return []
        taken, others = [], []
        for state in self.released:
            if self.assignment.is_evicted(state.pod.uid, state.pod.capacity):
                taken.append(state)
            elif state.pod.capacity in preempted.capacities and not self.is_detached(state):
                others.append(state)
        if not preempted.at:
            return taken
        beyond = self._beyond_shares(sorted(others, key=lambda s: (not s.pod.node, s.pod.bound_at)))
        return taken + [state for state in beyond if self._came_after(state, preempted.at)]

    def _came_after(self, state: PodState, moment: str) -> bool:
        """Times are whole seconds. In doubt, the old pod of a move came before."""
        if self.assignment.source_on(state.pod.capacity or ""):
            return not state.pod.node or state.created > moment
        return not state.pod.node or (state.pod.bound_at or state.created) >= moment

    @property
    def left_behind(self) -> list[PodState]:
        """Its released pods that a move has yet to replace."""
        current = {state.pod.uid for state in (*self.on_capacity, *self.evicted)}
        return [state for state in self.released if state.pod.uid not in current]

    @property
    def surge(self) -> int:
        """The extra pods that it may have now: none unless a rollout has old and new pods."""
        owners = list({state.pod.owner for state in self.released if not self.is_detached(state)})
        return self.kind.surge(self.workload, self.assignment.replicas) if self.workload and owners[1:] else 0

    def _beyond_shares(self, pods: list[PodState]) -> list[PodState]:
        """The last pods of each owner for which a share has no room. A rollout may borrow its surge."""
        counts, surge, seen, beyond = self.assignment.counts, self.surge, Counter[object](), []
        for state in pods:
            seen[state.pod.capacity, state.pod.owner] += 1
            count = counts.get(state.pod.capacity or "", 0)
            if seen[state.pod.capacity, state.pod.owner] > (count and count + surge):
                beyond.append(state)
        return beyond

    @property
    def by_share(self) -> list["Observed"]:
        if not self.assignment.shares:
            return [self]
        return [
            replace(
                self,
                assignment=part,
                pods=[
                    s
                    for s in self.pods
                    if s.pod.capacity == part.capacity or (s.pod.node and not s.pod.capacity)
                ],
            )
            for part in self.assignment.parts
        ]

    @property
    def is_steady(self) -> bool:
        return all(state.ready and not state.pod.deleting for state in self.pods)

    @property
    def resized_by(self) -> Resources:
        """What its pods take beyond their allocation. During a rollout that is no sign of a resize."""
        pods = [state.pod for state in self.on_capacity if state.pod.node]
        if len({pod.owner for pod in pods}) != 1 or not (self.workload and self.workload.rolled_out):
            return {}
        return excess(self.assignment.requirements.requests, (pod.requests for pod in pods))

    def is_available(self, state: PodState) -> bool:
        return state.ready and (self.workload is None or self.workload.available_at(state) <= self.now)

    def is_detached(self, state: PodState) -> bool:
        return self.workload is not None and self.kind.is_detached(state.pod, self.workload)
