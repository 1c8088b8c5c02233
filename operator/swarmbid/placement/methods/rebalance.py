"""All is well, but an app that sets `rebalance` may be cheaper elsewhere. It moves only if that pays."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice

from swarmbid.api.app import Rebalance
from swarmbid.api.duration import seconds_in
from swarmbid.api.reasons import Reason
from swarmbid.auction.explain.saving import RebalanceRule, Saving, saving_of
from swarmbid.auction.market.announcement import Announcement
from swarmbid.auction.model.problem import Request
from swarmbid.placement.app.candidates import Candidates
from swarmbid.placement.auctions import Outcome
from swarmbid.placement.cost_inputs import CostInputs, cost_inputs
from swarmbid.placement.methods.method import Announced, Dropped, Method, Proposal, Record, Stay
from swarmbid.placement.methods.place import Place
from swarmbid.placement.plan import Closed
from swarmbid.placement.request import MoveBudgetUse, PlacementRequest, Policy, Trigger
from swarmbid.placement.request_builder import as_recorded
from swarmbid.placement.shares import Splitter
from swarmbid.state.auction_status import EpochId, RequestId

_BELOW_EVERY_APP = -(2**32)
_MOST_AUCTIONS = 4  # of one attempt
_ON_TERMS = frozenset([Trigger.TERMS])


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
        avoid = fleet.lagging.union(
            name for name in private if fleet.has_condition(name, Reason.TermsPending)
        )
        demands = self.diff.anywhere(self.candidates.movable)
        return islice(
            self.build(
                {n: replace(d, avoid=avoid.union(assignments[n].avoided)) for n, d in demands.items()}
            ),
            1,
        )

    def obstacle(self) -> str:
        """Why the app cannot be rebalanced now, whatever it would save; empty if it can."""
        view, diff = self.view, self.diff
        is_waiting = any(not request.is_optional for method in self.earlier for request in method.requests)
        is_placed = view.observed and not (view.faults or view.is_edited or view.app.deleting)
        if is_waiting or diff.moves or diff.deferred_moves or not is_placed:
            return "it is not fully placed"
        if diff.assignments != view.app.claim.assignments:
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
            if variant.id not in state.stayed and self.rule.could_pay(
                fleet.market, self.current, variant.problem
            ):
                return Proposal(
                    [(request, [variant])], wake_on=_ON_TERMS, state=replace(state, request=request.id)
                )
        ended = self._ended(state, state.at_first or inputs)
        has_changed = ended.settled and inputs.may_beat(ended.settled)  # during the attempt
        return Proposal(
            wake_after=ended.next_check - fleet.now if has_changed else math.inf,
            wake_on=_ON_TERMS,
            state=ended,
        )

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
        is_afresh = request.policy is Place.policy and not any(
            d.kept or d.only for d in request.problem.demands
        )
        if spec and spec.rebalance and (is_afresh or request.policy is self.policy):
            return replace(state, at_open={event.epoch.id: cost_inputs(self.view, request)})
        return state

    def _closed(self, state: Progress, closed: Closed) -> Progress:
        epoch, outcome = closed.auction.epoch, closed.outcome
        at_open = state.at_open.get(epoch.id)
        if at_open and outcome in (Outcome.ALLOCATED, Outcome.STAYED):
            state = replace(state, at_first=(state.at_first or at_open).after(closed.auction.board))
        if epoch.is_voluntary:
            stayed = (
                state.stayed | {epoch.request_id} if at_open and outcome is Outcome.STAYED else state.stayed
            )
            state = replace(state, auctions=state.auctions + 1, stayed=stayed)
        if outcome is Outcome.ALLOCATED:
            return self._ended(state, state.at_first)
        return self._ended(state, None) if state.auctions >= _MOST_AUCTIONS else state

    def _ended(self, state: Progress, settled: CostInputs | None) -> Progress:
        fleet = self.view.fleet
        return Progress(settled, fleet.now + (fleet.timings.rebalance_interval if state.auctions else 0.0))


def rule_of(rebalance: Rebalance) -> RebalanceRule:
    return RebalanceRule(rebalance.min_saving, seconds_in(rebalance.min_stay))
