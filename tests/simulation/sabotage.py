"""Applies each deliberate defect, and searches the simulator's seeds for one that catches it."""

import argparse
import contextlib
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from tests.simulation.checks import Breach
from tests.simulation.defects import DEFECTS
from tests.simulation.world import simulate


def catch(name, seeds):
    """The first seed that breaks one of the defect's rules and passes without it, and the message."""
    for seed in range(seeds):
        with contextlib.ExitStack() as stack:
            for patch in DEFECTS[name].patches():
                stack.enter_context(patch)
            breach = _breach(seed)
        if breach and breach.startswith(DEFECTS[name].rules) and not _breach(seed):
            return seed, breach
    return None


def _breach(seed):
    """Any other exception ends the search: a crash shows nothing about the rules."""
    try:
        simulate(seed)
    except Breach as breach:
        return str(breach)
    return None


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulation.sabotage", description=__doc__)
    parser.add_argument("defects", nargs="*", metavar="DEFECT", help=f"of: {', '.join(DEFECTS)}")
    parser.add_argument("--seeds", type=int, default=10000, help="how many to search for each")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    options = parser.parse_args()
    if unknown := set(options.defects) - DEFECTS.keys():
        parser.error(f"no such defect: {', '.join(sorted(unknown))}")
    names, missed = options.defects or list(DEFECTS), 0
    with ProcessPoolExecutor(options.jobs) as pool:
        for name, found in zip(names, pool.map(partial(catch, seeds=options.seeds), names), strict=True):
            missed += not found
            print(f"{name:36}", f"seed {found[0]}: {found[1][:120]}" if found else "MISSED", flush=True)
    print(f"{len(names) - missed} caught, {missed} missed")
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
