"""Churn apps through scarce capacity under faults, and audit the history."""

import argparse
import json
from dataclasses import asdict

from hack.chaos.run import VALUES, Plan, run
from hack.cluster.cluster import temporary
from hack.cluster.errors import ToolError, run_main
from hack.cluster.programs import ROOT


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m hack.chaos", description=__doc__)
    parser.add_argument("--apps", type=int, default=Plan.apps, help="the least number of apps")
    parser.add_argument("--seed", type=int, default=Plan.seed, help="fixes the apps and the order of faults")
    parser.add_argument("--agents", choices=("per-namespace", "pooled"), default="per-namespace")
    options = parser.parse_args()

    folder = ROOT / "results" / f"chaos-{options.agents}-{options.seed}"
    print(f"Starting a cluster; its logs and history will be in {folder}", flush=True)
    with temporary(folder, options.agents, VALUES, proxy=True) as cluster:
        report = run(cluster, Plan(options.apps, options.seed))
    (folder / "report.json").write_text(json.dumps(asdict(report), indent=2) + "\n")
    print(f"{report.placed} apps placed in {report.seconds:.0f} s; {report.events} events audited")
    print(f"{report.split} split, {report.preempted} preempted, {report.rebalanced} rebalanced")
    print(f"The longest wait was {report.longest_wait:.0f} s")
    for fault, count in sorted(report.faults.items()):
        print(f"{count:5} x {fault}")
    if report.breaches:
        raise ToolError("\n".join(("the run failed", *report.breaches)))
    print("No rule was broken, no quota leaked, and every app that fits was placed.")


run_main(main)
