"""An independent implementation of docs/cost.md. Of the product it uses only the input types."""

from collections import Counter, defaultdict
from itertools import product
from math import fsum

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import coo_array


class Oracle:
    def __init__(self, world):
        self.world, self.request = world, world.request
        self.fleet = {terms.name: terms for terms in world.capacities}
        self.demands = {demand.name: demand for demand in self.request.demands}
        self.kept = {name: demand.kept for name, demand in self.demands.items() if demand.kept}
        self.auctioned = [name for name in self.demands if name not in self.kept]
        self.units = {
            name: (d.requests.get("cpu", 0) / 1000 + d.requests.get("memory", 0) / 2**30) * d.replicas
            for name, d in self.demands.items()
        }
        self.size = sum(self.units[name] * demand.hours for name, demand in self.demands.items())
        qualities = ("price", "energy", "bandwidth", "latency")
        self.top = {q: max(getattr(t.qos, q) for t in self.fleet.values() if t.scaled) for q in qualities}
        total = sum(getattr(self.request.weights, q) for q in qualities)
        self.weight = {q: getattr(self.request.weights, q) / total for q in qualities}

    def price_of(self, name, home, discounted):
        terms = self.fleet.get(home)
        return terms.qos.price * self.units[name] * (1 - terms.discount * discounted) if terms else 0.0

    def cost_of(self, name, home, discounted):
        if home not in self.fleet:
            return 0.0
        terms, w, top = self.fleet[home], self.weight, self.top
        share = self.units[name] * self.demands[name].hours / self.size
        price = w["price"] * terms.qos.price / top["price"] * (1 - terms.discount * discounted)
        energy = w["energy"] * terms.qos.energy / top["energy"]
        latency = w["latency"] * terms.qos.latency / top["latency"]
        bandwidth = w["bandwidth"] * (1 - terms.qos.bandwidth / top["bandwidth"])
        return share * (price + energy) + (latency + bandwidth) / len(self.demands)

    def cost(self, allocation, measure=None):
        homes = {**self.kept, **allocation}
        guests = Counter(homes.values())
        return fsum((measure or self.cost_of)(name, home, guests[home] > 1) for name, home in homes.items())

    def price(self, allocation):
        return self.cost(allocation, self.price_of)

    def suits(self, name, home):
        demand, terms = self.demands[name], self.fleet[home]
        for clause in demand.selector:
            if (terms.labels.get(clause.key) in clause.values) != (clause.operator == "In"):
                return False
        return (
            not terms.closed
            and not (terms.edge and terms.tenants - {self.request.app})
            and demand.location in (None, terms.location)
            and terms.qos.latency <= (demand.max_latency or np.inf)
            and terms.qos.bandwidth >= (demand.min_bandwidth or 0)
            and home not in demand.avoid
        )

    def need(self, name, resource):
        return self.demands[name].requests.get(resource, 0) * self.demands[name].replicas

    def limits(self, home):
        terms, credit = self.fleet[home], self.request.credit.get(home, {})
        for resource in ("cpu", "memory", "storage", "gpu"):
            if resource in terms.room or terms.lists_all:
                yield resource, terms.room.get(resource, 0) + credit.get(resource, 0)
        yield from self.world.host(home).limits.items()

    def fits(self, allocation):
        """Whether a whole or partial allocation breaks no rule, the price cap aside."""
        homes = {**self.kept, **allocation}
        for home in set(allocation.values()):
            names = [name for name in allocation if allocation[name] == home]
            if not all(self.suits(name, home) for name in names) or self.world.host(home).decline(names):
                return False
            if any(sum(self.need(name, r) for name in names) > limit for r, limit in self.limits(home)):
                return False
        together = [[homes[name] for name in group if name in homes] for group in self.request.colocate]
        apart = [[homes[name] for name in group if name in homes] for group in self.request.spread]
        return all(len(set(g)) <= 1 for g in together) and all(len(set(g)) == len(g) for g in apart)

    def valid(self, allocation):
        cap = np.inf if self.request.max_price is None else self.request.max_price * (1 + 1e-9)
        return list(allocation) == self.auctioned and self.fits(allocation) and self.price(allocation) <= cap

    def greedy(self):
        """Sequential greedy assignment: always the lowest undiscounted bid that still fits."""
        groups = [{name} for name in self.demands]
        for names in self.request.colocate:
            merged = set().union(*(group for group in groups if group & set(names)))
            groups = [group for group in groups if not group & merged] + [merged]
        tasks = [task for group in groups if (task := [name for name in self.auctioned if name in group])]
        bids = [
            (
                round(sum(self.cost_of(n, home, False) for n in task), 12),
                self.auctioned.index(task[0]),
                -terms.discount,
                home,
                task,
            )
            for task in tasks
            for home, terms in self.fleet.items()
        ]
        allocation = {}
        for *_, home, task in sorted(bids):
            if task[0] not in allocation and self.fits(allocation | dict.fromkeys(task, home)):
                allocation |= dict.fromkeys(task, home)
        allocation = {name: allocation[name] for name in self.auctioned if name in allocation}
        return allocation if self.valid(allocation) else None

    def offers(self):
        return [(h, name) for h in sorted(self.fleet) for name in self.auctioned if self.fits({name: h})]

    def enumerated(self):
        offers = self.offers()
        choices = [[home for home, offered in offers if offered == name] for name in self.auctioned]
        allocations = (dict(zip(self.auctioned, homes, strict=True)) for homes in product(*choices))
        return next(filter(self.valid, sorted(allocations, key=self.cost)), None)

    def first_fit(self):
        offers, found = self.offers(), []
        for start in offers:
            allocation = {}
            for home, name in (start, *offers):
                if name not in allocation and self.fits(allocation | {name: home}):
                    allocation[name] = home
            found.append({name: allocation[name] for name in self.auctioned if name in allocation})
        return min(filter(self.valid, found), key=self.cost, default=None)

    def optimum(self, measure=None):
        """By integer programme. Each pair has two binaries: placed at list price, or at the discount."""
        pairs = [(n, h) for n in self.auctioned for h in self.fleet if self.suits(n, h)] + list(
            self.kept.items()
        )
        if {name for name, _ in pairs} != set(self.demands):
            return None
        index = {pair: 2 * number for number, pair in enumerate(pairs)}
        homes_of, guests_of, rows = defaultdict(list), defaultdict(list), []
        for name, home in pairs:
            homes_of[name].append(home)
            guests_of[home].append(name)

        def placed(weights):
            return {index[p] + k: weight for p, weight in weights.items() if p in index for k in (0, 1)}

        rows += [(placed({(name, home): 1 for home in homes}), 1, 1) for name, homes in homes_of.items()]
        for home, guests in guests_of.items():
            for name in guests:  # the discount needs a neighbour
                neighbours = placed({(other, home): -1 for other in guests if other != name})
                rows.append(({index[name, home] + 1: 1, **neighbours}, -np.inf, 0))
            newcomers = [name for name in guests if name not in self.kept]
            for resource, limit in self.limits(home) if newcomers else ():
                unit = {"cpu": 1000, "gpu": 1}.get(resource, 2**30)
                load = {(name, home): self.need(name, resource) / unit for name in newcomers}
                rows.append((placed(load), 0, limit / unit))
            for names in self.world.host(home).barred:
                rows.append((placed({(name, home): 1 for name in names}), 0, len(names) - 1))
            rows += [(placed({(name, home): 1 for name in group}), 0, 1) for group in self.request.spread]
            for first, *others in self.request.colocate:
                rows += [(placed({(first, home): 1, (other, home): -1}), 0, 0) for other in others]
        if self.request.max_price is not None:
            prices = {index[p] + k: self.price_of(*p, k) for p in pairs for k in (0, 1)}
            rows.append((prices, 0, self.request.max_price))

        entries = [(r, c, weight) for r, (row, _, _) in enumerate(rows) for c, weight in row.items()]
        r, c, weights = zip(*entries, strict=True)
        matrix = coo_array((np.array(weights, float), (r, c)), shape=(len(rows), 2 * len(pairs)))
        result = milp(
            [1e4 * (measure or self.cost_of)(*pair, k) for pair in pairs for k in (0, 1)],
            constraints=LinearConstraint(matrix, [row[1] for row in rows], [row[2] for row in rows]),
            integrality=1,
            bounds=Bounds(0, 1),
            options={"mip_rel_gap": 0},
        )
        if result.status == 2:
            return None
        assert result.status == 0, result.message
        return {
            n: h for (n, h), at in index.items() if n not in self.kept and result.x[at : at + 2].sum() > 0.5
        }
