"""Judges a real cluster while it runs."""

import math
import time
from collections.abc import Callable
from typing import Any

from hack.cluster.api import Json
from hack.judge.audit import Audit, Entry
from hack.judge.recorder import Recorder

GRACE_SECONDS = 10


class LiveAudit(Audit):
    """Each kind has its own watch, so events can be put in order only once the cluster is quiet."""

    def __init__(
        self, recorder: Recorder, is_judged: Callable[[Json], bool], memory: float = math.inf
    ) -> None:
        super().__init__()
        self.history: list[Entry] = []
        self.faults: list[str] = []  # those that events have shown; no wait mends them
        self._recorder, self._is_judged, self._replayed = recorder, is_judged, 0
        self.note("start", after=0, memory=memory, grace=GRACE_SECONDS)
        recorder.listen(self._keep)

    def close(self) -> None:
        self._recorder.stop_listening(self._keep)

    def note(self, change: str, *, after: int | None = None, **body: Any) -> None:
        """It follows the resource version `after`, or else the newest that has been seen."""
        version = self._recorder.version if after is None else after
        self.history.append(Entry(version + 0.5, time.monotonic(), change, body))

    def catch_up(self) -> None:
        entries = self.history[self._replayed :]
        self._replayed += len(entries)
        self.faults += self.replay(entries)

    def _keep(self, entry: Entry) -> None:
        if self._is_judged(entry.body):
            self.history.append(entry)
