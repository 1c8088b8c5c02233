"""Kubernetes quantities as whole amounts: CPU in millicores, everything else in its own unit."""

import math
import re
from fractions import Fraction
from functools import lru_cache

PATTERN = r"^\+?([0-9]+\.?[0-9]*|\.[0-9]+)([numkMGTPE]|[KMGTPE]i|[eE][-+]?[0-9]{1,2})?$"
MAX_LENGTH = 40
# Kubernetes also caps a quantity instead of refusing it. This cap lets a few be added within 64 bits.
MAX_AMOUNT = 2**60

_QUANTITY = re.compile(PATTERN)
_BINARY = {f"{letter}i": 1024**power for power, letter in enumerate("KMGTPE", start=1)}
_DECIMAL = {letter: 1000**power for power, letter in enumerate("kMGTPE", start=1)}
_FRACTIONAL = {letter: Fraction(1, 1000**power) for power, letter in enumerate("mun", start=1)}
_FACTORS: dict[str, int | Fraction] = {"": 1, **_BINARY, **_DECIMAL, **_FRACTIONAL}
_NEAR_MISS = re.compile(r"([0-9]+\.?[0-9]*) *([kmgtp])(i?)b?", re.IGNORECASE)


def parse_amount(resource: str, value: object) -> int:
    """The quantity as a whole amount, rounded up. Raises ValueError if it is not a quantity."""
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError("must be a quantity such as 2, 500m or 4Gi")
    return _parse(value, 1000 if resource == "cpu" else 1)


def format_amount(resource: str, amount: int) -> str:
    """A short quantity that stands for exactly this amount."""
    if resource == "cpu":
        return f"{amount}m" if amount % 1000 else str(amount // 1000)
    if amount and "/" not in resource:
        for suffix, factor in sorted((_BINARY | _DECIMAL).items(), key=lambda unit: -unit[1]):
            if amount % factor == 0:
                return f"{amount // factor}{suffix}"
    return str(amount)


@lru_cache(maxsize=8192, typed=True)
def _parse(value: str | int | float, scale: int) -> int:
    return min(math.ceil(_exact(value) * scale), MAX_AMOUNT)


def _exact(value: str | int | float) -> Fraction:
    if not isinstance(value, str):
        if isinstance(value, float) and not math.isfinite(value):
            raise ValueError("must be a finite number")
        if value < 0:
            raise ValueError("must not be negative")
        # Converted through its decimal digits, or 0.1 CPU would round up to 101m.
        return Fraction(repr(value) if isinstance(value, float) else value)
    match = _QUANTITY.fullmatch(value) if len(value) <= MAX_LENGTH else None
    if not match:
        raise ValueError(_complaint(value))
    number, suffix = match[1], match[2] or ""
    return Fraction(number) * _FACTORS[suffix] if suffix in _FACTORS else Fraction(number + suffix)


def _complaint(text: str) -> str:
    if text.startswith("-"):
        return "must not be negative"
    if len(text) <= MAX_LENGTH and (near := _NEAR_MISS.fullmatch(text)):
        number, letter = near[1], near[2].upper()
        if text.endswith(" m"):
            return f"is not a Kubernetes quantity; write {number}m"
        decimal = "" if near[3] else f" or {number}{'k' if letter == 'K' else letter}"
        return f"is not a Kubernetes quantity; write {number}{letter}i{decimal}"
    return "must be a quantity such as 2, 500m or 4Gi"
