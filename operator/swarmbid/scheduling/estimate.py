"""A quick first-fit of an app, cheapest capacity first. It decides no allocation.

It sizes the shares that an auction offers, chooses the room to keep for a waiting app, and tries out victims.
Its success shows that the app fits; its failure proves nothing.
"""

from bisect import bisect_left
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import product
from typing import NamedTuple

import numpy as np

from swarmbid.auction.costs.cost import UNIT, CostModel, hourly_price, price_limit
from swarmbid.auction.costs.filters import place_checks, room_checks, room_for
from swarmbid.auction.market.market import Market
from swarmbid.auction.model.problem import Rates, Request
from swarmbid.auction.model.shares import with_shares
from swarmbid.auction.model.tasks import TaskRules, members, tasks_of
from swarmbid.scheduling.capacity_fit import Room
from swarmbid.scheduling.estimate_traffic import EstimatedTraffic
from swarmbid.scheduling.node import claims_of
from swarmbid.scheduling.node_fit import NodePool, PodSet
from swarmbid.scheduling.pod_constraints import PodRequirements
from swarmbid.scheduling.share_sizes import ShareRule, Shares, Sizer, Zones
from swarmbid.scheduling.topology_spread import with_spread

Rooms = Callable[[str], tuple[Room, Mapping[str, PodSet]]]  # by capacity, as its agent would see the app
Layout = dict[str, Shares]  # by microservice
Loads = dict[str, dict[str, PodSet]]  # by capacity and microservice


_CENTRES = 6


class Fit(NamedTuple):
    layout: Layout
    loads: Loads
    missing: list[str]  # the microservices that found no room


class _Tactic(NamedTuple):
    by_price: bool
    split_first: bool = False
    centre: str | None = None  # where the microservices that have no place yet are expected
    keeps_whole: bool = False  # a microservice overflows only if no capacity takes all of it


class Estimate:
    def __init__(
        self,
        market: Market,
        request: Request,
        rules: Mapping[str, ShareRule],
        rates: Mapping[str, Rates],
        *,
        idle: bool = False,
    ) -> None:
        """`rates` are the private ones that are known. With `idle`, closed capacities count too."""
        demands = tuple(replace(d, only=None) if d.name in rules else d for d in request.demands)
        self.request, self.rules = replace(request, demands=demands), rules
        self.tasks = tasks_of(self.request)
        self._conflicts = TaskRules(self.request, self.tasks).conflicts
        table, rates = market.table, {**request.kept_rates, **rates}
        rows = table.ranked
        listed = [table.terms[row] for row in rows.tolist()]
        self.terms = {
            t.name: t.with_rates(rates[t.name]) if t.private and t.name in rates else t for t in listed
        }
        self._names = list(self.terms)
        self._numbers = {name: number for number, name in enumerate(self._names)}
        columns = table.columns(rows, {table.rows[t.name]: t.rates for t in self.terms.values() if t.private})
        model = CostModel(self.request, self.tasks, table.scales())
        hosts = {name: self._numbers[name] for name in model.kept_on if name in self._numbers}
        self._costs, self._prices = model.costs(columns, hosts), model.prices(columns, hosts)[0]

        room = room_for(table, self.tasks, request.credit, idle=idle)
        self._eligible, self._takes_whole = [], []
        for task in self.tasks:
            passes, whole = table.present.copy(), table.present.copy()
            for check in place_checks(table, task):
                passes &= check.passes
            for check in room_checks(task, room):
                whole &= check.passes
            if not idle:
                passes &= table.open & ~table.named(name for d in task.demands for name in d.avoid)
            if (rule := rules.get(task.names[0])) and rule.is_recorded:
                passes |= table.named(rule.running)
            self._eligible.append(passes[rows])
            self._takes_whole.append(whole[rows])
        self._traffic = EstimatedTraffic.of(self.request, self.tasks, table, self._names)

    def fit(self, rooms: Rooms, avoid: Container[str] = ()) -> Fit:
        """The best attempt that places everything within the price cap, or else the first of all."""
        attempts: list[Fit] = []
        has_cap = self.request.max_price is not None
        for by_price in (False, True) if has_cap else (False,):
            for tactic in self._tactics(by_price=by_price):
                fit = self._attempt(rooms, avoid, tactic)
                if has_cap and not fit.missing and self.price(fit.layout) > price_limit(self.request):
                    fit = fit._replace(missing=list(fit.layout))
                attempts.append(fit)
                is_whole = all(len(shares) == 1 for shares in fit.layout.values())
                if not fit.missing and is_whole and not (tactic.centre or tactic.keeps_whole):
                    break
            if complete := [each for each in attempts if not each.missing]:
                return min(complete, key=self._merit)
        return attempts[0]

    def _tactics(self, *, by_price: bool) -> Iterator[_Tactic]:
        may_split = (False, True) if self.rules else (False,)
        for split_first in may_split if self.tasks[1:] else (False,):
            yield _Tactic(by_price, split_first)
        if self._traffic:  # With calls, a dearer capacity that takes it all may beat overflow.
            costs = np.where(self._eligible, self._costs.shared, UNIT).sum(axis=0)
            centres = (self._names[number] for number in costs.argsort(kind="stable")[:_CENTRES].tolist())
            for centre, keeps_whole in product(centres, may_split):
                yield _Tactic(by_price, centre=centre, keeps_whole=keeps_whole)

    def _merit(self, fit: Fit) -> tuple[int, int]:
        """Its cost, beyond rounding, and then its number of shares."""
        cost = self._traffic.total(fit.layout) if self._traffic else 0.0
        for index, task in enumerate(self.tasks):
            shares = fit.layout[task.names[0]]
            for capacity, count in shares.items():
                costs = self._costs.shared if len(fit.loads[capacity]) > 1 else self._costs.alone
                cost += costs[index, self._numbers[capacity]] * (count / sum(shares.values()) if count else 1)
        return round(cost / UNIT * 1e9), sum(map(len, fit.layout.values()))

    def alone(self, task: int, rooms: Rooms) -> Sizer:
        """For a microservice that may be split, as if the app had no other."""
        return self._sizer(task, self.ranked(task), rooms, {})

    def price(self, layout: Layout) -> float:
        demands = {demand.name: demand for demand in self.request.demands}
        shares = {
            name: [replace(demands[name], replicas=count, kept=capacity) for capacity, count in of.items()]
            for name, of in layout.items()
        }
        return hourly_price(with_shares(self.request, shares), self.terms, {})

    def eligible(self) -> set[str]:
        """The capacities that some microservice may go to."""
        return {
            self._names[number] for passes in self._eligible for number in np.flatnonzero(passes).tolist()
        }

    def ranked(self, task: int) -> list[str]:
        """Its eligible capacities, by its cost there with every discount that the app could earn."""
        return self._sorted(task, (self._costs.shared if self.tasks[1:] else self._costs.alone)[task])

    def _sorted(self, task: int, costs: np.ndarray) -> list[str]:
        order = costs.argsort(kind="stable")
        usable = order[self._eligible[task][order] & (costs[order] < np.inf)]
        return [self._names[number] for number in usable.tolist()]

    def _attempt(self, rooms: Rooms, avoid: Container[str], tactic: _Tactic) -> Fit:
        fit, objective = Fit({}, {}, []), self._prices if tactic.by_price else self._costs
        for name, rule in self.rules.items():  # Nothing else may take the room of a running share.
            for capacity, count in rule.running.items():
                if capacity in self.terms:
                    fit.loads.setdefault(capacity, {})[name] = share_of(*_view(rooms, capacity, name), count)

        def urgency(task: int) -> tuple[bool, int, float]:
            is_split = self.tasks[task].names[0] in self.rules
            choices = int(self._eligible[task].sum())
            return is_split != tactic.split_first, choices, -objective.full[task].max(initial=0)

        for task in sorted(range(len(self.tasks)), key=urgency):
            names = self.tasks[task].names
            is_joined = self._takes_whole[task] & bool(self.tasks[1:])
            is_joined[[self._numbers[c] for c, load in fit.loads.items() if load.keys() - set(names)]] = True
            rivals = {name for other in members(self._conflicts[task]) for name in self.tasks[other].names}
            costs = np.where(is_joined, objective.shared[task], objective.alone[task])
            if self._traffic:
                running = {name: rule.running for name, rule in self.rules.items()}
                costs = costs + self._traffic.beside(task, running | fit.layout, tactic.centre)
            allowed = (capacity for capacity in self._sorted(task, costs) if capacity not in avoid)
            order = [capacity for capacity in allowed if rivals.isdisjoint(fit.loads.get(capacity, ()))]
            if names[0] in self.rules:
                self._split(task, order, rooms, fit, keeps_whole=tactic.keeps_whole)
            else:
                self._place_whole(task, order, rooms, fit)
        return fit

    def _place_whole(self, task: int, order: Sequence[str], rooms: Rooms, fit: Fit) -> None:
        for capacity in order:
            room, pod_sets = rooms(capacity)
            load = fit.loads.get(capacity, {}) | {name: pod_sets[name] for name in self.tasks[task].names}
            if room.fits_easily(self.request.app, load):
                fit.loads[capacity] = load
                fit.layout.update({d.name: {capacity: d.replicas} for d in self.tasks[task].demands})
                return
        fit.missing.extend(self.tasks[task].names)

    def _split(self, task: int, order: Sequence[str], rooms: Rooms, fit: Fit, *, keeps_whole: bool) -> None:
        name, sizer = self.tasks[task].names[0], self._sizer(task, order, rooms, fit.loads)
        whole = (each for each in sizer.order if sizer.fit(each) == sizer.total)
        if keeps_whole and (first := next(whole, None)):
            sizer = replace(sizer, order=[first, *(each for each in sizer.order if each != first)])
        if not (shares := sizer.shares()):
            fit.missing.append(name)
            return
        fit.layout[name] = shares
        for load in fit.loads.values():
            load.pop(name, None)
        for capacity, count in shares.items():
            fit.loads.setdefault(capacity, {})[name] = share_of(*_view(rooms, capacity, name), count)

    def _sizer(self, task: int, order: Sequence[str], rooms: Rooms, loads: Loads) -> Sizer:
        (demand,) = self.tasks[task].demands
        name, total, rule = demand.name, demand.replicas, self.rules[demand.name]
        if not order:
            return Sizer(total, rule, order, lambda _: 0, rule.running)
        requirements = rooms(order[0])[1][name].requirements

        @cache
        def fit(capacity: str) -> int:
            room, (pool, pod_set) = rooms(capacity)[0], _view(rooms, capacity, name)

            def is_too_many(count: int) -> bool:
                load = loads.get(capacity, {}) | {name: share_of(pool, pod_set, count)}
                return not room.fits_easily(self.request.app, load)

            most = min(len(reachable_replicas(pool, pod_set)), rule.ceilings.get(capacity, total))
            if most and is_too_many(most):
                most = 0 if is_too_many(1) else bisect_left(range(2, most), True, key=is_too_many) + 1
            return max(most, rule.running.get(capacity, 0) if rule.is_recorded else 0)

        def domains(key: str, capacity: str) -> frozenset[str]:
            pool = rooms(capacity)[0].nodes
            return pool.domains(requirements, key) if pool else frozenset()

        for key in requirements.rules.apart:
            order = _without_common_domains(order, rule.running, fit, partial(domains, key))
        floors = dict(rule.running)
        for capacity, count in (
            _tied_replicas(order, rooms, name) if requirements.rules.replica_volumes else ()
        ):
            floors[capacity] = max(floors.get(capacity, 0), count)
        zones = [
            Zones(each.reach, partial(domains, each.key)) for each in requirements.rules.spread if each.reach
        ]
        return Sizer(total, rule, order, fit, floors, zones)


def share_of(pool: NodePool | None, pod_set: PodSet, count: int) -> PodSet:
    """So many of the pods, on the capacity of this pool. The shares reach their zones together."""
    requirements, rules = pod_set.requirements, pod_set.requirements.rules
    requirements = with_spread(requirements, rules.spread, 0)
    if rules.replica_volumes:
        own = [_own_volumes(requirements, replica) for replica in reachable_replicas(pool, pod_set)[:count]]
        requirements = requirements.with_constraints({"replicaVolumes": own if any(own) else []})
    return PodSet(requirements, count, pod_set.running_on[:count])


def reachable_replicas(pool: NodePool | None, pod_set: PodSet) -> Sequence[int]:
    """The replicas whose own volumes some node of the pool reaches; first those that have volumes."""
    requirements, replicas = pod_set.requirements, range(pod_set.replicas)
    if pool is None or not requirements.rules.replica_volumes:
        return replicas
    reachable = (r for r in replicas if any(not node.mismatch(requirements, r) for node in pool.nodes))
    return sorted(reachable, key=lambda replica: not _own_volumes(requirements, replica))


def _own_volumes(requirements: PodRequirements, replica: int) -> list[object]:
    return list(claims_of(requirements, replica)[len(requirements.rules.volumes) :])


def _view(rooms: Rooms, capacity: str, name: str) -> tuple[NodePool | None, PodSet]:
    room, pod_sets = rooms(capacity)
    return room.nodes, pod_sets[name]


def _tied_replicas(order: Sequence[str], rooms: Rooms, name: str) -> list[tuple[str, int]]:
    """By capacity, how many replicas have volumes that no other capacity reaches."""
    homes: dict[int, list[str]] = {}
    for capacity in order:
        for replica in reachable_replicas(*_view(rooms, capacity, name)):
            homes.setdefault(replica, []).append(capacity)
    tied = [capacities[0] for capacities in homes.values() if len(capacities) == 1]
    return [(capacity, tied.count(capacity)) for capacity in dict.fromkeys(tied)]


def _without_common_domains(
    order: Sequence[str],
    running: Container[str],
    fit: Callable[[str], int],
    domains: Callable[[str], frozenset[str]],
) -> list[str]:
    """An agent keeps replicas apart only within its share, so two shares may have no domain in common."""
    chosen, taken = set(), set[str]()
    for capacity in sorted(order, key=lambda each: each not in running):
        if capacity in running or (taken.isdisjoint(domains(capacity)) and fit(capacity)):
            chosen.add(capacity)
            taken |= domains(capacity)
    return [capacity for capacity in order if capacity in chosen]
