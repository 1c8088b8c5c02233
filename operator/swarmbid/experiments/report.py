"""Writes an evaluation's tables and figures to a folder."""

import csv
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from swarmbid.experiments.analysis import Row, differences, ks_tests, summary
from swarmbid.experiments.measurements import Measurement
from swarmbid.experiments.plots import figures


def write_report(measurements: Sequence[Measurement], folder: Path) -> None:
    _write_csv(folder / "trials.csv", [asdict(measurement) for measurement in measurements])
    _write_csv(folder / "summary.csv", list(summary(measurements)))
    _write_csv(folder / "differences.csv", list(differences(measurements)))
    _write_csv(folder / "ks-tests.csv", list(ks_tests(measurements)))
    for name, figure in figures(measurements):
        figure.savefig(folder / f"{name}.png", dpi=100)


def _write_csv(path: Path, rows: Sequence[Row]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]) if rows else [])
        writer.writeheader()
        writer.writerows(rows)
