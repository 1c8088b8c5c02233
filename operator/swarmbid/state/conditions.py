"""The conditions of apps and Capacities. `api.reasons` explains each reason."""

from typing import Literal

from swarmbid.api.reasons import Reason
from swarmbid.api.status import Condition

ALLOCATED = "Allocated"
READY = "Ready"
CHANGE_PENDING = "ChangePending"
PRIVATE_TERMS = "PrivateTerms"

UNREADABLE_TERMS = (
    Reason.TermsMissing,
    Reason.TermsInvalid,
    Reason.TermsForbidden,
    Reason.TermsPending,
    Reason.TermsStale,
    Reason.TermsUnavailable,
)


def allocated(message: str) -> Condition:
    return Condition(type=ALLOCATED, status="True", reason=Reason.Placed.name, message=message)


def not_allocated(reason: Reason, message: str) -> Condition:
    return Condition(type=ALLOCATED, status="False", reason=reason.name, message=message)


def ready(reason: Reason, message: str) -> Condition:
    return Condition(type=READY, status="True", reason=reason.name, message=message)


def not_ready(reason: Reason, message: str) -> Condition:
    return Condition(type=READY, status="False", reason=reason.name, message=message)


def change_pending(reason: Reason, message: str) -> Condition:
    return Condition(type=CHANGE_PENDING, status="True", reason=reason.name, message=message)


def private_terms(reason: Reason, message: str) -> Condition:
    status: Literal["True", "False"] = "True" if reason is Reason.TermsRead else "False"
    return Condition(type=PRIVATE_TERMS, status=status, reason=reason.name, message=message)


def has_reason(condition: Condition | None, *reasons: Reason) -> bool:
    return condition is not None and any(condition.reason == reason.name for reason in reasons)
