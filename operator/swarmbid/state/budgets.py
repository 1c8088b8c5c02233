"""Cached PodDisruptionBudgets."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from swarmbid.kube.objects import Json, Key, dig, key_of, status_of
from swarmbid.scheduling.selectors import matches_labels


@dataclass(frozen=True, slots=True)
class DisruptionBudget:
    key: Key
    selector: Json | None = field(hash=False)
    allowed: int  # how many of its Ready pods may be evicted now

    @classmethod
    def from_json(cls, body: Json) -> "DisruptionBudget":
        status = status_of(body)
        is_current = status.get("observedGeneration") == body["metadata"].get("generation")
        allowed = status.get("disruptionsAllowed", 0) if is_current else 0
        return cls(key_of(body), dig(body, "spec", "selector"), allowed)

    def covers(self, labels: Mapping[str, str]) -> bool:
        return self.selector is not None and matches_labels(self.selector, labels)
