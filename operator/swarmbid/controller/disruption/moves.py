"""Which microservices must leave their capacity, and what to say of those that do."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from swarmbid.controller.app.microservice import is_owned_job
from swarmbid.controller.app.snapshot import AppSnapshot
from swarmbid.controller.capacity.registry import FAILURES, CapacityRegistry, MoveReason
from swarmbid.state.allocation import Assignment

Moves = Mapping[str, Mapping[str, MoveReason]]  # by microservice, then by the capacity that it should leave


def reasons_to_move(assignments: Mapping[str, Assignment], stuck: Moves, registry: CapacityRegistry) -> Moves:
    """`stuck` has the shares whose pods have been unschedulable for too long."""
    moves = {}
    for name, assignment in assignments.items():
        # A suspended Job would be recreated as a running one. It is placed anew when it is resumed.
        is_suspended = is_owned_job(assignment.workload) and not assignment.replicas
        reasons = {
            capacity: reason
            for capacity in assignment.counts
            if (
                reason := (None if is_suspended else registry.move_reason(capacity))
                or stuck.get(name, {}).get(capacity)
            )
        }
        if reasons:
            moves[name] = reasons
    return moves


def would_lose_work(snapshot: AppSnapshot, name: str) -> bool:
    """An owned Job moves by being recreated, so it stays while one of its pods runs on a Ready node."""
    desired = snapshot.desired[name]
    if not is_owned_job(desired.target) or desired.workload is None:
        return False
    nodes = [snapshot.informers.node(state.pod.node) for state in desired.live_pods]
    # A pod that has just succeeded would run again, until the Job's status has counted it.
    return any(node and node.ready for node in nodes) or desired.workload.uncounted_pods > len(nodes)


def move_groups(
    moving: Moves, with_colocated: Callable[[Iterable[str]], list[str]]
) -> Sequence[Sequence[str]]:
    """What to auction, in order: all that must move together, then each with only its colocate group."""
    groups = list(dict.fromkeys(tuple(with_colocated([name])) for name in moving))
    return [with_colocated(moving), *groups] if len(groups) > 1 else groups


def capacities_to_avoid(assignment: Assignment, reasons: Mapping[str, MoveReason]) -> frozenset[str]:
    """Without a reason of its own, it moves with its colocate group."""
    failed_before = assignment.avoided if FAILURES.intersection(reasons.values()) else ()
    return frozenset((*(reasons or assignment.counts), *failed_before))


def moves_between(
    before: Mapping[str, Assignment], after: Mapping[str, Assignment], moves: Moves, default: str
) -> Iterator[tuple[str, str]]:
    """The metric's reason and the Event's message for each running share that moves, wholly or in part."""
    group_reason = next((reason for reasons in moves.values() for reason in reasons.values()), None)
    for name in (name for name in after if name in before):
        old, new = Counter(before[name].counts), Counter(after[name].counts)
        gained = " and ".join(new - old)
        for left in old - new if gained else ():
            reason = moves.get(name, {}).get(left, group_reason)
            why = f", which {reason.value}," if reason else ""
            what = name if new[left] == 0 and len(old) == 1 else f"a share of {name}"
            yield reason.name if reason else default, f"{what} moves from {left}{why} to {gained}"
