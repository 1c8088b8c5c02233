"""Status conditions."""

from collections.abc import Iterable

from swarmbid.api.status import Condition
from swarmbid.kube.objects import timestamp

_MESSAGE_LENGTH = 2048


def find_condition(conditions: Iterable[Condition] | None, kind: str) -> Condition | None:
    return next((condition for condition in conditions or () if condition.type == kind), None)


def updated_conditions(
    before: list[Condition] | None, wanted: Iterable[Condition], generation: int, now: float
) -> list[Condition]:
    """The wanted conditions, ready to write. Each keeps its `lastTransitionTime` while its status stays."""
    updated = []
    for condition in wanted:
        old = find_condition(before, condition.type)
        since = old.last_transition_time if old and old.status == condition.status else None
        updated.append(
            Condition(
                type=condition.type,
                status=condition.status,
                reason=condition.reason,
                message=condition.message[:_MESSAGE_LENGTH],
                observed_generation=generation,
                last_transition_time=since or timestamp(now),
            )
        )
    return updated
