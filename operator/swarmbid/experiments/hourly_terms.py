"""Reads a CSV file of hourly terms: a column for the time, and then one for each capacity."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta

from swarmbid.api.errors import shown
from swarmbid.api.fields import MAX_MEASURE, twins
from swarmbid.state.private_terms import plain_number
from swarmbid.text import NAMES_SHOWN, Malformed, abbreviated

MAX_BYTES = 32 * 2**20
MAX_HOURS = 100_000
MAX_CAPACITIES = 256

_DELIMITER_LINE = re.compile(r"sep=(.)\r?\n")  # Excel's way to name the delimiter


@dataclass(frozen=True, slots=True)
class HourlyTerms:
    times: Sequence[str]
    capacities: Sequence[str]
    values: Sequence[Sequence[float]]  # by hour and capacity
    filled: int = 0  # empty cells, for which the value of the hour before stands


def read_hourly_terms(text: str, only: Sequence[str] = ()) -> HourlyTerms:
    """`only` names the columns to use; all if it is empty. Raises Malformed."""
    named = _DELIMITER_LINE.match(text)
    text = "\n" + text[named.end() :] if named else text
    delimiter = named[1] if named else max(",;\t", key=text.lstrip().partition("\n")[0].count)
    rows = _rows(text, delimiter)
    line, header = next(rows, (1, []))
    columns = _columns(line, header, only)
    times: list[str] = []
    values: list[list[float]] = []
    filled = 0
    for line, row in rows:
        if len(times) == MAX_HOURS:
            raise Malformed(line, f"there are more than {MAX_HOURS:,} hours")
        if len(row) <= max(columns) or any(row[len(header) :]):
            raise Malformed(line, f"it has {len(row)} cells, and the header has {len(header)}")
        _check_step(line, times[-1] if times else "", row[0])
        times.append(row[0])
        values.append([])
        for position, column in enumerate(columns):
            is_gap = not row[column] and len(values) > 1
            filled += is_gap
            value = values[-2][position] if is_gap else _number(row[column], delimiter)
            if value is None:
                problem = f"{shown(row[column])} is not a number from 0 to {MAX_MEASURE:,}"
                raise Malformed(line, f"column {shown(header[column])}: {problem}")
            values[-1].append(value)
    if not times:
        raise Malformed(line, "there is no row after the header")
    return HourlyTerms(times, [header[column] for column in columns], values, filled)


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                yield reader.line_num, cells
    except csv.Error as error:
        raise Malformed(reader.line_num, str(error)) from None


def _columns(line: int, header: list[str], only: Sequence[str]) -> list[int]:
    while header and not header[-1]:  # Spreadsheets leave empty columns at the end.
        header.pop()
    names = header[1:]
    if not names or not all(names) or _time(header[0]):
        raise Malformed(line, "the header must name the time's column, and then each capacity")
    if repeated := twins(names):
        raise Malformed(line, f"there are two columns {shown(repeated[0])}")
    if unknown := [name for name in only if name not in names]:
        known = abbreviated([name[:63] for name in names], NAMES_SHOWN)
        raise Malformed(line, f"there is no column {shown(unknown[0])}, only {known}")
    columns = [index for index, name in enumerate(names, start=1) if name in only or not only]
    if len(columns) > MAX_CAPACITIES:
        raise Malformed(line, f"there are more than {MAX_CAPACITIES} capacities; choose some with --only")
    return columns


def _number(cell: str, delimiter: str) -> float | None:
    """Where commas do not separate the cells, one is a decimal point."""
    return plain_number(cell if delimiter == "," else cell.replace(",", "."), MAX_MEASURE)


def _time(cell: str) -> datetime | None:
    if cell.isdigit():  # Some counts of milliseconds would pass for a date without separators.
        return None
    with suppress(ValueError):
        return datetime.fromisoformat(cell)
    return None


def _check_step(line: int, before: str, cell: str) -> None:
    """Times in another form than ISO 8601 are only labels."""
    earlier, now = _time(before), _time(cell)
    if before and bool(earlier) != bool(now):
        raise Malformed(line, f"of {shown(before)} and {shown(cell)} only one is a time; remove any totals")
    if earlier and now and bool(earlier.tzinfo) == bool(now.tzinfo) and now - earlier != timedelta(hours=1):
        raise Malformed(line, f"{shown(cell)} is not one hour after {shown(before)}")
