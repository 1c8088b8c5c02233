"""Private terms have changed under a microservice that has shares, so its agents are asked for new quotes.

The quotes decide which share is the dearest, and so shrinks first. No pod moves.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

from swarmbid.placement.auctions import Outcome
from swarmbid.placement.methods.method import Announced, Dropped, Method, Proposal
from swarmbid.placement.plan import Closed
from swarmbid.placement.request import PlacementRequest, Policy, Trigger
from swarmbid.placement.shares import Splitter
from swarmbid.scheduling.estimate import Fit
from swarmbid.state.auction_status import RequestId

_ON_TERMS = frozenset([Trigger.TERMS])


@dataclass(frozen=True, slots=True)
class Asked:
    digests: Mapping[str, str | None] = field(default_factory=dict)  # of each capacity's terms at the time
    next_at: float = -math.inf
    request: RequestId | None = None
    is_retry: bool = False


class Requote(Method):
    policy = Policy(
        "REQUOTE",
        most_open=4,
        waits_for_room=False,
        ignores_reservations=True,
        heeds_backoff=False,
        triggers=_ON_TERMS,
    )

    def generate(self) -> Iterator[PlacementRequest]:
        names = [
            name for name in self.diff.unchanged if self._private_shares(name) and self._is_at_rest(name)
        ]
        return self.build(self.diff.in_place(names))

    def _private_shares(self, name: str) -> list[str]:
        assignment, market = self.diff.assignments[name], self.view.fleet.market
        if not (assignment.shares and self.view.observed[name].kind.heeds_deletion_cost):
            return []
        return [
            capacity for capacity in assignment.counts if (terms := market.get(capacity)) and terms.private
        ]

    def _is_at_rest(self, name: str) -> bool:
        assignment, fleet = self.diff.assignments[name], self.view.fleet
        can_quote = all(fleet.is_open(c) and not fleet.has_unreadable_terms(c) for c in assignment.counts)
        return (
            can_quote and assignment.replicas <= self.view.desired[name].replicas and not assignment.sources
        )

    def _digests(self, capacities: Iterable[str]) -> dict[str, str | None]:
        found = ((name, self.view.fleet.capacity(name)) for name in capacities)
        return {name: capacity.status.terms_digest for name, capacity in found if capacity}

    def propose(self, state: Asked | None, splitter: Splitter, *, is_idle: bool) -> Proposal:
        if not any(map(self._private_shares, self.diff.unchanged)):
            return Proposal(state=state)
        asked, request = state or Asked(), next(iter(self.requests), None)
        names = request.microservices if request else ()
        digests = self._digests(capacity for name in names for capacity in self._private_shares(name))
        if request is None or not is_idle or digests.items() <= asked.digests.items():
            return Proposal(wake_on=_ON_TERMS, state=state)
        if (rest := asked.next_at - self.view.fleet.now) > 0:
            return Proposal(wake_after=rest, state=state)
        return Proposal([(request, self.variants(request, splitter))], wake_on=_ON_TERMS, state=state)

    def variants(self, request: PlacementRequest, splitter: Splitter) -> list[PlacementRequest]:
        """Only with the shares that it has."""

        def is_unchanged(fit: Fit) -> bool:
            return all(fit.layout.get(name) == rule.running for name, rule in request.rules.items())

        return [variant for variant in splitter.variants(request, is_unchanged) if variant.origin]

    def in_progress(self, state: Asked | None) -> Iterable[RequestId]:
        return [state.request] if state and state.request else []

    def observe(self, state: Asked | None, event: Announced | Dropped | Closed) -> Asked | None:
        asked, fleet, request = state or Asked(), self.view.fleet, event.request
        if isinstance(event, Closed):
            if not (asked.request and asked.request.request == event.auction.epoch.request_id.request):
                return state
            # New quotes reorder the shares, after which an auction is announced once more.
            if event.outcome is Outcome.OUTDATED and not asked.is_retry:
                return Asked(request=asked.request, is_retry=True)
            return replace(asked, request=None, is_retry=False)
        if request and request.policy is self.policy:
            private = (capacity for name in request.microservices for capacity in self._private_shares(name))
            next_at = fleet.now + fleet.timings.rebalance_interval
            return Asked(self._digests(private), next_at, request.id, asked.is_retry)
        if request and request.rules and request.policy.places_afresh and not self.view.observed:
            return Asked(self._digests(terms.name for terms in fleet.market if terms.private))
        return state
