"""Polls Prometheus for one capacity's terms, beside the agent's steps, so that no auction waits for it."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass

from swarmbid.api.reasons import Reason
from swarmbid.state.private_terms import LiveValue
from swarmbid.state.prometheus import QueryError

_FIRST_ANSWER_GRACE = 1.0  # before an agent that has just started bids on the list terms


@dataclass(frozen=True)
class TermsSource:
    ask: Callable[[str], Awaitable[float]]  # raises QueryError
    interval: float = 15
    keep_last_value: float = 300


class LiveTerms:
    def __init__(
        self, source: TermsSource | None, clock: Callable[[], float], on_change: Callable[[], None]
    ) -> None:
        self._source, self._clock, self._on_change = source, clock, on_change
        self._queries: Mapping[str, str] = {}
        self._polls: dict[str, _Poll] = {}

    def track(self, queries: Mapping[str, str]) -> None:
        """By key. A query that stays the same keeps its last value."""
        for key in [key for key in self._polls if queries.get(key) != self._queries[key]]:
            self._polls.pop(key).stop()
        self._queries = queries
        for key in (key for key in queries if key not in self._polls):
            if self._source:
                self._polls[key] = _Poll(self._source, queries[key], self._clock, self._on_change)

    def values(self) -> dict[str, LiveValue] | None:
        """None during the first moment of a query."""
        if self._source is None:
            cause = "is not run, as swarmbid is installed without prometheus.url"
            return dict.fromkeys(self._queries, LiveValue(None, Reason.TermsUnavailable, cause))
        values = {key: self._polls[key].current for key in self._queries}
        known = {key: each for key, each in values.items() if each is not None}
        return known if len(known) == len(values) else None


class _Poll:
    def __init__(
        self, source: TermsSource, query: str, clock: Callable[[], float], on_change: Callable[[], None]
    ) -> None:
        self.current: LiveValue | None = None
        self._source, self._clock, self._on_change = source, clock, on_change
        self._loop = asyncio.get_running_loop()
        self._cause = "has not been answered yet"
        self._grace = self._loop.call_later(_FIRST_ANSWER_GRACE, self._report_failure)
        self._expiry: asyncio.TimerHandle | None = self._loop.call_later(source.keep_last_value, self._expire)
        self._task = self._loop.create_task(self._run(query))

    def stop(self) -> None:
        for each in (self._task, self._grace, self._expiry):
            if each:
                each.cancel()

    async def _run(self, query: str) -> None:
        while True:
            asked_at = self._loop.time()
            try:
                self._accept(await self._source.ask(query))
            except QueryError as error:
                self._cause = str(error)
                self._expiry = self._expiry or self._loop.call_at(
                    asked_at + self._source.keep_last_value, self._expire
                )
                self._report_failure()
            self._grace.cancel()
            await asyncio.sleep(max(asked_at + self._source.interval - self._loop.time(), 0))

    def _accept(self, value: float) -> None:
        if self._expiry:
            self._expiry.cancel()
        self._expiry, last = None, self.current
        changed_at = last.changed_at if last and last.value == value else self._clock()
        self._publish(LiveValue(value, changed_at=changed_at))

    def _report_failure(self) -> None:
        last = self.current or LiveValue(None, Reason.TermsPending)
        if last.value is None:
            self._publish(last._replace(cause=self._cause))
        else:
            kept = f"{self._cause}; its last value stands for {self._source.keep_last_value:g} s"
            self._publish(last._replace(reason=Reason.TermsStale, cause=kept))

    def _expire(self) -> None:
        self._publish(LiveValue(None, Reason.TermsUnavailable, self._cause))

    def _publish(self, value: LiveValue) -> None:
        if value != self.current:
            self.current = value
            self._on_change()
