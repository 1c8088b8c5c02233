"""Results follow from the agents' messages. What a capacity publishes decides only who speaks."""

import json
from dataclasses import replace
from statistics import mean

import pytest

from swarmbid.auction.explain.breakdown import appraise, consensus_cost
from swarmbid.auction.market.market import Market
from swarmbid.auction.model.problem import STRATEGIES, Rates
from swarmbid.auction.protocol.in_process import TrueToTerms, hold_auction
from swarmbid.auction.strategies import cbba
from tests.auction.builders import Truth, World, app, capacity, paper_world, ruled_world, seeds, service
from tests.auction.network import verdict_on_network
from tests.auction.oracle import Oracle
from tests.auction.strategies.test_strategies import fragmented, with_binding_cap

FLEETS = [(12, 30), (50, 12), (250, 3)]


def worlds(capacities, count):
    for seed in seeds(count):
        yield paper_world(seed, capacities, 1 + seed * 5 % 8)
        ruled = ruled_world(seed, capacities, liars=0.3 * (seed % 2))
        if any(demand.kept is None for demand in ruled.request.demands):
            yield ruled


def outcome(result):
    if (allocation := result.verdict.allocation) is None:
        return None
    costs = (
        appraise(result.announcement, allocation).cost,
        consensus_cost(result.announcement, result.decision),
    )
    return allocation, result.decision.decided_by, *(cost and round(cost, 10) for cost in costs)


def assert_runs_both_steps(world, hidden):
    """Returns what decided, or None if the app does not fit."""
    oracle, result = Oracle(world), hidden.auction()
    best, greedy = oracle.optimum(), oracle.greedy()
    if best is None:
        assert result.verdict.allocation is None
        return None
    allocation, decided_by, cost, consensus = outcome(result)
    assert oracle.valid(allocation)
    assert result.verdict.optimal
    assert cost == pytest.approx(oracle.cost(best), abs=1e-9)
    assert consensus == (greedy and pytest.approx(oracle.cost(greedy), abs=1e-9))
    is_beaten = greedy is None or oracle.cost(best) < oracle.cost(greedy) - 1e-11
    assert decided_by == ("Packages" if is_beaten else "Consensus")
    assert is_beaten or allocation == greedy
    return decided_by


@pytest.mark.parametrize("share", [1.0, 0.5], ids=["private", "mixed"])
@pytest.mark.parametrize(("capacities", "count"), FLEETS)
def test_cbba_is_sequential_greedy(capacities, count, share):
    for world in worlds(capacities, count):
        assert world.under("cbba").private(share).allocation() == Oracle(world).greedy()


@pytest.mark.parametrize("share", [1.0, 0.5, 0.0], ids=["private", "mixed", "published"])
@pytest.mark.parametrize(("capacities", "count"), FLEETS)
def test_cbba_plus_agrees_by_cbba_and_then_finds_the_optimum(capacities, count, share):
    deciders = {assert_runs_both_steps(world, world.private(share)) for world in worlds(capacities, count)}
    assert deciders >= {"Consensus", "Packages"}


def test_that_check_fails_without_the_bidding_phase(monkeypatch):
    world = paper_world(0, 12, 3)
    assert assert_runs_both_steps(world, world)
    monkeypatch.setattr(cbba, "_build_bundle", lambda *_: None)
    with pytest.raises(AssertionError):
        assert_runs_both_steps(world, world)


@pytest.mark.parametrize(("capacities", "microservices"), [(12, 25), (50, 12), (250, 25), (12, 64), (50, 64)])
def test_a_large_app_is_within_a_percent_of_the_optimum(capacities, microservices):
    gaps, writes = [], []
    for seed in seeds(3 if capacities == 12 else 1):
        world = paper_world(seed, capacities, microservices)
        oracle, result = Oracle(world), world.private().auction()
        assert world.under("cbba").private().allocation() == oracle.greedy()
        best = oracle.optimum()
        assert (best is None) == (result.verdict.allocation is None)
        if best:
            gaps.append(oracle.cost(result.verdict.allocation) / oracle.cost(best) - 1)
            writes.append(result.messages / len(result.announcement.bidders))
    print(f"{len(gaps)} apps fit: worst gap {max(gaps):.3%}, {mean(writes):.2f} writes for each agent")
    assert max(gaps) <= 0.01
    assert mean(writes) <= 3


@pytest.mark.parametrize("strategy", ["cbba", "cbba-plus"])
@pytest.mark.parametrize(("capacities", "count"), FLEETS)
def test_an_auction_takes_at_most_three_writes_for_each_agent(capacities, count, strategy):
    results = [world.under(strategy).private().auction() for world in worlds(capacities, count)]
    writes = [each.messages / len(each.announcement.bidders) for each in results if each.announcement.bidders]
    print(f"mean {mean(writes):.2f}, most {max(writes):.2f}")
    assert max(writes) <= 3


def with_ties(world):
    twins = [
        replace(terms, qos=world.capacities[index % 2].qos, discount=0.25 * (index % 3))
        for index, terms in enumerate(world.capacities)
    ]
    return replace(world, capacities=twins)


def test_a_rate_of_many_digits_ties_with_itself_when_one_is_published_and_one_quoted():
    world = with_ties(ruled_world(29, 60, liars=0.3)).under("first-fit")
    assert outcome(world.loosened(29).auction()) == outcome(world.auction())


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize(
    ("capacities", "microservices", "count"), [(10, None, 36), (60, None, 12), (40, 11, 4)]
)
def test_loosening_published_terms_changes_who_speaks_and_never_the_result(
    strategy, capacities, microservices, count
):
    spoke_more = 0
    for seed in seeds(count):
        world = ruled_world(seed, capacities, microservices, liars=0.3 * (seed % 2))
        world = [world, with_ties(world), fragmented(world, seed), with_binding_cap(world) or world][seed % 4]
        world = world.under(strategy)
        exact, loose = world.auction(), world.loosened(seed).auction()
        assert outcome(loose) == outcome(exact) == outcome(world.private(0.5).auction()), seed
        spoke_more += loose.messages > exact.messages
    assert spoke_more


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize(("capacities", "microservices", "count"), [(8, None, 20), (10, 10, 2)])
def test_the_order_of_messages_does_not_matter(strategy, capacities, microservices, count):
    for seed in seeds(count):
        world = ruled_world(seed, capacities, microservices, liars=0.3).under(strategy)
        hidden = world.loosened(seed) if seed % 2 else world.private(0.7)
        if hidden.announce().bidders:
            assert verdict_on_network(hidden, seed).allocation == world.allocation(), seed


@pytest.mark.parametrize("version", [1, 3])
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_no_private_value_is_announced(strategy, version):
    """Two fleets that differ in every private value get the same announcement."""

    def announced(price, discount, cpu, credit):
        fleet = [capacity("open", 9), capacity("secret", price, cpu, discount=discount, private=True)]
        fleet[1] = fleet[1].with_rates(Rates(price, price / 10, discount))
        rates = {"secret": Rates(price / 2, price / 3, discount)}
        request = app(service("a"), service("b", kept="secret"), strategy=strategy, max_price=50)
        request = replace(request, kept_rates=rates, credit={"secret": {"cpu": credit}})
        return json.dumps(Market(fleet).announce(request).to_json(version))

    assert announced(0.137, 0.291, 0.5, 1000) == announced(7.31, 0.777, 640, 1000)


def test_list_terms_bound_nothing_and_a_private_agent_always_speaks():
    request = app(service("a"))
    fleet = [capacity(f"c{index:02}", 1 + index) for index in range(40)]
    fleet += [capacity("listed-dear", 99, private=True), capacity("listed-cheap", 0.01, private=True)]
    truths = {"listed-dear": Rates(0.5, 1, 0), "listed-cheap": Rates(120, 1, 0)}
    result = World(
        fleet, request, {name: Truth(request, true_rates=each) for name, each in truths.items()}
    ).auction()
    assert result.verdict.allocation == {"a": "listed-dear"}
    assert appraise(result.announcement, result.verdict.allocation).price == 0.5
    assert (result.decision.quoted, result.messages) == (truths, 3)


@pytest.mark.parametrize(("cap", "fits"), [(3.0, True), (2.9, False)])
def test_the_price_cap_counts_what_is_kept_on_a_private_capacity_that_does_not_bid(cap, fits):
    fleet = [capacity("open"), capacity("secret", 50, private=True, closed="it is being drained")]
    request = app(
        service("a"), service("b", kept="secret"), max_price=cap, kept_rates={"secret": Rates(2, 1, 0)}
    )
    result = hold_auction(Market(fleet), request, lambda _: TrueToTerms())
    assert (result.verdict.allocation is not None) == fits
    assert not fits or appraise(result.announcement, {"a": "open"}).price == 3
