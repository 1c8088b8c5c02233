"""Records an auction's result in the app's allocation, with its figures and its explanation."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import fsum
from typing import Any

from swarmbid.api.status import AppStatus
from swarmbid.auction.explain.breakdown import CostBreakdown, MicroserviceCost, appraise, consensus_cost
from swarmbid.auction.explain.saving import Saving
from swarmbid.auction.market.announcement import Announcement
from swarmbid.auction.model.problem import Request
from swarmbid.auction.model.quote import Quote
from swarmbid.auction.model.shares import microservice_of
from swarmbid.auction.strategies.base import Decision
from swarmbid.kube.objects import timestamp
from swarmbid.placement.app.diff import AppDiff
from swarmbid.placement.app.moves import after_move
from swarmbid.placement.methods.method import Record
from swarmbid.placement.plan import Event, Plan, Recorded
from swarmbid.placement.request import PlacementRequest
from swarmbid.placement.request_builder import as_recorded
from swarmbid.placement.view import AppView
from swarmbid.scheduling.splitting import layout_of
from swarmbid.scheduling.steering import MOST_PLANNED, Steering
from swarmbid.state.explanation import call_figures
from swarmbid.state.fleet import MoveReason
from swarmbid.workloads.assignment import Assignment, Pin
from swarmbid.workloads.runs import with_runs

_DIGITS = 6
_MAX_PREFERRED = 32


@dataclass(frozen=True)
class Recorder:
    view: AppView
    request: PlacementRequest
    priced: Announcement  # at the quoted rates
    decision: Decision | None = None  # None for an edit that needs no more room
    steering: Mapping[str, Steering] = field(default_factory=dict)  # by winner

    def record(self, plan: Plan, accepted: Record) -> None:
        request, decision, status, before = self.request, self.decision, plan.status, plan.assignments
        allocation = (decision and decision.verdict.allocation) or {}
        breakdown, layout = appraise(self.priced, allocation), layout_of(request.problem, allocation)
        costs, plan.assignments = breakdown.by_microservice(), {}
        for name, assignment in accepted.assignments.items():
            if name in request.microservices:
                shares = {share.capacity: layout[name][share.capacity] for share in costs[name]}
                assignment = self._won(name, assignment, shares)
            if assignment:
                plan.assignments[name] = _priced(assignment, costs.get(name, ()), decision, request.problem)
        for share, capacity in allocation.items():
            name, steering = microservice_of(share), self.steering.get(capacity)
            if steering and (share in steering.planned or share in steering.preferred):
                won = plan.assignments[name]
                plan.assignments[name] = self._steered(won, before.get(name), share, capacity)
        cost = round(breakdown.cost, _DIGITS)
        if decision:
            consensus = consensus_cost(self.priced, decision, breakdown.cost)
            status.consensus_cost = None if consensus is None else round(consensus, _DIGITS)
            status.decided_by = decision.decided_by.value
            status.optimal = decision.proven and request.is_exact
        elif status.cost != cost:
            status.consensus_cost = None  # It was that of another app.
            status.optimal = False if breakdown.calls else status.optimal  # The proof was for other calls.
        _set_figures(status, breakdown)
        status.cost, status.declined = cost, None
        status.allocated_generation = accepted.generation or status.allocated_generation
        moves = list(self._moves(before, plan.assignments)) if decision else []
        plan.events += (Event("Moved", message) for _, message in moves)
        plan.recorded = Recorded(request, self.priced, decision, breakdown, [reason for reason, _ in moves])
        plan.applies_spec = accepted.generation is not None
        plan.memory = plan.memory.without_failures()

    def _won(self, name: str, before: Assignment | None, shares: Mapping[str, int]) -> Assignment:
        view, desired, now = self.view, self.view.desired[name], timestamp(self.view.now)
        demand = next(demand for demand in self.request.problem.demands if demand.name == name)
        goes_on = before if before and before.active and desired.has_workload_of(before) else None
        # A workload that is recreated must not be ended by the outcome of the old one.
        is_recreated = desired.moves_by_recreation and not (goes_on and goes_on.capacity in shares)
        assignment = Assignment(
            microservice=name,
            capacity="",
            requirements=replace(desired.requirements, requests=demand.requests),
            replicas=0,
            workload=replace(desired.target, uid=None) if is_recreated else desired.target,
            pin=Pin({}, []),
            started_at=goes_on.started_at if goes_on else now,
            rules_digest=view.parsed.rules_digests[name],
            spec_digest=view.parsed.spec_digests[name],
            admitted_from=desired.admitted_from,
            gated=desired.is_gated,
        )
        if goes_on:
            avoided, backoff = after_move(view, goes_on, self.request.moves.get(name, {}))
            assignment = replace(assignment, avoided=avoided, backoff=backoff, preempted=goes_on.preempted)
            if Counter(goes_on.counts) - Counter(shares) and Counter(shares) - Counter(goes_on.counts):
                assignment = replace(assignment, moved_at=now, rebalanced=self.request.policy.is_voluntary)
            else:
                assignment = replace(assignment, moved_at=goes_on.moved_at, rebalanced=goes_on.rebalanced)
        parts = []
        for capacity, replicas in shares.items():
            stays = goes_on and (goes_on.part_on(capacity) or goes_on.source_on(capacity))
            pin = view.fleet.pin(capacity)
            if stays and (pin is None or (assignment.is_pinned_by_template and desired.has_current_template)):
                pin = stays.pin
            assert pin is not None
            part = stays or assignment
            parts.append(replace(part, capacity=capacity, replicas=replicas, pin=pin, planned_nodes=()))
        if goes_on is None:
            return with_runs(assignment.with_parts(parts) if parts[1:] else parts[0], desired)
        assignment = self._with_sources(replace(assignment.with_parts(parts), runs=goes_on.runs), goes_on)
        return with_runs(assignment, desired, has_new_room=True)

    def _with_sources(self, after: Assignment, before: Assignment) -> Assignment:
        """Notes the shares that a move leaves. One that it has left earlier keeps its first count."""
        if self.view.desired[after.microservice].resolved.kind.is_batch:
            return after
        reasons = set(self.request.moves.get(after.microservice, {}).values())
        returns = bool(after.shares) and reasons == {MoveReason.NoRoomToSurge}
        has_moved = Counter(after.counts) - Counter(before.counts)
        earlier = before.source_parts if returns or not before.returns else []
        shares = {part.capacity: part for part in (*(before.parts if has_moved else ()), *earlier)}
        left = (part for part in shares.values() if part.replicas > after.counts.get(part.capacity, 0))
        ready = sum(state.ready for state in self.view.observed[after.microservice].released)
        ready = max(ready, before.ready_before_move or 0)
        return replace(after, ready_before_move=ready, returns=returns).with_sources(left)

    def _steered(
        self, assignment: Assignment, before: Assignment | None, share: str, capacity: str
    ) -> Assignment:
        """Preferred nodes change a template, so they are only for pods that will be created anyway."""
        steering, desired = self.steering[capacity], self.view.desired[assignment.microservice]
        has_run_there = before and (before.part_on(capacity) or before.source_on(capacity))
        is_same = before and has_run_there and before.requirements == assignment.requirements
        would_restart = assignment.is_pinned_by_template and desired.runs_as(assignment)
        fields: dict[str, Any] = {"planned_nodes": tuple(steering.planned.get(share, [])[:MOST_PLANNED])}
        if (nodes := steering.preferred.get(share)) and not is_same and not would_restart:
            fields["preferred_nodes"] = tuple(nodes[:_MAX_PREFERRED])
        parts = [replace(part, **fields) if part.capacity == capacity else part for part in assignment.parts]
        return assignment.with_parts(parts)

    def _moves(
        self, before: Mapping[str, Assignment], after: Mapping[str, Assignment]
    ) -> Iterator[tuple[str, str]]:
        """The metric's reason and the Event's message for each share that moves, wholly or in part."""
        moves = self.request.moves
        group_reason = next((reason for reasons in moves.values() for reason in reasons.values()), None)
        for name in (name for name in after if name in before):
            old, new = Counter(before[name].counts), Counter(after[name].counts)
            if not (gained := " and ".join(new - old)):
                continue
            for left in old - new:
                reason = moves.get(name, {}).get(left, group_reason)
                what = name if new[left] == 0 and len(old) == 1 else f"a share of {name}"
                why = f", which {reason.value}," if reason else ""
                message = f"{what} moves from {left}{why} to {gained}"
                yield reason.name if reason else self.request.policy.move_reason, message


def record_stay(plan: Plan, request: PlacementRequest, decision: Decision, saving: Saving) -> None:
    """After an auction that does not pay: the app's cost and figures on the terms that it has shown."""
    status = plan.status
    for name, costs in saving.before.by_microservice().items():
        plan.assignments[name] = _priced(plan.assignments[name], costs, decision, request.problem)
    _set_figures(status, saving.before)
    if status.cost != (cost := round(saving.before.cost, _DIGITS)):
        status.cost, status.consensus_cost = cost, None
    status.optimal = decision.proven and request.is_exact and not saving.is_positive


def reprice(plan: Plan, diff: AppDiff) -> None:
    """Updates the price after microservices have shrunk or ended, and the order of shares after new terms.

    The cost stays that of the last auction.
    """
    view, before, after = diff.view, diff.view.app.claim.assignments, diff.assignments
    has_shrunk = after != before and any(now.total != before[name].total for name, now in after.items())
    split = [
        name
        for name, now in diff.active.items()
        if now.shares and all(map(view.fleet.market.get, now.counts))
    ]
    if not (has_shrunk or split) or view.is_edited or not (view.strategy and diff.active):
        return
    breakdown = appraise_recorded(diff)
    if has_shrunk:
        _set_figures(plan.status, breakdown)
    costs = breakdown.by_microservice()
    for name in split:
        parts = {part.capacity: part for part in after[name].parts}
        if list(parts) != (order := [share.capacity for share in costs[name]]):
            plan.assignments[name] = after[name].with_parts([parts[capacity] for capacity in order])


def appraise_recorded(diff: AppDiff) -> CostBreakdown:
    market, request = diff.view.fleet.market, as_recorded(diff, diff.assignments)
    return appraise(market.priced(request, market.announce(request), {}), {})


def _priced(
    assignment: Assignment, costs: Sequence[MicroserviceCost], decision: Decision | None, problem: Request
) -> Assignment:
    assignment = replace(assignment, cost=round(fsum(share.cost for share in costs), _DIGITS))
    if not (decision and decision.quoted):
        return assignment
    quoted = decision.quoted.items()
    quotes = {name: Quote.of(rates, problem).to_text() for name, rates in quoted if name in assignment.counts}
    parts = [replace(part, quote=quotes.get(part.capacity, part.quote)) for part in assignment.parts]
    return assignment.with_parts(parts)


def _set_figures(status: AppStatus, breakdown: CostBreakdown) -> None:
    status.price_per_hour = round(breakdown.price, _DIGITS)
    status.list_price_per_hour = round(breakdown.list_price, _DIGITS)
    status.energy_per_hour = round(breakdown.energy, _DIGITS)
    status.worst_latency_ms = round(breakdown.worst_latency, _DIGITS)
    status.least_bandwidth_mbps = round(breakdown.least_bandwidth, _DIGITS)
    status.egress_per_hour, status.worst_call_ms, status.calls = call_figures(breakdown, _DIGITS)
