"""The faults of a chaos run. Each method injects one, and undoes it unless a restart will."""

import random
import signal
import threading
from collections import Counter
from collections.abc import Callable

from hack.cluster.api import Json, wait_for
from hack.cluster.cluster import Cluster
from hack.cluster.objects import is_true

LEASE_SECONDS = 15


class Saboteur:
    def __init__(self, cluster: Cluster, chance: random.Random, *, slow_faults: bool) -> None:
        self.done: Counter[str] = Counter()
        self.stop = threading.Event()
        self._cluster = cluster
        self._chance = chance
        self._targets = random.Random(chance.random())  # It is drawn from again at each retry.
        self._faults: list[Callable[[], object]] = [
            self.kill_controller,
            self.stop_controller,
            self.kill_agent,
            self.freeze_agent,
            self.kill_api_server,
            self.cut_watches,
            self.expire_watches,
            self.refuse_requests,
            self.lose_answers,
        ]
        if slow_faults:
            self._faults += [self.freeze_controller, self.silence_watch]

    @property
    def tried_everything(self) -> bool:
        return len(self.done) == len(self._faults)

    def run(self, pause: float) -> None:
        while True:
            for fault in self._chance.sample(self._faults, len(self._faults)):
                if self.stop.wait(self._chance.uniform(0, 2 * pause)):
                    return
                fault()
                self.done[fault.__name__.replace("_", " ")] += 1

    def kill_controller(self) -> None:
        self._cluster.kill(self._cluster.leader())

    def stop_controller(self) -> None:
        self._cluster.kill(self._cluster.leader(), signal.SIGTERM)

    def freeze_controller(self) -> None:
        """The old leader resumes after the standby has taken over, and still believes that it leads."""
        self._freeze(self._cluster.leader(), LEASE_SECONDS + 3)

    def kill_agent(self) -> None:
        self._cluster.kill(self._agent())

    def freeze_agent(self) -> None:
        """For longer than an auction's deadline."""
        self._freeze(self._agent(), 6)

    def kill_api_server(self) -> None:
        self._cluster.restart_program("kube-apiserver")

    def cut_watches(self) -> None:
        wait_for(self._cluster.faults.cut_watches, 60, "a watch to cut")

    def expire_watches(self) -> None:
        wait_for(self._cluster.faults.expire_watches, 60, "a watch to expire")

    def silence_watch(self) -> None:
        """One agent's watch of apps stops delivering events, without an error."""
        faults = self._cluster.faults
        wait_for(
            lambda: faults.silence_watches(pod=self._agent()["metadata"]["name"], path="microserviceapps"), 60
        )

    def refuse_requests(self) -> None:
        for status in (429, 500, 503):
            self._cluster.faults.fail(status, rate=0.15)
        self._heal_after(2)

    def lose_answers(self) -> None:
        """Writes take effect, but their writers are told that they failed."""
        self._cluster.faults.fail(504, rate=0.4, methods=("POST", "PUT", "PATCH"), applied=True)
        self._heal_after(2)

    def _agent(self) -> Json:
        def ready() -> list[Json]:
            return [pod for pod in self._cluster.pods("agent") or self._cluster.pods("pool") if is_true(pod)]

        return self._targets.choice(wait_for(ready, 90, "a ready agent"))

    def _freeze(self, pod: Json, seconds: float) -> None:
        process = self._cluster.kill(pod, signal.SIGSTOP)
        self.stop.wait(seconds)
        process.send(signal.SIGCONT)

    def _heal_after(self, seconds: float) -> None:
        self.stop.wait(seconds)
        self._cluster.faults.heal()
