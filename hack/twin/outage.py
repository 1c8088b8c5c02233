"""Controller outages. Twins that run side by side share a controller, and so share its outages."""

import contextlib
import signal
import threading
from collections.abc import Iterator

from hack.cluster.api import wait_for
from hack.cluster.cluster import Cluster


class Outages:
    def __init__(self, cluster: Cluster, twins: int) -> None:
        self._cluster, self._twins = cluster, twins
        self._changed = threading.Condition()
        self._arrived = self._round = 0
        self._is_down = False

    @contextlib.contextmanager
    def outage(self) -> Iterator[None]:
        self._wait_for_all()
        try:
            yield
        finally:
            self._wait_for_all()

    def leave(self) -> None:
        with self._changed:
            self._twins -= 1
            self._switch_if_all_wait()

    def _wait_for_all(self) -> None:
        with self._changed:
            self._arrived, started_in = self._arrived + 1, self._round
            self._switch_if_all_wait()
            self._changed.wait_for(lambda: self._round != started_in)

    def _switch_if_all_wait(self) -> None:
        """The controller is frozen, then killed, so that its successor knows nothing of the meantime."""
        if not self._arrived or self._arrived < self._twins:
            return
        try:
            (pod,) = self._cluster.pods("controller")
            process = self._cluster.kill(pod, signal.SIGKILL if self._is_down else signal.SIGSTOP)
            if self._is_down:
                wait_for(lambda: self._cluster.process(pod) != process, 60, "a new controller")
                wait_for(lambda: self._cluster.fetch(pod, "/readyz"), 60, "the new controller to be ready")
        finally:
            self._arrived, self._round, self._is_down = 0, self._round + 1, not self._is_down
            self._changed.notify_all()
