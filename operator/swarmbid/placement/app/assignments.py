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
from swarmbid.workloads.runs import with_runs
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
            pods = {state.pod.uid for state in view.observed[victim.microservice].pods}
            assignment = assignment.preempted_as(_with_strays(view, victim), preemptor, pods)
            desired = view.desired.get(victim.microservice)
            assignments[victim.microservice] = with_runs(assignment, desired) if desired else assignment
    return assignments


def _with_strays(view: AppView, victim: Victim) -> Victim:
    """A pod whose node has left the capacity counts as a replica without a pod, so no victim names it."""
    named = victim.pods or []
    pods = (state.pod for state in view.observed[victim.microservice].on_capacity)
    staying = [pod for pod in pods if pod.capacity == victim.capacity and pod.uid not in named]
    strays = [pod.uid for pod in staying if pod.node and view.cluster.capacity_of(pod) != victim.capacity]
    beyond = strays[: max(len(staying) - (victim.keeps or 0), 0)]
    return victim.model_copy(update={"pods": named + beyond}) if beyond else victim


def new_preemptions(view: AppView) -> Iterator[tuple[str, Victim]]:
    """Each preemptor, with what it takes from this app and the allocation does not show yet."""
    for preemptor, victim in preemptions(view):
        if view.app.claim.is_taken_by(victim):
            observed = view.observed[victim.microservice]
            assignment, named = observed.assignment, set(victim.pods or ())
            recorded = (assignment.preempted and assignment.preempted.pods) or ()
            has_pods = any(s.pod.uid in named and s.pod.uid not in recorded for s in observed.released)
            if has_pods or assignment.counts.get(victim.capacity, 0) > (victim.keeps or 0):
                yield preemptor, victim


def preemptions(view: AppView) -> Iterator[tuple[str, Victim]]:
    for preemptor in view.cluster.apps_preempting[view.app.uid]:
        if not preemptor.deleting:
            victims = (victim for victim in preemptor.claim.victims if victim.uid == view.app.uid)
            yield from ((preemptor.claim.title, victim) for victim in victims)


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
    assignment = _with_surviving_sources(view, observed, with_expired_avoidance(view, assignment))
    if is_deleted or (not assignment.workload.owned and (workload is None or name in view.absent)):
        # No new pod can come. Pods that were orphaned still run, and a recreated workload will adopt them.
        pods = (*observed.on_capacity, *view.cluster.unowned_pods(view.app, name))
        running = Counter(state.pod.capacity for state in pods)
        return assignment.with_counts({c: min(count, running[c]) for c, count in assignment.counts.items()})
    # An edit that shrinks an owned workload takes effect only once the whole edit is placed.
    may_shrink = not assignment.workload.owned or (view.is_current(name) and not is_outdated)
    if desired and desired.has_workload_of(assignment) and may_shrink:
        assignment = desired.shrunk(with_runs(assignment, desired), after_pods=True)
        assignment = replace(assignment, gated=True) if desired.loses_pin else assignment
    return assignment


def _with_surviving_sources(view: AppView, observed: Observed, assignment: Assignment) -> Assignment:
    """A move is over once its old pods have gone, or count again."""
    if not assignment.sources:
        return assignment
    if assignment.returns and not any(
        view.fleet.move_reason(source.capacity) for source in assignment.sources
    ):
        return assignment
    surviving = {state.pod.capacity for state in observed.left_behind}
    assignment = replace(assignment, returns=False)
    return assignment.with_sources(part for part in assignment.source_parts if part.capacity in surviving)


def _if_recovered(view: AppView, assignment: Assignment) -> Assignment:
    """A preemption is forgotten once every replica has room again, and no preemptor waits for its pods.

    Pods that have not gone by then stay, as far as the allocation covers them.
    """
    name, preempted = assignment.microservice, assignment.preempted
    if preempted is None:
        return assignment
    desired, observed = view.desired.get(name), view.observed[name]
    if observed.evicted and any(victim.microservice == name for _, victim in preemptions(view)):
        return assignment
    # Until its rollout ends, an earlier template can start pods on a capacity that it has lost.
    may_come_back = (
        assignment.is_pinned_by_template and observed.workload and not observed.workload.rolled_out
    )
    if assignment.replicas >= (desired.replicas if desired else 0) and not may_come_back:
        return replace(assignment, preempted=None)
    uncovered = Counter(state.pod.capacity for state in observed.released) - Counter(assignment.counts)
    if observed.evicted and uncovered.keys().isdisjoint(preempted.capacities):
        return replace(assignment, preempted=preempted.model_copy(update={"pods": None}))
    return assignment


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
