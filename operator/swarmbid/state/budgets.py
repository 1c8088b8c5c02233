"""Cached PodDisruptionBudgets, and what the Eviction API makes of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from swarmbid.kube.objects import Json, Key, dig, key_of, status_of
from swarmbid.scheduling.selectors import matches_labels
from swarmbid.workloads.pods import PodState


@dataclass(frozen=True, slots=True)
class DisruptionBudget:
    key: Key
    selector: Json | None = field(hash=False)
    allowed: int  # how many of the pods that it protects may be evicted now
    protects_unready: bool

    @classmethod
    def from_json(cls, body: Json) -> "DisruptionBudget":
        status = status_of(body)
        is_current = status.get("observedGeneration") == body["metadata"].get("generation")
        allowed = status.get("disruptionsAllowed", 0) if is_current else 0
        is_met = status.get("currentHealthy", 0) >= status.get("desiredHealthy", 0) > 0
        always_allows = dig(body, "spec", "unhealthyPodEvictionPolicy") == "AlwaysAllow"
        return cls(key_of(body), dig(body, "spec", "selector"), allowed, not (is_met or always_allows))

    def covers(self, labels: Mapping[str, str]) -> bool:
        return self.selector is not None and matches_labels(self.selector, labels)


# The Eviction API refuses every running pod that has several budgets.
_SEVERAL = DisruptionBudget(("", ""), None, 0, True)


def budget_used(state: PodState, budgets: Sequence[DisruptionBudget]) -> DisruptionBudget | None:
    """The budget of which the pod's eviction needs one disruption. `budgets` are those of its namespace."""
    if not state.is_running or state.pod.deleting:
        return None
    covering = [budget for budget in budgets if budget.covers(state.labels)]
    if len(covering) != 1:
        return _SEVERAL if covering else None
    return covering[0] if state.ready or covering[0].protects_unready else None
