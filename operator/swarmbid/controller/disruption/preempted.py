"""A victim's side of a preemption: its record gives up the room."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from swarmbid.api.status import Preempted, Victim
from swarmbid.controller.app.snapshot import AppSnapshot
from swarmbid.state.allocation import Assignment


def new_preemptions(snapshot: AppSnapshot) -> Iterator[tuple[str, Victim]]:
    """Each preemptor, with what it takes from this app."""
    claim = snapshot.app.claim
    for preemptor in snapshot.informers.apps_preempting[claim.uid]:
        for victim in preemptor.claim.victims:
            if victim.uid == claim.uid and claim.is_taken_by(victim) and not preemptor.deleting:
                yield preemptor.claim.title, victim


def with_preemptions(snapshot: AppSnapshot, assignments: Mapping[str, Assignment]) -> dict[str, Assignment]:
    updated = {
        name: replace(each, preempted=None) if each.preempted and _has_recovered(snapshot, each) else each
        for name, each in assignments.items()
    }
    for preemptor, victim in new_preemptions(snapshot):
        if (assignment := updated.get(victim.microservice)) and assignment.active:
            updated[victim.microservice] = preempted(assignment, victim.capacity, preemptor)
    return updated


def preempted(assignment: Assignment, capacity: str, preemptor: str) -> Assignment:
    earlier = assignment.preempted.capacities if assignment.preempted else []
    left = assignment.with_counts(assignment.counts | {capacity: 0})
    return replace(left, preempted=Preempted(by=preemptor, capacities=sorted({*earlier, capacity})))


def _has_recovered(snapshot: AppSnapshot, assignment: Assignment) -> bool:
    name = assignment.microservice
    desired = snapshot.desired.get(name)
    return not snapshot.observed[name].evicted and assignment.replicas >= (desired.replicas if desired else 0)
