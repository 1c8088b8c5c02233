"""A preemptor's side of a preemption.

1. An estimate chooses the victims, and an auction is held in which their room counts as free.
2. Its result is written as a reservation, in the write that ends the winners' holds.
3. Each victim's reconcile sees that reservation, gives up the room and evicts its pods.
4. Once those are gone, an ordinary auction places the preemptor.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property

from swarmbid.api.status import Reservation, Victim
from swarmbid.auction.model.quantities import size_of
from swarmbid.controller.app.snapshot import AppSnapshot, precedence_of
from swarmbid.controller.placement.forms import Forms
from swarmbid.controller.placement.request import PlacementRequest, Purpose
from swarmbid.controller.placement.reservation import loads_of, reserved_rooms
from swarmbid.kube.objects import Key, timestamp
from swarmbid.scheduling.capacity_fit import Room
from swarmbid.scheduling.estimate import Fit
from swarmbid.scheduling.node_fit import PodSet
from swarmbid.scheduling.resolve import may_preempt, priority_class
from swarmbid.scheduling.victims import fewest_victims
from swarmbid.state.auction_status import Evictee
from swarmbid.state.reservations import Standing
from swarmbid.state.usage import Account

_MOST_REQUESTS = 16  # of one app, for which victims are sought


class Preemptor:
    """Lives for one reconcile of an app that has found no room."""

    def __init__(self, snapshot: AppSnapshot, forms: Forms) -> None:
        self._snapshot, self._forms, self._informers = snapshot, forms, snapshot.informers
        self._registry, self._usages = forms.registry, forms.registry.usages
        self._earlier = snapshot.app.claim.victims

    def plan(self, refused: Sequence[PlacementRequest]) -> PlacementRequest | None:
        """The form to auction for the first request that can be met. One without evictees only waits.

        Room for which it has evicted already is not given up just because that capacity's agent is away.
        """
        if not (self._earlier or self._candidates):
            return None
        away = [name for name in self._snapshot.app.claim.reserved_on if self._registry.lacks_agent(name)]
        if self._earlier and away and not any(map(self._registry.is_agent_lost, away)):
            return refused[0]
        for request in refused[:_MOST_REQUESTS]:
            if request.purpose is not Purpose.SPREAD and (form := self._plan(request)):
                return form if form.evictees or self._earlier else None
        return refused[0] if self._earlier and away else None

    def leaving(self) -> list[Victim]:
        """The victims of its reservation that still take room."""

        def is_here(victim: Victim) -> bool:
            is_known = self._registry.market.get(victim.capacity) is not None
            account = (
                self._usages[victim.capacity].accounts.get((victim.uid, victim.microservice))
                if is_known
                else None
            )
            return bool(
                account
                and account.is_evicted
                and (account.pods or (account.assignment and account.assignment.replicas))
            )

        return list(filter(is_here, self._earlier))

    def victims(self, form: PlacementRequest, allocation: Mapping[str, str]) -> list[Victim] | None:
        """Those that the auction's result needs. None if they may no longer be evicted."""
        needed = sorted(each for each in form.evictees or () if each.capacity in allocation.values())
        if not (needed and self._candidates.keys() >= set(needed) and self._is_within_budgets(needed)):
            return None
        claims = {each.app: app.claim for each in needed for app in self._informers.app_by_uid[each.app]}
        return [
            Victim(
                app=claims[uid].title,
                microservice=name,
                capacity=capacity,
                uid=uid,
                epoch=claims[uid].last_epoch,
            )
            for uid, name, capacity in needed
        ]

    def reservation(
        self, form: PlacementRequest, allocation: Mapping[str, str], victims: list[Victim], now: float
    ) -> Reservation:
        rooms = self._usages.rooms(form.query)
        return Reservation(
            priority=self._snapshot.priority,
            since=form.standing.waiting_since or timestamp(now),
            overdue=True,
            capacities=reserved_rooms(
                form, loads_of(allocation, rooms), rooms, self._forms, with_spare_nodes=False
            ),
            victims=[*self.leaving(), *victims],
        )

    def _plan(self, request: PlacementRequest) -> PlacementRequest | None:
        # Among preemptors of one priority, the one that has evicted first keeps its room.
        since = request.standing.waiting_since if self._earlier else ""
        query = replace(request.query, standing=Standing(self._snapshot.priority, since, preempts=True))
        splitting, lagging = self._forms.splitting(request), self._registry.lagging()

        @cache
        def room(capacity: str, evictees: frozenset[Evictee]) -> tuple[Room, Mapping[str, PodSet]]:
            return self._usages[capacity].room_for(replace(query, evictees=evictees))

        def fit(evictees: Sequence[Evictee]) -> Fit:
            return splitting.estimate.fit(
                lambda name: room(name, frozenset(each for each in evictees if each.capacity == name)),
                lagging,
            )

        def size(evictee: Evictee) -> float:
            assignment = self._candidates[evictee].assignment
            return size_of(assignment.total) if assignment else 0.0

        if not fit(()).missing:
            return request
        chosen = fewest_victims(
            list(self._candidates), size, lambda of: not fit(of).missing, self._is_within_budgets
        )
        if not chosen:
            return None
        found = fit(chosen)
        form = (request.rules and self._forms.split(request, splitting, found)) or request
        demands = tuple(d if d.kept else replace(d, avoid=d.avoid | lagging) for d in form.problem.demands)
        return replace(
            form,
            problem=replace(form.problem, demands=demands),
            origin=request,
            standing=query.standing,
            evictees=frozenset(chosen),
            freed=frozenset(capacity for capacity, load in found.loads.items() if load),
        )

    @cached_property
    def _candidates(self) -> dict[Evictee, Account]:
        """Those of lowest priority come first, and of these the youngest."""
        snapshot, registry = self._snapshot, self._registry
        if not (
            registry.preemptible
            and snapshot.outranks_some
            and may_preempt(priority_class(snapshot.app.priority_class_name, self._informers))
        ):
            return {}
        found = []
        for capacity in sorted(filter(registry.is_open, registry.preemptible)):
            for (uid, name), account in self._usages[capacity].accounts.items():
                app, assignment = self._informers.app_by_uid.first(uid), account.assignment
                if (
                    app
                    and assignment
                    and assignment.replicas
                    and not account.is_evicted
                    and uid != snapshot.app.uid
                ):
                    # A referenced workload's pods keep their own priority, which may be the higher one.
                    own = -precedence_of(app, self._informers).negated_priority
                    priority = max((own, *(pod.priority for pod in account.pods)))
                    if priority < snapshot.priority:
                        found.append(
                            (
                                -priority,
                                assignment.started_at,
                                app.created,
                                Evictee(uid, name, capacity),
                                account,
                            )
                        )
        return {
            evictee: account
            for *_, evictee, account in sorted(found, key=lambda each: each[:4], reverse=True)
        }

    def _is_within_budgets(self, evictees: Sequence[Evictee]) -> bool:
        taken = sum((self._budgets_taken[each] for each in evictees), Counter[Key | None]())
        budgets = self._informers.budgets.items
        return all(
            key and count + self._promised[key] <= budgets[key].allowed for key, count in taken.items()
        )

    @cached_property
    def _budgets_taken(self) -> dict[Evictee, Counter[Key | None]]:
        return {evictee: self._covered([account]) for evictee, account in self._candidates.items()}

    @cached_property
    def _promised(self) -> Counter[Key | None]:
        """Evictions that have been decided, and that no budget's status counts yet."""
        names = filter(self._registry.market.get, self._registry.preemptible)
        return self._covered(
            each for name in names for each in self._usages[name].accounts.values() if each.is_evicted
        )

    def _covered(self, accounts: Iterable[Account]) -> Counter[Key | None]:
        """Their pods by disruption budget. None stands for several, under which no pod can be evicted."""
        counts: Counter[Key | None] = Counter()
        for pod in (pod for account in accounts for pod in account.pods if not pod.deleting):
            labels = self._informers.pods.items[pod.key].labels
            if budgets := [
                each.key for each in self._informers.budgets_in[pod.key[0]] if each.covers(labels)
            ]:
                counts[None if budgets[1:] else budgets[0]] += 1
        return counts
