"""An independent implementation of docs/calls.md, and seeded worlds with calls."""

from dataclasses import replace
from itertools import combinations
from math import asin, cos, inf, radians, sin, sqrt
from random import Random

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import coo_array

from swarmbid.auction.model.problem import Call, Site
from tests.auction.oracle import Oracle

_CENTRES = {"eu": (50, 9), "us": (39, -90), "asia": (25, 115)}


def with_calls(world, seed, *, limits=0.25, egress=0.3, unknown=0.1):
    """The capacities get places, and the app a tree of calls with half as many again across it."""
    random, names = Random(f"calls/{seed}"), [demand.name for demand in world.request.demands]

    def site(terms):
        north, east = _CENTRES[terms.location]
        place = north + random.uniform(-8, 8), east + random.uniform(-20, 20)
        peers = random.sample(world.capacities, 2) if random.random() < 0.3 else ()
        return Site(
            {peer.name: random.uniform(1, 120) for peer in peers},
            {random.choice(list(_CENTRES)): random.uniform(5, 150)} if random.random() < 0.2 else {},
            None if random.random() < unknown else place,
            random.choice([0, 0.02, 0.09]),
        )

    pairs = {(random.choice(names[:index]), name) for index, name in enumerate(names) if index}
    pairs |= {tuple(random.sample(names, 2)) for _ in range(len(names) // 2)}
    calls = tuple(
        Call(
            *pair,
            random.choice([0, 15, 40, 40, 130, 200]) if random.random() < limits else None,
            random.choice([1, 10, 100]) if random.random() < egress else 0.0,
        )
        for pair in sorted(pairs)
    )
    request = replace(world.request, calls=calls, traffic_weight=random.choice([0.3, 1, 1, 4]) * bool(calls))
    fleet = [replace(terms, site=site(terms)) for terms in world.capacities]
    return replace(world, capacities=fleet, request=request)


class TrafficOracle(Oracle):
    def __init__(self, world):
        super().__init__(world)
        others = sum(getattr(self.request.weights, quality) for quality in self.weight)
        total = others + self.request.traffic_weight
        self.weight = {quality: weight * others / total for quality, weight in self.weight.items()}
        self.weight["traffic"] = self.request.traffic_weight / total

    def round_trip(self, one, other):
        if one == other:
            return 0.0
        if one not in self.fleet or other not in self.fleet:
            return inf
        a, b = self.fleet[one], self.fleet[other]
        said = [x.site.links.get(y.name, x.site.location_links.get(y.location)) for x, y in ((a, b), (b, a))]
        if said != [None, None]:
            return max(each for each in said if each is not None)
        if a.site.coordinates is None or b.site.coordinates is None:
            return inf
        points = [
            (cos(radians(n)) * cos(radians(e)), cos(radians(n)) * sin(radians(e)), sin(radians(n)))
            for n, e in (a.site.coordinates, b.site.coordinates)
        ]
        chord = sqrt(sum((p - q) ** 2 for p, q in zip(*points, strict=True)))
        return 2 + 2 * 6371 * asin(chord / 2) / 60

    def egress(self, call, one, other):
        if one == other or one not in self.fleet or other not in self.fleet:
            return 0.0
        return call.gb_per_hour * max(self.fleet[each].site.egress_price for each in (one, other))

    def call_cost(self, call, one, other):
        rtt = self.round_trip(one, other)
        hours = min(self.demands[call.caller].hours, self.demands[call.callee].hours)
        delay = (1 if rtt == inf else rtt / (rtt + 25)) / len(self.request.calls)
        money = self.egress(call, one, other) * hours / (self.top["price"] * self.size)
        return self.weight["traffic"] * delay + self.weight["price"] * money

    def allows(self, call, one, other):
        is_kept = call.caller in self.kept and call.callee in self.kept
        return call.max_latency is None or is_kept or self.round_trip(one, other) <= call.max_latency

    def _placed_calls(self, allocation):
        homes = {**self.kept, **allocation}
        calls = (call for call in self.request.calls if call.caller in homes and call.callee in homes)
        return [(call, homes[call.caller], homes[call.callee]) for call in calls]

    def cost(self, allocation, measure=None):
        of_call = self.egress if measure else self.call_cost
        return super().cost(allocation, measure) + sum(
            of_call(*each) for each in self._placed_calls(allocation)
        )

    def fits(self, allocation):
        return super().fits(allocation) and all(self.allows(*each) for each in self._placed_calls(allocation))

    def enumerated(self):
        """Prices every allocation, as one array with an axis for each microservice."""
        names = list(self.demands)
        homes = [
            [self.kept[name]] if name in self.kept else [h for h in self.fleet if self.suits(name, h)]
            for name in names
        ]
        costs, prices = np.zeros((2, *map(len, homes)))

        def along(values, *axes):
            shape = [len(each) if axis in axes else 1 for axis, each in enumerate(homes)]
            values = np.array(values, dtype=float).reshape([len(homes[axis]) for axis in axes])
            return (values if list(axes) == sorted(axes) else values.T).reshape(shape)

        def by_pair(one, other, value):
            a, b = names.index(one), names.index(other)
            return along([[value(x, y) for y in homes[b]] for x in homes[a]], a, b)

        for home in sorted({home for each in homes for home in each}):
            guests = sum(
                along([h == home for h in each], axis).astype(np.uint8) << axis
                for axis, each in enumerate(homes)
            )
            groups = [
                [n for axis, n in enumerate(names) if bits >> axis & 1] for bits in range(1 << len(names))
            ]
            for totals, measure in ((costs, self.cost_of), (prices, self.price_of)):
                totals += np.array([self._group(group, home, measure) for group in groups])[guests]
        for call in self.request.calls:
            ends = call.caller, call.callee
            costs += by_pair(
                *ends, lambda x, y, c=call: self.call_cost(c, x, y) if self.allows(c, x, y) else inf
            )
            prices += by_pair(*ends, lambda x, y, c=call: self.egress(c, x, y))
        for groups, is_together in ((self.request.colocate, True), (self.request.spread, False)):
            for pair in (pair for group in groups for pair in combinations(group, 2)):
                costs += by_pair(*pair, lambda x, y, same=is_together: 0 if (x == y) == same else inf)
        if self.request.max_price is not None:
            costs[prices > self.request.max_price * (1 + 1e-9)] = inf
        if not costs.size or costs.min() == inf:
            return None
        best = zip(names, homes, np.unravel_index(costs.argmin(), costs.shape), strict=True)
        return {name: each[index] for name, each, index in best if name not in self.kept}

    def _group(self, group, home, measure):
        if arriving := [name for name in group if name not in self.kept]:
            if home not in self.fleet or self.world.host(home).decline(arriving):
                return inf
            if any(sum(self.need(name, r) for name in arriving) > limit for r, limit in self.limits(home)):
                return inf
        return sum(measure(name, home, len(group) > 1) for name in group)

    def lower_bound(self, gap=1e-4, seconds=None):
        """By integer programme, for an app without kept microservices, groups or a cap; inf if none fits.

        A call has a variable for each pair of capacities, whose sums are the places of its two ends.
        """
        columns, rows = {}, []

        def column(key, cost):
            columns[key] = len(columns), cost
            return columns[key][0]

        homes = {name: [h for h in self.fleet if self.suits(name, h)] for name in self.demands}
        at = {
            (name, home): [column((name, home, k), self.cost_of(name, home, k)) for k in (0, 1)]
            for name in homes
            for home in homes[name]
        }
        binaries = len(columns)
        rows += [({c: 1 for home in homes[name] for c in at[name, home]}, 1, 1) for name in homes]
        for home in self.fleet:
            guests = [name for name in homes if home in homes[name]]
            for name in guests:
                others = {c: -1 for other in guests if other != name for c in at[other, home]}
                rows.append(({at[name, home][1]: 1, **others}, -inf, 0))
            for resource, limit in self.limits(home):
                load = {
                    c: self.need(name, resource) / max(limit, 1) for name in guests for c in at[name, home]
                }
                rows.append((load, 0, float(limit > 0)))
        for call in self.request.calls:
            pairs = {
                (x, y): column((call, x, y), self.call_cost(call, x, y))
                for x in homes[call.caller]
                for y in homes[call.callee]
                if self.allows(call, x, y)
            }
            for end, name in enumerate((call.caller, call.callee)):
                for home in homes[name]:
                    flows = {c: 1 for pair, c in pairs.items() if pair[end] == home}
                    rows.append((flows | dict.fromkeys(at[name, home], -1), 0, 0))
        if not all(homes.values()):
            return inf
        r, c, weights = zip(
            *((r, c, w) for r, (row, _, _) in enumerate(rows) for c, w in row.items()), strict=True
        )
        matrix = coo_array((np.array(weights, float), (r, c)), shape=(len(rows), len(columns)))
        result = milp(
            [1e3 * cost for _, cost in columns.values()],
            constraints=LinearConstraint(matrix, [row[1] for row in rows], [row[2] for row in rows]),
            integrality=np.arange(len(columns)) < binaries,
            bounds=Bounds(0, 1),
            options={"mip_rel_gap": gap} | ({"time_limit": seconds} if seconds else {}),
        )
        assert result.status in (0, 1, 2), result.message
        return inf if result.status == 2 else result.mip_dual_bound / 1e3
