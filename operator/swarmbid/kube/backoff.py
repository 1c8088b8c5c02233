"""How long to wait after a failure."""

import random
from collections.abc import Iterator

_FIRST = 0.05
_LONGEST = 5.0


def delays() -> Iterator[float]:
    """Exponential backoff, with jitter so that agents do not all retry at once."""
    delay = _FIRST
    while True:
        yield delay * random.uniform(0.75, 1.0)
        delay = min(delay * 2, _LONGEST)
