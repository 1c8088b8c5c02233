"""A network that delays, reorders, duplicates and skips messages, between agents that may restart."""

import json
from dataclasses import dataclass, field
from random import Random

from swarmbid.auction.market.announcement import Announcement
from swarmbid.auction.model.messages import Message
from swarmbid.auction.protocol.auction import Auction

CONTROLLER = "the controller"
MOST_STEPS = 200_000


def over_the_wire(value):
    return type(value).from_json(json.loads(json.dumps(value.to_json(), allow_nan=False)))


@dataclass
class Peer:
    auction: Auction
    board: dict = field(default_factory=dict)
    versions: dict = field(default_factory=dict)
    ruling: Message | None = None


class Network:
    """Each peer has its own board. Like a watch cache, it keeps the newest version that has reached it."""

    def __init__(self, announcement: Announcement, host, seed, *, eager=0.0, forged=None, on_write=None):
        self.random, self.host, self.on_write = Random(seed), host, on_write
        self.announcement = over_the_wire(announcement)
        pool = Auction(self.announcement)
        names = [*announcement.bidders, *([CONTROLLER] if pool.central else [])]
        self.peers = {name: Peer(pool) for name in names if name not in (forged or {})}
        self.eager = {name for name in names if self.random.random() < eager}  # they speak uncalled
        self.latest, self.writes, self.in_flight = {}, 0, []
        for name, message in (forged or {}).items():
            self._publish(name, message)

    def run(self):
        """Until every peer has seen everything and has nothing to add. Returns the stated verdicts."""
        awake = list(self.peers)
        for _ in range(MOST_STEPS):
            if awake and (not self.in_flight or self.random.random() < 0.3):
                name = awake.pop(self.random.randrange(len(awake)))
                if self._step(name):
                    awake.append(name)
            elif self.in_flight:
                name = self._deliver()
                if name not in awake:
                    awake.append(name)
            else:
                return {
                    name: m.verdict
                    for name, (_, m) in self.latest.items()
                    if m.verdict and name in self.peers
                }
        raise AssertionError("the auction never settled")

    def _deliver(self):
        position = self.random.randrange(len(self.in_flight))
        receiver, sender, version, message = self.in_flight[position]
        if self.random.random() > 0.1:  # otherwise it will arrive again
            self.in_flight[position] = self.in_flight[-1]
            self.in_flight.pop()
        peer = self.peers[receiver]
        if version > peer.versions.get(sender, 0):
            peer.versions[sender] = version
            if sender == CONTROLLER:
                peer.ruling = message
            else:
                peer.board = peer.board | {sender: message}
        return receiver

    def _step(self, name):
        peer = self.peers[name]
        if self.random.random() < 0.01:
            self._restart(name)
        if name == CONTROLLER:
            last, message = peer.ruling, peer.auction.rule(peer.board, peer.ruling)
        elif name in self.eager or peer.auction.called(name, peer.board, peer.ruling):
            last, message = (
                peer.board.get(name),
                peer.auction.speak(name, peer.board, self.host(name), peer.ruling),
            )
        else:
            return False
        if message == last:
            return False
        message = over_the_wire(message)
        if name == CONTROLLER:
            peer.ruling = message
        else:
            peer.board = peer.board | {name: message}
        self._publish(name, message)
        if self.on_write:
            self.on_write(self.writes)
        return True

    def _restart(self, name):
        """The peer keeps only its own last message, and receives the others' newest again."""
        peer = self.peers[name]
        peer.auction, peer.versions = Auction(self.announcement), {}
        peer.board = {name: peer.board[name]} if name in peer.board else {}
        peer.ruling = peer.ruling if name == CONTROLLER else None
        self.in_flight += [(name, sender, *news) for sender, news in self.latest.items() if sender != name]

    def _publish(self, name, message):
        self.writes += 1
        self.latest[name] = self.writes, message
        self.in_flight += [
            (receiver, name, self.writes, message) for receiver in self.peers if receiver != name
        ]


def verdict_on_network(world, seed, **options):
    """The verdict that every agent states, after widening if needed."""
    for complete in (False, True):
        stated = Network(world.announce(complete=complete), world.host, seed, **options).run()
        verdict = next(iter(stated.values()))
        assert all(each == verdict for each in stated.values())
        assert set((verdict.allocation or {}).values()) <= stated.keys()
        if not verdict.widen:
            return verdict
    raise AssertionError("a complete roster was widened")
