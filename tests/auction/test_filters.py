"""Placement rules and the cost, on cases small enough to check by eye."""

from dataclasses import replace

import pytest

from swarmbid.auction.explain.breakdown import appraise, runners_up
from swarmbid.auction.market.market import Market
from swarmbid.auction.model.problem import STRATEGIES, Attributes, Demand, Requirement, Terms
from swarmbid.auction.model.quantities import describe, subtract
from tests.auction.builders import GIB, World, app, capacity, ruled_world, seeds, service

CHEAP, DEAR = capacity("cheap", 1, labels={"tier": "low"}), capacity("dear", 2, labels={"zone": "z"})
A, B, C = service("a"), service("b"), service("c")


def selecting(key, operator, *values):
    return app(service("a", selector=(Requirement(key, operator, values),)))


def cheap(**fields):
    return [replace(CHEAP, **fields), DEAR]


HUGE = service("a", requests={"memory": 2**62}, replicas=4)
CASES = {
    "the cheapest wins": (cheap(), app(A), "cheap"),
    "location": (cheap(location="us"), app(service("a", location="eu")), "dear"),
    "latency": ([capacity("cheap", 1, latency=51), DEAR], app(service("a", max_latency=50)), "dear"),
    "bandwidth": (cheap(), app(service("a", min_bandwidth=101)), None),
    "In": (cheap(), selecting("zone", "In", "z"), "dear"),
    "NotIn": (cheap(), selecting("tier", "NotIn", "low"), "dear"),
    "Exists": (cheap(), selecting("zone", "Exists"), "dear"),
    "DoesNotExist": (cheap(), selecting("tier", "DoesNotExist"), "dear"),
    "only": (cheap(), app(service("a", only="dear")), "dear"),
    "avoid": (cheap(), app(service("a", avoid=frozenset(["cheap"]))), "dear"),
    "closed": (cheap(closed="draining"), app(A), "dear"),
    "an Edge capacity in use": (cheap(edge=True, tenants=frozenset(["other"])), app(A), "dear"),
    "an Edge capacity of its own": (cheap(edge=True, tenants=frozenset(["app"])), app(A), "cheap"),
    "replicas count": (cheap(room={"cpu": 2999}), app(service("a", replicas=3)), "dear"),
    "an exact fit": (cheap(room={"cpu": 3000}), app(service("a", replicas=3)), "cheap"),
    "credit": (cheap(room={"cpu": 0}), app(A, credit={"cheap": {"cpu": 1000}}), "cheap"),
    "an unlisted resource is unbounded": (cheap(), app(service("a", requests={"gpu": 1})), "cheap"),
    "or absent": (cheap(lists_all=True), app(service("a", requests={"gpu": 1})), "dear"),
    "overdrawn in what it needs none of": (cheap(room={"cpu": 1000, "gpu": -1}), app(A), "cheap"),
    "one byte short, past 64 bits": (cheap(room={"memory": 2**64 - 1}), app(HUGE), "dear"),
    "just enough, past 64 bits": (cheap(room={"memory": 2**64}), app(HUGE), "cheap"),
    "joint room": (cheap(room={"cpu": 2000}), app(service("a", 0.5), service("b", 3)), "cheap dear"),
    "overlapping colocate groups merge": (
        cheap(room={"cpu": 2000}),
        app(A, B, C, colocate=(("a", "b"), ("c", "b"))),
        "dear dear dear",
    ),
    "spread": (
        cheap(),
        app(A, service("b", only="cheap"), C, spread=(("a", "c"),), colocate=(("b", "c"),)),
        "dear cheap cheap",
    ),
    "spread needs enough capacities": (cheap(), app(A, B, C, spread=(("a", "b", "c"),)), None),
    "spread inside a colocate group": (
        cheap(),
        app(A, B, colocate=(("a", "b"),), spread=(("a", "b"),)),
        None,
    ),
    "a kept one pins": (cheap(), app(A, service("k", kept="dear"), colocate=(("a", "k"),)), "dear"),
    "a kept one excludes": (cheap(), app(A, service("k", kept="cheap"), spread=(("a", "k"),)), "dear"),
    "a kept one needs no room": (cheap(room={"cpu": 1000}), app(A, service("k", 9, kept="cheap")), "cheap"),
    "a kept one counts for the cap": (cheap(), app(A, service("k", kept="dear"), max_price=2.9), None),
    "the cap may be met exactly": ([capacity("cheap", 0.1)], app(service("a", 3), max_price=0.3), "cheap"),
    "the cap is after discounts": (cheap(discount=0.5), app(A, B, max_price=1), "cheap cheap"),
    "ties go to the larger discount": ([capacity("a"), capacity("b", discount=0.1)], app(A), "b"),
    "then to the lower name": ([capacity("b"), capacity("a")], app(A), "a"),
    "everything is free": ([capacity("a", qos=Attributes(0, 0, 0, 0))], app(service("a", 0)), "a"),
    "all are kept": (cheap(), app(service("k", kept="gone")), ""),
}


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("case", CASES)
def test_rule(case, strategy):
    fleet, request, expected = CASES[case]
    if strategy == "cbba" and case == "spread":  # greedy gives a the capacity that b must have
        expected = None
    if strategy in ("first-fit", "centralised") and case == "ties go to the larger discount":
        expected = "a"  # the baselines take offers by name
    allocation = World(fleet, request).under(strategy).allocation()
    assert (None if allocation is None else " ".join(allocation.values())) == expected


def test_a_newcomer_unlocks_the_discount_of_a_lone_kept_microservice():
    world = World([CHEAP, replace(DEAR, discount=0.2)], app(A, service("k", 10, kept="dear")))
    assert world.allocation() == {"a": "dear"}
    assert world.under("cbba").allocation() == {"a": "cheap"}


def test_a_tiny_difference_still_decides():
    fleet = [
        capacity("a", 1.001, cpu=2000),
        capacity("b", 1, cpu=2000),
        capacity("c", location="us", cpu=2000),
    ]
    request = app(service("tiny", 0.001, hours=1, location="eu"), service("vast", 1000, location="us"))
    assert World(fleet, request).allocation()["tiny"] == "b"


def test_the_solvers_tolerance_does_not_overfill_a_capacity():
    demands = [service(f"m{i}", requests={"memory": 2**40}) for i in range(9)]
    allocation = World(cheap(room={"memory": 9 * 2**40 - 1}), app(*demands)).allocation()
    assert sorted(allocation.values()) == ["cheap"] * 8 + ["dear"]


def test_the_worked_example_of_the_manual():
    room = {"cpu": 64_000, "memory": 256 * GIB}
    fleet = [
        Terms("frankfurt", False, "eu", Attributes(0.4, 3, 800, 60), 0.5, room, room),
        Terms("dublin", False, "eu", Attributes(0.3, 3, 800, 60), 0.0, room, room),
        Terms("virginia", False, "us", Attributes(0.5, 6, 1000, 120), 0.0, room, room),
    ]
    web, db = Demand("web", {"cpu": 1000, "memory": GIB}), Demand("db", {"cpu": 2000, "memory": 4 * GIB})
    world = World(fleet, app(web, db))
    announcement, allocation = world.announce(), world.allocation()
    assert allocation == {"web": "frankfurt", "db": "frankfurt"}
    appraisal = appraise(announcement, allocation)
    assert [p.cost for p in appraisal.placements] == pytest.approx([0.14375, 0.25625])
    assert (appraisal.cost, appraisal.price, appraisal.list_price) == pytest.approx((0.4, 1.6, 3.2))
    assert (appraisal.energy, appraisal.worst_latency, appraisal.least_bandwidth) == (24, 60, 800)
    assert appraise(announcement, world.under("cbba").allocation()).cost == pytest.approx(0.45)
    rivals = runners_up(announcement, world.auction().decision)["web"]
    assert [(p.capacity, round(p.cost, 5)) for p in rivals] == [("dublin", 0.15625), ("virginia", 0.25)]


def test_an_app_that_is_all_kept_is_appraised_on_closed_and_vanished_capacities():
    request = app(service("a", kept="cheap"), service("b", kept="gone"))
    appraisal = appraise(World(cheap(closed="draining"), request).announce(), {})
    assert [(p.capacity, p.cost > 0) for p in appraisal.placements] == [("cheap", True), ("gone", False)]


@pytest.mark.parametrize(
    "allocation",
    [
        {},
        {"a": "cheap"},
        {"a": "cheap", "b": "dear"},
        {"a": "x", "b": "x"},
        {"a": "cheap", "b": "cheap", "c": "cheap"},
    ],
)
def test_permits_refuses_what_is_not_a_whole_valid_allocation(allocation):
    announcement = World(cheap(), app(A, B, colocate=(("a", "b"),))).announce()
    assert announcement.permits({"a": "dear", "b": "dear"})
    assert not announcement.permits(allocation)


def test_a_market_changed_row_by_row_equals_a_new_one():
    market = Market()
    for seed in seeds(30):
        world = ruled_world(seed, 10 + 17 * seed % 60)
        for name in {terms.name for terms in market} - {terms.name for terms in world.capacities}:
            market.remove(name)
        for terms in world.capacities:
            market.put(terms)
        assert market.announce(world.request) == world.announce()
    version = market.version
    market.put(world.capacities[0])
    assert market.version == version


def test_amounts():
    assert subtract({"cpu": 1}, {"cpu": 3, "gpu": 1}) == {"cpu": -2, "gpu": -1}
    amounts = [("cpu", 64_000), ("cpu", 250), ("memory", 2 * GIB), ("storage", 0), ("nvidia.com/gpu", 10)]
    words = ["64 CPU", "0.25 CPU", "2 GiB of memory", "0 B of storage", "10 nvidia.com/gpu"]
    assert [describe(*amount) for amount in amounts] == words
