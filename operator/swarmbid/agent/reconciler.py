"""One capacity's agent. Its only lasting state is its Capacity's status, so it may die at any step."""

import asyncio
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

from swarmbid.agent.bidding import Speaker
from swarmbid.agent.informers import View
from swarmbid.agent.metrics import HOLDS
from swarmbid.agent.reservations import Holds, settled_verdict, share_of
from swarmbid.agent.status import readiness, room_report
from swarmbid.agent.usage import Ledger
from swarmbid.api.status import MAX_MESSAGES_LENGTH
from swarmbid.auction.messages import Message
from swarmbid.kube.conditions import conditions
from swarmbid.kube.interface import Api, ApiError
from swarmbid.kube.objects import Json, without_empty
from swarmbid.kube.resources import CAPACITIES, status_update
from swarmbid.scheduling.capacity_fit import RoomHost
from swarmbid.state.auction_status import Epoch, EpochId
from swarmbid.state.bid_status import Word, words_to_text
from swarmbid.state.capacities import Capacity

_REPORT_DELAY = 0.2  # gathers changes that nobody waits for into one write
_RESERVED_FOR_HOLDS = 128 * 1024


@dataclass(frozen=True)
class Services:
    """What the agents of one process share."""

    api: Api
    view: View
    clock: Callable[[], float]
    new_mark: Callable[[], str]  # a text that no other write, by anyone, has had
    wake: Callable[[str], None]


class Agent:
    def __init__(self, name: str, services: Services) -> None:
        self._name = name
        self._services = services
        self._view = services.view
        self._ledger: Ledger | None = None
        self._report: Json | None = None
        self._trusted: tuple[str, str | None] | None = None  # the last status that we are level with
        self._report_at: float | None = 0.0
        self._roll_call_at: dict[EpochId, float] = {}
        self._speaker = Speaker(name, partial(services.wake, name))

    def room_changed(self, *, may_have_grown: bool) -> None:
        """Waiting apps wait for more room, so that is published at once."""
        self._ledger = self._report = None
        self._report_at = 0.0 if may_have_grown else self._report_at

    async def step(self) -> float | None:
        """Says what there is to say. Returns the seconds until it must look again, if it must."""
        capacity = self._view.board.capacity(self._name)
        if capacity is None or capacity.spec is None or self._name not in self._view.nodes_of:
            return None

        # 1. Whoever wrote this status last may have known of records that our cache does not have yet.
        if not self._has_caught_up_with(capacity):
            await self._view.apps.refresh(self._services.api)
            self._trusted = capacity.uid, capacity.status.get("writer")
            return 0

        # 2. Bid and hold in every open auction. Words in closed ones are dropped.
        now = asyncio.get_running_loop().time()
        said = self._view.board.words_of(self._name)
        words = self._words(capacity, said, now)
        has_news = any(word is not said.get(word.epoch) for word in words)

        # 3. Write at once what others wait for, and the rest after a moment.
        if self._report_at is None:
            self._report_at = now + _REPORT_DELAY
        if has_news or self._report_at <= now:
            self._report_at = None
            status = self._status(capacity, words)
            if status != {name: value for name, value in capacity.status.items() if name != "writer"}:
                await self._write(capacity, status)
                _count_holds(said, words)
                return 0
        alarms = [at for at in (self._report_at, *self._roll_call_at.values()) if at and at > now]
        return min(alarms) - now if alarms else None

    def _has_caught_up_with(self, capacity: Capacity) -> bool:
        return self._trusted == (capacity.uid, capacity.status.get("writer"))

    def _words(self, capacity: Capacity, said: Mapping[EpochId, Word], now: float) -> list[Word]:
        epochs = self._view.epochs_of(self._name)
        self._roll_call_at = {e.id: self._roll_call_at.get(e.id, now + e.deadline / 2) for e in epochs}
        self._speaker.keep_only(self._roll_call_at)
        if not epochs:
            return []
        standing = [(e, hold) for e in epochs if e.id in said and (hold := said[e.id].hold)]
        holds = Holds(self._name, partial(self._ledger_of, capacity), standing)
        # A deleted Capacity of this name took its holds with it, yet they may still be recorded.
        may_hold = all(capacity.is_object_of(epoch.revision_of(self._name)) for epoch in epochs)
        may_speak = len(capacity.status.get("auctions", "")) < MAX_MESSAGES_LENGTH - _RESERVED_FOR_HOLDS

        words = []
        for epoch in epochs:
            word = before = said.get(epoch.id) or Word(epoch.id)
            is_open = not word.is_final and epoch.revision_of(self._name) == capacity.revision
            if is_open and (may_speak or word.count):
                verdict = settled_verdict(epoch, self._view.board.words_in(epoch))
                if verdict is None and self._must_speak(epoch, now):
                    word = replace(word, message=self._message(capacity, epoch) or word.message)
                    verdict = word.message.verdict if word.message else None
                if verdict and may_hold and share_of(self._name, verdict):
                    word = holds.ask(epoch, verdict, word)
            if word != before:
                words.append(replace(word, count=word.count + 1))
            elif word.count:
                words.append(before)
        return words

    def _must_speak(self, epoch: Epoch, now: float) -> bool:
        """In a slow auction everybody speaks, so that the controller can tell who is gone."""
        board = self._view.board.messages_in(epoch)
        return now >= self._roll_call_at[epoch.id] or epoch.auction.called(
            self._name, board, ruling=epoch.ruling
        )

    def _message(self, capacity: Capacity, epoch: Epoch) -> Message | None:
        room, wants = self._ledger_of(capacity).room_for(epoch)
        return self._speaker.say(
            epoch, self._view.board.messages_in(epoch), RoomHost(room, epoch.id.app, wants)
        )

    def _ledger_of(self, capacity: Capacity) -> Ledger:
        if self._ledger is None:
            assert capacity.spec is not None
            self._ledger = Ledger(self._view, self._name, capacity.spec)
        return self._ledger

    def _status(self, capacity: Capacity, words: list[Word]) -> Json:
        ledger = self._ledger_of(capacity)
        self._report = self._report or room_report(ledger)
        ready = conditions(
            capacity.status, {"Ready": readiness(ledger)}, capacity.generation, self._services.clock()
        )
        rest = {
            "observedGeneration": capacity.generation,
            "conditions": ready,
            "auctions": words_to_text(words),
        }
        return self._report | without_empty(rest)

    async def _write(self, capacity: Capacity, status: Json) -> None:
        """Conditional on the version that the status was computed from, so no twin's hold is ever lost."""
        api, store, mark = self._services.api, self._view.board.store, self._services.new_mark()
        write = status_update(
            CAPACITIES, capacity.key, capacity.uid, capacity.version, status | {"writer": mark}
        )
        try:
            written = await api.send(write)
        except ApiError as error:
            self._report_at = 0.0
            if error.status == 409 and (current := await api.get(CAPACITIES, capacity.key)):
                store.apply(current)
            raise
        self._trusted = capacity.uid, mark
        store.apply(written)


def _count_holds(said: Mapping[EpochId, Word], words: list[Word]) -> None:
    for word in words:
        if word.is_final and word is not said.get(word.epoch):
            HOLDS.labels("held" if word.hold else "withdrawn").inc()
