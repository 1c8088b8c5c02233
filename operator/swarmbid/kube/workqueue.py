"""A work queue: each key is processed by one task at a time, and retried with backoff after a failure."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Hashable, Iterable, Iterator
from typing import Any, Generic, TypeVar

from swarmbid.kube.backoff import delays
from swarmbid.kube.interface import ApiError

K = TypeVar("K", bound=Hashable)

logger = logging.getLogger(__name__)


class WorkQueue(Generic[K]):
    def __init__(self, work: Callable[[K], Awaitable[None]], order: Callable[[K], Any] = str) -> None:
        """Keys that are due together start in `order`.

        Each runs until its first await before the next starts.
        """
        self._work = work
        self._order = order
        self._due: set[K] = set()
        self._busy: set[K] = set()
        self._timers: dict[K, asyncio.TimerHandle] = {}
        self._failing: dict[K, Iterator[float]] = {}
        self._has_work = asyncio.Event()
        self._running = False

    def add(self, key: K) -> None:
        """Does nothing before `run`, whose caller passes every key."""
        if self._running:
            self._due.add(key)
            self._has_work.set()

    def add_all(self, keys: Iterable[K]) -> None:
        for key in keys:
            self.add(key)

    def add_after(self, key: K, seconds: float) -> None:
        """Only the earliest timer counts. Processing the key cancels it, so each reconcile must ask again."""
        if not self._running:
            return
        loop = asyncio.get_running_loop()
        when = loop.time() + max(seconds, 0.0) + 0.001  # A timer may fire a tick early.
        if (timer := self._timers.get(key)) is None or when < timer.when():
            if timer:
                timer.cancel()
            self._timers[key] = loop.call_at(when, self.add, key)

    def due(self) -> set[K]:
        """The keys that are queued and not yet being processed, except those that keep failing."""
        return self._due - self._failing.keys()

    async def run(self, keys: Iterable[K]) -> None:
        self._running = True
        self.add_all(keys)
        try:
            async with asyncio.TaskGroup() as group:
                while True:
                    await self._has_work.wait()
                    self._has_work.clear()
                    for key in sorted(self._due - self._busy, key=self._order):
                        self._busy.add(key)
                        group.create_task(self._process(key))
                        # kopf takes about one event in each turn of the loop, so turns must stay short.
                        await asyncio.sleep(0)
        finally:
            self._running = False
            self._busy.clear()

    async def _process(self, key: K) -> None:
        self._due.discard(key)
        if timer := self._timers.pop(key, None):
            timer.cancel()
        try:
            await self._work(key)
            self._failing.pop(key, None)
        except Exception as error:  # One failing key must not stop the others.
            await asyncio.sleep(self._pause_after(key, error))
            self.add_after(key, 0 if not _is_outdated(error) else next(self._failing[key]))
        finally:
            self._busy.discard(key)
            if key in self._due:
                self._has_work.set()

    def _pause_after(self, key: K, error: Exception) -> float:
        """The backoff that new events do not shorten. After a conflict there is none."""
        backoff = self._failing.setdefault(key, delays())
        if _is_outdated(error):
            return 0
        if isinstance(error, ApiError):
            logger.warning("Will try %s again: %s", key, error)
            return max(next(backoff), error.retry_after)
        logger.error("Will try %s again", key, exc_info=error)
        return next(backoff)


def _is_outdated(error: Exception) -> bool:
    return isinstance(error, ApiError) and error.is_outdated
