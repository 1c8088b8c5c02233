"""The protocol on a bad network, with restarts, changing hosts and wrong messages."""

import json
from dataclasses import replace
from random import Random

import pytest

from swarmbid.auction.model.messages import Answer, Bids, Message, Offer, Proposal, Verdict
from swarmbid.auction.model.problem import STRATEGIES
from swarmbid.auction.model.quote import Quote
from swarmbid.auction.protocol.auction import Auction
from swarmbid.auction.protocol.in_process import exchange
from swarmbid.auction.strategies import packages
from tests.auction.builders import Truth, World, app, capacity, paper_world, ruled_world, seeds, service
from tests.auction.network import Network, over_the_wire, verdict_on_network
from tests.auction.oracle import Oracle


def contested(worlds):
    return [world for world in worlds if world.announce().bidders]


@pytest.mark.parametrize("eager", [0.0, 0.5, 1.0])
def test_cbba_is_greedy_whatever_the_order_of_messages(eager):
    for seed, world in enumerate(contested(paper_world(seed, 12).under("cbba") for seed in seeds(50))):
        assert verdict_on_network(world, seed, eager=eager).allocation == Oracle(world).greedy(), seed


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize(
    ("capacities", "microservices", "count"), [(10, None, 40), (30, None, 8), (14, 11, 3)]
)
def test_the_result_does_not_depend_on_the_order_of_messages(strategy, capacities, microservices, count):
    worlds = (ruled_world(seed, capacities, microservices, liars=0.5) for seed in seeds(count))
    for seed, world in enumerate(contested(world.under(strategy) for world in worlds)):
        assert verdict_on_network(world, seed, eager=seed % 3 / 2) == world.auction().verdict, seed


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_an_auction_ends_though_hosts_change_their_answers(strategy):
    for seed in seeds(30):
        world, random = paper_world(seed, 10).under(strategy), Random(seed)

        def change_a_host(writes, world=world, random=random):
            if writes < 12:
                limits = random.choice([{}, {"cpu": random.randint(0, 8) * 1000}])
                for terms in random.sample(world.capacities, 3):
                    world.truths[terms.name] = Truth(world.request, limits)

        announcement = world.announce()
        stated = Network(announcement, world.host, seed, on_write=change_a_host).run()
        assert stated or not announcement.bidders, seed
        assert all(v.allocation is None or announcement.permits(v.allocation) for v in stated.values())


def test_on_the_happy_path_only_winners_write_and_the_last_states_the_verdict_at_once():
    fleet = [capacity("eu"), capacity("us", location="us"), capacity("dear", 5)]
    world = World(fleet, app(service("a", location="eu"), service("b", location="us")))
    auction = Auction(world.announce())
    assert [name for name in ("dear", "eu", "us") if auction.called(name, {})] == ["eu", "us"]

    board = {"eu": auction.speak("eu", {}, world.host("eu"))}
    assert board["eu"].bids and not board["eu"].verdict
    assert auction.speak("eu", board, world.host("eu")) is board["eu"]
    board = board | {"us": auction.speak("us", board, world.host("us"))}
    assert board["us"].verdict == Verdict({"a": "eu", "b": "us"}, optimal=True)
    assert auction.speak("eu", board, world.host("eu")).verdict == board["us"].verdict
    assert not auction.called("dear", board)


@pytest.mark.parametrize("strategy", ["cbba", "cbba-plus"])
def test_hundreds_of_refusals_take_few_rounds(strategy):
    request = app(service("a"), service("b"), service("c"), strategy=strategy)
    fleet = [capacity(f"c{index:03}", 1 + index) for index in range(300)]
    world = World(fleet, request, {terms.name: Truth(request, {"cpu": 0}) for terms in fleet[:280]})
    result = world.auction()
    assert set(result.verdict.allocation.values()) == {"c280"}
    assert result.announcement.complete
    assert result.rounds <= 35
    assert result.evidence.declines["c000"]["a"].reason == "short of cpu"


def test_a_refusal_on_a_shortlist_widens_it():
    request = app(service("a"))
    world = World(
        [capacity(f"c{i:02}", 1 + i) for i in range(40)], request, {"c00": Truth(request, {"cpu": 0})}
    )
    assert exchange(Auction(world.announce()), world.host).verdict == Verdict(None, widen=True)
    assert world.allocation() == {"a": "c01"}


def test_messages_stay_small_for_an_app_of_a_hundred_microservices():
    world = paper_world(1, 30, 100).under("cbba")
    world.truths = {t.name: Truth(world.request, {"cpu": 30_000}) for t in world.capacities}
    auction, board = Auction(world.announce()), {}
    while news := {
        name: message
        for name in auction.due(board)
        if (message := auction.speak(name, board, world.host(name))) != board.get(name)
    }:
        board = board | news
    assert auction.decision(board).verdict.allocation == Oracle(world).greedy()
    assert all(over_the_wire(message) == message for message in board.values())
    assert max(len(json.dumps(message.to_json())) for message in board.values()) < 32_000


UNFIT = {
    "too few bids": Message(Bids((1,), (0,), {0: 1})),
    "a stranger wins": Message(Bids((1, 1), (9, 9), {0: 1, 9: 1})),
    "a bid that is not a number": Message(Bids((float("nan"), 0), (0, -1), {0: 1})),
    "a bid that its terms do not give": Message(Bids((1, 1), (0, 0), {0: 1})),
    "a quote below its published terms": Message(offer=Offer(3, quote=Quote(1, 0.5, 0.5, 1))),
    "a discount above its published one": Message(offer=Offer(3, quote=Quote(1, 9, 1, 1))),
    "a quote for nothing": Message(offer=Offer(3, quote=Quote(0, 9, 9, 1))),
    "no timestamp": Message(Bids((0, 0), (-1, -1), {})),
    "an offer of unknown tasks": Message(offer=Offer(0xFF)),
    "an offer of an unknown resource": Message(offer=Offer(3, {"gpu": 1})),
    "a refusal with no offer": Message(answers=(Answer(3, 1, 3),)),
    "a negative package": Message(refused=(-1,)),
    "endless answers": Message(answers=(Answer(1, 1),) * 1000),
}


@pytest.mark.parametrize("strategy", ["cbba", "cbba-plus"])
@pytest.mark.parametrize("flaw", UNFIT)
def test_a_message_that_does_not_fit_counts_as_silence(flaw, strategy):
    world = World([capacity("a", 9), capacity("b")], app(service("x"), service("y"), strategy=strategy))
    auction, board = Auction(world.announce()), {"a": UNFIT[flaw], "stranger": Message()}
    assert not auction.called("a", board)
    assert not auction.called("stranger", board)
    assert auction.speak("b", board, world.host("b")).verdict.allocation == {"x": "b", "y": "b"}


def forge(random, matrix, sender):
    """A message that is valid for this auction, with random content."""
    tasks = range(len(matrix.tasks))
    z = tuple(random.choice([-1, *matrix.eligible[task].nonzero()[0].tolist()]) for task in tasks)
    y = tuple(0 if z[task] < 0 else int(matrix.costs.full[task, z[task]]) for task in tasks)
    stamps = {agent: random.choice([1, 7, 2**53]) for agent in {sender, *z} - {-1}}
    sets = [random.randint(1, matrix.everything) for _ in range(4)]
    cover = random.choice([None, z, (), (99,) * len(z)])
    return Message(
        Bids(y, z, stamps),
        offer=Offer(sets[0], {"cpu": random.choice([0, 3000, 2**70])}),
        answers=tuple(Answer(p, p & random.getrandbits(16), p) for p in sets),
        proposals=tuple(
            Proposal(number, cover, random.random() < 0.5) for number in range(random.randrange(3))
        ),
        verdict=random.choice([None, Verdict({"m0": "nowhere"}), Verdict(None, widen=True)]),
    )


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_wrong_message_that_looks_valid_neither_raises_nor_keeps_agents_writing(strategy):
    for seed, world in enumerate(contested(paper_world(s, 8, [2, 4, 9][s % 3]) for s in seeds(30))):
        announcement, random = world.under(strategy).announce(), Random(seed)
        liar = random.choice(announcement.bidders)
        forged = {liar: forge(random, announcement.matrix, announcement.matrix.numbers[liar])}
        stated = Network(announcement, world.host, seed, forged=forged).run()
        assert all(v.allocation is None or announcement.permits(v.allocation) for v in stated.values())


@pytest.mark.parametrize("relayed_bid", [0, 1, 10**15])
def test_a_peer_cannot_speak_for_another_agent(relayed_bid):
    """That also covers an agent whose own last message was lost."""
    fleet = [capacity("a"), capacity("b", 2), capacity("c", 3)]
    world = World(fleet, app(service("x"), strategy="cbba"))
    auction = Auction(world.announce())
    board = {"c": Message(Bids((relayed_bid,), (1,), {1: 2**53, 2: 1}))}
    assert auction.decision(board) is None
    board = board | {"b": auction.speak("b", board, world.host("b"))}
    assert auction.due(board) == ["a"]
    assert auction.speak("a", board, world.host("a")).verdict.allocation == {"x": "a"}


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_a_verdict_that_an_agent_merely_states_decides_nothing(strategy):
    world = World([capacity("cheap"), capacity("dear", 90)], app(service("x"), strategy=strategy))
    auction = Auction(world.announce())
    claim = replace(
        auction.speak("dear", {}, world.host("dear")), verdict=Verdict({"x": "dear"}, optimal=True)
    )
    assert auction.decision({"dear": claim}) is None
    assert auction.due({"dear": claim}) == ["cheap"]


def test_a_proposers_claim_of_a_proof_is_checked(monkeypatch):
    world = paper_world(0, 12, 12)
    honest = world.auction().decision
    assert (honest.decided_by, honest.checked().proven) == ("Packages", True)

    with monkeypatch.context() as patch:
        patch.setattr(packages, "solve", lambda problem: (problem.start, True))
        forged = world.auction().decision
    assert (forged.decided_by, forged.proven, forged.checked().proven) == ("Consensus", True, False)
