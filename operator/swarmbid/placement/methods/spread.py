"""A microservice runs on fewer capacities or zones than it asks for, or its shares are uneven."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

from swarmbid.api.reasons import Reason
from swarmbid.api.status import Condition
from swarmbid.auction.explain.diagnosis import Refusal
from swarmbid.placement.methods.method import Method, Proposal
from swarmbid.placement.request import MoveBudgetUse, PlacementRequest, Policy, Trigger
from swarmbid.placement.request_builder import build_requests
from swarmbid.placement.shares import Splitter
from swarmbid.scheduling.estimate import Fit
from swarmbid.scheduling.share_sizes import is_even
from swarmbid.state.conditions import change_pending


class SpreadOut(Method):
    policy = Policy(
        "SPREAD",
        move_reason="Spread",
        move_budget=MoveBudgetUse.FIRST,
        may_preempt=False,
        may_reserve=False,
        keeps_shares=True,
        may_even_shares=True,
    )

    def generate(self) -> Iterator[PlacementRequest]:
        return (request for name in self._settled for request in self._spreading(name))

    @cached_property
    def _settled(self) -> list[str]:
        """The microservices that ask to be spread, and are neither moving nor shrinking."""
        diff, desired = self.diff, self.view.desired
        asking = (name for name in diff.unchanged if desired[name].spreads_evenly and name not in diff.moves)
        serving = (name for name in asking if not desired[name].resolved.kind.is_batch)
        return [name for name in serving if diff.assignments[name].replicas <= desired[name].replicas]

    def _spreading(self, name: str) -> Iterator[PlacementRequest]:
        diff, desired, is_short = self.diff, self.view.desired[name], self.diff.is_short(name)
        fewest = desired.resolved.spec.min_capacities or 1
        is_uneven = fewest > 1 and not is_even(diff.assignments[name].counts)
        may_move = self.view.may_move and not any(desired.requirements.rules.replica_volumes)
        if may_move and (is_short or is_uneven) and self.view.is_current(name):
            alone = diff.in_place([name])
            # Uneven shares are not worth moving others for.
            for demands in filter(None, (alone, self.with_partners(alone) if is_short else {})):
                for request in build_requests(diff, self.policy, demands):
                    if rule := request.rules.get(name):
                        rules = {**request.rules, name: replace(rule, must_be_even=not is_short)}
                        yield replace(request, rules=rules)

    def variants(self, request: PlacementRequest, splitter: Splitter) -> list[PlacementRequest]:
        """Only with shares, and only with others than it has."""

        def is_new(fit: Fit) -> bool:
            return any(fit.layout.get(name) != rule.running for name, rule in request.rules.items())

        return [variant for variant in splitter.variants(request, is_new) if variant.origin]

    def propose(self, state: None, splitter: Splitter, *, is_idle: bool) -> Proposal:
        proposal = super().propose(state, splitter, is_idle=is_idle)
        if any(request.is_optional for request in self.requests):
            proposal = proposal._replace(wake_on=frozenset([Trigger.CAPACITIES]))
        asked = {name for request in self.requests for name in request.microservices}
        short = (name for name in self._settled if name not in asked and self.diff.is_short(name))
        if self.view.may_ask and (name := next(short, None)):
            remedy = "raise its maxCapacities" if self.view.may_move else "the app has movePolicy: Never"
            where = self.diff.assignments[name].describe_shares()
            message = f"{name} is only on {where}, which does not spread it as it asks; {remedy}"
            proposal = proposal._replace(notice=change_pending(Reason.NotSpread, message))
        return proposal

    def why_refused(self, request: PlacementRequest, refusal: Refusal) -> Condition:
        name = next(filter(self.diff.is_short, request.microservices), request.microservices[0])
        where = self.view.app.claim.assignments[name].describe_shares()
        return change_pending(Reason.NotSpread, f"{name} is only on {where}: {refusal.message}")
