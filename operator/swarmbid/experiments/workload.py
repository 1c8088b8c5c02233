"""The paper's random apps and capacities, and how a placed app uses up room."""

from collections.abc import Mapping
from dataclasses import replace
from random import Random

from swarmbid.auction.market.market import Market
from swarmbid.auction.model.problem import Attributes, Demand, Request, Terms
from swarmbid.auction.model.quantities import GIB, subtract

_PRICES = {"eu": (0.1, 0.8), "us": (0.15, 1.0), "asia": (0.05, 0.7)}
_LOCATIONS = (*_PRICES, None, None)  # a fifth for each location, two fifths for anywhere


def random_capacities(random: Random, count: int, *, discounts: bool = True) -> list[Terms]:
    return [_capacity(random, f"c{index:05}", discounts) for index in range(count)]


def random_app(random: Random, name: str, microservices: int | None = None) -> Request:
    count = microservices or random.randint(1, 5)
    return Request(name, tuple(_demand(random, f"m{index}") for index in range(count)))


def use_up(market: Market, request: Request, allocation: Mapping[str, str]) -> list[Terms]:
    """As in the paper, CPU and memory are used up and storage is not. Returns the winners' new terms."""
    changed = {}
    for demand in request.demands:
        terms = market.get(allocation[demand.name])
        assert terms is not None
        room = subtract(terms.room, {name: demand.requests[name] for name in ("cpu", "memory")})
        changed[terms.name] = replace(
            terms, room=room, tenants=frozenset([request.app] if terms.edge else [])
        )
        market.put(changed[terms.name])
    return list(changed.values())


def _capacity(random: Random, name: str, discounts: bool) -> Terms:
    edge, location = random.random() < 0.5, random.choice(list(_PRICES))
    compute, storage = ((1, 5), (2, 10)) if edge else ((4, 10), (2, 13))  # powers of two
    quota = {
        "cpu": 1000 << random.randint(*compute),
        "memory": GIB << random.randint(*compute),
        "storage": GIB << random.randint(*storage),
    }
    qos = Attributes(
        price=random.uniform(*_PRICES[location]),
        energy=random.uniform(1, 10),
        bandwidth=random.uniform(100, 1000),
        latency=random.uniform(50, 200),
    )
    discount = random.random()
    return Terms(name, edge, location, qos, discount if discounts else 0.0, room=quota, size=quota)


def _demand(random: Random, name: str) -> Demand:
    requests = {
        "cpu": 1000 * random.randint(1, 6),
        "memory": GIB * random.randint(1, 6),
        "storage": GIB * random.randint(1, 10),
    }
    return Demand(name, requests, hours=random.randint(1, 30), location=random.choice(_LOCATIONS))
