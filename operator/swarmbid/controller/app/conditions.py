"""Builds the conditions that say why an app, or a change of it, waits."""

from collections.abc import Sequence
from itertools import islice, product

from swarmbid.api.reasons import Reason
from swarmbid.api.status import Condition, Declined, Victim
from swarmbid.auction.costs.network import too_slow
from swarmbid.auction.explain.diagnosis import Refusal
from swarmbid.auction.protocol.evidence import Declines
from swarmbid.controller.app.snapshot import AppSnapshot
from swarmbid.controller.capacity.registry import CapacityRegistry
from swarmbid.controller.disruption.moves import Moves
from swarmbid.controller.placement.request import PlacementRequest, Purpose
from swarmbid.controller.placement.requests import PlacementRequests
from swarmbid.state.allocation import Assignment
from swarmbid.state.conditions import (
    change_pending,
    not_allocated,
)
from swarmbid.text import NAMES_SHOWN, abbreviated, first_of

_MAX_DECLINES = 100


def listed(names: list[str], separator: str = ", ") -> str:
    return abbreviated(names, NAMES_SHOWN, separator=separator, more=separator + "+{}")


def why_refused(snapshot: AppSnapshot, request: PlacementRequest, found: Refusal) -> Condition:
    """Builds the condition for a placement request that found no room."""
    names, assignments = list(request.microservices), snapshot.app.claim.assignments
    match request.purpose:
        case Purpose.PLACE:
            is_edit = assignments and snapshot.is_edited
            lead = "the edit does not fit, so the running version stays as it is: " if is_edit else ""
            return not_allocated(found.reason(is_exact=request.is_exact), lead + found.message)
        case Purpose.RESIZE:
            return change_pending(
                Reason.ResizeWaiting, f"the new pods of {', '.join(names)} wait: {found.message}"
            )
        case Purpose.MOVE:
            is_bound = any(snapshot.desired[name].requirements.follows_volume for name in names)
            message = f"{_describe_moves(request.moves)}, and it stays there: {found.message}"
            return change_pending(Reason.VolumeBound if is_bound else Reason.NowhereToGo, message)
        case Purpose.SCALE:
            name = max(names, key=lambda each: snapshot.desired[each].replicas > assignments[each].replicas)
            assignment, wanted = assignments[name], snapshot.desired[name].replicas
            where = f" on {describe_shares(assignment)}" if assignment.replicas else ""
            count = f"{assignment.replicas} of {wanted} replicas of {name} are admitted{where}"
            return change_pending(Reason.ReplicasWaiting, f"{count}; with one more, {found.message}")
        case Purpose.SPREAD | Purpose.REBALANCE:
            message = f"{names[0]} is only on {describe_shares(assignments[names[0]])}: {found.message}"
            return change_pending(Reason.NotSpread, message)


def why_not_spread(requests: PlacementRequests, name: str, assignment: Assignment) -> Condition:
    remedy = "raise its maxCapacities" if requests.may_move else "the app has movePolicy: Never"
    message = (
        f"{name} is only on {describe_shares(assignment)}, which does not spread it as it asks; {remedy}"
    )
    return change_pending(Reason.NotSpread, message)


def why_preempting(request: PlacementRequest, victims: Sequence[Victim]) -> Condition:
    message = f"waiting for the pods of {listed([describe_victim(each) for each in victims])} to end"
    return why_waiting(request, Reason.Preempting, message)


def why_waiting(request: PlacementRequest, reason: Reason, message: str) -> Condition:
    return (not_allocated if request.purpose is Purpose.PLACE else change_pending)(reason, message)


def describe_victim(victim: Victim) -> str:
    return f"{victim.microservice} of the app {victim.app} on {victim.capacity}"


def why_unmoved(requests: PlacementRequests, reason: Reason) -> Condition:
    because = (
        "the app has movePolicy: Never"
        if reason is Reason.MovesDisabled
        else "no more apps may move this minute"
    )
    return change_pending(reason, f"{_describe_moves(requests.moves)}, but {because}")


def why_deferred(requests: PlacementRequests) -> Condition:
    moves = _describe_moves(requests.deferred_moves)
    return change_pending(Reason.JobRunning, f"{moves}, but it stays until the Job's running pods finish")


def why_over_quota(snapshot: AppSnapshot, registry: CapacityRegistry) -> Condition | None:
    for observed in snapshot.observed_shares:
        name, capacity = observed.assignment.microservice, observed.assignment.capacity
        if (excess := observed.resized_by) and registry.is_over_quota(capacity, excess):
            message = f"a pod of {name} is larger than its template, and {capacity} is over its quota"
            return change_pending(Reason.ResizedPastQuota, message)
    return None


def why_too_slow(snapshot: AppSnapshot, registry: CapacityRegistry) -> Condition | None:
    """Limits bind when a microservice is placed. Links that change later move nothing."""
    assignments, market = snapshot.app.claim.assignments, registry.market
    for call in () if snapshot.is_edited else snapshot.parsed.limited_calls:
        ends = [assignments.get(name) for name in (call.caller, call.callee)]
        hosts = (filter(market.get, each.counts if each and each.replicas else ()) for each in ends)
        for one, other in product(*hosts):
            if (round_trip := market.table.network.between(one, other)) > (call.max_latency or 0):
                return change_pending(Reason.CallTooSlow, too_slow(call, one, other, round_trip))
    return None


def declined(declines: Declines) -> list[Declined]:
    entries = (
        Declined(capacity=capacity, microservice=name, reason=decline.reason, lasting=decline.lasting)
        for capacity, by_microservice in sorted(declines.items())
        for name, decline in sorted(by_microservice.items())
    )
    return list(islice(entries, _MAX_DECLINES))


def _describe_moves(moves: Moves) -> str:
    name, reasons = next(iter(moves.items()))
    capacity, reason = next(iter(reasons.items()))
    return f"{first_of(name, len(moves))} is on {capacity}, which {reason.value}"


def describe_shares(assignment: Assignment) -> str:
    return (
        " + ".join(f"{each.capacity} ({each.replicas})" for each in assignment.shares) or assignment.capacity
    )
