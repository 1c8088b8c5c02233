"""Apps with calls, against an implementation of docs/calls.md that shares no code with the auction."""

import json
from dataclasses import replace
from math import inf

import pytest

from swarmbid.auction.explain.breakdown import appraise, runners_up
from swarmbid.auction.market.announcement import Announcement
from swarmbid.auction.model.problem import STRATEGIES, Call, Site
from swarmbid.auction.solvers import traffic_search
from tests.auction.builders import World, app, capacity, paper_world, ruled_world, seeds, service
from tests.auction.traffic_oracle import TrafficOracle, with_calls


def small_world(seed, capacities=12, microservices=None):
    count = microservices or 2 + seed % 5
    if seed % 3 == 0:
        return with_calls(paper_world(seed, capacities, count), seed)
    return with_calls(ruled_world(seed, capacities, count, liars=0.5 * (seed % 2)), seed)


def check(result, oracle, best):
    """Whatever is allocated is valid and priced right, and a claim of a proof is true."""
    if (allocation := result.verdict.allocation) is None:
        assert best is None or not result.decision.proven
        return inf
    assert oracle.valid(allocation)
    breakdown = appraise(result.announcement, allocation)
    assert breakdown.cost == pytest.approx(oracle.cost(allocation), rel=1e-9)
    assert breakdown.price == pytest.approx(oracle.price(allocation), rel=1e-9)
    if result.verdict.optimal:
        assert breakdown.cost == pytest.approx(oracle.cost(best), rel=1e-9)
    return breakdown.cost


def check_exact(world, oracle, best):
    result = world.auction()
    assert check(result, oracle, best) == pytest.approx(inf if best is None else oracle.cost(best), rel=1e-9)
    assert result.decision.proven
    assert result.decision.checked().proven
    return result.verdict.allocation


@pytest.mark.parametrize("seed", seeds(60))
def test_up_to_six_microservices_on_twelve_capacities_equal_enumeration(seed):
    world = small_world(seed)
    oracle = TrafficOracle(world)
    best = oracle.enumerated()
    allocation = check_exact(world, oracle, best)
    for variant in (world.private(), world.private(0.5), world.under("centralised")):
        check_exact(variant, oracle, best)
    assert world.loosened(seed).allocation() == allocation
    for strategy in ("cbba", "first-fit"):
        check(world.under(strategy).auction(), oracle, best)


@pytest.mark.parametrize("seed", seeds(30))
def test_a_price_cap_counts_egress(seed):
    world = small_world(seed, microservices=2 + seed % 4)
    if (free := world.allocation()) is None:
        return
    cap = TrafficOracle(world).price(free) * (0.7, 0.9, 0.99)[seed % 3]
    world = replace(world, request=replace(world.request, max_price=cap))
    oracle = TrafficOracle(world)
    best = oracle.enumerated()
    for strategy in STRATEGIES:
        is_exact = strategy in ("cbba-plus", "centralised")
        variant = world.under(strategy)
        check_exact(variant, oracle, best) if is_exact else check(variant.auction(), oracle, best)


@pytest.mark.parametrize("seed", seeds(20))
def test_first_fit_keeps_the_start_that_is_cheapest_with_its_traffic(seed):
    world = with_calls(paper_world(seed, 12, 4), seed, limits=0).under("first-fit")
    oracle, allocation = TrafficOracle(world), world.allocation()
    expected = oracle.first_fit()
    assert (allocation and oracle.cost(allocation)) == pytest.approx(expected and oracle.cost(expected))


@pytest.mark.parametrize("seed", seeds(12))
def test_a_larger_fleet_claims_only_what_it_proves(seed):
    world = small_world(seed, capacities=(50, 150)[seed % 2], microservices=3)
    oracle = TrafficOracle(world)
    best = oracle.enumerated()
    result = world.auction()
    assert check(result, oracle, best) <= (inf if best is None else 1.02 * oracle.cost(best))
    assert world.loosened(seed).allocation() == result.verdict.allocation


def large_world(seed, capacities=12, microservices=25):
    """With room for the app about twice over, or for even seeds with much more."""
    world = with_calls(paper_world(seed, capacities, microservices), seed, limits=0.1, unknown=0)
    demands = tuple(
        replace(d, location=d.location if index % 6 == 0 else None)
        for index, d in enumerate(world.request.demands)
    )
    need = {name: sum(d.requests[name] for d in demands) for name in ("cpu", "memory")}
    tight = {name: total // 6 for name, total in need.items()}
    fleet = [replace(each, room=tight) if seed % 2 else each for each in world.capacities]
    return World(fleet, replace(world.request, demands=demands))


@pytest.mark.parametrize("seed", seeds(4))
def test_twenty_five_microservices_are_within_two_percent_of_an_integer_programme(seed):
    world = large_world(2 * seed)
    oracle, result = TrafficOracle(world), world.auction()
    bound, allocation = oracle.lower_bound(), result.verdict.allocation
    assert (allocation is None) == (bound == inf)
    if allocation:
        assert oracle.valid(allocation)
        print(f"{oracle.cost(allocation) / bound - 1:.3%} above the bound; optimal: {result.verdict.optimal}")
        assert oracle.cost(allocation) <= bound * (1.001 if result.verdict.optimal else 1.02)


def test_a_search_that_is_cut_short_claims_no_proof(monkeypatch):
    world = large_world(2, microservices=8)
    assert world.auction().verdict.optimal
    monkeypatch.setattr(traffic_search, "MOST_WORK_FOR_PROOF", 1)
    verdict = world.auction().verdict
    assert TrafficOracle(world).valid(verdict.allocation)
    assert not verdict.optimal


def pair(near=None, far=None, **call):
    fleet = [
        capacity("near", 1.0, location="eu", site=near or Site()),
        capacity("far", 0.1, location="us", site=far or Site()),
    ]
    calls = (Call("web", "db", **call),)
    return World(fleet, app(service("web", location="eu"), service("db"), calls=calls, traffic_weight=0.01))


@pytest.mark.parametrize(
    ("near", "far", "round_trip"),
    [
        (Site({"far": 8}), Site(), 8),
        (Site({"far": 8}), Site({"near": 11}), 11),
        (Site({"far": 8}, {"us": 90}), Site(), 8),
        (Site({"far": 8}), Site({}, {"eu": 90}), 90),
        (Site({}, {"us": 0}, (0, 0)), Site(coordinates=(0, 90)), 0),
        (Site(coordinates=(0, 0)), Site(coordinates=(0, 90)), 2 + 10007.543 / 60),
        (Site({"near": 3}, coordinates=(0, 0)), Site(), inf),
    ],
)
def test_round_trips(near, far, round_trip):
    result = pair(near, far).auction()
    (call,) = appraise(result.announcement, result.verdict.allocation).calls
    assert call.round_trip == pytest.approx(round_trip)


def test_a_runner_up_costs_what_the_whole_app_would_gain_or_lose():
    world = with_calls(paper_world(3, 12, 5), 3, limits=0)
    world = replace(world, capacities=[replace(each, discount=0) for each in world.capacities])
    oracle, result = TrafficOracle(world), world.auction()
    allocation = result.verdict.allocation
    won = {each.microservice: each for each in appraise(result.announcement, allocation).placements}
    for name, others in runners_up(result.announcement, result.decision).items():
        for other in others:
            change = oracle.cost(allocation | {name: other.capacity}) - oracle.cost(allocation)
            assert other.cost - won[name].cost == pytest.approx(change)


def test_sites_are_announced_only_to_an_app_with_calls():
    world = pair(Site({"far": 8, "elsewhere": 5}, coordinates=(1, 2), egress_price=0.1))
    text = json.dumps(world.announce().to_json())
    assert "elsewhere" not in text
    assert Announcement.from_json(json.loads(text)).terms["near"].site == Site({"far": 8}, {}, (1, 2), 0.1)
    plain = replace(world, request=replace(world.request, calls=(), traffic_weight=0.0))
    assert "site" not in json.dumps(plain.announce().to_json())
