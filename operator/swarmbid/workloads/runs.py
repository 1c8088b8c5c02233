"""Divides a microservice's room among its runs, so that each keeps its own."""

from collections import Counter
from dataclasses import replace

from swarmbid.api.status import Run
from swarmbid.workloads.assignment import Assignment
from swarmbid.workloads.microservice import Desired
from swarmbid.workloads.pods import Pod


def with_runs(assignment: Assignment, desired: Desired, *, has_new_room: bool = False) -> Assignment:
    """Room that no run uses is returned. Room from an auction goes to the oldest runs that lack some."""
    if not desired.has_room_by_run:
        return replace(assignment, runs=()) if assignment.runs else assignment
    left, granted = +Counter(assignment.counts), Counter[str]()
    recorded = {run.uid: run for run in assignment.runs if run.capacity in left}
    homes = {uid: run.capacity for uid, run in recorded.items()}
    pods = _released(assignment, desired)
    for pod in pods:
        if pod.owner and pod.capacity in left:
            homes.setdefault(pod.owner, pod.capacity or "")

    def grant(uid: str, most: int) -> None:
        wanted = wanted_by_run(assignment, desired, uid, homes[uid])
        more = max(min(min(most, wanted) - granted[uid], left[homes[uid]]), 0)
        granted[uid] += more
        left[homes[uid]] -= more

    # After a preemption, the runs whose pods remain keep the room.
    for uid in filter(homes.__contains__, desired.runs):
        grant(uid, sum(pod.owner == uid and pod.capacity == homes[uid] for pod in pods))
    for uid in filter(recorded.__contains__, desired.runs):
        grant(uid, recorded[uid].replicas)
    if left and (has_new_room or not assignment.runs):  # Earlier releases recorded no runs.
        for uid, replicas in desired.runs.items():
            if not granted[uid]:
                homes[uid] = max(left, key=left.__getitem__)
            grant(uid, replicas)
    runs = tuple(
        Run(uid=uid, capacity=homes[uid], replicas=granted[uid]) for uid in desired.runs if granted[uid]
    )
    return replace(assignment.with_counts(Counter(assignment.counts) - left), runs=runs)


def wanted_by_run(assignment: Assignment, desired: Desired, uid: str, capacity: str | None) -> int:
    """The room that the run needs on the capacity. Pods that have started elsewhere finish there."""
    started = (pod for pod in _released(assignment, desired) if pod.owner == uid and pod.node)
    return max(desired.runs[uid] - sum(pod.capacity != capacity for pod in started), 0)


def _released(assignment: Assignment, desired: Desired) -> list[Pod]:
    pinned = (state.pod for state in desired.live_pods if state.pod.capacity and not state.gated)
    return [pod for pod in pinned if not assignment.is_evicted(pod.uid, pod.capacity)]
