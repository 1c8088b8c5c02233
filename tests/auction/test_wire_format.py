"""Announcements and messages as JSON."""

import json
from random import Random

import pytest

from swarmbid.auction.market.announcement import Announcement
from swarmbid.auction.model.messages import Message, Verdict
from swarmbid.auction.protocol.auction import Auction
from swarmbid.auction.protocol.in_process import TrueToTerms, exchange
from tests.auction.builders import World, app, capacity, ruled_world, seeds, service
from tests.auction.network import over_the_wire

GARBAGE = [None, 7, "text", [], [1], {"unknown": 1}, {"allocation": 3}, {"bids": {"y": [float("nan")]}}]


@pytest.mark.parametrize("kind", [Announcement, Message, Verdict])
@pytest.mark.parametrize("garbage", GARBAGE, ids=repr)
def test_garbage_is_a_value_error(kind, garbage):
    with pytest.raises(ValueError, match=r"validation error|JSON object"):
        kind.from_json(garbage)


def test_an_announcement_leads_to_the_same_verdict_after_the_wire():
    for seed in seeds(30):
        world = ruled_world(seed, 25)
        copy = over_the_wire(world.announce())
        assert copy.request == world.request
        assert exchange(Auction(copy), world.host).verdict == world.auction().verdict


def damage(random, data):
    """Replaces one value somewhere inside."""
    while True:
        key = random.choice(list(data) if isinstance(data, dict) else range(len(data)))
        if not isinstance(data[key], dict | list) or not data[key] or random.random() < 0.1:
            data[key] = random.choice([None, -1, 0, 10**400, 1e308, 1e-320, float("nan"), "m0", [], {}, True])
            return
        data = data[key]


@pytest.mark.filterwarnings("error")
def test_a_damaged_announcement_is_refused_or_can_be_auctioned():
    outcomes = set()
    for seed in seeds(600):
        data = json.loads(json.dumps(ruled_world(seed % 40, 5, 3).announce().to_json()))
        damage(Random(seed), data)
        try:
            announcement = Announcement.from_json(data)
        except ValueError:
            outcomes.add("refused")
        else:
            allocation = exchange(Auction(announcement), lambda _: TrueToTerms()).verdict.allocation
            assert allocation is None or announcement.permits(allocation)
            outcomes.add("auctioned")
    assert outcomes == {"refused", "auctioned"}


def test_terms_are_named_fields():
    world = World([capacity("a", 0.5, 2, revision="r.1", labels={"tier": "gold"})], app(service("x")))
    assert world.announce().to_json()["bidders"] == [
        {
            "name": "a",
            "edge": False,
            "location": "eu",
            "qos": {"price": 0.5, "energy": 1, "bandwidth": 100, "latency": 50},
            "discount": 0,
            "room": {"cpu": 2000},
            "revision": "r.1",
        }
    ]


def test_a_field_that_a_later_release_adds_to_the_terms_is_ignored():
    data = ruled_world(1, 10).announce().to_json()
    expected = Announcement.from_json(data)
    assert data["bidders"]
    for terms in data["bidders"]:
        terms["egress"] = 0.02
        terms["qos"]["carbon"] = 3
    assert Announcement.from_json(data) == expected


VERSION_1 = {
    "request": {"app": "app", "demands": [{"name": "x", "requests": {"cpu": 1000}}]},
    "scales": {"price": 0.5, "energy": 1, "bandwidth": 100, "latency": 50},
    "complete": True,
    "bidders": [
        [
            "a",
            True,
            "eu",
            [0.5, 1, 100, 50],
            0.1,
            {"cpu": 2000},
            {"cpu": 4000},
            True,
            {},
            ["app"],
            "",
            True,
            "r.1",
        ]
    ],
    "kept": [],
}


def test_protocol_version_1_is_still_read_and_written():
    fields = {"size": {"cpu": 4000}, "lists_all": True, "tenants": frozenset(["app"]), "revision": "r.1"}
    announcement = World(
        [capacity("a", 0.5, 2, discount=0.1, edge=True, **fields)], app(service("x"))
    ).announce()
    assert Announcement.from_json(VERSION_1) == announcement
    assert announcement.to_json(version=1) == VERSION_1


def test_both_versions_lead_to_the_same_verdict():
    for seed in seeds(30):
        world = ruled_world(seed, 25)
        copy = Announcement.from_json(json.loads(json.dumps(world.announce().to_json(version=1))))
        assert exchange(Auction(copy), world.host).verdict == world.auction().verdict
