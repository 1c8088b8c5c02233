"""An event loop on virtual time: where it would wait, it jumps."""

import asyncio
import math

EPOCH = 1_800_000_000.0


class VirtualLoop(asyncio.BaseEventLoop):
    def __init__(self):
        super().__init__()
        self._now = 1.0
        self._selector = self
        self._taken = set()

    def time(self):
        return self._now

    def wall_clock(self):
        return EPOCH + self._now

    def call_at(self, when, *arguments, **options):
        """Timers for one moment run in the order in which they were set. A heap would shuffle them."""
        while when in self._taken and when < math.inf:
            when = math.nextafter(when, math.inf)
        self._taken.add(when)
        return super().call_at(when, *arguments, **options)

    def select(self, timeout):
        assert timeout is not None, "nothing is scheduled, so nothing can ever happen"
        self._now += timeout
        return ()

    def run_in_executor(self, executor, function, *args):
        """Threads would not be deterministic."""
        answer = self.create_future()
        result = function(*args)
        self.call_later(0.01, lambda: answer.cancelled() or answer.set_result(result))
        return answer

    def _process_events(self, events):
        pass
