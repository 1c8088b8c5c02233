"""An auction round by round, as a list of events."""

from collections.abc import Iterator
from dataclasses import dataclass

from swarmbid.auction.costs.cost import UNIT
from swarmbid.auction.costs.cost_matrix import CostMatrix
from swarmbid.auction.model.messages import NO_MESSAGE, Board, Message
from swarmbid.auction.model.problem import NOBODY, Cover
from swarmbid.auction.model.tasks import packages_of
from swarmbid.auction.protocol.auction import Auction
from swarmbid.auction.strategies.cbba import ConsensusState


@dataclass(frozen=True, slots=True)
class Event:
    round: int
    kind: str
    agent: str | None = None  # None for the controller, and for what follows from all messages
    microservices: tuple[str, ...] = ()
    cost: float | None = None
    by: str | None = None  # who outbid the agent, or proposed its package


class Trace:
    """An `Observer` of one or more auctions."""

    def __init__(self) -> None:
        self.events: list[Event] = []
        self._round = 0
        self._auction: Auction | None = None

    def __call__(self, auction: Auction, board: Board, ruling: Message | None) -> None:
        if auction is not self._auction:
            self._auction, self._board, self._ruling = auction, board, NO_MESSAGE
            self._outbid: set[tuple[int, int]] = set()
            self._has_agreed = self._has_decided = False
            self.events.append(Event(self._round, "announced"))
            return
        self._round += 1
        state, matrix = auction.state(board, ruling), auction.announcement.matrix
        news = {agent: message for agent, message in board.items() if message is not self._board.get(agent)}
        for agent, message in news.items():
            self.events += self._bids(matrix, agent, message)
        if isinstance(state, ConsensusState):
            self.events += self._consensus(state)
        for writer, message in (*news.items(), *([(None, ruling)] if ruling else [])):
            self.events += self._packages(matrix, writer, message)
        if (decision := state.decision) and not self._has_decided:
            self._has_decided = True
            if decision.widen:
                self.events.append(Event(self._round, "widened"))
            elif decision.cover and decision.cover != decision.consensus:
                self.events += self._cover(decision.matrix, decision.cover, "package")
        for agent, message in news.items():
            if message.verdict and message.verdict.allocation:
                won = tuple(name for name, winner in message.verdict.allocation.items() if winner == agent)
                self.events += [Event(self._round, "holds", agent, won)] if won else []
        self._board, self._ruling = board, ruling or NO_MESSAGE

    def _bids(self, matrix: CostMatrix, agent: str, message: Message) -> Iterator[Event]:
        last, number = self._board.get(agent, NO_MESSAGE), matrix.numbers[agent]
        before, after = _bundle(last, number), _bundle(message, number)
        if message.offer and not last.offer:
            yield Event(self._round, "offers", agent, matrix.microservices(message.offer.tasks))
        for task in after.keys() - before.keys():
            self._outbid.discard((task, number))
        for task in sorted(after.keys() - before.keys()):
            yield Event(self._round, "bids", agent, matrix.tasks[task].names, after[task] / UNIT)
        for task in sorted(before.keys() - after.keys()):
            if (task, number) not in self._outbid:
                yield Event(self._round, "releases", agent, matrix.tasks[task].names)

    def _consensus(self, state: ConsensusState) -> Iterator[Event]:
        standing, matrix = state.standing(), state.matrix
        for number, message in state.messages.items():
            for task in _bundle(message, number):
                if standing.z[task] != number and (task, number) not in self._outbid:
                    self._outbid.add((task, number))
                    winner, names = matrix.names[standing.z[task]], matrix.tasks[task].names
                    yield Event(
                        self._round, "outbid", matrix.names[number], names, standing.y[task] / UNIT, winner
                    )
        if state.has_converged and not self._has_agreed:
            self._has_agreed = True
            yield from self._cover(matrix, standing.z, "agreed")

    def _packages(self, matrix: CostMatrix, writer: str | None, message: Message) -> Iterator[Event]:
        last = self._ruling if writer is None else self._board.get(writer, NO_MESSAGE)
        for proposal in message.proposals[len(last.proposals) :]:
            if proposal.cover is None or NOBODY in proposal.cover:
                yield Event(self._round, "no cover" if proposal.cover is None else "more candidates", writer)
                continue
            for bidder, package in packages_of(proposal.cover).items():
                yield Event(
                    self._round, "proposed", matrix.names[bidder], matrix.microservices(package), by=writer
                )
        for answer in message.answers[len(last.answers) :]:
            kind, package = (
                ("accepts", answer.package) if answer.accepted else ("refuses", answer.refused_set)
            )
            yield Event(self._round, kind, writer, matrix.microservices(package))

    def _cover(self, matrix: CostMatrix, cover: Cover, kind: str) -> Iterator[Event]:
        for bidder, package in packages_of(cover).items():
            names = matrix.microservices(package)
            if bidder == NOBODY:
                yield Event(self._round, "unassigned", None, names)
            else:
                cost = matrix.costs.package(bidder, package) / UNIT
                yield Event(self._round, kind, matrix.names[bidder], names, cost)


def _bundle(message: Message, number: int) -> dict[int, int]:
    """By task, the agent's own bid."""
    bids = message.bids
    return {task: bids.y[task] for task, winner in enumerate(bids.z) if winner == number} if bids else {}
