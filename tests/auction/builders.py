"""Small builders, and seeded worlds whose hosts may be worse than their terms."""

import os
from dataclasses import astuple, dataclass, field, replace
from itertools import combinations
from random import Random

from swarmbid.auction.costs.capacity_table import credited
from swarmbid.auction.market.market import Market
from swarmbid.auction.model.problem import Attributes, Decline, Demand, Rates, Request, Requirement, Terms
from swarmbid.auction.protocol.in_process import hold_auction
from swarmbid.experiments.workload import random_app, random_capacities

GIB = 2**30
# SWARMBID_SWEEP=20 runs every seeded test on twenty times as many cases.
SWEEP = int(os.environ.get("SWARMBID_SWEEP", "1"))


def seeds(count):
    return range(count * SWEEP)


def capacity(name, price=1.0, cpu=16, *, discount=0.0, location="eu", latency=50, edge=False, **fields):
    room = {"cpu": int(cpu * 1000)}
    terms = Terms(name, edge, location, Attributes(price, 1, 100, latency), discount, room, room)
    return replace(terms, **fields)


def service(name, cpu=1, **fields):
    return replace(Demand(name, {"cpu": int(cpu * 1000)}), **fields)


def app(*demands, **fields):
    return Request("app", demands, **fields)


@dataclass
class Truth:
    """A host: what a capacity can really do, beyond its terms."""

    request: Request
    limits: dict = field(default_factory=dict)
    barred: set = field(default_factory=set)  # tuples of microservices that cannot all be here
    nodes: tuple = ()  # millicores free on each; empty if its room is in one piece
    true_rates: Rates | None = None

    def rates(self):
        return self.true_rates

    def room(self):
        return self.limits

    def fits_easily(self, package):
        return self.decline(package) is None

    def is_limited_by_room_alone(self, package):
        return not (self.barred or self.nodes)

    def decline(self, package):
        demands = [demand for demand in self.request.demands if demand.name in package]
        for resource, limit in self.limits.items():
            if sum(demand.requests.get(resource, 0) * demand.replicas for demand in demands) > limit:
                return Decline(f"short of {resource}", lasting=False)
        if any(set(names) <= set(package) for names in self.barred):
            return Decline("no node suits", lasting=True)
        if self.nodes and not _packs(
            [d.requests["cpu"] for d in demands for _ in range(d.replicas)], self.nodes
        ):
            return Decline("no node has room", lasting=False)
        return None


def _packs(pods, nodes):
    free = list(nodes)
    for pod in sorted(pods, reverse=True):
        node = next((index for index, room in enumerate(free) if room >= pod), None)
        if node is None:
            return False
        free[node] -= pod
    return True


@dataclass
class World:
    capacities: list
    request: Request
    truths: dict = field(default_factory=dict)

    def host(self, name):
        return self.truths.get(name) or Truth(self.request)

    def under(self, strategy):
        return replace(self, request=replace(self.request, strategy=strategy))

    def hiding(self, hide):
        """The same hosts, but each capacity publishes `hide(terms)` and keeps its true terms to itself."""
        truths = {}
        for terms in self.capacities:
            truth, credit = self.host(terms.name), self.request.credit.get(terms.name)
            room = dict.fromkeys(("cpu", "memory", "storage", "gpu") if terms.lists_all else (), 0)
            room |= credited(terms, credit).room
            limits = room | {name: min(most, room.get(name, most)) for name, most in truth.limits.items()}
            truths[terms.name] = replace(truth, limits=limits, true_rates=terms.rates)
        # One that does not bid is priced as announced, so kept microservices' capacities stay as they are.
        kept = {demand.kept for demand in self.request.demands}
        fleet = [
            terms if terms.name in kept else replace(hide(terms), scaled=False) for terms in self.capacities
        ]
        qos = [astuple(terms.qos) for terms in self.capacities]
        scales = capacity(
            "scales", closed="it only fixes the scales", qos=Attributes(*map(max, zip(*qos, strict=True)))
        )
        return World([*fleet, scales], self.request, truths)

    def private(self, share=1.0):
        """That share of the capacities has private terms, and list terms that mislead."""
        random = Random(share)

        def hide(terms):
            listed = Rates(random.random(), random.uniform(1, 10), random.random())
            return replace(terms.with_rates(listed), private=True) if random.random() < share else terms

        return self.hiding(hide)

    def loosened(self, seed):
        random = Random(seed)

        def hide(terms):
            price, energy, full_price, scarcity = (random.choice([1, 1, 0.9, 0.5, 0]) for _ in range(4))
            discount = terms.discount if full_price == 1 else 1 - (1 - terms.discount) * full_price
            terms = terms.with_rates(Rates(terms.qos.price * price, terms.qos.energy * energy, discount))
            room = {name: int(amount / scarcity) for name, amount in terms.room.items() if scarcity}
            return replace(terms, room=room, lists_all=terms.lists_all and scarcity == 1)

        return self.hiding(hide)

    def announce(self, **options):
        return Market(self.capacities).announce(self.request, **options)

    def auction(self, **options):
        return hold_auction(Market(self.capacities), self.request, self.host, **options)

    def allocation(self):
        return self.auction().verdict.allocation


def paper_world(seed, capacities, microservices=None):
    random = Random(f"{seed}/{capacities}/{microservices}")
    return World(random_capacities(random, capacities), random_app(random, "app", microservices))


def ruled_world(seed, capacities, microservices=None, *, liars=0.0):
    """The paper's workload with uneven weights and a random choice of every rule but the price cap."""
    random = Random(f"rules/{seed}/{capacities}/{microservices}")
    world = paper_world(seed, capacities, microservices or random.randint(1, 8))
    fleet = [_vary_capacity(random, terms) for terms in world.capacities]
    demands = tuple(_vary_demand(random, demand, fleet) for demand in world.request.demands)
    names = [demand.name for demand in demands]
    anywhere = [demand.name for demand in demands if demand.location is None and demand.kept is None]
    kept = [demand.name for demand in demands if demand.kept is not None]
    colocate = [random.sample(anywhere, 2) for _ in range(2) if len(anywhere) > 1 and random.random() < 0.3]
    if kept and anywhere and random.random() < 0.3:
        colocate.append([kept[0], anywhere[0]])
    loose = [name for name in names if name not in kept[1:]]
    spread = [random.sample(loose, min(3, len(loose))) for _ in range(2) if random.random() < 0.25]
    request = replace(
        world.request,
        demands=demands,
        weights=Attributes(random.choice([1, 3, 10]), *(random.choice([0, 0.5, 1, 4]) for _ in range(3))),
        colocate=tuple(map(tuple, colocate)),
        spread=tuple(map(tuple, spread)),
        credit={terms.name: {"cpu": 4000, "memory": 4 * GIB} for terms in fleet if random.random() < 0.1},
    )
    truths = {terms.name: _lie(random, request) for terms in fleet if random.random() < liars}
    return World(fleet, request, truths)


def _vary_capacity(random, terms):
    room = dict(terms.room, gpu=random.choice([0, 1, 4]))
    if random.random() < 0.3:
        room["cpu"] = random.randint(2, 14) * 1000
    if random.random() < 0.2:
        del room["gpu"]
    return replace(
        terms,
        room=room,
        lists_all=random.random() < 0.5,
        labels=random.choice([{}, {"tier": "gold"}, {"tier": "silver"}]),
        tenants=frozenset(random.choice([[], [], [], ["app"], ["other"], ["app", "other"]])),
        closed="draining" if random.random() < 0.05 else "",
    )


def _vary_demand(random, demand, fleet):
    variations = [
        (0.15, {"replicas": 2}),
        (0.1, {"requests": dict(demand.requests, gpu=1)}),
        (0.1, {"max_latency": 150}),
        (0.1, {"min_bandwidth": 400}),
        (0.05, {"selector": (Requirement("tier", "In", ("gold", "silver")),)}),
        (0.05, {"selector": (Requirement("tier", "NotIn", ("gold",)),)}),
        (0.05, {"avoid": frozenset(terms.name for terms in random.sample(fleet, 3))}),
        (0.12, {"kept": random.choice([*(terms.name for terms in fleet[:6]), "gone"])}),
    ]
    for chance, change in variations:
        if random.random() < chance:
            demand = replace(demand, **change)
    return demand


def _lie(random, request):
    names = [demand.name for demand in request.demands if demand.kept is None]
    barred = {(name,) for name in names if random.random() < 0.25}
    barred |= {pair for pair in combinations(names, 2) if random.random() < 1 / len(names)}
    return Truth(request, {"cpu": random.randint(2, 16) * 1000} if random.random() < 0.5 else {}, barred)
