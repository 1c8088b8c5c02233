"""Errors and notes for the user of a command."""

import sys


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
