"""One agent in one auction: asks its host what fits, and builds its offer and answers from that."""

from dataclasses import replace

from swarmbid.auction.cost_matrix import CostMatrix
from swarmbid.auction.messages import Answer, Message, Offer
from swarmbid.auction.problem import Decline, Host
from swarmbid.auction.solvers.subset_dp import SMALL_APP
from swarmbid.auction.tasks import members, package_of

REFUSALS_PER_TASK = 4  # how many refused bundles a message remembers
MANY = "*"  # in `Decline.beside`: more microservices than a message has space to name
_LONGEST_REASON = 200


class Bidder:
    """Lives for one step.

    State that must outlast the step goes into the message: `refused` and `declines`.
    """

    def __init__(self, matrix: CostMatrix, number: int, host: Host, last: Message) -> None:
        self._matrix, self.number, self._host = matrix, number, host
        self._asked: dict[int, Decline | None] = {}
        self.refused = last.refused
        self.declines = dict(last.declines)

    def with_refusals(self, message: Message) -> Message:
        return replace(message, refused=self.refused, declines=self.declines.copy())

    def may_add(self, bundle: int, task: int) -> bool:
        """Whether a CBBA bundle can take the task. A refusal is final for this auction."""
        package = bundle | 1 << task
        if any(package & refused == refused for refused in self.refused):
            return False
        if not self._matrix.allows(self.number, package):
            return False
        if self._hosts(package):
            return True
        refused_set = package if self._hosts(1 << task) else 1 << task
        self._explain(refused_set, task)
        if len(self.refused) < REFUSALS_PER_TASK * len(self._matrix.tasks):
            self.refused = (*self.refused, refused_set)
        return False

    def answer(self, package: int) -> Answer:
        if self._hosts(package):
            return Answer(package, hostable=package)
        hostable, refused_set = 0, 0
        for task in sorted(members(package), key=lambda t: -self._matrix.costs.full[t, self.number]):
            if self._hosts(hostable | 1 << task):
                hostable |= 1 << task
            else:
                refused_set = refused_set or hostable | 1 << task
        for task in members(refused_set):
            if refused_set != 1 << task and not self._hosts(refused_set ^ 1 << task):
                refused_set ^= 1 << task
        self._explain(refused_set, refused_set.bit_length() - 1)
        return Answer(package, hostable, refused_set)

    def offer(self) -> Offer:
        matrix = self._matrix
        allowed = matrix.singles(self.number)
        if self._hosts(allowed):
            return Offer(allowed)
        tasks = package_of(task for task in members(allowed) if self._hosts(1 << task))
        for task in members(allowed ^ tasks):
            self._explain(1 << task, task)
        room = {
            resource: max(amount, 0)
            for resource, amount in self._host.room().items()
            if resource in matrix.room and amount < matrix.room[resource][self.number]
        }
        return Offer(tasks, room, self._minimal_refused_sets(tasks) if len(matrix.tasks) <= SMALL_APP else ())

    def _minimal_refused_sets(self, tasks: int) -> tuple[int, ...]:
        """Checks large packages first, because every subset of a package that fits also fits."""
        hostable: set[int] = set()
        unhostable: set[int] = set()
        for package in range(tasks, 0, -1):
            if package & ~tasks:
                continue
            if package.bit_count() == 1 or any(
                package | 1 << t in hostable for t in members(tasks ^ package)
            ):
                hostable.add(package)
            elif self._matrix.allows(self.number, package):
                (hostable if self._hosts(package) else unhostable).add(package)
        refused_sets = sorted(
            refused_set
            for refused_set in unhostable
            if all(refused_set ^ 1 << task in hostable for task in members(refused_set))
        )
        for refused_set in refused_sets:
            self._explain(refused_set, refused_set.bit_length() - 1)
        return tuple(refused_sets)

    def _hosts(self, package: int) -> bool:
        if package not in self._asked:
            self._asked[package] = self._host.decline(self._matrix.microservices(package))
        return self._asked[package] is None

    def _explain(self, refused_set: int, task: int) -> None:
        """Records why the task cannot be here, alone or together with the rest of the refused set."""
        decline = self._asked[refused_set]
        assert decline is not None
        beside = self._matrix.microservices(refused_set ^ 1 << task)
        reason = decline.reason[:_LONGEST_REASON]
        if len(beside) >= SMALL_APP:  # too many to list, so keep the reason as a hint only
            decline = Decline(f"beside {len(beside)} others: {reason}", lasting=False, beside=(MANY,))
        elif beside:
            decline = Decline(f"beside {', '.join(beside)}: {reason}", decline.lasting, beside)
        else:
            decline = replace(decline, reason=reason)
        for name in self._matrix.tasks[task].names:
            if name not in self.declines or (self.declines[name].beside and not beside):
                self.declines[name] = decline
