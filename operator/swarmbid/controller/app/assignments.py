"""The changes of an app's allocation that need no auction."""

from collections import Counter
from dataclasses import replace

from swarmbid.controller.app.microservice import Observed, is_owned_job, is_same_workload, shrunk
from swarmbid.controller.app.snapshot import AppSnapshot
from swarmbid.controller.capacity.registry import CapacityRegistry
from swarmbid.controller.disruption.preempted import with_preemptions
from swarmbid.controller.disruption.unschedulable import with_expired_avoidance
from swarmbid.controller.workloads import render
from swarmbid.kube.objects import end_of_second
from swarmbid.kube.resources import JOBS
from swarmbid.state.allocation import COMPLETED, Assignment


def updated_assignments(
    snapshot: AppSnapshot, registry: CapacityRegistry, now: float
) -> dict[str, Assignment]:
    """Updated for microservices that have ended, shrunk, got a workload or been preempted."""
    assignments = {
        name: _updated(snapshot, observed, registry, now)
        for name, observed in snapshot.observed.items()
        # An edit may come before an owned workload is created. Then there is no running version to keep.
        if observed.assignment.workload.uid or not snapshot.is_deleted(name)
    }
    return with_preemptions(snapshot, assignments)


def time_left(snapshot: AppSnapshot, assignment: Assignment, now: float) -> float | None:
    """The seconds that are left of an active microservice's `runningTime`."""
    spec = snapshot.specs.get(assignment.microservice)
    if (
        spec is None
        or not assignment.active
        or not assignment.started_at
        or (allowed := spec.running_seconds) is None
    ):
        return None
    return end_of_second(assignment.started_at) + allowed - now


def _updated(snapshot: AppSnapshot, observed: Observed, registry: CapacityRegistry, now: float) -> Assignment:
    assignment, workload, name = observed.assignment, observed.workload, observed.assignment.microservice
    if not assignment.active:
        return assignment
    desired, is_earlier_job = snapshot.desired.get(name), _is_earlier_job(snapshot, observed)
    if workload:
        uid = None if is_earlier_job else workload.uid
        assignment = replace(assignment, workload=replace(assignment.workload, uid=uid))
    if workload and workload.outcome and not is_earlier_job:
        return assignment.ended(workload.outcome)
    left = time_left(snapshot, assignment, now)
    is_deleted = snapshot.is_deleted(name)
    if (left is not None and left <= 0) or (is_deleted and assignment.workload.kind == JOBS.kind):
        return assignment.ended(COMPLETED)
    if snapshot.is_uncached(name) and not is_deleted:
        return assignment
    if (parts := [_updated_share(each, registry) for each in observed.by_share]) != observed.assignment.parts:
        assignment = assignment.with_parts(parts)
    assignment = with_expired_avoidance(assignment, observed, registry, now)
    if is_deleted or (not assignment.workload.owned and (workload is None or name in snapshot.absent)):
        # No new pod can come. Pods that were orphaned still run, and a recreated workload will adopt them.
        pods = (*observed.on_capacity, *snapshot.informers.unowned_pods(snapshot.app, name))
        running = Counter(state.pod.capacity for state in pods)
        return assignment.with_counts({c: min(count, running[c]) for c, count in assignment.counts.items()})
    # An edit that shrinks an owned workload takes effect only once the whole edit is placed.
    may_shrink = not assignment.workload.owned or (snapshot.is_current(name) and not is_earlier_job)
    if desired and is_same_workload(assignment, desired) and may_shrink:
        assignment = shrunk(assignment, desired, after_pods=True)
    return assignment


def _updated_share(observed: Observed, registry: CapacityRegistry) -> Assignment:
    share = observed.assignment
    if (pin := registry.pin(share.capacity)) and pin != share.pin and _takes_new_pin(observed):
        share = replace(share, pin=pin)
    return (
        replace(share, planned_nodes=()) if share.planned_nodes and _has_no_use_for_plan(observed) else share
    )


def _has_no_use_for_plan(observed: Observed) -> bool:
    """Whether every replica has a node, or the plan has failed."""
    pods = observed.on_capacity
    has_nodes = sum(bool(state.pod.node) for state in pods) >= observed.assignment.replicas
    return has_nodes or any(state.unschedulable_since for state in pods)


def _takes_new_pin(observed: Observed) -> bool:
    """An owned workload's pin is part of its template, so a change restarts it. That waits for a need."""
    workload = observed.assignment.workload
    if not observed.assignment.is_pinned_by_template:
        return True
    if observed.workload is None:
        return False  # The cache may only lag behind its creation.
    is_blocked = any(state.unschedulable_since and not state.lacks_room for state in observed.on_capacity)
    has_pods = any(state.pod.node for state in observed.released)
    return is_blocked and not has_pods if is_owned_job(workload) else is_blocked or not observed.released


def _is_earlier_job(snapshot: AppSnapshot, observed: Observed) -> bool:
    """Whether this is an owned Job that is about to be recreated."""
    assignment, workload = observed.assignment, observed.workload
    if workload is None or not is_owned_job(assignment.workload):
        return False
    desired = snapshot.desired.get(assignment.microservice)
    if desired is None or not snapshot.is_current(assignment.microservice):
        return False
    if workload.owner is None:
        return not snapshot.runs_as_assigned(assignment)
    wanted = render.workload(snapshot.app, desired.resolved, assignment)["metadata"]["annotations"]
    return bool(workload.annotations.get(render.DIGEST_ANNOTATION) != wanted[render.DIGEST_ANNOTATION])
