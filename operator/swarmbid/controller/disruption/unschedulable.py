"""What to do about a pod that cannot start on its capacity, and when to try that capacity again."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from swarmbid.controller.app.microservice import Observed
from swarmbid.controller.app.snapshot import AppSnapshot
from swarmbid.controller.capacity.registry import FAILURES, CapacityRegistry, MoveReason
from swarmbid.kube.objects import dig, end_of_second, seconds_of, timestamp
from swarmbid.kube.resources import DEPLOYMENTS
from swarmbid.state.allocation import Assignment, MoveBackoff
from swarmbid.state.pods import PodState

_FIRST_BACKOFF = 5  # times the unschedulable deadline
_MOST_DOUBLINGS = 4
_PROGRESS_DEADLINE = 600  # as a Deployment has by default


@dataclass
class Unschedulable:
    """The microservices whose pods have waited for a node for too long."""

    to_move: dict[str, dict[str, MoveReason]] = field(default_factory=dict)  # by microservice and capacity
    without_surge: set[str] = field(default_factory=set)  # owned Deployments that should roll out in place
    next_check: float = math.inf  # in seconds


def find_unschedulable(snapshot: AppSnapshot, registry: CapacityRegistry) -> Unschedulable:
    found, now = Unschedulable(), registry.settings.clock()

    def has_passed(moment: float) -> bool:
        if moment > now:
            found.next_check = min(found.next_check, moment - now)
        return moment <= now

    for observed in snapshot.observed_shares:
        assignment, name = observed.assignment, observed.assignment.microservice
        may_move = assignment.backoff is None or has_passed(seconds_of(assignment.backoff.until))
        pods = [state for state in observed.on_capacity if state.unschedulable_since]
        is_beyond_allocation = assignment.is_pinned_by_template and snapshot.is_scaled_past(name)
        # Nodes that are down have a grace period of their own.
        if not pods or is_beyond_allocation or registry.grace_left(assignment.capacity) is not None:
            continue
        deadline = registry.unschedulable_deadline(assignment.capacity)
        since = min(state.unschedulable_since or 0 for state in pods) + 1  # it is rounded down to the second
        if not _is_surge(observed, pods):
            if has_passed(since + deadline):
                found.to_move.setdefault(name, {})[assignment.capacity] = MoveReason.Unschedulable
        elif assignment.workload.owned:
            if has_passed(since + deadline / 4):
                found.without_surge.add(name)
        elif not _may_stop_old_pods(observed) and has_passed(since + deadline) and may_move:
            found.to_move.setdefault(name, {})[assignment.capacity] = MoveReason.NoRoomToSurge
    for name, observed in snapshot.observed.items():
        for capacity, deadline in _failing_after_rebalancing(observed):
            if has_passed(deadline):
                found.to_move.setdefault(name, {}).setdefault(capacity, MoveReason.NotReady)
    return found


def _failing_after_rebalancing(observed: Observed) -> Iterator[tuple[str, float]]:
    """Where new pods are not Ready while old ones still serve, and until when they may take."""
    assignment, workload = observed.assignment, observed.workload
    if not (assignment.rebalanced and workload):
        return
    current = {state.pod.uid for state in observed.on_capacity}
    if any(state.ready and state.pod.uid not in current for state in observed.released):
        allowed = workload.spec.get("progressDeadlineSeconds") or _PROGRESS_DEADLINE
        for state in observed.on_capacity:
            if state.pod.capacity and not state.ready and state.created >= assignment.moved_at:
                yield state.pod.capacity, end_of_second(state.created) + allowed


def after_move(
    before: Assignment, reasons: Mapping[str, MoveReason], registry: CapacityRegistry, now: float
) -> tuple[tuple[str, ...], MoveBackoff | None]:
    """The capacities to avoid and the backoff, once the microservice has left its capacity."""
    if FAILURES.union([MoveReason.NoRoomToSurge]).isdisjoint(reasons.values()):
        return before.avoided, before.backoff
    moves = before.backoff.moves if before.backoff else 0
    pause = (
        _FIRST_BACKOFF * max(map(registry.unschedulable_deadline, reasons)) * 2 ** min(moves, _MOST_DOUBLINGS)
    )
    nodes = dict(before.backoff.nodes) if before.backoff else {}
    failed = [capacity for capacity, reason in reasons.items() if reason in FAILURES]
    nodes |= {capacity: registry.nodes_digest(capacity) for capacity in failed}
    avoided = tuple(dict.fromkeys((*before.avoided, *failed)))
    return avoided, MoveBackoff(moves + 1, timestamp(now + pause), nodes)


def with_expired_avoidance(
    assignment: Assignment, observed: Observed, registry: CapacityRegistry, now: float
) -> Assignment:
    """A capacity is avoided only until its nodes change or the backoff ends."""
    backoff = assignment.backoff
    if backoff is None or seconds_of(backoff.until) <= now:
        # The count of moves is kept until the pods have nodes, so that the next backoff is longer.
        is_settled = all(state.pod.node for state in observed.on_capacity)
        kept = None if backoff is None or is_settled else replace(backoff, nodes={})
        return replace(assignment, avoided=(), backoff=kept)
    nodes = {name: seen for name, seen in backoff.nodes.items() if registry.nodes_digest(name) == seen}
    avoided = tuple(name for name in assignment.avoided if name in nodes)
    return replace(assignment, avoided=avoided, backoff=replace(backoff, nodes=nodes))


def _is_surge(observed: Observed, waiting: list[PodState]) -> bool:
    """Whether the pods wait only for room that the older pods of a rollout still take."""
    if observed.workload is None or observed.workload.resource is not DEPLOYMENTS:
        return False
    here = [state.pod for state in observed.pods if state.pod.capacity == observed.assignment.capacity]
    return (
        len({pod.owner for pod in here}) > 1
        and sum(bool(pod.node) for pod in here) >= observed.assignment.replicas
        and all(state.lacks_room for state in waiting)
    )


def _may_stop_old_pods(observed: Observed) -> bool:
    """Whether the Deployment's own strategy lets its rollout go on."""
    assert observed.workload is not None
    allowed = dig(observed.workload.spec, "strategy", "rollingUpdate", "maxUnavailable") or 0
    if isinstance(allowed, str):
        allowed = observed.workload.spec["replicas"] * int(allowed.removesuffix("%")) // 100
    return bool(allowed) or any(state.pod.deleting for state in observed.pods)
