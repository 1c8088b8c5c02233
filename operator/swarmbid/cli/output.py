"""Results as tables, JSON or YAML. All text passes through `printable`, and none is read as markup."""

import json
import math
import sys
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import TYPE_CHECKING

from swarmbid.cli.options import Format
from swarmbid.kube.objects import Json
from swarmbid.planner.errors import printable
from swarmbid.planner.yaml_writer import to_yaml

if TYPE_CHECKING:
    from rich.console import Console

_UNWRAPPED = 100_000  # in a pipe, a row stays on one line for grep
_BAR_WIDTH = 8


def emit(report: Json, form: Format, as_table: Callable[[Json], None]) -> None:
    """Prints a command's result in the form that was asked for."""
    if form == "json":
        print(json.dumps(report, indent=2))
    elif form == "yaml":
        sys.stdout.buffer.write(to_yaml([report]).encode())
    else:
        as_table(report)


@cache
def _console() -> "Console":
    from rich.console import Console  # Only tables need it, and it is slow to import.

    return Console(markup=False, emoji=False, highlight=False)


def say(text: str = "", style: str = "") -> None:
    """Prints one paragraph."""
    console = _console()
    console.print(_encodable(text), style=style, soft_wrap=not console.is_terminal)


def table(headers: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Prints a table like kubectl's. A header that starts with `>` marks a column of numbers."""
    from rich.table import Column, Table

    columns = (
        Column(header[1:], justify="right", no_wrap=True)
        if header.startswith(">")
        else Column(header, overflow="fold")
        for header in headers
    )
    grid = Table(*columns, box=None, pad_edge=False, padding=(0, 2, 0, 0), header_style="bold")
    for row in rows:
        grid.add_row(*map(_encodable, row))
    console = _console()
    if console.is_terminal:
        console.print(grid)
    else:
        for line in console.render_lines(grid, console.options.update_width(_UNWRAPPED), pad=False):
            print("".join(segment.text for segment in line).rstrip())


def bar(used: int, total: int) -> str:
    """A usage bar. It is empty only at zero, and full only at the limit."""
    filled = _BAR_WIDTH if used >= total else min(max(round(_BAR_WIDTH * used / total), 1), _BAR_WIDTH - 1)
    full, empty = "█░" if _console().encoding.startswith("utf") else "#."
    return (full * filled if used else "").ljust(_BAR_WIDTH, empty)


def number(value: float | None) -> str:
    """A price or a measure, rounded and without an exponent."""
    if value is None:
        return "-"
    decimals = 0 if value >= 1000 else 2 if value >= 10 else 4 if value >= 0.01 else 8
    return f"{value:.{decimals}f}".rstrip("0").rstrip(".") if decimals else f"{value:.0f}"


def cost(value: float | None) -> str:
    """A normalised cost."""
    return "-" if value is None else f"{value:.4f}"


def figures(outcome: Json) -> None:
    """Prints who decided, and the four qualities. `plan` and an app's status use the same keys."""
    if "decidedBy" in outcome:
        say(f"decided by {decider(outcome)}")
    price, before = number(outcome.get("pricePerHour")), number(outcome.get("listPricePerHour"))
    discount = f" ({before} before discounts)" if before != price else ""
    latency, bandwidth = number(outcome.get("worstLatencyMs")), number(outcome.get("leastBandwidthMbps"))
    say(f"price {price}/h{discount}, energy {number(outcome.get('energyPerHour'))}/h")
    say(f"worst latency {latency} ms, least bandwidth {bandwidth} Mbps")
    if calls := outcome.get("calls"):
        slowest = max(calls, key=lambda call: call.get("roundTripMs", math.inf))
        which = f"{slowest['from']} to {slowest['to']}, {round_trip(slowest)}"
        which = f"slowest call {which}" if slowest.get("roundTripMs") != 0 else "every call takes 0 ms"
        say(f"egress {number(outcome.get('egressPerHour'))}/h, {which}")


def round_trip(call: Json) -> str:
    return f"{number(round(call['roundTripMs'], 1))} ms" if "roundTripMs" in call else "unknown round trip"


def decider(outcome: Json) -> str:
    if outcome["decidedBy"] == "Controller":
        return "the controller"
    if outcome["decidedBy"] == "Consensus":
        return "consensus" + (f", at {cost(outcome['consensusCost'])}" if "consensusCost" in outcome else "")
    if "consensusCost" in outcome:
        return f"package bids; the consensus cost {cost(outcome['consensusCost'])}"
    return "package bids"


def verdict(outcome: Json) -> str:
    """The cost of an allocation, the strategy that found it, and whether a cheaper one is ruled out."""
    proof = "optimal" if outcome.get("optimal") else "not proven optimal"
    return f"cost {cost(outcome.get('cost'))} by {outcome.get('strategy')}, {proof}"


def _encodable(text: str) -> str:
    encoding = _console().encoding
    return printable(text).encode(encoding, "backslashreplace").decode(encoding)


def shares(placement: Json) -> dict[str, int]:
    """The replicas of one entry of an allocation, by capacity."""
    return {each["capacity"]: each.get("replicas", 0) for each in placement.get("shares") or [placement]}
