"""Runs many seeds of the simulator, or replays one: `python -m tests.simulation --help`."""

import argparse
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor

from tests.simulation.world import simulate


def failure(seed):
    try:
        simulate(seed)
    except Exception as error:
        return f"seed {seed}: {error!r}"[:500]
    return None


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulation")
    parser.add_argument("--seeds", type=int, default=200, help="how many to run")
    parser.add_argument("--first", type=int, default=0, help="the first of them")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--replay", type=int, metavar="SEED", help="print every step of one seed")
    options = parser.parse_args()
    if options.replay is not None:
        print(simulate(options.replay, print))
        return 0
    began, failed = time.monotonic(), 0
    with ProcessPoolExecutor(options.jobs) as pool:
        seeds = range(options.first, options.first + options.seeds)
        for done, found in enumerate(pool.map(failure, seeds, chunksize=10), start=1):
            failed += bool(found)
            if found or done % 500 == 0:
                print(found or f"{done} seeds in {time.monotonic() - began:.0f} s", flush=True)
    print(f"{options.seeds - failed} passed, {failed} failed")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
