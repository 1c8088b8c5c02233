"""Writes an evaluation's tables and figures to a folder."""

import csv
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from swarmbid.experiments.analysis import Row, differences, ks_tests, summary
from swarmbid.experiments.measurements import Trial
from swarmbid.experiments.plots import figures


def write_report(trials: Sequence[Trial], folder: Path) -> None:
    _write_csv(folder / "trials.csv", [asdict(trial) for trial in trials])
    _write_csv(folder / "summary.csv", list(summary(trials)))
    _write_csv(folder / "differences.csv", list(differences(trials)))
    _write_csv(folder / "ks-tests.csv", list(ks_tests(trials)))
    for name, figure in figures(trials):
        figure.savefig(folder / f"{name}.png", dpi=100)


def _write_csv(path: Path, rows: Sequence[Row]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]) if rows else [])
        writer.writeheader()
        writer.writerows(rows)
