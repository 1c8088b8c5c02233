"""Status conditions."""

from collections.abc import Mapping
from typing import NamedTuple

from swarmbid.api.reasons import Reason
from swarmbid.kube.objects import Json, timestamp

_MESSAGE_LENGTH = 2048


class Finding(NamedTuple):
    """What a condition is to say."""

    holds: bool
    reason: Reason
    message: str


def conditions(
    status: Json, findings: Mapping[str, Finding | None], generation: int, now: float
) -> list[Json]:
    """The conditions for these findings. Each keeps its time in `status` for as long as its truth stands."""
    before = {each.get("type"): each for each in status.get("conditions") or ()}
    result = []
    for kind, finding in findings.items():
        if finding is not None:
            old = before.get(kind, {})
            since = old.get("lastTransitionTime") if old.get("status") == str(finding.holds) else None
            result.append(
                {
                    "type": kind,
                    "status": str(finding.holds),
                    "reason": finding.reason.name,
                    "message": finding.message[:_MESSAGE_LENGTH],
                    "observedGeneration": generation,
                    "lastTransitionTime": since or timestamp(now),
                }
            )
    return result
