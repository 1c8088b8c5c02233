"""Turns an app whose microservices may be split into the auction of its shares, and judges the result.

The sizes of the shares come from an estimate. The agents decide which capacity gets a share, unless its pods
run there already, or its zones or volumes tie it there. Under a greedy strategy it is tied too, since the
smallest share would take the cheapest capacity.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import fsum

from swarmbid.auction.costs.cost import price_limit
from swarmbid.auction.costs.cost_matrix import CostMatrix
from swarmbid.auction.costs.filters import total_needs
from swarmbid.auction.explain.diagnosis import Refusal, refusal
from swarmbid.auction.market.call_limits import binding_call
from swarmbid.auction.market.infeasibility import counted, listed, over_price_cap
from swarmbid.auction.market.market import Market
from swarmbid.auction.model.problem import GREEDY, Demand, Rates, Request
from swarmbid.auction.model.quantities import describe, figure, units
from swarmbid.auction.model.shares import microservice_of, share_name, with_shares
from swarmbid.auction.protocol.evidence import Evidence
from swarmbid.scheduling.estimate import Estimate, Fit, Layout, Rooms, share_of
from swarmbid.scheduling.node_fit import PodSet
from swarmbid.scheduling.share_sizes import ShareRule, Sizer
from swarmbid.text import NAMES_SHOWN, abbreviated

Form = tuple[Request, dict[str, PodSet]]  # what one auction offers

_MOST_CHECKED = 256  # capacities, for a proof


@dataclass(frozen=True)
class Splitting:
    market: Market
    request: Request
    pod_sets: Mapping[str, PodSet]
    rules: Mapping[str, ShareRule]
    rates: Mapping[str, Rates]  # the private ones that are known

    @cached_property
    def estimate(self) -> Estimate:
        return Estimate(self.market, self.request, self.rules, self.rates)

    @cached_property
    def may_stay_whole(self) -> bool:
        """Whether the request as it stands, with every microservice on one capacity, meets the rules."""
        return all(
            min(rule.fewest, demand.replicas) <= 1
            and rule.running.keys() <= {demand.only}
            and demand.only not in rule.ceilings
            for demand in self.request.demands
            if (rule := self.rules.get(demand.name))
        )

    def split(self, fit: Fit) -> Form | None:
        """None if the estimate has split nothing, or has found no room for one that may be split."""
        if not self.rules.keys() <= fit.layout.keys():
            return None
        demands = {demand.name: demand for demand in self.request.demands}
        is_whole = all(
            len(fit.layout[name]) == 1 and demands[name].only in (None, *fit.layout[name])
            for name in self.rules
        )
        if is_whole and self.may_stay_whole:
            return None
        shares = {name: self._shares(demands[name], fit) for name in self.rules}
        auctioned = {name: [i for i, share in enumerate(of) if not share.kept] for name, of in shares.items()}
        pod_sets = {}
        for name, pod_set in self.pod_sets.items():
            if name not in shares:
                pod_sets[name] = _away_from_shares(pod_set, auctioned)
                continue
            for index, capacity in enumerate(fit.layout[name]):
                if index in auctioned[name]:
                    own = fit.loads[capacity][name] if shares[name][1:] else pod_set
                    pod_sets[share_name(name, index)] = _away_from_shares(
                        replace(own, running_on=()), auctioned
                    )
        return with_shares(self.request, shares), pod_sets

    def _shares(self, demand: Demand, fit: Fit) -> list[Demand]:
        rule, rules = self.rules[demand.name], self.pod_sets[demand.name].requirements.rules
        is_tied = len(fit.layout[demand.name]) > 1 and bool(
            rules.spread or rules.apart or rules.replica_volumes or self.request.strategy in GREEDY
        )
        shares = []
        for capacity, count in fit.layout[demand.name].items():
            share = replace(demand, replicas=count, only=None)
            if rule.is_recorded and count <= rule.running.get(capacity, 0):
                share = replace(share, kept=capacity, avoid=frozenset())
            elif is_tied or capacity in rule.running:
                share = replace(share, only=capacity)
            else:
                # In CBBA it could otherwise take the one capacity that a running share may go to.
                share = replace(share, avoid=share.avoid.union(rule.ceilings, rule.running))
            shares.append(share)
        return shares

    def is_optimal(self, layout: Layout, rooms: Rooms) -> bool:
        """Whether other sizes could not beat a result that is the cheapest for its own sizes.

        That is so if every capacity that some microservice would prefer has room for the whole app, or can
        take no more of that microservice even when the app has nothing else there.
        """
        if self.request.calls:
            return self._gains_nothing_by_shares(layout, rooms)
        estimate = self.estimate
        for index, task in enumerate(estimate.tasks):
            shares, order = layout[task.names[0]], estimate.ranked(index)
            sizer = estimate.alone(index, rooms) if task.names[0] in self.rules else None
            dearest = max((order.index(each) for each in shares if each in order), default=0)
            for capacity in order[:dearest]:
                room, pod_sets = rooms(capacity)
                if sizer:
                    is_full = sizer.fit(capacity) <= shares.get(capacity, 0)
                else:
                    is_full = not room.fits_easily(self.request.app, {n: pod_sets[n] for n in task.names})
                if not is_full and not room.fits_easily(self.request.app, pod_sets):
                    return False
        return True

    def _gains_nothing_by_shares(self, layout: Layout, rooms: Rooms) -> bool:
        """With calls any capacity may be the best, so each must take all that may go there, or nothing."""
        suited: dict[str, list[str]] = {}
        for index, task in enumerate(self.estimate.tasks):
            for capacity in self.estimate.ranked(index):
                suited.setdefault(capacity, []).extend(task.names)
        if len(suited) > _MOST_CHECKED or any(len(layout[name]) > 1 for name in self.rules):
            return False
        for capacity, names in suited.items():
            room, pod_sets = rooms(capacity)
            single = ({name: share_of(room.nodes, pod_sets[name], 1)} for name in names if name in self.rules)
            takes_some = any(room.fits_easily(self.request.app, each) for each in single)
            if takes_some and not room.fits_easily(
                self.request.app, {name: pod_sets[name] for name in names}
            ):
                return False
        return True

    def refusal(self, evidence: Evidence, rooms: Rooms, idle_rooms: Rooms) -> Refusal:
        """That a microservice does not fit on one capacity proves nothing here."""
        if (found := self._with_one_replica(evidence)).lasting:
            return found
        rules = {name: ShareRule(rule.fewest, rule.most) for name, rule in self.rules.items()}
        idle = Estimate(self.market, self.request, rules, self.rates, idle=True)
        if proof := self._proof(idle, idle_rooms):
            return Refusal(proof, lasting=True, missed=False)
        fit, fits_when_idle = self.estimate.fit(rooms), not idle.fit(idle_rooms).missing
        for index, task in enumerate(self.estimate.tasks):
            if task.names[0] in self.rules and not (sizer := self.estimate.alone(index, rooms)).shares():
                message = _why_no_shares(task.demands[0], sizer, "now")
                waiting = (rooms(each)[0].reserved_for for each in sizer.order)
                kept = next((f"; room is kept for the app {app}" for app in waiting if app), "")
                return Refusal(message + kept, lasting=False, missed=not fits_when_idle)
        if not found.missed:
            return replace(found, missed=not fits_when_idle)
        within = "" if self.request.max_price is None else f" and maxPricePerHour {self.request.max_price:g}"
        message = (
            f"no way was found to fit {listed(fit.missing or list(fit.layout))} into the free room{within}"
        )
        message += self._binding_call()
        # If the estimate fits, an exact strategy has only met room that its agents have yet to publish.
        missed = not fits_when_idle if fit.missing else self.request.strategy in GREEDY
        return Refusal(message, lasting=False, missed=missed)

    @cached_property
    def _relaxed(self) -> Request:
        demands = (
            replace(d, replicas=1) if d.name in self.rules else d for d in self.estimate.request.demands
        )
        return replace(self.request, demands=tuple(demands))

    def _binding_call(self) -> str:
        table, request = self.market.table, self._relaxed
        if not request.calls:
            return ""
        return binding_call(CostMatrix.of(table, request, table.scales(), request.credit))

    def _with_one_replica(self, evidence: Evidence) -> Refusal:
        declines = {
            capacity: {
                name: decline
                for name, decline in by_name.items()
                if all(microservice_of(each) not in self.rules for each in (name, *decline.beside))
            }
            for capacity, by_name in evidence.declines.items()
        }
        return refusal(self.market, self._relaxed, replace(evidence, declines=declines, proven=False))

    def _proof(self, idle: Estimate, idle_rooms: Rooms) -> str:
        """Why the app would not fit on empty capacities, however it is split; empty if that is not proven."""
        lowest_prices, hosts = [], set()
        for index, task in enumerate(idle.tasks):
            order = idle.ranked(index)
            if task.names[0] in self.rules and not (sizer := idle.alone(index, idle_rooms)).shares():
                rules = self.pod_sets[task.names[0]].requirements.rules
                is_complete = not (rules.apart or rules.replica_volumes) and (
                    not sizer.zones or _is_short_of_zones(sizer)
                )
                if is_complete:
                    return _why_no_shares(task.demands[0], sizer, "when empty")
            rates = (
                0.0 if t.private else t.qos.price * (1 - t.discount)
                for t in map(idle.terms.__getitem__, order)
            )
            lowest_prices.append(min(rates, default=0.0) * fsum(map(units, task.demands)))
            hosts.update(order)
        if (lowest := fsum(lowest_prices)) > price_limit(self.request):
            return over_price_cap(lowest, self.request)
        sizes = [idle.terms[each] for each in hosts]
        for resource, total in total_needs(idle.tasks).items():
            if (size := sum(t.size.get(resource, 0 if t.lists_all else total) for t in sizes)) < total:
                has = figure(resource, size)
                return f"the app needs {describe(resource, total)}; its capacities have {has} in all"
        return ""


def splittable(
    rules: Mapping[str, ShareRule], request: Request, pod_sets: Mapping[str, PodSet]
) -> dict[str, ShareRule]:
    """Pods that affinity ties to others of the same auction stay on one capacity."""
    tied = {name for group in request.colocate for name in group}
    for name, pod_set in pod_sets.items() if rules else ():
        tied.update(each for _, target in pod_set.requirements.rules.near for each in (name, target))
    return {name: rule for name, rule in rules.items() if name not in tied}


def layout_of(request: Request, allocation: Mapping[str, str]) -> Layout:
    """By microservice, the shares that an auction keeps or allocates."""
    layout: Layout = {}
    for demand in request.demands:
        shares = layout.setdefault(microservice_of(demand.name), {})
        capacity = demand.kept or allocation[demand.name]
        shares[capacity] = shares.get(capacity, 0) + demand.replicas
    return layout


def _away_from_shares(pod_set: PodSet, auctioned: Mapping[str, list[int]]) -> PodSet:
    """Anti-affinity to a microservice holds against each of its shares."""
    away = [
        [key, share_name(other, index)]
        for key, other in pod_set.requirements.rules.away
        for index in auctioned.get(other, [0])
    ]
    return replace(pod_set, requirements=pod_set.requirements.with_constraints({"away": away}))


def _is_short_of_zones(sizer: Sizer) -> bool:
    """Whether even the capacities with the most zones are too few, or all have too little room."""
    usable = [each for each in sizer.order if sizer.fit(each)]
    counts = ([len(zones.of(each)) for each in usable] for zones in sizer.zones)
    return sum(sorted(map(sizer.fit, usable))[-sizer.rule.most :]) < sizer.total or any(
        sum(sorted(of)[-sizer.rule.most :]) < zones.needed
        for of, zones in zip(counts, sizer.zones, strict=True)
    )


def _why_no_shares(demand: Demand, sizer: Sizer, when: str) -> str:
    rule, fewest = sizer.rule, min(sizer.rule.fewest, sizer.total)
    needs = " and ".join(describe(resource, amount) for resource, amount in demand.requests.items() if amount)
    wish = f"{demand.name} needs {sizer.total} replicas" + (f" of {needs}" if needs else "")
    limits = [f"at least {counted(fewest)} (minCapacities)"] if fewest > 1 else []
    where = " and ".join([*limits, f"at most {counted(rule.most)} (maxCapacities)"])
    zones = "".join(f", in {each.needed} domains of its spread constraint" for each in sizer.zones[:1])
    roomiest = sorted((each for each in sizer.order if sizer.fit(each)), key=lambda each: -sizer.fit(each))
    fits = abbreviated([f"{sizer.fit(each)} on {each}" for each in roomiest], NAMES_SHOWN)
    return f"{wish} on {where}{zones}; {when} there is room for {fits or 'none'}"
