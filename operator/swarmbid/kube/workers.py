"""Runs long computations off the event loop, so that they delay neither the Lease nor other apps."""

import asyncio
from collections import Counter
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Generic, TypeVar

T = TypeVar("T")


class Workers:
    """One thread for each key that has jobs. A key's jobs run in order, and wait for no other key's."""

    def __init__(self) -> None:
        self._threads: dict[Hashable, ThreadPoolExecutor] = {}
        self._jobs: Counter[Hashable] = Counter()

    def has_jobs(self, key: Hashable) -> bool:
        return key in self._jobs

    def submit(
        self, key: Hashable, compute: Callable[[], T], on_done: Callable[[], None]
    ) -> asyncio.Future[T]:
        if key not in self._threads:
            self._threads[key] = ThreadPoolExecutor(1)
        self._jobs[key] += 1

        def finish(_: object) -> None:
            self._jobs[key] -= 1
            if not self._jobs[key]:
                del self._jobs[key]
                self._threads.pop(key).shutdown(wait=False)
            on_done()

        job = asyncio.get_running_loop().run_in_executor(self._threads[key], compute)
        job.add_done_callback(finish)
        return job


class Latest(Generic[T]):
    """A computation whose inputs may change faster than it runs. One runs at a time, on the newest inputs."""

    def __init__(self, workers: Workers, key: Hashable, on_done: Callable[[], None]) -> None:
        self._workers, self._key, self._on_done = workers, key, on_done
        self._job: asyncio.Future[T] | None = None
        self._inputs: object = None
        self._result: T | None = None

    def newest(self) -> T | None:
        if (job := self._job) is not None and job.done():
            self._job = None
            if job.exception() is not None:
                self._inputs = None
            self._result = job.result()
        return self._result

    def result(self, inputs: tuple[object, ...], prepare: Callable[[], Callable[[], T]]) -> T | None:
        """The newest result, which may be for earlier inputs. `prepare` makes the job, on the loop."""
        newest = self.newest()
        if self._job is None and inputs != self._inputs:
            self._job, self._inputs = self._workers.submit(self._key, prepare(), self._on_done), inputs
        return newest
