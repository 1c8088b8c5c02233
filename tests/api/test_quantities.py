"""Quantities and durations become exact numbers."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from swarmbid.api.app import Microservice
from swarmbid.api.quantity import MAX_AMOUNT, format_amount, parse_amount
from tests.cli.builders import service


@pytest.mark.parametrize(
    ("resource", "written", "amount"),
    [
        ("cpu", 2, 2000),
        ("cpu", 0.1, 100),
        ("cpu", 1.1, 1100),
        ("cpu", "500m", 500),
        ("cpu", "1n", 1),
        ("cpu", 1e-7, 1),
        ("cpu", "+.5", 500),
        ("memory", "1.5Gi", 3 * 2**29),
        ("memory", "1G", 10**9),
        ("memory", "12e6", 12_000_000),
        ("memory", "1E3", 1000),
        ("memory", "1E", 10**18),
        ("memory", "100m", 1),
        ("memory", "9007199254740993", 2**53 + 1),
        ("memory", "1e99", MAX_AMOUNT),
    ],
)
def test_a_quantity_is_read_exactly_and_rounded_up(resource, written, amount):
    assert parse_amount(resource, written) == amount


@pytest.mark.parametrize(
    ("written", "complaint"),
    [
        ("1GB", "write 1Gi or 1G"),
        ("500 m", "write 500m"),
        ("2 gib", "write 2Gi$"),
        ("1K", "write 1Ki or 1k"),
        (-1, "negative"),
        ("-1m", "negative"),
        (float("nan"), "finite"),
        (float("inf"), "finite"),
        (True, "such as"),
        (None, "such as"),
        ("1" * 5000, "such as"),
        ("\N{FULLWIDTH DIGIT ONE}", "such as"),
    ],
)
def test_anything_else_is_refused_with_the_fix(written, complaint):
    with pytest.raises(ValueError, match=complaint):
        parse_amount("memory", written)


@settings(derandomize=True, database=None, deadline=None)
@given(st.sampled_from(["cpu", "memory", "nvidia.com/gpu"]), st.integers(0, 4096), st.integers(0, 48))
def test_a_formatted_amount_reads_back_the_same(resource, digits, shift):
    assert parse_amount(resource, format_amount(resource, digits << shift)) == digits << shift


@pytest.mark.parametrize(
    ("written", "seconds"), [(None, None), ("90s", 90), ("1h30m", 5400), ("0.5d", 43200)]
)
def test_running_time(written, seconds):
    assert Microservice.model_validate(service(runningTime=written)).running_seconds == seconds
