"""Turns measurements into the tables of the paper's evaluation."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from statistics import mean, median

from scipy.stats import ks_2samp

from swarmbid.experiments.measurements import ATTRIBUTES, Measurement
from swarmbid.experiments.tables import Row

SAME_COST = 1e-9
SIGNIFICANCE = 0.05
_RIVALS = ("first-fit", "cbba", "cbba-plus")


def select(measurements: Iterable[Measurement], **wanted: object) -> list[Measurement]:
    return [t for t in measurements if all(getattr(t, name) == value for name, value in wanted.items())]


def values(measurements: Iterable[Measurement], measure: str) -> list[float]:
    """One measure's values, where it has one: an app that was not placed has no cost."""
    return [value for measurement in measurements if (value := getattr(measurement, measure)) is not None]


def fleets(measurements: Iterable[Measurement]) -> list[int]:
    return sorted({measurement.capacities for measurement in measurements})


def summary(measurements: Sequence[Measurement]) -> Iterator[Row]:
    groups: dict[tuple[str, int, str], list[Measurement]] = {}
    for measurement in measurements:
        groups.setdefault((measurement.experiment, measurement.capacities, measurement.method), []).append(
            measurement
        )
    for (experiment, capacities, method), group in groups.items():
        seconds, costs = values(group, "seconds"), values(group, "cost")
        pairs = [(t.cost, t.optimum) for t in group if t.cost is not None and t.optimum is not None]
        yield {
            "experiment": experiment,
            "capacities": capacities,
            "method": method,
            "apps": len(group),
            "failed": len(group) - len(costs),
            "missed": sum(t.cost is None and t.optimum is not None for t in group),
            "optimal": sum(cost - optimum < SAME_COST for cost, optimum in pairs),
            "mean_cost": mean(costs) if costs else None,
            "mean_excess": mean(cost / optimum - 1 for cost, optimum in pairs) if pairs else None,
            "mean_seconds": mean(seconds),
            "median_seconds": median(seconds),
            "worst_seconds": max(seconds),
            "mean_rounds": mean(values(group, "rounds")),
            "mean_messages": mean(values(group, "messages")),
        }


def differences(measurements: Sequence[Measurement]) -> Iterator[Row]:
    """For each app, a method's cost minus that of `centralised`; None unless both placed the app."""
    central = {
        (t.experiment, t.capacities, t.repetition, t.app): t.cost
        for t in select(measurements, method="centralised")
    }
    for measurement in measurements:
        key = measurement.experiment, measurement.capacities, measurement.repetition, measurement.app
        if key not in central or measurement.method not in _RIVALS:
            continue
        ours, theirs = measurement.cost, central[key]
        difference = None if ours is None or theirs is None else ours - theirs
        yield {
            **dict(zip(("experiment", "capacities", "repetition", "app"), key, strict=True)),
            "method": measurement.method,
            "difference": difference,
            "differs": ours != theirs if difference is None else abs(difference) > SAME_COST,
        }


def ks_tests(measurements: Sequence[Measurement]) -> Iterator[Row]:
    """The paper's two-sample tests: cost for each fleet, attributes over all small fleets together."""
    small = select(measurements, experiment="small")
    for method in _RIVALS:
        for attribute in ATTRIBUTES:
            yield from _ks_test(small, "all", attribute, method, "centralised")
    contests = [("small", method, "centralised") for method in _RIVALS]
    contests += [
        ("no-discount", "cbba", "centralised"),
        ("scale", "first-fit", "cbba"),
        ("scale", "cbba-plus", "cbba"),
    ]
    for experiment, method, baseline in contests:
        group = select(measurements, experiment=experiment)
        for capacities in fleets(group):
            yield from _ks_test(select(group, capacities=capacities), capacities, "cost", method, baseline)


def _ks_test(
    measurements: list[Measurement], capacities: int | str, measure: str, method: str, baseline: str
) -> Iterator[Row]:
    repetitions = {measurement.repetition for measurement in select(measurements, method=method)}
    shared = [measurement for measurement in measurements if measurement.repetition in repetitions]
    # Rounded, so that float noise does not count as a difference between equal allocations.
    first, second = (
        [round(v, 12) for v in values(select(shared, method=m), measure)] for m in (method, baseline)
    )
    if first and second:
        with warnings.catch_warnings():  # scipy tells when it falls back from the exact p-value
            warnings.simplefilter("ignore", RuntimeWarning)
            test = ks_2samp(first, second)
        yield {
            "experiment": measurements[0].experiment,
            "capacities": capacities,
            "measure": measure,
            "method": method,
            "against": baseline,
            "statistic": float(test.statistic),
            "p": float(test.pvalue),
            "significant": bool(test.pvalue < SIGNIFICANCE),
        }
