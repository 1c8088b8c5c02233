"""What the steps of one decision share."""

from collections.abc import Sequence
from typing import Any

from swarmbid.auction.costs.filters import total_needs
from swarmbid.auction.market.announcement import Announcement
from swarmbid.placement.auctions import AuctionHistory, Auctions, QueueEntry
from swarmbid.placement.methods.method import Announced, Dropped, Method
from swarmbid.placement.plan import Closed, Plan
from swarmbid.placement.request import Policy
from swarmbid.placement.shares import Splitter


class Step:
    """Of all that it holds, a step changes only the plan."""

    def __init__(self, methods: Sequence[Method], auctions: Auctions, plan: Plan) -> None:
        self.methods, self.auctions, self.plan = methods, auctions, plan
        self.diff, self.view, self.fleet = methods[0].diff, methods[0].view, methods[0].view.fleet

    @property
    def splitter(self) -> Splitter:
        return Splitter(self.fleet, self.plan.memory.rates)

    def state_of(self, method: Method) -> Any:
        return self.plan.memory.by_method.get(method.policy.name)

    def set_state(self, method: Method, state: Any) -> None:
        if state is not self.state_of(method):
            self.plan.remember(by_method={**self.plan.memory.by_method, method.policy.name: state})

    def tell_methods(self, event: Announced | Dropped | Closed) -> None:
        for method in self.methods:
            self.set_state(method, method.observe(self.state_of(method), event))

    def queue_entry(self, policy: Policy, announcement: Announcement) -> QueueEntry:
        """An app that is in the queue already keeps its ticket."""
        earlier, precedence = self.plan.queue_entry, self.view.precedence
        # A private capacity's room is not announced, but its status shows whether that is scarce.
        listed = (announcement.terms[name] for name in announcement.bidders)
        return QueueEntry(
            precedence if policy.priority is None else precedence._replace(negated_priority=-policy.priority),
            policy,
            self.plan.memory.history if policy.waits_for_room else AuctionHistory(),
            earlier.ticket if earlier else self.auctions.ticket,
            {terms.name: (terms.private and self.fleet.market.get(terms.name)) or terms for terms in listed},
            total_needs(announcement.matrix.tasks),
        )
