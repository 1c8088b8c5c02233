"""Turns samples into a table."""

import math
import os
import platform
import re
import statistics
from pathlib import Path

from hack.cluster.programs import kubernetes_version

Figures = dict[str, list[float]]
LATENCY = "apply to bound, ms"


def machine() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    return (
        f"{os.cpu_count()} cores ({model[1] if model else platform.machine()}), {memory:.0f} GiB, "
        f"Python {platform.python_version()}, Kubernetes {kubernetes_version()}"
    )


def table(columns: dict[str, Figures]) -> str:
    """Markdown. A cell is the median of its runs, with their range; latencies are pooled over the runs."""
    cells = {column: _cells(figures) for column, figures in columns.items()}
    labels = dict.fromkeys(label for column in cells.values() for label in column)
    rows = [
        ["", *cells],
        *([label, *(column.get(label, "") for column in cells.values())] for label in labels),
    ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in rows)


def _cells(figures: Figures) -> dict[str, str]:
    cells = {}
    for label, samples in figures.items():
        median = _number(statistics.median(samples))
        if label == LATENCY:
            cells[f"{label}: median"] = median
            cells[f"{label}: 99th percentile"] = _number(sorted(samples)[math.ceil(0.99 * len(samples)) - 1])
            cells[f"{label}: samples"] = str(len(samples))
        else:
            low, high = _number(min(samples)), _number(max(samples))
            cells[label] = median if low == high else f"{median} ({low} to {high})"
    return cells


def _number(value: float) -> str:
    return f"{value:.0f}" if value >= 100 else f"{value:.1f}"
