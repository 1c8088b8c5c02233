"""Prints a command's errors and sets its exit code."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

import typer

from swarmbid.planner.errors import Failure, printable

EXIT_NOT_PLACED = 1
EXIT_FAILURE = 2
_MAX_LINES = 20


@contextmanager
def reported() -> Iterator[None]:
    """Turns a Failure into its lines and the exit code."""
    try:
        yield
    except Failure as failure:
        for line in failure.args[:_MAX_LINES]:
            print(f"error: {printable(line)}", file=sys.stderr)
        if len(failure.args) > _MAX_LINES:
            print(f"... and {len(failure.args) - _MAX_LINES} more", file=sys.stderr)
        raise typer.Exit(EXIT_FAILURE) from None
