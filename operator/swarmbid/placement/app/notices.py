"""What no auction mends: pods on relabelled nodes, pods resized past a quota and calls that have got slow."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

from swarmbid.api.names import CAPACITY_LABEL
from swarmbid.api.reasons import Reason
from swarmbid.api.status import Condition
from swarmbid.auction.costs.network import too_slow
from swarmbid.kube.resources import Write
from swarmbid.placement.view import AppView
from swarmbid.state.conditions import change_pending
from swarmbid.state.fleet import MoveReason
from swarmbid.text import first_of
from swarmbid.workloads.microservice import Observed
from swarmbid.workloads.pods import Pod, eviction


class Misplaced(NamedTuple):
    """A pod whose node has left the capacity that it is pinned to. It keeps running."""

    observed: Observed
    pod: Pod
    capacity: str | None  # the one that its node is labelled for


def misplaced_pods(view: AppView) -> list[Misplaced]:
    found = []
    for observed in view.observed_shares:
        capacity, spec = observed.assignment.capacity, view.fleet.spec(observed.assignment.capacity)
        for state in observed.on_capacity:
            node = view.cluster.node(state.pod.node)
            if node and not node.belongs_to(capacity, spec.node_selector if spec else {}):
                found.append(Misplaced(observed, state.pod, node.labels.get(CAPACITY_LABEL)))
    return found


def notice_for(view: AppView, misplaced: list[Misplaced]) -> Condition | None:
    if not misplaced:
        return _why_over_quota(view) or _why_too_slow(view)
    observed, pod, capacity = misplaced[0]
    assigned, name = observed.assignment.capacity, observed.assignment.microservice
    now = f"belongs to {capacity}" if capacity not in (None, assigned) else "belongs to no capacity"
    which, where = first_of(f"pod {pod.key[1]}", len(misplaced)), f"node {pod.node}, which now {now}"
    return change_pending(Reason.NodeRelabelled, f"{which} of {name} is on {where}, not {assigned}")


def evictions_for_drain(view: AppView) -> Iterator[Write]:
    """Draining the node's new capacity vacates it too, one pod of a microservice at a time."""
    by_microservice = {
        observed.assignment.microservice: (observed, pod)
        for observed, pod, capacity in misplaced_pods(view)
        if capacity and view.fleet.move_reason(capacity) is MoveReason.Drain
    }
    for observed, pod in by_microservice.values():
        is_whole = len(observed.on_capacity) >= observed.assignment.replicas
        has_somewhere_to_go = view.fleet.is_open(observed.assignment.capacity)
        if observed.is_steady and is_whole and has_somewhere_to_go and not observed.kind.is_batch:
            yield eviction(pod)


def _why_over_quota(view: AppView) -> Condition | None:
    for observed in view.observed_shares:
        name, capacity = observed.assignment.microservice, observed.assignment.capacity
        if (excess := observed.resized_by) and view.fleet.is_over_quota(capacity, excess):
            message = f"a pod of {name} is larger than its template, and {capacity} is over its quota"
            return change_pending(Reason.ResizedPastQuota, message)
    return None


def _why_too_slow(view: AppView) -> Condition | None:
    """Limits bind when a microservice is placed. Links that change later move nothing."""
    if view.is_edited:
        return None
    market = view.fleet.market
    for call in view.parsed.limited_calls:
        ends = map(view.app.claim.assignments.get, (call.caller, call.callee))
        hosts = (filter(market.get, end.counts if end and end.replicas else ()) for end in ends)
        for one, other in product(*hosts):
            if (round_trip := market.table.network.between(one, other)) > (call.max_latency or 0):
                return change_pending(Reason.CallTooSlow, too_slow(call, one, other, round_trip))
    return None
