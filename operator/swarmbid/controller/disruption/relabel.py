"""Pods whose node has left the capacity that they are pinned to. They keep running, and are reported."""

from collections.abc import Iterator
from typing import NamedTuple

from swarmbid.api.names import CAPACITY_LABEL
from swarmbid.api.reasons import Reason
from swarmbid.api.status import Condition
from swarmbid.controller.app.microservice import Observed
from swarmbid.controller.app.snapshot import AppSnapshot
from swarmbid.controller.capacity.registry import CapacityRegistry, MoveReason
from swarmbid.controller.disruption.drain import eviction
from swarmbid.kube.resources import Write
from swarmbid.state.conditions import change_pending
from swarmbid.state.pods import Pod
from swarmbid.text import first_of


class Misplaced(NamedTuple):
    observed: Observed
    pod: Pod
    capacity: str | None  # the one that its node is labelled for


def misplaced_pods(snapshot: AppSnapshot, registry: CapacityRegistry) -> list[Misplaced]:
    found = []
    for observed in snapshot.observed_shares:
        capacity = observed.assignment.capacity
        selector = registry.node_selector(capacity)
        for state in observed.on_capacity:
            node = snapshot.informers.node(state.pod.node)
            if node and not node.belongs_to(capacity, selector):
                found.append(Misplaced(observed, state.pod, node.labels.get(CAPACITY_LABEL)))
    return found


def why_misplaced(misplaced: list[Misplaced]) -> Condition:
    observed, pod, capacity = misplaced[0]
    assigned = observed.assignment.capacity
    now = f"belongs to {capacity}" if capacity not in (None, assigned) else "belongs to no capacity"
    which = first_of(f"pod {pod.key[1]}", len(misplaced))
    where = f"node {pod.node}, which now {now}, not {assigned}"
    return change_pending(
        Reason.NodeRelabelled, f"{which} of {observed.assignment.microservice} is on {where}"
    )


def evictions_for_drain(misplaced: list[Misplaced], registry: CapacityRegistry) -> Iterator[Write]:
    """Draining the node's new capacity vacates it too, one pod of a microservice at a time."""
    by_microservice = {
        each.observed.assignment.microservice: each
        for each in misplaced
        if each.capacity and registry.move_reason(each.capacity) is MoveReason.Drain
    }
    for observed, pod, _ in by_microservice.values():
        is_settled = all(state.ready and not state.pod.deleting for state in observed.pods)
        is_whole = len(observed.on_capacity) >= observed.assignment.replicas
        has_somewhere_to_go = registry.is_open(observed.assignment.capacity)
        if is_settled and is_whole and has_somewhere_to_go and not observed.is_batch:
            yield eviction(pod)
