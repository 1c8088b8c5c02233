"""The changes of an app's allocation that need no auction."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from swarmbid.api.status import Victim
from swarmbid.kube.objects import end_of_second
from swarmbid.placement.app.moves import with_expired_avoidance
from swarmbid.placement.view import AppView
from swarmbid.state.fleet import Fleet
from swarmbid.workloads.assignment import Assignment
from swarmbid.workloads.microservice import Observed
from swarmbid.workloads.workload import COMPLETED


def updated_assignments(view: AppView) -> dict[str, Assignment]:
    """Updated for microservices that have ended, shrunk, got a workload or been preempted."""
    assignments = {
        name: _if_recovered(view, _updated(view, observed))
        for name, observed in view.observed.items()
        # An edit may come before an owned workload is created. Then there is no running version to keep.
        if observed.assignment.workload.uid or not view.is_deleted(name)
    }
    for preemptor, victim in new_preemptions(view):
        if (assignment := assignments.get(victim.microservice)) and assignment.active:
            assignments[victim.microservice] = assignment.preempted_on(victim.capacity, preemptor)
    return assignments


def new_preemptions(view: AppView) -> Iterator[tuple[str, Victim]]:
    """Each preemptor, with what it takes from this app."""
    claim = view.app.claim
    for preemptor in view.cluster.apps_preempting[claim.uid]:
        for victim in preemptor.claim.victims:
            if victim.uid == claim.uid and claim.is_taken_by(victim) and not preemptor.deleting:
                yield preemptor.claim.title, victim


def time_left(view: AppView, assignment: Assignment) -> float:
    """The seconds that are left of an active microservice's `runningTime`; infinite without one."""
    spec = view.specs.get(assignment.microservice)
    if spec is None or spec.running_seconds is None or not (assignment.active and assignment.started_at):
        return math.inf
    return end_of_second(assignment.started_at) + spec.running_seconds - view.now


def _updated(view: AppView, observed: Observed) -> Assignment:
    assignment, workload, name = observed.assignment, observed.workload, observed.assignment.microservice
    if not assignment.active:
        return assignment
    desired, is_outdated = view.desired.get(name), _will_be_recreated(view, observed)
    if workload:
        uid = None if is_outdated else workload.uid
        assignment = replace(assignment, workload=replace(assignment.workload, uid=uid))
    if workload and workload.outcome and not is_outdated:
        return assignment.ended(workload.outcome)
    is_deleted = view.is_deleted(name)
    if time_left(view, assignment) <= 0 or (is_deleted and observed.kind.runs_once):
        return assignment.ended(COMPLETED)
    if view.is_uncached(name) and not is_deleted:
        return assignment
    parts = [_updated_share(share, view.fleet) for share in observed.by_share]
    if parts != observed.assignment.parts:
        assignment = assignment.with_parts(parts)
    assignment = with_expired_avoidance(view, assignment)
    if is_deleted or (not assignment.workload.owned and (workload is None or name in view.absent)):
        # No new pod can come. Pods that were orphaned still run, and a recreated workload will adopt them.
        pods = (*observed.on_capacity, *view.cluster.unowned_pods(view.app, name))
        running = Counter(state.pod.capacity for state in pods)
        return assignment.with_counts({c: min(count, running[c]) for c, count in assignment.counts.items()})
    # An edit that shrinks an owned workload takes effect only once the whole edit is placed.
    may_shrink = not assignment.workload.owned or (view.is_current(name) and not is_outdated)
    if desired and desired.has_workload_of(assignment) and may_shrink:
        assignment = desired.shrunk(assignment, after_pods=True)
    return assignment


def _if_recovered(view: AppView, assignment: Assignment) -> Assignment:
    """A preemption is forgotten once its pods have gone and every replica has room again."""
    name, desired = assignment.microservice, view.desired.get(assignment.microservice)
    is_whole = assignment.replicas >= (desired.replicas if desired else 0)
    has_recovered = assignment.preempted and is_whole and not view.observed[name].evicted
    return replace(assignment, preempted=None) if has_recovered else assignment


def _updated_share(observed: Observed, fleet: Fleet) -> Assignment:
    share = observed.assignment
    if (pin := fleet.pin(share.capacity)) and pin != share.pin and _takes_new_pin(observed):
        share = replace(share, pin=pin)
    if share.planned_nodes:
        has_nodes = sum(bool(state.pod.node) for state in observed.on_capacity) >= share.replicas
        if has_nodes or any(state.unschedulable_since for state in observed.on_capacity):
            share = replace(share, planned_nodes=())
    return share


def _takes_new_pin(observed: Observed) -> bool:
    """An owned workload's pin is part of its template, so a change restarts it. That waits for a need."""
    if not observed.assignment.is_pinned_by_template:
        return True
    if observed.workload is None:
        return False  # The cache may only lag behind its creation.
    is_blocked = any(state.unschedulable_since and not state.lacks_room for state in observed.on_capacity)
    if observed.kind.runs_once:
        return is_blocked and not any(state.pod.node for state in observed.released)
    return is_blocked or not observed.released


def _will_be_recreated(view: AppView, observed: Observed) -> bool:
    assignment, workload = observed.assignment, observed.workload
    if workload is None or not (assignment.workload.owned and observed.kind.runs_once):
        return False
    desired = view.desired.get(assignment.microservice)
    if desired is None or not view.is_current(assignment.microservice):
        return False
    if workload.owner is None:
        return not desired.runs_as(assignment)
    return workload.differs_from(view.owned.workload(desired.resolved, assignment))
