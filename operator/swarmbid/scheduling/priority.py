"""What a PriorityClass means for a pod."""

from collections.abc import Sequence

from swarmbid.api.names import APP_LABEL
from swarmbid.kube.objects import Json, Lookup, labels_of
from swarmbid.scheduling.pod_constraints import PodRequirements

_LOWEST_PRIORITY = -(2**31)


def priority_class(name: str | None, lookup: Lookup) -> Json:
    """The named class, or else the cluster's default one; empty if there is none."""
    if name:
        return lookup.get("PriorityClass", "", name) or {}
    return next(
        (of_class for of_class in lookup.all("PriorityClass", "") if of_class.get("globalDefault")), {}
    )


def lowest_class(names: Sequence[object], lookup: Lookup) -> str | None:
    """Of those that pods name. None stands for the cluster's default class."""
    if not any(names):
        return None
    classes = (priority_class(name if isinstance(name, str) else None, lookup) for name in names)
    lowest = min(classes, key=lambda of_class: (of_class.get("value", 0), may_preempt(of_class)))
    return lowest["metadata"]["name"] if lowest and not lowest.get("globalDefault") else None


def may_preempt(of_class: Json) -> bool:
    return of_class.get("preemptionPolicy") != "Never"


def with_priority(requirements: PodRequirements, of_class: Json) -> PodRequirements:
    """Notes for which pods kube-scheduler would evict others, unless just for those of negative priority."""
    below = of_class.get("value", 0) if may_preempt(of_class) else _LOWEST_PRIORITY
    return requirements.with_constraints({"preemptsBelow": below}) if below else requirements


def is_placeholder(pod: Json) -> bool:
    """Whether no app has placed it, and its priority is negative: it is there to be preempted."""
    return (pod["spec"].get("priority") or 0) < 0 and APP_LABEL not in labels_of(pod)
