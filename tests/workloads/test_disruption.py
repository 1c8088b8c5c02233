"""For how long a pod asks to be left alone."""

import math

import pytest

from swarmbid.workloads.disruption import undisturbed_by

STARTED, START = "2027-01-15T08:00:00Z", 1_800_000_000


@pytest.mark.parametrize(
    ("value", "started", "until"),
    [
        ("true", STARTED, math.inf),
        ("30m", STARTED, START + 1800),
        ("1h30m", STARTED, START + 5400),
        ("1.5s", STARTED, START + 1.5),
        ("30m", None, math.inf),
        *((value, STARTED, None) for value in ("false", "", "0s", "-5m", "30", "1d", "9" * 400 + "h")),
    ],
)
def test_a_duration_counts_from_the_pods_start(value, started, until):
    found = undisturbed_by({"karpenter.sh/do-not-disrupt": value}, started)
    assert (found and found[1]) == until
