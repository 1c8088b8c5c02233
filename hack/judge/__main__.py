"""Judge again the history that a chaos run or a twin has left."""

import argparse
from pathlib import Path

from hack.cluster.errors import ToolError, run_main
from hack.judge.audit import Audit, load


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m hack.judge", description=__doc__)
    parser.add_argument("history", type=Path, help="a .jsonl file under results/")
    path = parser.parse_args().history
    try:
        entries = load(path)
    except (OSError, ValueError, TypeError) as error:
        raise ToolError(f"{path} is not a history: {error}") from error
    audit = Audit()
    if faults := [*audit.replay(entries), *audit.faults_at_rest()]:
        raise ToolError("\n".join(("the history breaks rules", *faults)))
    print(f"{len(entries)} entries break no rule.")


run_main(main)
