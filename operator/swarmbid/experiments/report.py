"""Writes an evaluation's tables and figures to a folder."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from swarmbid.experiments.analysis import differences, ks_tests, summary
from swarmbid.experiments.measurements import Measurement
from swarmbid.experiments.plots import figures
from swarmbid.experiments.tables import write_csv


def write_report(measurements: Sequence[Measurement], folder: Path) -> None:
    write_csv(folder / "trials.csv", [asdict(measurement) for measurement in measurements])
    write_csv(folder / "summary.csv", list(summary(measurements)))
    write_csv(folder / "differences.csv", list(differences(measurements)))
    write_csv(folder / "ks-tests.csv", list(ks_tests(measurements)))
    for name, figure in figures(measurements):
        figure.savefig(folder / f"{name}.png", dpi=100)
