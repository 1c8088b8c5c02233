"""Each strategy against its definition, worked out independently."""

from dataclasses import replace
from random import Random
from statistics import mean

import pytest

from swarmbid.auction.explain.breakdown import appraise
from swarmbid.auction.market.market import Market
from swarmbid.auction.protocol.auction import Auction
from swarmbid.auction.protocol.in_process import exchange, hold_auction
from swarmbid.experiments.workload import random_app, random_capacities, use_up
from tests.auction.builders import Truth, World, paper_world, ruled_world, seeds
from tests.auction.oracle import Oracle


def assert_optimal(world, **options):
    """Returns whether the app fits."""
    oracle, result = Oracle(world), world.auction(**options)
    best, found = oracle.optimum(), result.verdict.allocation
    assert (found is None) == (best is None)
    if found is not None:
        assert oracle.valid(found)
        assert result.verdict.optimal
        assert oracle.cost(found) == pytest.approx(oracle.cost(best), abs=1e-9)
        assert result.announcement.permits(found)
        appraisal = appraise(result.announcement, found)
        assert (appraisal.cost, appraisal.price) == pytest.approx((oracle.cost(found), oracle.price(found)))
    assert found is None or not Market(world.capacities).rules_out(world.request)
    return found is not None


def with_binding_cap(world):
    """Caps the price between the lowest possible and that of the cheapest allocation, if they differ."""
    oracle = Oracle(world)
    if (best := oracle.optimum()) is None:
        return None
    low, high = oracle.price(oracle.optimum(oracle.price_of)), oracle.price(best)
    return (
        replace(world, request=replace(world.request, max_price=(low + high) / 2))
        if high > low + 0.01
        else None
    )


@pytest.mark.parametrize(
    ("strategy", "definition"),
    [("cbba", Oracle.greedy), ("centralised", Oracle.enumerated), ("first-fit", Oracle.first_fit)],
)
def test_on_the_papers_workload_each_method_equals_its_definition(strategy, definition):
    placed = 0
    for seed in seeds(12):
        random = Random(seed)
        market = Market(random_capacities(random, 10 + seed % 6))
        for index in range(10):
            request = replace(random_app(random, f"app{index}"), strategy=strategy)
            expected = definition(Oracle(World(list(market), request)))
            assert hold_auction(market, request).verdict.allocation == expected, (seed, index)
            if expected:
                use_up(market, request, expected)
                placed += 1
    assert placed > 60


@pytest.mark.parametrize(
    ("capacities", "microservices", "count"), [(12, None, 150), (60, None, 80), (50, 25, 8)]
)
def test_cbba_is_greedy_under_every_rule_and_with_hosts_that_refuse(capacities, microservices, count):
    for seed in seeds(count):
        world = ruled_world(seed, capacities, microservices, liars=0.4 * (seed % 2)).under("cbba")
        assert world.allocation() == Oracle(world).greedy(), seed


@pytest.mark.parametrize("liars", [0.0, 0.5])
@pytest.mark.parametrize(("capacities", "count"), [(12, 100), (50, 50), (1000, 3)])
def test_cbba_plus_finds_the_optimum_of_every_small_app(capacities, count, liars):
    fitted = [assert_optimal(ruled_world(seed, capacities, liars=liars)) for seed in seeds(count)]
    assert mean(fitted) > 0.3


@pytest.mark.parametrize(("capacities", "count"), [(12, 50), (50, 16), (1000, 2)])
def test_cbba_plus_finds_the_optimum_under_a_price_cap_that_binds(capacities, count):
    worlds = (
        with_binding_cap(ruled_world(seed, capacities, liars=0.3 * (seed % 2))) for seed in seeds(count)
    )
    fitted = [assert_optimal(world) for world in worlds if world]
    assert fitted
    assert all(fitted)


@pytest.mark.parametrize("limit", [0, 100_000], ids=["by HiGHS", "by enumeration"])
def test_centralised_is_exact_under_every_rule(limit):
    worlds = [ruled_world(seed, 12, liars=0.4).under("centralised") for seed in seeds(40)]
    worlds += filter(None, map(with_binding_cap, worlds[::3]))
    assert mean(assert_optimal(world, enumeration_limit=limit) for world in worlds) > 0.3


def test_first_fit_breaks_no_rule():
    worlds = [ruled_world(seed, 20, liars=0.4).under("first-fit") for seed in seeds(100)]
    placed = [(world, found) for world in worlds if (found := world.allocation()) is not None]
    assert len(placed) > 30
    assert all(Oracle(world).valid(found) for world, found in placed)


@pytest.mark.parametrize(("microservices", "count"), [(12, 4), (25, 2), (64, 1)])
def test_cbba_plus_is_close_to_the_optimum_of_large_apps(microservices, count):
    gaps = []
    for seed in seeds(count):
        for world in (paper_world(seed, 50, microservices), ruled_world(seed, 50, microservices)):
            oracle, found = Oracle(world), world.allocation()
            best = oracle.optimum()
            assert (found is None) == (best is None)
            if found is not None:
                assert oracle.valid(found)
                gaps.append(oracle.cost(found) / oracle.cost(best) - 1)
    print(f"{len(gaps)} apps of {microservices}: mean gap {mean(gaps):.5%}, worst {max(gaps):.5%}")
    assert mean(gaps) <= 0.01
    assert max(gaps) <= 0.03


def fragmented(world, seed):
    """Every capacity's CPU lies on a few small nodes, which its terms do not show."""
    random = Random(seed)
    nodes = {t.name: tuple(random.randint(2, 9) * 1000 for _ in range(3)) for t in world.capacities}
    truths = {name: Truth(world.request, {"cpu": sum(free)}, nodes=free) for name, free in nodes.items()}
    return replace(world, truths=truths)


@pytest.mark.parametrize(("microservices", "count"), [(6, 40), (12, 5), (25, 1)])
def test_cbba_plus_never_costs_more_than_cbba(microservices, count):
    compared = 0
    for seed in seeds(count):
        lying = ruled_world(seed, 30, microservices, liars=0.6)
        for world in (lying, fragmented(paper_world(seed, 30, microservices), seed)):
            oracle, greedy, result = Oracle(world), world.under("cbba").allocation(), world.auction()
            assert result.verdict.allocation is None or oracle.valid(result.verdict.allocation)
            if greedy is not None:
                assert oracle.cost(result.verdict.allocation) <= oracle.cost(greedy) + 1e-12
                compared += 1
    assert compared


@pytest.mark.parametrize("strategy", ["cbba", "cbba-plus"])
def test_a_shortlist_gives_the_result_of_the_complete_roster(strategy):
    shortened = 0
    for seed in seeds(60):
        world = ruled_world(seed, 120, liars=0.2 * (seed % 2)).under(strategy)
        if seed % 3 == 0:  # nothing but ties
            twins = [
                replace(t, qos=world.capacities[0].qos, discount=0.5 * (seed % 2)) for t in world.capacities
            ]
            world = replace(world, capacities=twins)
        complete = exchange(Auction(world.announce(complete=True)), world.host)
        assert world.auction().verdict == complete.verdict, seed
        shortened += not world.announce().complete
    assert shortened > 40
