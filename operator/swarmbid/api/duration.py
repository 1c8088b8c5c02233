"""Durations such as 90s, 30m, 1h30m or 7d."""

import re
from typing import Annotated

from pydantic import AfterValidator, Field

from swarmbid.api.fields import rule, rules

_EXAMPLES = "such as 90s, 30m, 1h30m or 7d"
_NOT_POSITIVE = f"must be a duration above 0, {_EXAMPLES}"
_MALFORMED = f"must be a duration, {_EXAMPLES}"
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}
_PART = "([0-9]{1,6}(?:[.][0-9]{1,3})?)([smhd])"
_MATCHES = f"self.matches('^({_PART})+$')"


def seconds_in(duration: str) -> float:
    """Raises ValueError."""
    if not re.fullmatch(f"({_PART})+", duration):
        raise ValueError(_MALFORMED)
    return sum(float(number) * _SECONDS[unit] for number, unit in re.findall(_PART, duration))


def _check(duration: str) -> str:
    seconds_in(duration)
    return duration


def _check_positive(duration: str) -> str:
    if not re.fullmatch(f"({_PART})+", duration) or not seconds_in(duration):
        raise ValueError(_NOT_POSITIVE)
    return duration


PositiveDuration = Annotated[
    str,
    Field(
        max_length=20, json_schema_extra=rules(rule(f"{_MATCHES} && self.matches('[1-9]')", _NOT_POSITIVE))
    ),
    AfterValidator(_check_positive),
]
DurationOrZero = Annotated[
    str, Field(max_length=20, json_schema_extra=rules(rule(_MATCHES, _MALFORMED))), AfterValidator(_check)
]
