"""How a command ends when it cannot do its job: a few plain lines and exit code 2."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

import typer

EXIT_NOT_PLACED = 1
EXIT_FAILURE = 2
_MAX_LINES = 20


class Failure(Exception):
    """Bad input, or a cluster that cannot be read. Each argument is one line for the user."""


def printable(text: str) -> str:
    """The text with escape codes, line breaks and direction marks spelled out, so that it stays text."""
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def note(text: str) -> None:
    """Tell the user something without touching standard output."""
    print(f"note: {printable(text)}", file=sys.stderr)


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
