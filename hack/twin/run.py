"""Runs sequences of operations side by side on one cluster, and shortens one that fails."""

import contextlib
import itertools
import json
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

from hack.cluster.cluster import SHORT_TIMINGS, Cluster
from hack.cluster.release import merged
from hack.twin.cache import Cache
from hack.twin.checks import Comparison
from hack.twin.operations import ALL_POOLS, Operation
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
    def __init__(self, cluster: Cluster, patience: float = 60, prefix: str = "twin") -> None:
        """A step fails if its checks do not all pass within `patience` seconds."""
        self._cluster, self._patience = cluster, patience
        self._cache = Cache(cluster.api)
        self._names = (f"{prefix}{number}" for number in itertools.count())

    def run(self, sequences: Sequence[Sequence[Operation]]) -> list[Failure | None]:
        outages = Outages(self._cluster, len(sequences))
        names = [next(self._names) for _ in sequences]
        with ThreadPoolExecutor(len(sequences)) as threads:
            return list(threads.map(partial(self._run_one, outages), names, sequences))

    def _run_one(self, outages: Outages, name: str, operations: Sequence[Operation]) -> Failure | None:
        plain = PlainSide(self._cluster, self._cache, f"{name}-plain")
        ours = SwarmbidSide(self._cluster, self._cache, f"{name}-ours")
        with contextlib.ExitStack() as stack:
            stack.callback(outages.leave)
            for side in (plain, ours):
                side.set_up()
                stack.callback(side.tear_down)
                side.start()
            faults, done = self._settle(plain, ours, Comparison(plain, ours).faults), 0
            while not faults and done < len(operations):
                operation, comparison, done = operations[done], Comparison(plain, ours), done + 1
                ours.shrink()
                with outages.outage() if operation.in_outage else contextlib.nullcontext():
                    plain.apply(operation)
                    ours.apply(operation)
                    if operation.in_outage:
                        self._settle(plain, ours, list)
                faults = self._settle(plain, ours, comparison.faults)
            if faults:
                self._save_objects(plain, ours)
            return Failure(operations[:done], faults) if faults else None

    def _settle(self, plain: PlainSide, ours: SwarmbidSide, faults: Callable[[], Iterable[str]]) -> list[str]:
        """Waits until nothing has changed for a while and there is no fault. Returns those that remain."""
        started, namespaces = time.monotonic(), (plain.namespace, ours.namespace, *map(ours.named, ALL_POOLS))
        while True:
            ours.autoscale()
            changed_at = max(started, *map(self._cache.changed_at, namespaces))
            quiet_at = changed_at + _QUIET_SECONDS
            is_quiet, is_late = time.monotonic() >= quiet_at, time.monotonic() > started + self._patience
            if is_quiet or is_late:
                found = sorted(faults()) or ([] if is_quiet else ["unsettled: the writes never stop"])
                if is_late or (not found and self._is_unchanged_since(changed_at, namespaces[:2])):
                    return found
            time.sleep(min(max(quiet_at - time.monotonic(), 0.2), 0.5))

    def _is_unchanged_since(self, moment: float, namespaces: Sequence[str]) -> bool:
        cache = self._cache
        return all(cache.is_current(each) and cache.changed_at(each) <= moment for each in namespaces)

    def _save_objects(self, *sides: PlainSide) -> None:
        kinds = ("MicroserviceApp", "Deployment", "ReplicaSet", "StatefulSet", "Job", "Pod", "Event")
        for side in sides:
            found = {kind: self._cluster.api.list(kind, side.namespace) for kind in kinds}
            (self._cluster.folder / f"{side.namespace}.json").write_text(json.dumps(found, indent=1))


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
