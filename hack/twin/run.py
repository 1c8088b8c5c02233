"""Runs sequences of operations side by side on one cluster, and shortens one that fails."""

import contextlib
import itertools
import json
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

from hack.cluster.cluster import SHORT_TIMINGS, Cluster
from hack.cluster.release import merged
from hack.judge.audit import save
from hack.judge.recorder import Recorder
from hack.twin import hard
from hack.twin.checks import differences
from hack.twin.operations import ALL_POOLS, EVERYDAY, Mode, Operation
from hack.twin.outage import Outages
from hack.twin.side import PlainSide
from hack.twin.swarmbid_side import SwarmbidSide

# All twins share the move budget, and it is not what they test.
VALUES = merged(
    SHORT_TIMINGS, {"controller": {"replicas": 1, "movesPerMinute": 10000, "rebalanceIntervalSeconds": 0.5}}
)

_QUIET_SECONDS = 1.2  # the Job controller batches its work for a second
_MOST_CANDIDATES = 12


@dataclass(frozen=True)
class Failure:
    operations: Sequence[Operation]  # up to the one that failed
    faults: Sequence[str]

    @property
    def kind(self) -> str:
        return self.faults[0].partition(":")[0]


class Runner:
    def __init__(
        self, cluster: Cluster, mode: Mode = EVERYDAY, patience: float = 60, prefix: str = "twin"
    ) -> None:
        """A step fails if its checks do not all pass within `patience` seconds."""
        self._cluster, self._mode, self._patience = cluster, mode, patience
        self._recorder = Recorder(cluster.api)
        if mode.is_hard:
            hard.add_policy(cluster.api)
        self._names = (f"{prefix}{number}" for number in itertools.count())

    def run(self, sequences: Sequence[Sequence[Operation]]) -> list[Failure | None]:
        outages = Outages(self._cluster, len(sequences))
        names = [next(self._names) for _ in sequences]
        with ThreadPoolExecutor(len(sequences)) as threads:
            return list(threads.map(partial(self._run_one, outages), names, sequences))

    def _run_one(self, outages: Outages, name: str, operations: Sequence[Operation]) -> Failure | None:
        kinds = (
            (hard.HardPlainSide, hard.HardSwarmbidSide) if self._mode.is_hard else (PlainSide, SwarmbidSide)
        )
        plain = kinds[0](self._cluster, self._recorder, f"{name}-plain", self._mode)
        ours = kinds[1](self._cluster, self._recorder, f"{name}-ours", self._mode)
        with contextlib.ExitStack() as stack:
            stack.callback(outages.leave)
            for side in (plain, ours):
                side.set_up()
                stack.callback(side.tear_down)
                side.start()
            faults, done = self._settle(plain, ours), 0
            while not faults and done < len(operations):
                operation, done = operations[done], done + 1
                self._apply(operation, outages, plain, ours)
                if operation.cut_after is None or done == len(operations):
                    faults = self._settle(plain, ours)
                    ours.shrink()
                else:
                    time.sleep(operation.cut_after / 1000)
            if faults:
                self._save(plain, ours)
            return Failure(operations[:done], faults) if faults else None

    def _apply(self, operation: Operation, outages: Outages, plain: PlainSide, ours: SwarmbidSide) -> None:
        version = self._recorder.version
        ours.audit.note("remark", text=str(operation))
        with outages.outage() if operation.in_outage else contextlib.nullcontext():
            plain.apply(operation)
            ours.apply(operation)
            if operation.in_outage:
                self._wait_until_quiet(plain, ours, time.monotonic() + self._patience)
        if operation.in_outage:
            ours.audit.note("disturbance", after=version)

    def _settle(self, plain: PlainSide, ours: SwarmbidSide) -> list[str]:
        """Waits until nothing has changed for a while and there is no fault. Returns those that remain."""
        audit, deadline, pause = ours.audit, time.monotonic() + self._patience, _QUIET_SECONDS
        while self._wait_until_quiet(plain, ours, deadline, pause):
            audit.catch_up()
            faults = audit.faults or [*differences(plain, ours), *audit.faults_at_rest()]
            if not faults:
                audit.note("rest")
            if not faults or audit.faults or time.monotonic() > deadline:
                return faults
            pause = 0.5
        return ["unsettled: the writes never stop"]

    def _wait_until_quiet(
        self, plain: PlainSide, ours: SwarmbidSide, deadline: float, pause: float = _QUIET_SECONDS
    ) -> bool:
        """For at least `pause` seconds. False if the writes go on well past the deadline."""
        recorder, earliest = self._recorder, time.monotonic() + pause
        namespaces = (plain.namespace, ours.namespace, *map(ours.named, ALL_POOLS))

        def rest() -> float:
            quiet_at = max(map(recorder.changed_at, namespaces)) + _QUIET_SECONDS
            return max(quiet_at, earliest) - time.monotonic()

        while time.monotonic() < deadline + 5 * _QUIET_SECONDS:
            ours.autoscale()
            if rest() <= 0 and all(map(recorder.is_current, namespaces[:2])) and rest() <= 0:
                return True
            time.sleep(min(max(rest(), 0.2), 0.5))
        return False

    def _save(self, plain: PlainSide, ours: SwarmbidSide) -> None:
        kinds = ("MicroserviceApp", "Deployment", "ReplicaSet", "StatefulSet", "Job", "Pod", "Event")
        for side in (plain, ours):
            found = {kind: self._cluster.api.list(kind, side.namespace) for kind in kinds}
            (self._cluster.folder / f"{side.namespace}.json").write_text(json.dumps(found, indent=1))
        save(self._cluster.folder / f"{ours.namespace}.jsonl", ours.audit.history)


def shortest(
    failure: Failure, run: Callable[[Sequence[Sequence[Operation]]], Sequence[Failure | None]]
) -> Failure:
    """Leaves out ever smaller runs of operations, for as long as the rest fails in the same way."""
    size = max(len(failure.operations) // 2, 1)
    while size:
        operations, shorter = failure.operations, None
        candidates = [[*operations[:at], *operations[at + size :]] for at in range(0, len(operations), size)]
        for first in range(0, len(candidates), _MOST_CANDIDATES):
            results = run(candidates[first : first + _MOST_CANDIDATES])
            alike = (each for each in results if each and each.kind == failure.kind)
            if shorter := min(alike, key=lambda each: len(each.operations), default=None):
                failure = shorter
                break
        size = min(size, len(failure.operations)) if shorter else size // 2
    return failure
