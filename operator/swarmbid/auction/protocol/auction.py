"""An auction as a pure function of its board: who must write, what each writes next, and the verdict.

The board holds every agent's newest known message. An agent has no other state, so it can restart at any
step. This file validates the messages and leaves every decision to the strategy. Whatever is cached follows
from the announcement and the board alone, and is replaced in one assignment, so threads may share an
`Auction`.
"""

from swarmbid.auction.market.announcement import Announcement
from swarmbid.auction.model.messages import NO_MESSAGE, Board, Message
from swarmbid.auction.model.problem import Host
from swarmbid.auction.protocol.validation import is_valid
from swarmbid.auction.solvers.subset_dp import SMALL_APP
from swarmbid.auction.strategies.base import AuctionState, DecidedBy, Decision, Messages, Strategy
from swarmbid.auction.strategies.baselines import ENUMERATION_LIMIT, Centralised, FirstFit
from swarmbid.auction.strategies.bidder import Bidder
from swarmbid.auction.strategies.cbba import Cbba
from swarmbid.auction.strategies.packages import CbbaPlus

_LIGHT = 4096  # bidders times packages


def _strategy_for(announcement: Announcement, enumeration_limit: int) -> Strategy:
    match announcement.request.strategy:
        case "cbba":
            return Cbba(announcement)
        case "cbba-plus":
            return CbbaPlus(announcement)
        case "first-fit":
            return FirstFit(announcement)
        case "centralised":
            return Centralised(announcement, enumeration_limit)
        case unknown:
            raise ValueError(f"unknown strategy {unknown!r}")


class Auction:
    def __init__(self, announcement: Announcement, *, enumeration_limit: int = ENUMERATION_LIMIT) -> None:
        self.announcement = announcement
        self._matrix = announcement.matrix
        self._strategy = _strategy_for(announcement, enumeration_limit)
        self._validated: dict[int, tuple[Message, bool]] = {}
        self._latest: tuple[Board, Message | None, AuctionState] | None = None

    @property
    def central(self) -> bool:
        """Whether the controller decides, through `rule`."""
        return self._strategy.central

    @property
    def may_solve(self) -> bool:
        """Whether a step may search at length."""
        return self._strategy.may_solve

    @property
    def heavy(self) -> bool:
        """Whether a step may take more than a few milliseconds, and so belongs in a worker thread."""
        tasks = len(self._matrix.tasks)
        return self.may_solve or tasks > SMALL_APP or len(self._matrix.rows) << tasks > _LIGHT

    def due(self, board: Board, ruling: Message | None = None) -> list[str]:
        """The agents that must write now."""
        return [self._matrix.names[number] for number in sorted(self.state(board, ruling).called)]

    def called(self, agent: str, board: Board, ruling: Message | None = None) -> bool:
        return self._matrix.numbers.get(agent) in self.state(board, ruling).called

    def speakers(self, board: Board, ruling: Message | None = None) -> set[str]:
        """The agents that have a valid message."""
        return {self._matrix.names[number] for number in self.state(board, ruling).messages}

    def decision(self, board: Board, ruling: Message | None = None) -> Decision | None:
        """What follows from the board, whether or not an agent has stated it yet."""
        return self.state(board, ruling).decision

    def speak(self, agent: str, board: Board, host: Host, ruling: Message | None = None) -> Message:
        """The agent's next message. If nothing is new, it is the one on the board.

        It goes as far as it can without hearing from anybody else. Uncalled, it writes only a first message.
        """
        number, state = self._matrix.numbers.get(agent), self.state(board, ruling)
        if number is None or (number not in state.called and (number in state.messages or state.decision)):
            return board.get(agent, NO_MESSAGE)
        message = state.messages.get(number, NO_MESSAGE)
        me = Bidder(self._matrix, number, host, message)
        while state.decision is None:
            last = message
            message = me.updated(self._strategy.respond(me, me.updated(message), state))
            if message == last or state.awaits_others(number):
                return message
            state = self._assess({**state.messages, number: message}, ruling)
            if number not in state.called:
                return message
        return self._strategy.with_verdict(me, me.updated(message), state)

    def rule(self, board: Board, ruling: Message | None) -> Message | None:
        """Under a baseline, the controller's next message. If nothing is new, it is `ruling` itself."""
        return self._strategy.rule(self.state(board, ruling), ruling)

    def state(self, board: Board, ruling: Message | None = None) -> AuctionState:
        latest = self._latest
        if latest is None or latest[0] is not board or latest[1] is not ruling:
            latest = self._latest = board, ruling, self._assess(self._valid_messages(board), ruling)
        return latest[2]

    def _assess(self, messages: Messages, ruling: Message | None) -> AuctionState:
        matrix = self._matrix
        if matrix.tasks and not matrix.lacks_bidder:
            return self._strategy.assess(messages, ruling)
        cover = () if not matrix.tasks and matrix.affords(()) else None
        decision = Decision(matrix, cover, DecidedBy.CONTROLLER, proven=True)
        return AuctionState(messages, self._strategy.must_state(messages, decision), decision)

    def _valid_messages(self, board: Board) -> Messages:
        messages = {}
        for agent, message in board.items():
            if (number := self._matrix.numbers.get(agent)) is None:
                continue
            known = self._validated.get(number)
            if known is None or known[0] is not message:
                valid = is_valid(message, number, self._matrix, self._strategy.max_rounds)
                known = self._validated[number] = message, valid
            if known[1]:
                messages[number] = message
        return messages
