"""What an app that was not placed is told."""

import pytest

from swarmbid.auction.explain.diagnosis import Refusal, declines, refusal
from swarmbid.auction.market.market import Market
from swarmbid.auction.model.problem import STRATEGIES, Decline
from swarmbid.auction.model.quantities import figure
from tests.auction.builders import Truth, World, app, capacity, ruled_world, seeds, service

A, B = service("a", 3), service("b", 3)
BUSY = capacity("busy", cpu=16, room={"cpu": 4000})
TAKEN = capacity("edge", edge=True, tenants=frozenset(["other"]))
NEVER, WAITING, MISSED = (True, False), (False, False), (False, True)

CASES = [
    ([], app(A), NEVER, "there is no capacity"),
    (
        [capacity("frankfurt", cpu=12), capacity("ohio", cpu=99, location="us")],
        app(service("db", 64, location="eu")),
        NEVER,
        "db needs 64 CPU in EU; the most free is 12 (frankfurt)",
    ),
    ([BUSY], app(service("db", 8)), WAITING, "db needs 8 CPU; the most free is 4 (busy)"),
    (
        [BUSY, TAKEN],
        app(service("db", location="mars")),
        NEVER,
        "no capacity suits db in Mars: busy: it is in EU, not Mars (and 1 more)",
    ),
    ([TAKEN], app(A), WAITING, "a needs 3 CPU; none is open: edge: this Edge capacity serves another app"),
    ([TAKEN], app(service("db", 64)), NEVER, "db needs 64 CPU; the most free is 16 (edge)"),
    ([BUSY], app(A, B), WAITING, "the app needs 6 CPU; its bidders have 4 free in all"),
    (
        [BUSY, capacity("tiny", cpu=4)],
        app(A, B, service("c", 2)),
        WAITING,
        "a, b, c need 8 CPU; each fits alone, but not all at once on 2 capacities",
    ),
    (
        [capacity("one")],
        app(A, B, spread=(("a", "b"),)),
        NEVER,
        "spread needs 2 capacities for a, b; only 1 can host any of them",
    ),
    (
        [capacity("one", discount=0.5)],
        app(A, B, max_price=2),
        NEVER,
        "the price is at least 3 per hour, over maxPricePerHour 2",
    ),
    (
        [capacity("cheap", 1, cpu=3), capacity("dear", 2, cpu=1)],
        app(service("small", 1), A, strategy="cbba"),
        MISSED,
        "cbba found no allocation, though one may exist; try cbba-plus",
    ),
]


def explain(world):
    result = world.auction()
    assert result.verdict.allocation is None
    return refusal(Market(world.capacities), world.request, result.evidence)


@pytest.mark.parametrize(("fleet", "problem", "kind", "message"), CASES, ids=[case[3] for case in CASES])
def test_refusal(fleet, problem, kind, message):
    world = World(fleet, problem)
    assert explain(world) == Refusal(message, *kind)
    assert Market(fleet).rules_out(problem) == (kind != MISSED)


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize(
    ("barred", "words"),
    [(("a",), "1 capacity with room declined (one: no node suits)"), (("a", "b"), "beside a: no node suits")],
)
def test_a_hosts_own_reason_is_passed_on(strategy, barred, words):
    request = app(A, B, strategy=strategy)
    explained = explain(World([capacity("one")], request, {"one": Truth(request, barred={barred})}))
    assert words in explained.message
    assert (explained.lasting, explained.missed) == NEVER


def test_declines_give_a_lasting_reason_before_a_passing_one():
    market = Market([BUSY, TAKEN, capacity("small", cpu=2, closed="draining"), capacity("fine")])
    assert declines(market, app(service("db", 8))) == {
        "busy": {"db": Decline("needs 8 CPU; it has 4 free", lasting=False)},
        "edge": {"db": Decline("this Edge capacity serves another app", lasting=False)},
        "small": {"db": Decline("needs 8 CPU; it has 2 in all", lasting=True)},
    }


def test_declines_are_exactly_what_is_not_eligible():
    for seed in seeds(40):
        world = ruled_world(seed, 12)
        declined, announcement = declines(Market(world.capacities), world.request), world.announce()
        auctioned = {demand.name for demand in world.request.demands if demand.kept is None}
        for terms in world.capacities:
            matrix = announcement.matrix
            singles = matrix.singles(matrix.numbers[terms.name]) if terms.name in matrix.numbers else 0
            assert set(declined.get(terms.name, ())) == auctioned - set(matrix.microservices(singles))


def test_a_greedy_strategy_says_it_missed_whenever_it_did():
    missed = 0
    for seed in seeds(200):
        world = ruled_world(seed, 8, liars=0.3 * (seed % 2))
        if world.under("cbba").allocation() is None:
            fits = world.allocation() is not None
            explained = explain(world.under("cbba"))
            assert explained.missed if fits else not explain(world).missed
            missed += fits
    assert missed


def test_room_that_is_just_short_does_not_read_as_enough():
    assert (figure("memory", 2**32), figure("memory", 2**32 - 1)) == ("4 GiB", "3.999 GiB")
