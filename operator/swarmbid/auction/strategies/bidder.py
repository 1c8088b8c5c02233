"""One agent in one auction: asks its host what fits, and builds its offer and answers from that."""

from dataclasses import replace

import numpy as np

from swarmbid.auction.costs.cost_matrix import CostMatrix
from swarmbid.auction.model.messages import Answer, Message, Offer
from swarmbid.auction.model.problem import Decline, Host
from swarmbid.auction.model.quote import Quote
from swarmbid.auction.model.tasks import contains_any, members, package_of
from swarmbid.auction.solvers.subset_dp import SMALL_APP
from swarmbid.auction.strategies.refusals import with_offers

REFUSALS_PER_TASK = 4  # how many refused bundles a message remembers
MANY = "*"  # in `Decline.beside`: more microservices than a message has space to name
_LONGEST_REASON = 200


class Bidder:
    """Lives for one step, and knows only its own capacity.

    State that must outlast the step goes into the message: `offer`, `refused` and `declines`.
    """

    def __init__(self, matrix: CostMatrix, number: int, host: Host, last: Message) -> None:
        self.number, self._host = number, host
        self._own = matrix.select(np.array([number]))
        self._is_small = len(matrix.tasks) <= SMALL_APP
        self._asked: dict[int, Decline | None] = {}
        self.refused = last.refused
        self.declines = dict(last.declines)
        self.offer = last.offer or self._first_offer()
        self._own = with_offers(self._own, {0: self.offer})

    @property
    def bids(self) -> list[int]:
        """By task, its cost here without the discount."""
        return list(self._own.costs.full[:, 0].tolist())

    @property
    def discount(self) -> float:
        return float(self._own.columns[4, 0])

    def updated(self, message: Message) -> Message:
        return replace(message, offer=self.offer, refused=self.refused, declines=self.declines.copy())

    def may_add(self, bundle: int, task: int) -> bool:
        """Whether a CBBA bundle can take the task. A refusal is final for this auction."""
        package = bundle | 1 << task
        if not self._own.allows(0, package) or contains_any(package, self.refused):
            return False
        if self._fits(package):
            return True
        refused_set = package if self._hosts(1 << task) else 1 << task
        if self._is_small or not self.declines:
            self._explain(refused_set, task)
        if len(self.refused) < REFUSALS_PER_TASK * len(self._own.tasks):
            self.refused = (*self.refused, refused_set)
        return False

    def answer(self, package: int) -> Answer:
        if self._hosts(package):
            return Answer(package, hostable=package)
        hostable, refused_set, bids = 0, 0, self.bids
        for task in sorted(members(package), key=lambda member: -bids[member]):
            if self._fits(hostable | 1 << task):
                hostable |= 1 << task
            else:
                refused_set = refused_set or hostable | 1 << task
        for task in members(refused_set):
            if refused_set != 1 << task and not self._fits(refused_set ^ 1 << task):
                refused_set ^= 1 << task
        if not refused_set or self._hosts(refused_set):
            refused_set = package
        proven = self._explain(refused_set, refused_set.bit_length() - 1)
        return Answer(package, hostable, refused_set, proven)

    def _first_offer(self) -> Offer:
        own = self._own
        quote = Quote.of(self._host.rates() or own.terms(own.rows[0]).rates, own.request)
        allowed = own.singles(0)
        room = {
            resource: max(amount, 0)
            for resource, amount in self._host.room().items()
            if resource in own.room and amount < own.room[resource][0]
        }
        if all(own.load(allowed, resource) <= amount for resource, amount in room.items()) and self._fits(
            allowed
        ):
            return Offer(allowed, quote=quote, complete=True)
        hostable = package_of(task for task in members(allowed) if self._hosts(1 << task))
        proofs = [self._explain(1 << task, task) for task in members(allowed ^ hostable)]
        tasks = package_of(
            task
            for task in members(hostable)
            if all(own.tasks[task].needs.get(resource, 0) <= amount for resource, amount in room.items())
        )
        complete = self._host.is_limited_by_room_alone(own.microservices(tasks))
        refused_sets: list[int] = []
        if not complete and self._is_small:
            refused_sets = self._minimal_refused_sets(with_offers(own, {0: Offer(tasks, room)}))
            complete = True
            proofs += [self._explain(package, package.bit_length() - 1) for package in refused_sets]
        return Offer(tasks, room, tuple(refused_sets), quote, complete, all(proofs))

    def _minimal_refused_sets(self, own: CostMatrix) -> list[int]:
        """A subset comes before its supersets, and those of a refused one need no search."""
        refused_sets: list[int] = []
        for package in range(3, own.everything + 1):
            is_open = package.bit_count() > 1 and not contains_any(package, refused_sets)
            if is_open and own.allows(0, package) and not self._hosts(package):
                refused_sets.append(package)
        return refused_sets

    def _fits(self, package: int) -> bool:
        """A large app has too many packages to search each for a tight packing."""
        if self._is_small:
            return self._hosts(package)
        return self._host.fits_easily(self._own.microservices(package))

    def _hosts(self, package: int) -> bool:
        if package not in self._asked:
            self._asked[package] = self._host.decline(self._own.microservices(package))
        return self._asked[package] is None

    def _explain(self, refused_set: int, task: int) -> bool:
        """Records why the task cannot be here with the rest of the set. Returns whether that is proven."""
        self._hosts(refused_set)
        if (refusal := self._asked[refused_set]) is None:
            return False
        beside = self._own.microservices(refused_set ^ 1 << task)
        reason = refusal.reason[:_LONGEST_REASON]
        if len(beside) >= SMALL_APP or not refusal.proven:  # The reason is kept as a hint only.
            lead = f"beside {len(beside)} others: " if beside else ""
            decline = Decline(lead + reason, lasting=False, beside=(MANY,))
        elif beside:
            decline = Decline(f"beside {', '.join(beside)}: {reason}", refusal.lasting, beside)
        else:
            decline = Decline(reason, refusal.lasting)
        for name in self._own.tasks[task].names:
            if name not in self.declines or (self.declines[name].beside and not decline.beside):
                self.declines[name] = decline
        return refusal.proven
