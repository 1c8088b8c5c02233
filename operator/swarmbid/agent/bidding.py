"""Computes an agent's next message, in a worker thread if it may need a solver."""

import asyncio
from collections.abc import Callable, Container, Mapping
from typing import NamedTuple

from swarmbid.auction.messages import Message
from swarmbid.auction.problem import Host
from swarmbid.state.auction_status import Epoch, EpochId


class _Job(NamedTuple):
    board: Mapping[str, Message]
    answer: asyncio.Future[Message]


class BidWorker:
    def __init__(self, agent: str, on_answer: Callable[[], None]) -> None:
        self._agent, self._on_answer = agent, on_answer
        self._jobs: dict[EpochId, _Job] = {}

    def next_message(self, epoch: Epoch, board: Mapping[str, Message], host: Host) -> Message | None:
        """None while the message is being computed; `on_answer` is called when it is ready."""
        auction, last = epoch.auction, board.get(self._agent)
        if auction.central or not auction.heavy:
            return auction.speak(self._agent, board, host, epoch.ruling)
        if job := self._jobs.get(epoch.id):
            if not job.answer.done():
                return None
            # Peers may have written since. That is the same as a network delay, so the result is still used.
            follows_last = job.board.get(self._agent) == last
            if job.board is board or (follows_last and job.answer.result() != last):
                return job.answer.result()
        answer = asyncio.get_running_loop().run_in_executor(None, auction.speak, self._agent, board, host)
        answer.add_done_callback(lambda _: self._on_answer())
        self._jobs[epoch.id] = _Job(board, answer)
        return None

    def keep_only(self, epochs: Container[EpochId]) -> None:
        self._jobs = {epoch: job for epoch, job in self._jobs.items() if epoch in epochs}
