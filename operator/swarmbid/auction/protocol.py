"""An auction as a pure function of its board: who must write, what each writes next, and the verdict.

The board holds every agent's newest known message. An agent has no other state, so it can restart at any
step. This file validates the messages and leaves every decision to the strategy. Whatever is cached follows
from the announcement and the board alone, and is replaced in one assignment, so threads may share an
`Auction`.
"""

from collections.abc import Mapping
from functools import cached_property

from swarmbid.auction.announcement import Announcement
from swarmbid.auction.bidder import Bidder
from swarmbid.auction.infeasibility import obstacle
from swarmbid.auction.messages import Message, Verdict
from swarmbid.auction.problem import Host
from swarmbid.auction.strategies.base import AuctionState, Messages, Strategy
from swarmbid.auction.strategies.baselines import ENUMERATION_LIMIT, Centralised, FirstFit
from swarmbid.auction.strategies.cbba import Cbba
from swarmbid.auction.strategies.packages import CbbaPlus
from swarmbid.auction.strategies.rounds import round_limit
from swarmbid.auction.validation import is_valid

Board = Mapping[str, Message]  # by agent

_NO_MESSAGE = Message()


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
        self._max_rounds = round_limit(0 if self.central else len(self._matrix.rows))
        self._validated: dict[int, tuple[Message, bool]] = {}
        self._latest: tuple[Board, Message | None, AuctionState] | None = None

    @property
    def central(self) -> bool:
        """Whether the controller decides, through `rule`."""
        return self._strategy.central

    @property
    def heavy(self) -> bool:
        """Whether a step may call HiGHS or search at length, and so belongs in a worker thread."""
        return self._strategy.heavy

    @cached_property
    def ruled_out(self) -> bool:
        """Whether a quick check proves that no strategy can place the app on the announced terms."""
        holds_optimum = self.announcement.complete or self._strategy.shortlist_holds_optimum
        return self._matrix.lacks_bidder or (holds_optimum and obstacle(self._matrix) is not None)

    def called(self, agent: str, board: Board, ruling: Message | None = None) -> bool:
        """Whether the agent has written a message, or must write one now."""
        state, number = self._state(board, ruling), self._matrix.numbers.get(agent)
        return number in state.called or number in state.messages

    def due(self, board: Board, ruling: Message | None = None) -> list[str]:
        """The agents that may have something new to write."""
        return [self._matrix.names[number] for number in sorted(self._state(board, ruling).due)]

    def verdict(self, board: Board, ruling: Message | None = None) -> Verdict | None:
        """The verdict that follows from the board, whether or not an agent has stated it yet."""
        return self._state(board, ruling).verdict

    def speak(self, agent: str, board: Board, host: Host, ruling: Message | None = None) -> Message:
        """The agent's next message. If nothing is new, it is the one on the board."""
        number = self._matrix.numbers.get(agent)
        if number is None:
            return board.get(agent, _NO_MESSAGE)
        state = self._state(board, ruling)
        last = state.messages.get(number)
        message = last or _NO_MESSAGE
        if message.verdict is not None:
            return message
        me = Bidder(self._matrix, number, host, message)
        if state.verdict is None:
            message, state = self._strategy.respond(me, message, state, ruling)
        if state.verdict is not None and (number in state.called or message is not last):
            return self._strategy.with_verdict(me, message, state)
        return message

    def rule(self, board: Board, ruling: Message | None) -> Message | None:
        """Under a baseline, the controller's next message. If nothing is new, it is `ruling` itself."""
        return self._strategy.rule(self._state(board, ruling), ruling) if self.central else None

    def _state(self, board: Board, ruling: Message | None) -> AuctionState:
        latest = self._latest
        if latest is None or latest[0] is not board or latest[1] is not ruling:
            latest = self._latest = board, ruling, self._assess(self._valid_messages(board), ruling)
        return latest[2]

    def _assess(self, messages: Messages, ruling: Message | None) -> AuctionState:
        matrix = self._matrix
        if matrix.tasks and not matrix.lacks_bidder:
            return self._strategy.assess(messages, ruling)
        is_placed = not matrix.tasks and matrix.affords(())
        return self._strategy.decided(messages, Verdict({}, optimal=True) if is_placed else Verdict(None))

    def _valid_messages(self, board: Board) -> Messages:
        messages = {}
        for agent, message in board.items():
            if (number := self._matrix.numbers.get(agent)) is None:
                continue
            known = self._validated.get(number)
            if known is None or known[0] is not message:
                valid = is_valid(message, number, self._matrix, self._max_rounds)
                known = self._validated[number] = message, valid
            if known[1]:
                messages[number] = message
        return messages
