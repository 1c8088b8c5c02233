"""Runs many seeds of the simulator, or replays one: `python -m tests.simulation --help`."""

import argparse
import os
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from swarmbid.placement.decide import METHODS
from tests.simulation.world import simulate


def attempt(seed):
    """The failure if there is one, and the methods whose results were recorded."""
    try:
        return None, simulate(seed).methods
    except Exception as error:
        return f"seed {seed}: {error!r}"[:500], frozenset()


def print_step(line, body):
    print(line, *((body["metadata"], body.get("spec"), body.get("status")) if body else ()))


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulation")
    parser.add_argument("--seeds", type=int, default=200, help="how many to run")
    parser.add_argument("--first", type=int, default=0, help="the first of them")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--replay", type=int, metavar="SEED", help="print every step of one seed")
    options = parser.parse_args()
    if options.replay is not None:
        print(simulate(options.replay, print_step).digest)
        return 0
    began, failed, reach = time.monotonic(), 0, Counter()
    with ProcessPoolExecutor(options.jobs) as pool:
        seeds = range(options.first, options.first + options.seeds)
        for done, (found, methods) in enumerate(pool.map(attempt, seeds, chunksize=5), start=1):
            failed += bool(found)
            reach.update(methods)
            if found or done % 500 == 0:
                print(found or f"{done} seeds in {time.monotonic() - began:.0f} s", flush=True)
    print("Seeds in which a result of each method was recorded:")
    for method in METHODS:
        print(f"  {method.__name__:12} {reach[method.policy.name] / options.seeds:4.0%}")
    print(f"{options.seeds - failed} passed, {failed} failed")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
