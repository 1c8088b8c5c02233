"""Apply random everyday operations to plain workloads and to their twins under swarmbid."""

import argparse
import time

from hack.cluster.cluster import temporary
from hack.cluster.errors import ToolError, run_main
from hack.cluster.programs import ROOT
from hack.twin.operations import EVERYDAY, HARD, Operation, sequence
from hack.twin.run import VALUES, Failure, Runner, shortest

_SIDE_BY_SIDE = 5  # With many more, two slow cores cannot bind the claims of the first step in time.


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m hack.twin", description=__doc__)
    parser.add_argument("--seeds", type=int, default=20, help="how many to run")
    parser.add_argument("--first", type=int, default=0, help="the first of them")
    parser.add_argument("--steps", type=int, default=100, help="operations for each seed")
    parser.add_argument(
        "--replay", nargs="+", type=Operation.parse, metavar="OPERATION", help="run just these"
    )
    parser.add_argument("--no-shortening", action="store_true", help="print a failed sequence as it is")
    parser.add_argument(
        "--hard", action="store_true", help="full nodes, no pauses and an unfriendly namespace"
    )
    parser.add_argument("--agents", choices=("per-namespace", "pooled"), default="pooled")
    options = parser.parse_args()
    mode = HARD if options.hard else EVERYDAY
    if unknown := [str(each) for each in options.replay or () if not mode.has(each)]:
        parser.error(f"{unknown[0]} is not an operation of this mode; see --hard")
    seeds = range(options.first, options.first + options.seeds)
    sequences = {f"seed {seed}": sequence(seed, options.steps, mode) for seed in seeds}
    if options.replay:
        sequences = {"the replay": options.replay}

    folder = ROOT / "results" / "twin"
    for earlier in folder.glob("twin*.json*"):
        earlier.unlink()
    print(f"Starting a cluster; its logs, and the objects of a failed twin, will be in {folder}", flush=True)
    with temporary(folder, options.agents, VALUES) as cluster:
        runner, names, started = Runner(cluster, mode), list(sequences), time.monotonic()
        failures: dict[str, Failure] = {}
        for first in range(0, len(names), _SIDE_BY_SIDE):
            batch = names[first : first + _SIDE_BY_SIDE]
            results = runner.run([sequences[name] for name in batch])
            failures |= {name: failure for name, failure in zip(batch, results, strict=True) if failure}
        passed = [sequences[name] for name in names if name not in failures]
        seconds = time.monotonic() - started
        print(f"{sum(map(len, passed))} operations in {len(passed)} sequences passed, in {seconds:.0f} s")
        for name, failure in failures.items():
            print(
                f"{name} failed at step {len(failure.operations)}:", *failure.faults, sep="\n  ", flush=True
            )
            short = failure if options.no_shortening else shortest(failure, runner.run)
            flags = [*["--hard"] * options.hard, "--agents", options.agents, "--replay", *short.operations]
            print(f'  make twin ARGS="{" ".join(map(str, flags))}"', flush=True)
    if failures:
        raise ToolError(f"{len(failures)} of {len(names)} sequences failed")


run_main(main)
