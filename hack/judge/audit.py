"""Puts a run's history before the judge, and before the audit of swarmbid's records."""

import json
import math
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from hack.cluster.api import Json
from hack.judge.cluster import key_of
from hack.judge.judge import Judge
from hack.judge.pods import amounts
from hack.judge.records import Records


class Entry(NamedTuple):
    """A watch event, or a note on what the run has done that no object shows.

    All kinds share one etcd, so resource versions give one order. A note lies between two versions.
    """

    version: float
    time: float
    change: str  # a watch event's type, or the name of a method `_on_NAME` of `Audit`
    body: Json


def in_order(entries: Iterable[Entry]) -> list[Entry]:
    return sorted(entries, key=lambda entry: entry.version)


def save(path: Path, entries: Iterable[Entry]) -> None:
    path.write_text("".join(json.dumps(entry) + "\n" for entry in in_order(entries)))


def load(path: Path) -> list[Entry]:
    return [Entry(*json.loads(line)) for line in path.read_text().splitlines()]


class Audit:
    def __init__(self) -> None:
        self.judge = Judge()
        self._records, self._now = Records(self.judge.cluster), -math.inf

    def see(self, change: str, body: Json, now: float) -> list[str]:
        self._now = max(self._now, now)  # The watches of two kinds may arrive out of step.
        if change.islower():
            self.judge.cluster.now = self._now
            getattr(self, f"_on_{change}")(**body)
            return []
        return [*self.judge.see(change, body, self._now), *self._records.see(change, body)]

    def replay(self, entries: Iterable[Entry]) -> list[str]:
        """Returns each fault once, with the resource version at which it began."""
        faults: dict[str, float] = {}
        for version, time, change, body in in_order(entries):
            for fault in self.see(change, body, time):
                faults.setdefault(fault, version)
        return [f"{fault} (at version {version})" for fault, version in faults.items()]

    def faults_at_rest(self) -> list[str]:
        return [*self.judge.faults_at_rest(), *self._records.faults_at_rest()]

    def _on_start(self, memory: float, grace: float) -> None:
        self.judge = Judge(memory=memory, grace=grace)
        self._records = Records(self.judge.cluster)

    def _on_deletion(self, uids: list[str]) -> None:
        for uid in uids:
            self.judge.note_deletion(uid)

    def _on_scale(self, namespace: str, name: str, replicas: int) -> None:
        self.judge.note_scale((namespace, name), replicas)

    def _on_admission(self, requests: Json) -> None:
        """A policy sets these requests on every new pod."""
        self.judge.cluster.admit = lambda size: Counter({**size, **amounts(requests)})

    def _on_stock(self, nodes: list[Json]) -> None:
        """An autoscaler would add those of these nodes that are missing."""
        cluster = self.judge.cluster
        cluster.spare_nodes = lambda: [node for node in nodes if key_of(node) not in cluster.objects["Node"]]

    def _on_disturbance(self) -> None:
        self.judge.note_disturbance()

    def _on_remark(self, text: str) -> None:
        """For whoever reads the history."""

    def _on_rest(self) -> None:
        self.judge.rest()
