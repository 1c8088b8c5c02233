"""Tries a request with the room of apps that have a lower priority.

1. An estimate chooses the replicas to evict, and an auction is held in which their room counts as free.
2. Its result is written as a reservation, in the write that ends the winners' holds.
3. Each victim's reconcile sees that reservation, gives up the room and evicts its pods.
4. Once those are gone, an ordinary auction places the preemptor.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import groupby

from swarmbid.api.reasons import Reason
from swarmbid.api.status import Condition, Reservation, Victim
from swarmbid.kube.objects import timestamp
from swarmbid.placement.preemptible import Preemptible, can_preempt
from swarmbid.placement.request import PlacementRequest
from swarmbid.placement.reservations import loads_of, reserved_rooms
from swarmbid.placement.shares import Splitter, with_fit
from swarmbid.placement.view import AppView
from swarmbid.scheduling.capacity_fit import Room
from swarmbid.scheduling.estimate import Fit
from swarmbid.scheduling.node_fit import PodSet
from swarmbid.scheduling.victims import fewest_victims
from swarmbid.state.auction_status import Evictee
from swarmbid.state.reservations import Rank
from swarmbid.state.usage import Account
from swarmbid.text import short_list
from swarmbid.workloads.pods import Pod

_MOST_REQUESTS = 16  # of one app, for which victims are sought


class Preemptor:
    def __init__(self, view: AppView, splitter: Splitter) -> None:
        self._view, self._splitter, self._fleet = view, splitter, view.fleet
        self._earlier = view.app.claim.victims
        self._looked_at: dict[frozenset[str], Preemptible] = {}

    @property
    def time_to_next_stuck(self) -> float:
        """The seconds until a pod on which an answer has counted is no longer about to go."""
        return min((replicas.time_to_next_stuck for replicas in self._looked_at.values()), default=math.inf)

    def variant(self, refused: Sequence[PlacementRequest]) -> PlacementRequest | None:
        """For the first request that can be met. One without evictees only waits for earlier victims.

        Room for which it has evicted already is not given up just because that capacity's agent is away.
        """
        if not (self._earlier or can_preempt(self._view)):
            return None
        away = [name for name in self._view.app.claim.reserved_on if self._fleet.lacks_agent(name)]
        if self._earlier and away and not any(self._fleet.has_condition(c, Reason.AgentLost) for c in away):
            return refused[0]
        for request in refused[:_MOST_REQUESTS]:
            if request.policy.may_preempt and (variant := self._with_evictees(request)):
                return variant if variant.evictees or self._earlier else None
        # A victim's pod that hangs may still go, and its app has lost it already.
        pods = ((victim.capacity, pod) for victim in self._earlier for pod in self._pods_of(victim))
        hangs = any(pod.deleting and pod.uid in self._on([capacity]).stuck for capacity, pod in pods)
        return refused[0] if self._earlier and (away or hangs) else None

    def leaving(self) -> list[Victim]:
        """The victims of its reservation that still take room, unless their budget keeps them there."""

        def is_leaving(victim: Victim) -> bool:
            account, pods = self._account_of(victim), self._pods_of(victim)
            can_go = any(pod.deleting or pod.uid not in self._on([victim.capacity]).stuck for pod in pods)
            return can_go or bool(account and account.replicas_taken)

        return list(filter(is_leaving, self._earlier))

    def victims(self, variant: PlacementRequest, allocation: Mapping[str, str]) -> list[Victim]:
        """Those that the auction's result needs. Empty if they may no longer be evicted."""
        needed = sorted(evictee for evictee in variant.evictees if evictee.capacity in allocation.values())
        replicas = self._on(evictee.capacity for evictee in needed)
        if not (replicas.candidates.keys() >= set(needed) and replicas.is_within_budgets(needed)):
            return []
        victims = []
        for (uid, name, capacity), group in groupby(needed, key=lambda evictee: evictee[:3]):
            (app,), taken = self._view.cluster.app_by_uid[uid], {evictee.replica for evictee in group}
            account = self._fleet.usages[capacity].accounts[uid, name]
            victim = Victim(
                app=app.claim.title,
                microservice=name,
                capacity=capacity,
                uid=uid,
                epoch=app.claim.last_epoch,
                keeps=max(account.replicas - account.replicas_taken - len(taken), 0) or None,
                at=timestamp(self._view.now),
                pods=sorted(pod.uid for pod in account.pods if pod.uid in taken) or None,
            )
            victims.append(victim)
        return victims

    def _on(self, capacities: Iterable[str]) -> Preemptible:
        if (key := frozenset(capacities)) not in self._looked_at:
            self._looked_at[key] = Preemptible(self._view, key)
        return self._looked_at[key]

    def _account_of(self, victim: Victim) -> Account | None:
        if self._fleet.market.get(victim.capacity) is None:
            return None
        return self._fleet.usages[victim.capacity].accounts.get((victim.uid, victim.microservice))

    def _pods_of(self, victim: Victim) -> list[Pod]:
        account = self._account_of(victim)
        return [pod for pod in account.pods if pod.uid in account.evicted] if account else []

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
        replicas = self._on(self._fleet.preemptible & splitting.estimate.eligible())
        if not (self._earlier or replicas.candidates):
            return None

        @cache
        def room(capacity: str, evictees: frozenset[Evictee]) -> tuple[Room, Mapping[str, PodSet]]:
            return self._fleet.room_for(capacity, query.without(evictees, replicas.stuck))

        def fit(evictees: Sequence[Evictee]) -> Fit:
            gone = defaultdict[str, list[Evictee]](list)
            for evictee in evictees:
                gone[evictee.capacity].append(evictee)
            return splitting.estimate.fit(lambda name: room(name, frozenset(gone[name])), lagging)

        if not fit(()).missing:
            return request
        sizes, is_allowed = replicas.candidates, replicas.is_within_budgets
        chosen = fewest_victims(list(sizes), sizes.__getitem__, lambda of: not fit(of).missing, is_allowed)
        if not chosen:
            return None
        found = fit(chosen)
        variant = (request.rules and with_fit(request, splitting, found)) or request
        demands = tuple(d if d.kept else replace(d, avoid=d.avoid | lagging) for d in variant.problem.demands)
        problem = replace(variant.problem, demands=demands)
        variant = replace(variant, problem=problem, origin=request, rank=rank)
        freed = request.freed.union(capacity for capacity, load in found.loads.items() if load)
        return replace(variant, evictees=frozenset(chosen), stuck_pods=replicas.stuck, freed=freed)


def with_intruded_room(view: AppView, request: PlacementRequest) -> PlacementRequest:
    """Capacities do not publish as free what other pods have taken of the nodes that were freed for it."""
    reserved = filter(view.fleet.market.get, view.app.claim.reserved_on if view.app.claim.victims else ())
    intruded = {name for name in reserved if view.fleet.usages[name].intruders(request.query)}
    return replace(request, freed=request.freed | intruded) if intruded else request


def why_preempting(request: PlacementRequest, victims: Sequence[Victim]) -> Condition:
    message = f"waiting for the pods of {short_list(list(map(describe_victim, victims)))} to end"
    return request.policy.condition(Reason.Preempting, message)


def describe_victim(victim: Victim) -> str:
    what = f"part of {victim.microservice}" if victim.keeps else victim.microservice
    return f"{what} of the app {victim.app} on {victim.capacity}"
