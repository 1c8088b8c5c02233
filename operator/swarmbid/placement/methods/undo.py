"""A move cannot go on, so the microservice goes back to where its old pods still run."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace

from swarmbid.placement.methods.method import Method, Proposal
from swarmbid.placement.request import PlacementRequest, Policy, Trigger
from swarmbid.placement.shares import Splitter
from swarmbid.scheduling.share_sizes import Shares, reduced
from swarmbid.state.budgets import budget_used
from swarmbid.workloads.microservice import Observed


class Undo(Method):
    # It restores what ran already and restarts nothing, so it waits for no other app and no move budget.
    policy = Policy(
        "UNDO",
        move_reason="Undo",
        may_preempt=False,
        may_reserve=False,
        ignores_reservations=True,
        is_optional=True,
    )

    def generate(self) -> Iterator[PlacementRequest]:
        """With all replicas, then with its calls' partners, and at last with just the pods that run."""
        for name in filter(self._must_go_back, self.diff.unchanged):
            if not (shares := self._earlier_shares(name)):
                continue
            yield from self._back({name: shares}, with_partners=False)
            yield from self._back({name: shares}, with_partners=True)
            pods = Counter(state.pod.capacity or "" for state in self.view.observed[name].released)
            running = Counter(shares) & pods
            if self.diff.assignments[name].replicas < running.total() < sum(shares.values()):
                yield from self._back({name: dict(running)}, with_partners=False)

    def _must_go_back(self, name: str) -> bool:
        assignment, observed = self.diff.assignments[name], self.view.observed[name]
        if assignment.returns:
            is_over = observed.workload is not None and observed.workload.rolled_out and observed.is_steady
            return is_over and self.view.may_move
        if not assignment.sources:
            return False
        has_lost_room = assignment.preempted and assignment.replicas < self.view.desired[name].replicas
        return bool(has_lost_room) or name in self.diff.moves or self._is_kept_by_budget(observed)

    def _is_kept_by_budget(self, observed: Observed) -> bool:
        """Whether no pod has left yet, and none may. An optional move would only be made again."""
        assignment, old = observed.assignment, observed.left_behind
        if assignment.rebalanced or assignment.shares or observed.kind.is_batch or observed.on_capacity:
            return False
        budgets = self.view.cluster.budgets_in[self.view.app.namespace]
        used = (budget_used(state, budgets) for state in old if not observed.is_detached(state))
        kept = sum(budget is not None and not budget.allowed for budget in used)
        return kept == len(old) >= sum(source.replicas for source in assignment.sources)

    def _earlier_shares(self, name: str) -> Shares:
        """Its sources that are still open to it, and for the rest the shares that need not move."""
        assignment, desired, fleet = self.diff.assignments[name], self.view.desired[name], self.view.fleet
        closed = {*self.diff.moves.get(name, ()), *assignment.avoided}
        sources = {
            source.capacity: source.replicas
            for source in assignment.sources
            if source.capacity not in closed
            and fleet.market.get(source.capacity)
            and not fleet.move_reason(source.capacity)
        }
        if not sources:
            return {}
        most = desired.resolved.spec.most_capacities
        if most == 1:
            capacity = max(sources, key=sources.__getitem__)
            return {capacity: min(max(sources[capacity], assignment.replicas), desired.replicas)}
        others = {c: n for c, n in assignment.counts.items() if n and c not in closed and c not in sources}
        shares = dict(list((sources | others).items())[:most])
        return reduced(shares, desired.replicas, evenly=False)

    def _back(self, shares: Mapping[str, Shares], *, with_partners: bool) -> Iterator[PlacementRequest]:
        """The microservices that must stay with these go back too, or else anywhere."""
        diff = self.diff
        demands = diff.anywhere(diff.with_colocated(shares))
        demands = self.with_partners(demands) if with_partners else demands
        kept = {name: shares.get(name) or self._earlier_shares(name) for name in demands}
        for name, back in kept.items():
            if back:
                replicas = max(sum(back.values()), demands[name].replicas if name not in shares else 0)
                demands[name] = replace(demands[name], only=next(iter(back)), replicas=replicas)
            elif not self.view.may_move:
                return
        moves = {name: diff.moves[name] for name in demands if name in diff.moves}
        for request in self.build(demands, {name: back for name, back in kept.items() if back}):
            yield replace(request, moves=moves)

    def propose(self, state: None, splitter: Splitter, *, is_idle: bool) -> Proposal:
        proposal = super().propose(state, splitter, is_idle=is_idle)
        return proposal._replace(wake_on=frozenset([Trigger.CAPACITIES])) if self.requests else proposal
