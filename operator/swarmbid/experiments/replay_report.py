"""Writes the tables and the figure of a replay."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from swarmbid.experiments.hourly_terms import HourlyTerms
from swarmbid.experiments.replay import BEST_FIXED, HOURLY, NEVER, REBALANCE, Course, Term
from swarmbid.experiments.tables import Row, write_csv

_COLOURS = {NEVER: "#999999", BEST_FIXED: "#e69f00", HOURLY: "#009e73", REBALANCE: "#0072b2"}
_POINTS = 52  # of a curve; a year has one for each week
_LONGEST_LABEL = 24


def summary(courses: Mapping[str, Course]) -> list[Row]:
    best = courses[HOURLY].mean
    return [
        {
            "policy": policy,
            "mean": each.mean,
            "excess": each.mean / best - 1 if best else None,
            "moves": each.moves,
        }
        for policy, each in courses.items()
    ]


def write_replay(terms: HourlyTerms, term: Term, courses: Mapping[str, Course], folder: Path) -> None:
    hours: list[Row] = [
        {"time": time, "capacity": courses[REBALANCE].capacities[hour]}
        | {policy: each.values[hour] for policy, each in courses.items()}
        for hour, time in enumerate(terms.times)
    ]
    write_csv(folder / "replay.csv", hours)
    write_csv(folder / "replay-summary.csv", summary(courses))
    _figure(terms, term, courses).savefig(folder / "replay.png", dpi=100)


def _figure(terms: HourlyTerms, term: Term, courses: Mapping[str, Course]) -> Figure:
    figure, hours = Figure(figsize=(8, 5), layout="constrained"), np.arange(len(terms.times))
    means, places = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    periods = np.array_split(hours, min(_POINTS, len(hours)))
    for policy, colour in _COLOURS.items():
        course = courses[policy]
        curve = [np.take(course.values, period).mean() for period in periods]
        label = f"{policy}: {course.mean:.4g}, {course.moves} moves"
        means.plot([period.mean() / 24 for period in periods], curve, color=colour, label=label)
    means.set_ylabel(f"{term}, mean over {len(periods[0])} h")
    means.set_ylim(bottom=0)
    means.grid(axis="y", color="#e5e5e5")
    used = sorted(set(courses[REBALANCE].capacities))
    rows = [used.index(name) for name in courses[REBALANCE].capacities]
    places.scatter(hours / 24, rows, marker="|", s=40, linewidths=0.5, color=_COLOURS[REBALANCE])
    labels = [ascii(name)[1:-1][:_LONGEST_LABEL] for name in used]
    places.set_yticks(range(len(used)), labels, parse_math=False, size=8)
    places.set(xlabel="day", ylim=(-0.6, len(used) - 0.4))
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure
