"""For messages: shortened lists, and the error that names a line of a file."""

from collections.abc import Sequence

NAMES_SHOWN = 5


class Malformed(Exception):
    """Text that cannot be read."""

    def __init__(self, line: int, problem: str) -> None:
        super().__init__(problem)
        self.line = line


def abbreviated(
    names: Sequence[str], limit: int, *, separator: str = ", ", more: str = " and {} more"
) -> str:
    """The first `limit` names, then `more` with the number of the rest."""
    rest = len(names) - limit
    return separator.join(names[:limit]) + (more.format(rest) if rest > 0 else "")


def first_of(example: str, count: int) -> str:
    """One example that stands for `count` similar items."""
    return f"{example} (and {count - 1} more)" if count > 1 else example


def short_list(names: Sequence[str], separator: str = ", ") -> str:
    return abbreviated(names, NAMES_SHOWN, separator=separator, more=separator + "+{}")
