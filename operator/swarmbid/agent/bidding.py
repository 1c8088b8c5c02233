"""Computes an agent's next message, in a worker thread if that may take long."""

import asyncio
from collections.abc import Callable, Container, Iterable
from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

from swarmbid.auction.model.messages import NO_MESSAGE, Board, Message
from swarmbid.kube.workers import Latest, Workers
from swarmbid.scheduling.capacity_fit import RoomHost
from swarmbid.state.auction_status import Epoch, EpochId

HEARTBEAT_PERIOD = 0.25  # of an auction's deadline


class _Call(NamedTuple):
    board: Board
    due: frozenset[str]


class Calls:
    """Who must write next. That follows from published messages alone, so a pool works it out once."""

    def __init__(self, enqueue: Callable[[Iterable[str]], None]) -> None:
        self.workers, self._enqueue = Workers(), enqueue
        self._latest: WeakKeyDictionary[Epoch, Latest[_Call]] = WeakKeyDictionary()
        self._next_heartbeat: WeakKeyDictionary[Epoch, float] = WeakKeyDictionary()

    def take_heartbeat(self, epoch: Epoch, now: float) -> bool:
        """True once a period while this process computes for the auction, so one agent writes for a pool."""
        if not self.workers.has_jobs(epoch.id) or now < self._next_heartbeat.get(epoch, now):
            return False
        self._next_heartbeat[epoch] = now + epoch.deadline * HEARTBEAT_PERIOD
        return True

    def latest(self, epoch: Epoch, board: Board) -> _Call | None:
        """In a heavy auction it may be for an earlier board, which is the same as a network delay."""
        if epoch not in self._latest:
            self._latest[epoch] = Latest(self.workers, epoch.id, partial(self._enqueue, epoch.bidders))
        return self._latest[epoch].result((board,), lambda: partial(_call, epoch, board))


def _call(epoch: Epoch, board: Board) -> _Call:
    return _Call(board, frozenset(epoch.auction.due(board, epoch.ruling)))


class _Job(NamedTuple):
    board: Board
    ruling: Message | None
    answer: asyncio.Future[Message]


class BidWorker:
    def __init__(self, agent: str, calls: Calls, on_answer: Callable[[], None]) -> None:
        self._agent, self._calls, self._on_answer = agent, calls, on_answer
        self._jobs: dict[EpochId, _Job] = {}

    def next_message(
        self, epoch: Epoch, board: Board, make_host: Callable[[], RoomHost], *, is_overdue: bool
    ) -> Message | None:
        """None if there is nothing new yet. An overdue agent that has not written does so uncalled."""
        auction, agent, last = epoch.auction, self._agent, board.get(self._agent)
        if (job := self._jobs.get(epoch.id)) is not None:
            if not job.answer.done():
                return None
            if job.answer.exception() is not None:
                del self._jobs[epoch.id]
            # Peers may have written since. That too is a network delay, so the result is still used.
            if (answer := _if_new(job.answer.result(), last)) and job.board.get(agent) == last:
                return answer

        if not auction.heavy:
            is_called = auction.called(agent, board, epoch.ruling)
        elif (call := self._calls.latest(epoch, board)) is None or call.board.get(agent) != last:
            return None
        else:
            board, is_called = call.board, agent in call.due
        is_done = job is not None and job.board == board and job.ruling == epoch.ruling
        if is_done or not (is_called or (is_overdue and last is None)):
            return None

        speak = partial(auction.speak, agent, board, host := make_host(), epoch.ruling)
        if not auction.heavy and host.is_quick:
            return _if_new(speak(), last)
        self._jobs[epoch.id] = _Job(
            board, epoch.ruling, self._calls.workers.submit(epoch.id, speak, self._on_answer)
        )
        return None

    def keep_only(self, epochs: Container[EpochId]) -> None:
        for epoch in [each for each in self._jobs if each not in epochs]:
            self._jobs.pop(epoch).answer.cancel()


def _if_new(message: Message, last: Message | None) -> Message | None:
    return None if message == (last or NO_MESSAGE) else message
