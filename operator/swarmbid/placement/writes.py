"""The writes that make an app's workloads and pods match its stored allocation."""

from collections.abc import Container, Iterator, Sequence
from functools import cached_property, partial

from swarmbid.api.names import DIGEST_ANNOTATION, GATED_SINCE_LABEL, GROUP
from swarmbid.auction.model.quantities import size_of, subtract
from swarmbid.kube.conditions import find_condition
from swarmbid.kube.objects import Json, Key, annotations_of, key_of
from swarmbid.kube.resources import SERVICES, Write, creation, deletion
from swarmbid.placement.app.assignments import preemptions
from swarmbid.placement.app.moves import Stuck, find_stuck
from swarmbid.placement.app.namespace_quota import quota_version_with_room
from swarmbid.placement.plan import Plan
from swarmbid.placement.view import AppView
from swarmbid.scheduling.requests import amounts, covers
from swarmbid.state.conditions import CHANGE_PENDING
from swarmbid.state.fleet import Fleet
from swarmbid.workloads.assignment import Assignment
from swarmbid.workloads.gate import pod_writes
from swarmbid.workloads.microservice import Desired, Observed
from swarmbid.workloads.owned import SERVICE, owned_kind
from swarmbid.workloads.pods import nomination
from swarmbid.workloads.scale_gate import ScaleGate
from swarmbid.workloads.workload import WorkloadInfo

_QUOTA_VERSION_ANNOTATION = f"{GROUP}/quota-version"


class OwnedObjects:
    """The writes that the app's own objects need. While an edit waits, the running version is not changed."""

    def __init__(self, view: AppView) -> None:
        self.writes: list[Write] = []
        self.taken: list[str] = []  # names that other owners' objects already have
        self.adopts = False
        self._view = view
        if view.app.deleting or not view.observed:
            return
        needed = set()
        for name, observed in view.observed.items():
            assignment, workload, spec = observed.assignment, observed.workload, view.specs.get(name)
            if assignment.workload.owned and (assignment.active or (workload and workload.outcome)):
                needed.add((assignment.workload.kind, assignment.workload.name))
            if assignment.active and (view.is_edited or spec is None or spec.ports):
                needed.add((SERVICE.name, name))
            if not (assignment.workload.owned and spec and name in view.desired and view.is_current(name)):
                continue
            if assignment.active or (workload and workload.owner is None):
                self.writes += self._workload(observed, view.desired[name])
            if assignment.active and spec.ports:
                self.writes += self._service(name, spec.ports)
        for existing in view.cluster.owned_by(view.app):
            is_ours = DIGEST_ANNOTATION in existing.annotations  # An owner reference alone is no proof.
            if is_ours and not existing.deleting and (existing.kind.name, existing.key[1]) not in needed:
                self.writes.append(deletion(existing.kind.resource, existing.key, existing.uid))

    def _workload(self, observed: Observed, desired: Desired) -> Iterator[Write]:
        view, assignment, kind = self._view, observed.assignment, owned_kind(desired.resolved)
        name, wanted = assignment.microservice, view.owned.workload(desired.resolved, assignment)
        if (existing := view.cluster.find(kind.name, *key_of(wanted))) is None:
            if assignment.planned_nodes and not assignment.gated:
                wanted["metadata"]["labels"][GATED_SINCE_LABEL] = str(int(view.now))
            yield from kind.create(wanted, assignment)
        elif existing.owner != view.app.uid:
            yield from self._adopt(existing, wanted, name, is_up_to_date=desired.runs_as(assignment))
        elif not existing.deleting:
            is_stuck = name in self._stuck.without_surge
            updates = list(kind.update(existing, wanted, observed, is_stuck=is_stuck))
            yield from updates
            if assignment.is_pinned_by_template and not (updates or existing.rolled_out):
                left = {state.pod.capacity or "" for state in observed.left_behind}
                yield from kind.vacate(wanted, observed, set(filter(view.fleet.move_reason, left)))
            # A workload whose pods a quota has refused backs off for minutes, unless it changes.
            is_backing_off = existing.exceeds_resource_quota and not updates
            version = quota_version_with_room(view, desired) if is_backing_off else None
            if version and version != existing.annotations.get(_QUOTA_VERSION_ANNOTATION):
                yield existing.patch({}, {_QUOTA_VERSION_ANNOTATION: version})

    def _service(self, name: str, ports: Sequence[int]) -> Iterator[Write]:
        existing = self._view.cluster.find(SERVICE.name, self._view.app.namespace, name)
        wanted = self._view.owned.service(name, ports, existing)
        if existing is None:
            yield creation(SERVICES, wanted)
        elif existing.owner != self._view.app.uid:
            yield from self._adopt(existing, wanted, name, is_up_to_date=False)
        elif not existing.deleting and existing.differs_from(wanted):
            fields = {f"/spec/{field}": wanted["spec"][field] for field in ("ports", "selector")}
            yield existing.patch(fields, annotations_of(wanted))

    def _adopt(
        self, existing: WorkloadInfo, wanted: Json, name: str, *, is_up_to_date: bool
    ) -> Iterator[Write]:
        if self._view.owned.may_adopt(existing, name):
            self.adopts = True
            yield self._view.owned.adopt(existing, wanted, is_up_to_date=is_up_to_date)
        else:
            self.taken.append(f"{existing.kind.name} {existing.key[1]}")

    @cached_property
    def _stuck(self) -> Stuck:
        return find_stuck(self._view)


def writes_to_pods(view: AppView) -> Iterator[Write]:
    for name, observed in view.observed.items():
        assignment, workload = observed.assignment, observed.workload
        if workload is None or workload.uid != assignment.workload.uid or view.app.deleting:
            continue
        if assignment.active:
            desired, nodes_of = view.desired.get(name), view.cluster.nodes_of
            free_slots = partial(_free_slots, view.fleet)
            # A rollout's extra pod needs no quota, and would take the room that is being freed.
            may_surge = all(victim.microservice != name for _, victim in preemptions(view))
            yield from pod_writes(view.app.name, observed, desired, nodes_of, free_slots, may_surge=may_surge)
            if desired and assignment.moved_at and not assignment.workload.owned:
                yield from _after_quota_refusal(view, workload, desired)
        else:
            yield from view.ownership(assignment.workload).end(observed)


def _after_quota_refusal(view: AppView, workload: WorkloadInfo, desired: Desired) -> Iterator[Write]:
    """The pods' owner backs off for minutes, and no longer sees the old pods that a move has ended."""
    version = quota_version_with_room(view, desired) if workload.exceeds_resource_quota else None
    if version and (resource := workload.kind.pod_owner):
        for owner in view.cluster.owners_between(workload):
            metadata = {"uid": owner.uid, "annotations": {_QUOTA_VERSION_ANNOTATION: version}}
            yield Write("patch", resource, owner.key, {"metadata": metadata})


def _free_slots(fleet: Fleet, share: Assignment) -> int:
    pool = fleet.usages[share.capacity].room.nodes if fleet.market.get(share.capacity) else None
    if pool is None or fleet.move_reason(share.capacity):
        return 0
    suitable = (info for info in pool.infos if not pool.barrier(info.node, share.requirements, -1, {}))
    return sum(info.space_for(share.requirements) for info in suitable)


def nominations(view: AppView, released: Container[Key]) -> Iterator[Write]:
    """While it preempts, its gated pods are nominated for the freed nodes, which keeps other pods off them.

    `released` are the pods that leave the gate now.
    """
    reservation = view.app.claim.reservation if view.app.claim.victims else None
    rooms = reservation.capacities if reservation else ()
    left = {node: amounts(needs) for room in rooms for node, needs in (room.nodes or {}).items()}
    pods = (state for desired in view.desired.values() for state in desired.live_pods)
    gated = [state for state in pods if state.gated and state.pod.key not in released]
    planned = {node for share in view.observed_shares for node in share.assignment.planned_nodes}
    for state in sorted(gated, key=lambda state: -size_of(state.pod.requests)):
        fitting = [node for node in left if covers(left[node], state.pod.requests)]
        node = state.nominated if state.nominated in fitting else next(iter(fitting), "")
        if node:
            left[node] = subtract(left[node], state.pod.requests)
        if node != state.nominated and state.nominated not in planned:
            yield nomination(state.pod, node or None)


def scale_gates(view: AppView, plan: Plan, *, is_queued: bool) -> Iterator[ScaleGate]:
    is_waiting = find_condition(plan.waits, CHANGE_PENDING) is not None
    for name, observed in view.observed.items():
        assignment, workload, is_current = observed.assignment, observed.workload, view.is_current(name)
        if assignment.active and assignment.workload.owned and workload and workload.owner:
            is_refused = not (plan.epoch or is_queued) and (is_waiting or not is_current)
            yield ScaleGate(observed, workload, view.is_scaled_past(name) or not is_current, is_refused)
