"""Measure swarmbid beside plain Deployments and Kueue. Run it on an otherwise quiet machine."""

import argparse
import json
import os
import time
from dataclasses import asdict

from hack.bench import report
from hack.bench.scenarios import SCENARIOS, SYSTEMS, Sizes
from hack.cluster.errors import run_main
from hack.cluster.programs import ROOT, program

_SIZES = {
    "repeats": "fresh clusters for each system",
    "singles": "apps applied one at a time, per repeat",
    "burst": "apps applied at once",
    "agents": "capacities in the agents scenario",
    "private": "capacities in the private scenario",
    "fleet": "capacities in the fleet scenario",
    "apps": "apps in the memory scenario",
    "idle_seconds": "how long idle writes are counted",
}


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m hack.bench",
        description=__doc__,
        epilog="scenarios:\n" + "\n".join(f"  {name:8} {run.__doc__}" for name, run in SCENARIOS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("scenarios", nargs="*", metavar="SCENARIO", help="default: all")
    parser.add_argument("--systems", nargs="+", choices=SYSTEMS, default=SYSTEMS, help="those to compare")
    for name, meaning in _SIZES.items():
        parser.add_argument(
            f"--{name.replace('_', '-')}",
            type=int,
            default=getattr(Sizes, name),
            help=f"{meaning} (%(default)s)",
        )
    options = parser.parse_args()
    if unknown := set(options.scenarios) - SCENARIOS.keys():
        parser.error(f"unknown scenario {', '.join(unknown)}; choose from {', '.join(SCENARIOS)}")
    if any(getattr(options, name) < 1 for name in _SIZES):
        parser.error("every size must be 1 or more")

    sizes = Sizes(tuple(options.systems), **{name: getattr(options, name) for name in _SIZES})
    chosen = options.scenarios or list(SCENARIOS)
    if {"compare", "scarce", "private"} & set(chosen) and "kueue" in sizes.systems:
        program("kueue")
    for name in chosen:
        _measure(name, sizes)


def _measure(name: str, sizes: Sizes) -> None:
    print(f"{name}: {SCENARIOS[name].__doc__}", flush=True)
    started, load = time.monotonic(), os.getloadavg()[0]
    columns: dict[str, report.Figures] = {}
    for column, figures in SCENARIOS[name](sizes):
        print(f"  {column}: measured at {time.monotonic() - started:.0f} s", flush=True)
        for label, samples in figures.items():
            columns.setdefault(column, {}).setdefault(label, []).extend(samples)

    path = ROOT / "results" / f"bench-{name}.json"
    path.parent.mkdir(exist_ok=True)
    raw = {"machine": report.machine(), "loadAtStart": load, "sizes": asdict(sizes), "samples": columns}
    path.write_text(json.dumps(raw, indent=1) + "\n")
    text = f"{report.table(columns)}\n\n{report.machine()}\n"
    path.with_suffix(".md").write_text(text)
    print(f"\n{text}Saved as {path.relative_to(ROOT)} and .md\n", flush=True)


run_main(main)
