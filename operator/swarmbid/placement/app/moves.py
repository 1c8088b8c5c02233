"""What to do about a pod that cannot start on its capacity, and when to try that capacity again."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from swarmbid.api.status import Backoff
from swarmbid.kube.objects import digest, end_of_second, seconds_of, timestamp
from swarmbid.placement.view import AppView
from swarmbid.state.fleet import MoveReason
from swarmbid.text import first_of
from swarmbid.workloads.assignment import Assignment
from swarmbid.workloads.microservice import Observed

Moves = Mapping[str, Mapping[str, MoveReason]]  # by microservice, then by the capacity that it should leave

# After these a microservice avoids the capacity for a while.
FAILURES = frozenset((MoveReason.Unschedulable, MoveReason.NotReady))

_FIRST_BACKOFF = 5  # times the unschedulable deadline
_MOST_DOUBLINGS = 4


@dataclass
class Stuck:
    """The microservices whose pods have waited for too long."""

    to_move: dict[str, dict[str, MoveReason]] = field(default_factory=dict)  # by microservice and capacity
    without_surge: set[str] = field(default_factory=set)  # owned workloads that should roll out in place
    next_check: float = math.inf  # in seconds


def find_stuck(view: AppView) -> Stuck:
    found, fleet = Stuck(), view.fleet

    def has_passed(moment: float) -> bool:
        if moment > view.now:
            found.next_check = min(found.next_check, moment - view.now)
        return moment <= view.now

    for observed in view.observed_shares:
        assignment, name, kind = observed.assignment, observed.assignment.microservice, observed.kind
        may_move = assignment.backoff is None or has_passed(seconds_of(assignment.backoff.until))
        pods = [state for state in observed.on_capacity if state.unschedulable_since]
        is_beyond_allocation = assignment.is_pinned_by_template and view.is_scaled_past(name)
        # Nodes that are down have a grace period of their own.
        if not pods or is_beyond_allocation or fleet.grace_left(assignment.capacity) is not None:
            continue
        deadline = fleet.unschedulable_deadline(assignment.capacity)
        since = min(state.unschedulable_since or 0 for state in pods) + 1  # it is rounded down to the second
        if not kind.waits_to_surge(observed, pods):
            if has_passed(since + deadline):
                found.to_move.setdefault(name, {})[assignment.capacity] = MoveReason.Unschedulable
        elif assignment.workload.owned:
            if has_passed(since + deadline / 4):
                found.without_surge.add(name)
        elif not kind.may_stop_old_pods(observed) and has_passed(since + deadline) and may_move:
            found.to_move.setdefault(name, {})[assignment.capacity] = MoveReason.NoRoomToSurge
    for name, observed in view.observed.items():
        if observed.workload and observed.workload.spec.get("minReadySeconds") and observed.left_behind:
            for state in observed.on_capacity:  # No event shows that a pod has become available.
                has_passed(observed.workload.available_at(state))
        for capacity, deadline in _failing_after_move(observed, fleet.timings.unschedulable_deadline):
            if has_passed(deadline):
                found.to_move.setdefault(name, {}).setdefault(capacity, MoveReason.NotReady)
    return found


def _failing_after_move(observed: Observed, patience: float) -> Iterator[tuple[str, float]]:
    """Where new pods are not available while old ones still serve, and until when they may take."""
    assignment, workload = observed.assignment, observed.workload
    if not (assignment.moved_at and workload) or observed.kind.is_batch:
        return
    is_refused = workload.refusal and not (workload.exceeds_resource_quota or observed.on_capacity)
    if is_refused and assignment.sources and observed.left_behind:  # No new pod can be created.
        yield assignment.capacity, end_of_second(assignment.moved_at) + patience
    templates = {state.template for state in observed.left_behind if state.ready}
    for state in observed.on_capacity if templates else ():
        # The pods of a new version may fail anywhere.
        is_alike = state.template in templates if assignment.workload.owned else workload.rolled_out
        is_new = state.created >= assignment.moved_at and (is_alike or assignment.rebalanced)
        if state.pod.capacity and is_new and not observed.is_available(state):
            yield state.pod.capacity, end_of_second(state.created) + workload.kind.progress_deadline(workload)


def after_move(
    view: AppView, before: Assignment, reasons: Mapping[str, MoveReason]
) -> tuple[tuple[str, ...], Backoff | None]:
    """The capacities to avoid and the backoff, once the microservice has left its capacity."""
    if FAILURES.union([MoveReason.NoRoomToSurge]).isdisjoint(reasons.values()):
        return before.avoided, before.backoff
    moves, nodes = (before.backoff.moves, before.backoff.nodes or {}) if before.backoff else (0, {})
    deadline = max(map(view.fleet.unschedulable_deadline, reasons))
    pause = _FIRST_BACKOFF * deadline * 2 ** min(moves, _MOST_DOUBLINGS)
    failed = {name: _nodes_digest(view, name) for name, reason in reasons.items() if reason in FAILURES}
    backoff = Backoff(moves=moves + 1, until=timestamp(view.now + pause), nodes=nodes | failed or None)
    return tuple(dict.fromkeys((*before.avoided, *failed))), backoff


def with_expired_avoidance(view: AppView, assignment: Assignment) -> Assignment:
    """A capacity is avoided only until its nodes change or the backoff ends."""
    if (backoff := assignment.backoff) is None:
        return replace(assignment, avoided=()) if assignment.avoided else assignment
    has_ended = seconds_of(backoff.until) <= view.now
    # The count of moves is kept until the pods exist and have nodes, so that the next backoff is longer.
    pods = view.observed[assignment.microservice].on_capacity
    if has_ended and all(state.pod.node for state in pods) and (pods or not assignment.sources):
        return replace(assignment, avoided=(), backoff=None)
    known = {} if has_ended else backoff.nodes or {}
    nodes = {name: seen for name, seen in known.items() if _nodes_digest(view, name) == seen}
    avoided = tuple(name for name in assignment.avoided if name in nodes)
    return replace(assignment, avoided=avoided, backoff=backoff.model_copy(update={"nodes": nodes or None}))


def _nodes_digest(view: AppView, capacity: str) -> str:
    """Changes when a node comes, goes or changes in a way that matters for scheduling."""
    nodes = sorted(view.cluster.nodes_of[capacity], key=lambda node: node.name)
    return digest([[n.name, n.labels, n.taints, n.usable, repr(n.allocatable), n.pod_limit] for n in nodes])


def describe_moves(moves: Moves) -> str:
    name, reasons = next(iter(moves.items()))
    capacity, reason = next(iter(reasons.items()))
    return f"{first_of(name, len(moves))} is on {capacity}, which {reason.value}"
