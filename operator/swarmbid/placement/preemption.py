"""Tries a request with the room of apps that have a lower priority.

1. An estimate chooses the victims, and an auction is held in which their room counts as free.
2. Its result is written as a reservation, in the write that ends the winners' holds.
3. Each victim's reconcile sees that reservation, gives up the room and evicts its pods.
4. Once those are gone, an ordinary auction places the preemptor.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property

from swarmbid.api.reasons import Reason
from swarmbid.api.status import Condition, Reservation, Victim
from swarmbid.auction.model.quantities import size_of
from swarmbid.kube.objects import timestamp
from swarmbid.placement.request import PlacementRequest
from swarmbid.placement.reservations import loads_of, reserved_rooms
from swarmbid.placement.shares import Splitter, with_fit
from swarmbid.placement.view import AppView, precedence_of
from swarmbid.scheduling.capacity_fit import Room
from swarmbid.scheduling.estimate import Fit
from swarmbid.scheduling.node_fit import PodSet
from swarmbid.scheduling.priority import may_preempt, priority_class
from swarmbid.scheduling.victims import fewest_victims
from swarmbid.state.auction_status import Evictee
from swarmbid.state.budgets import DisruptionBudget
from swarmbid.state.reservations import Rank
from swarmbid.state.usage import Account
from swarmbid.text import short_list

_MOST_REQUESTS = 16  # of one app, for which victims are sought


class Preemptor:
    def __init__(self, view: AppView, splitter: Splitter) -> None:
        self._view, self._splitter, self._fleet, self._cluster = view, splitter, view.fleet, view.cluster
        self._earlier = view.app.claim.victims

    def variant(self, refused: Sequence[PlacementRequest]) -> PlacementRequest | None:
        """For the first request that can be met. One without evictees only waits for earlier victims.

        Room for which it has evicted already is not given up just because that capacity's agent is away.
        """
        if not (self._earlier or self._candidates):
            return None
        away = [name for name in self._view.app.claim.reserved_on if self._fleet.lacks_agent(name)]
        if self._earlier and away and not any(self._fleet.has_condition(c, Reason.AgentLost) for c in away):
            return refused[0]
        for request in refused[:_MOST_REQUESTS]:
            if request.policy.may_preempt and (variant := self._with_evictees(request)):
                return variant if variant.evictees or self._earlier else None
        return refused[0] if self._earlier and away else None

    def leaving(self) -> list[Victim]:
        """The victims of its reservation that still take room."""

        def is_here(victim: Victim) -> bool:
            if self._fleet.market.get(victim.capacity) is None:
                return False
            account = self._fleet.usages[victim.capacity].accounts.get((victim.uid, victim.microservice))
            has_room = account and (account.pods or (account.assignment and account.assignment.replicas))
            return bool(account and account.is_evicted and has_room)

        return list(filter(is_here, self._earlier))

    def victims(self, variant: PlacementRequest, allocation: Mapping[str, str]) -> list[Victim]:
        """Those that the auction's result needs. Empty if they may no longer be evicted."""
        needed = sorted(evictee for evictee in variant.evictees if evictee.capacity in allocation.values())
        if not (self._candidates.keys() >= set(needed) and self._is_within_budgets(needed)):
            return []
        return [
            Victim(
                app=app.claim.title, microservice=name, capacity=capacity, uid=uid, epoch=app.claim.last_epoch
            )
            for uid, name, capacity in needed
            for app in self._cluster.app_by_uid[uid]
        ]

    def reservation(
        self, variant: PlacementRequest, allocation: Mapping[str, str], victims: list[Victim]
    ) -> Reservation:
        rooms = self._fleet.rooms(variant.query)
        return Reservation(
            priority=self._view.priority,
            since=variant.rank.waiting_since or timestamp(self._view.now),
            overdue=True,
            capacities=reserved_rooms(
                variant, loads_of(allocation, rooms), rooms, self._fleet, with_spare_nodes=False
            ),
            victims=[*self.leaving(), *victims],
        )

    def _with_evictees(self, request: PlacementRequest) -> PlacementRequest | None:
        # Among preemptors of one priority, the one that has evicted first keeps its room.
        rank = Rank(self._view.priority, request.rank.waiting_since if self._earlier else "", preempts=True)
        query = replace(request.query, rank=rank)
        splitting, lagging = self._splitter.splitting(request), self._fleet.lagging

        @cache
        def room(capacity: str, evictees: frozenset[Evictee]) -> tuple[Room, Mapping[str, PodSet]]:
            return self._fleet.room_for(capacity, query.without(evictees))

        def fit(evictees: Sequence[Evictee]) -> Fit:
            gone = {name: frozenset(e for e in evictees if e.capacity == name) for *_, name in evictees}
            return splitting.estimate.fit(lambda name: room(name, gone.get(name, frozenset())), lagging)

        def size(evictee: Evictee) -> float:
            assignment = self._candidates[evictee].assignment
            return size_of(assignment.total) if assignment else 0.0

        if not fit(()).missing:
            return request
        candidates = list(self._candidates)
        chosen = fewest_victims(candidates, size, lambda of: not fit(of).missing, self._is_within_budgets)
        if not chosen:
            return None
        found = fit(chosen)
        variant = (request.rules and with_fit(request, splitting, found)) or request
        demands = tuple(d if d.kept else replace(d, avoid=d.avoid | lagging) for d in variant.problem.demands)
        problem = replace(variant.problem, demands=demands)
        variant = replace(variant, problem=problem, origin=request, rank=rank)
        freed = frozenset(capacity for capacity, load in found.loads.items() if load)
        return replace(variant, evictees=frozenset(chosen), freed=freed)

    @cached_property
    def _candidates(self) -> dict[Evictee, Account]:
        """Those of lowest priority come first, and of these the youngest."""
        view, fleet = self._view, self._fleet
        of_class = priority_class(view.app.priority_class_name, self._cluster)
        if not (fleet.preemptible and view.outranks_some and may_preempt(of_class)):
            return {}
        found = {}
        for capacity in filter(fleet.is_open, fleet.preemptible):
            for (uid, name), account in fleet.usages[capacity].accounts.items():
                app, share = self._cluster.app_by_uid.first(uid), account.assignment
                if not (app and share and share.replicas) or account.is_evicted or uid == view.app.uid:
                    continue
                # A referenced workload's pods keep their own priority, which may be the higher one.
                own = -precedence_of(app, self._cluster).negated_priority
                if (priority := max((own, *(pod.priority for pod in account.pods)))) < view.priority:
                    found[-priority, share.started_at, app.created, Evictee(uid, name, capacity)] = account
        return {order[-1]: found[order] for order in sorted(found, reverse=True)}

    def _is_within_budgets(self, evictees: Sequence[Evictee]) -> bool:
        taken = sum(map(self._budgets_taken.__getitem__, evictees), Counter[DisruptionBudget | None]())
        return all(budget and n + self._promised[budget] <= budget.allowed for budget, n in taken.items())

    @cached_property
    def _budgets_taken(self) -> dict[Evictee, Counter[DisruptionBudget | None]]:
        return {evictee: self._covered([account]) for evictee, account in self._candidates.items()}

    @cached_property
    def _promised(self) -> Counter[DisruptionBudget | None]:
        """Evictions that have been decided, and that no budget's status counts yet."""
        known = filter(self._fleet.market.get, self._fleet.preemptible)
        accounts = (account for name in known for account in self._fleet.usages[name].accounts.values())
        return self._covered(account for account in accounts if account.is_evicted)

    def _covered(self, accounts: Iterable[Account]) -> Counter[DisruptionBudget | None]:
        """Their pods by disruption budget. None stands for several, under which no pod can be evicted."""
        pods = (pod for account in accounts for pod in account.pods if not pod.deleting)
        over = map(self._cluster.budgets_over, pods)
        return Counter(None if budgets[1:] else budgets[0] for budgets in over if budgets)


def why_preempting(request: PlacementRequest, victims: Sequence[Victim]) -> Condition:
    message = f"waiting for the pods of {short_list(list(map(describe_victim, victims)))} to end"
    return request.policy.condition(Reason.Preempting, message)


def describe_victim(victim: Victim) -> str:
    return f"{victim.microservice} of the app {victim.app} on {victim.capacity}"
