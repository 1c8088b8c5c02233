"""All is well, but an app that sets `rebalance` may be cheaper elsewhere. It moves only if that pays."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from swarmbid.api.app import Rebalance
from swarmbid.api.duration import seconds_in
from swarmbid.auction.costs.filters import eligible_rows, room_for, total_needs
from swarmbid.auction.explain.saving import RebalanceRule, Saving, saving_of
from swarmbid.auction.market.announcement import Announcement
from swarmbid.auction.model.messages import Board
from swarmbid.auction.model.problem import Attributes, Request
from swarmbid.auction.model.shares import microservice_of
from swarmbid.auction.model.tasks import tasks_of
from swarmbid.kube.objects import dig, digest, end_of_second
from swarmbid.placement.app.namespace_quota import without_room_to_surge
from swarmbid.placement.auctions import Outcome
from swarmbid.placement.methods.method import Announced, Dropped, Method, Proposal, Record, Stay
from swarmbid.placement.plan import Closed
from swarmbid.placement.request import MoveBudgetUse, PlacementRequest, Policy, Trigger
from swarmbid.placement.request_builder import as_recorded
from swarmbid.placement.shares import Splitter
from swarmbid.placement.view import AppView
from swarmbid.scheduling.growth import HOSTNAME
from swarmbid.scheduling.pod_terms import REQUIRED
from swarmbid.state.auction_status import EpochId, RequestId
from swarmbid.workloads.assignment import Assignment
from swarmbid.workloads.microservice import Desired, Observed

_BELOW_EVERY_APP = -(2**32)
_MOST_AUCTIONS = 4  # of one attempt
_ON_TERMS = frozenset([Trigger.TERMS])


class _Offered(NamedTuple):
    """What one capacity has published, as far as it matters to one app."""

    terms: tuple[str, str | None]  # its revision, and the digest of its private terms
    room: tuple[int, ...]  # of each resource, up to what the whole app needs
    stamp: int  # unlike a digest, it differs if room was taken during the auction and is free again


@dataclass(frozen=True, slots=True)
class CostInputs:
    """Everything that decides the result of an auction in which the app is free to move."""

    app: str  # a digest of what it needs
    free: frozenset[str]  # the microservices that may move
    scales: Attributes
    capacities: Mapping[str, _Offered]  # those that are open to it
    limited: frozenset[str] = frozenset()  # the capacities that could host less than they had published

    def after(self, board: Board) -> "CostInputs":
        offers = {agent for agent, m in board.items() if m.offer and (m.offer.room or m.offer.refused_sets)}
        limited = offers.union(agent for agent, message in board.items() if message.declines)
        return replace(self, limited=self.limited.union(limited))

    def may_beat(self, earlier: "CostInputs") -> bool:
        """Less room, fewer capacities and fewer free microservices cannot."""
        if (self.app, self.scales) != (earlier.app, earlier.scales) or not self.free <= earlier.free:
            return True
        for name, now in self.capacities.items():
            then = earlier.capacities.get(name)
            if then is None or now.terms != then.terms or any(map(int.__gt__, now.room, then.room)):
                return True
            if name in earlier.limited and now.stamp != then.stamp:
                return True
        return False


def cost_inputs(view: AppView, request: PlacementRequest) -> CostInputs:
    problem, table, tasks = request.problem, view.fleet.market.table, tasks_of(request.problem)
    is_open = np.zeros(len(table.present), dtype=bool)
    for task in tasks:
        is_open |= eligible_rows(table, replace(task, needs={}), problem.app, {})
    whole = tuple(replace(demand, kept=None) for demand in problem.demands)
    room = room_for(table, tasks_of(replace(problem, demands=whole)), problem.credit)
    needs = total_needs(tasks)
    capacities = {}
    for row in np.flatnonzero(is_open).tolist():
        terms = table.terms[row]
        capacity = view.fleet.capacity(terms.name)
        assert capacity is not None
        capacities[terms.name] = _Offered(
            (terms.revision, capacity.status.terms_digest),
            tuple(min(int(room[name][row]), needs.get(name, 0)) for name in room),
            view.fleet.stamp([terms.name]),
        )
    sizes = [[name, wanted.requirements.requests, wanted.replicas] for name, wanted in view.desired.items()]
    free = frozenset(microservice_of(demand.name) for demand in problem.demands if demand.kept is None)
    return CostInputs(digest([request.generation, problem.strategy, sizes]), free, table.scales(), capacities)


@dataclass(frozen=True, slots=True)
class Progress:
    """Keeps an app from holding an auction twice. An attempt is the auctions of one request's variants."""

    settled: CostInputs | None = None  # with which no move was found to pay
    next_check: float = -math.inf
    # Of the attempt in progress:
    at_first: CostInputs | None = None  # at its first auction
    at_open: Mapping[EpochId, CostInputs] = field(default_factory=dict)  # at the last announcement
    request: RequestId | None = None
    stayed: frozenset[RequestId] = frozenset()  # the variants that did not pay
    auctions: int = 0


class Candidates:
    """Which microservices can move without a dip in Ready replicas, and from when."""

    def __init__(self, view: AppView) -> None:
        self._view = view
        active = [name for name, observed in view.observed.items() if observed.assignment.active]
        # By microservice, why it does not move.
        self.staying = {name: why for name in active if (why := self._why_it_stays(name))}
        for name in without_room_to_surge(view, (name for name in active if name not in self.staying)):
            self.staying[name] = "the namespace's ResourceQuota has no room for its new pods beside the old"
        self.movable = {name: view.observed[name] for name in active if name not in self.staying}

    def obstacle(self) -> str:
        if unsettled := [name for name, observed in self.movable.items() if not _is_settled(observed)]:
            return f"the pods of {unsettled[0]} are not all Ready"
        if not any(observed.assignment.replicas for observed in self.movable.values()):
            return "none of its running microservices may move"
        return ""

    def stayed(self) -> float:
        """The seconds since the last of those that may move was placed or moved."""
        assignments = (observed.assignment for observed in self.movable.values())
        stamps = (running.moved_at or running.started_at for running in assignments if running.replicas)
        return max(self._view.now - max(map(end_of_second, filter(None, stamps)), default=0), 0)

    def _why_it_stays(self, name: str) -> str:
        fleet, observed, desired = self._view.fleet, self._view.observed[name], self._view.desired.get(name)
        if desired is None or desired.workload is None:
            return "its workload is missing"
        by_kind = observed.kind.why_immovable(observed)
        if by_kind and observed.kind.is_batch:
            return by_kind
        for capacity in observed.assignment.counts:
            if not fleet.is_open(capacity) or capacity in fleet.lagging:
                return f"{capacity} takes no bids now"
            if fleet.has_unreadable_terms(capacity):
                return f"the agent of {capacity} cannot read its terms now"
        if observed.kind.is_batch:
            return ""  # It has no pods.
        volumes = desired.resolved.pod_spec.get("volumes") or ()
        mounts_claim = any("persistentVolumeClaim" in volume or "ephemeral" in volume for volume in volumes)
        if mounts_claim or desired.resolved.own_claims or desired.resolved.pod_spec.get("resourceClaims"):
            return "its pods have claims"
        marks = (state.undisturbed for state in desired.live_pods if state.undisturbed)
        mark = next((name for name, until in marks if until > self._view.now), None)
        return by_kind or _why_tied(desired) or (f"its pods have {mark}" if mark else "")

    def time_to_next_movable(self) -> float:
        """The seconds until a pod stops asking to be left alone."""
        pods = (state for name in self.staying for state in self._view.observed[name].pods)
        rests = (state.undisturbed[1] - self._view.now for state in pods if state.undisturbed)
        return min((rest for rest in rests if rest > 0), default=math.inf)


def _why_tied(desired: Desired) -> str:
    apart = dig(desired.pod_spec, "affinity", "podAntiAffinity", REQUIRED) or ()
    if any(term.get("topologyKey") != HOSTNAME for term in apart):
        return "its anti-affinity could keep new pods from starting beside the old"
    return ""


def _is_settled(observed: Observed) -> bool:
    is_whole = observed.assignment.replicas == len(observed.on_capacity) == len(observed.pods)
    return is_whole and observed.is_steady and observed.workload is not None and observed.workload.rolled_out


class Rebalancing(Method):
    policy = Policy(
        "REBALANCE",
        move_reason="Rebalance",
        priority=_BELOW_EVERY_APP,
        most_open=4,  # More would only compete for the same room and the same move budget.
        move_budget=MoveBudgetUse.LAST,
        waits_for_room=False,
        is_voluntary=True,
        triggers=_ON_TERMS,
    )

    def generate(self) -> Iterator[PlacementRequest]:
        if self.rule and not self.obstacle() and not self.rule.stay_left(self.candidates.stayed()):
            yield from self.anywhere()

    def anywhere(self) -> Iterator[PlacementRequest]:
        """Of the ways to meet the movable microservices' pod affinity, only the first is tried."""
        fleet, assignments = self.view.fleet, self.diff.assignments
        private = (terms.name for terms in fleet.market if terms.private)
        avoid = fleet.lagging | set(filter(fleet.has_unreadable_terms, private))
        demands = self.diff.anywhere(self.candidates.movable)
        for name, demand in demands.items():
            demands[name] = replace(demand, avoid=avoid.union(assignments[name].avoided))
        return islice(self.build(demands), 1)

    def obstacle(self) -> str:
        """Why the app cannot be rebalanced now, whatever it would save; empty if it can."""
        view, diff = self.view, self.diff
        is_waiting = any(not request.is_optional for method in self.earlier for request in method.requests)
        is_placed = view.observed and not (view.faults or view.is_edited or view.app.deleting)
        if is_waiting or diff.moves or diff.deferred_moves or not is_placed:
            return "it is not fully placed"
        if _without_sources(diff.assignments) != _without_sources(view.app.claim.assignments):
            return "its allocation is changing"
        return self.candidates.obstacle()

    @cached_property
    def rule(self) -> RebalanceRule | None:
        spec = self.view.parsed.spec
        return rule_of(spec.rebalance) if spec and spec.rebalance and self.view.may_move else None

    @cached_property
    def candidates(self) -> Candidates:
        return Candidates(self.view)

    @cached_property
    def current(self) -> Request:
        return as_recorded(self.diff, self.view.app.claim.assignments)

    def propose(self, state: Progress | None, splitter: Splitter, *, is_idle: bool) -> Proposal:
        proposal = self._proposal(state, splitter, is_idle=is_idle)
        rest = self.candidates.time_to_next_movable() if self.rule else math.inf
        return proposal._replace(wake_after=min(proposal.wake_after, rest))

    def _proposal(self, state: Progress | None, splitter: Splitter, *, is_idle: bool) -> Proposal:
        state, fleet = state or Progress(), self.view.fleet
        if self.rule is None or not is_idle:
            return Proposal(state=Progress(state.settled, state.next_check, at_open=state.at_open))
        if rest := max(self.rule.stay_left(self.candidates.stayed()), state.next_check - fleet.now, 0.0):
            return Proposal(wake_after=rest, state=state)
        if not self.requests:
            return Proposal(wake_on=_ON_TERMS, state=state)
        request = self.requests[0]
        inputs = cost_inputs(self.view, request)
        if not state.auctions and state.settled and not inputs.may_beat(state.settled):
            return Proposal(wake_on=_ON_TERMS, state=state)
        for variant in splitter.variants(request):
            is_untried = variant.id not in state.stayed
            if is_untried and self.rule.could_pay(fleet.market, self.current, variant.problem):
                state = replace(state, request=request.id)
                return Proposal([(request, [variant])], wake_on=_ON_TERMS, state=state)
        ended = self._ended(state, state.at_first or inputs)
        has_changed = ended.settled and inputs.may_beat(ended.settled)  # during the attempt
        rest = ended.next_check - fleet.now if has_changed else math.inf
        return Proposal(wake_after=rest, wake_on=_ON_TERMS, state=ended)

    def accept(
        self, request: PlacementRequest, priced: Announcement, allocation: Mapping[str, str]
    ) -> Record | Stay:
        saving = saving_of(self.view.fleet.market, self.current, priced, allocation)
        return Record(self.diff.assignments, saving=saving) if self.pays(saving) else Stay(saving)

    def pays(self, saving: Saving) -> bool:
        return self.rule is not None and self.rule.pays(saving)

    def in_progress(self, state: Progress | None) -> Iterable[RequestId]:
        return [state.request] if state and state.request else []

    def observe(self, state: Progress | None, event: Announced | Dropped | Closed) -> Progress:
        state, spec = state or Progress(), self.view.parsed.spec
        if isinstance(event, Closed):
            return self._closed(state, event)
        if isinstance(event, Dropped):
            return Progress(None, self.view.fleet.now + self.view.fleet.timings.rebalance_interval)
        # A first placement leaves nothing to rebalance either.
        request = event.request.origin or event.request
        is_free = not any(demand.kept or demand.only for demand in request.problem.demands)
        is_afresh = request.policy.places_afresh and is_free
        if spec and spec.rebalance and (is_afresh or request.policy is self.policy):
            return replace(state, at_open={event.epoch.id: cost_inputs(self.view, request)})
        return state

    def _closed(self, state: Progress, closed: Closed) -> Progress:
        epoch, outcome = closed.auction.epoch, closed.outcome
        at_open = state.at_open.get(epoch.id)
        if at_open and outcome in (Outcome.ALLOCATED, Outcome.STAYED):
            state = replace(state, at_first=(state.at_first or at_open).after(closed.auction.board))
        if epoch.is_voluntary:
            stayed = state.stayed.union([epoch.request_id] if at_open and outcome is Outcome.STAYED else [])
            state = replace(state, auctions=state.auctions + 1, stayed=stayed)
        if outcome is Outcome.ALLOCATED:
            return self._ended(state, state.at_first)
        return self._ended(state, None) if state.auctions >= _MOST_AUCTIONS else state

    def _ended(self, state: Progress, settled: CostInputs | None) -> Progress:
        fleet = self.view.fleet
        return Progress(settled, fleet.now + (fleet.timings.rebalance_interval if state.auctions else 0.0))


def _without_sources(assignments: Mapping[str, Assignment]) -> dict[str, Assignment]:
    return {name: assignment.with_sources(()) for name, assignment in assignments.items()}


def rule_of(rebalance: Rebalance) -> RebalanceRule:
    return RebalanceRule(rebalance.min_saving, seconds_in(rebalance.min_stay))
