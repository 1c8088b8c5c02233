"""`swarmbid experiment --replay`."""

from collections.abc import Sequence
from pathlib import Path

from swarmbid.api.duration import seconds_in
from swarmbid.auction.explain.saving import RebalanceRule
from swarmbid.cli import output
from swarmbid.experiments.hourly_terms import MAX_BYTES, HourlyTerms, read_hourly_terms
from swarmbid.experiments.replay import Term, replay
from swarmbid.experiments.replay_report import summary, write_replay
from swarmbid.planner.errors import Failure, note
from swarmbid.planner.input.loader import decode
from swarmbid.text import Malformed


def run_replay(
    file: Path, only: Sequence[str], term: Term, min_saving: float, min_stay: str, out: Path
) -> None:
    """Raises Failure."""
    try:
        rule = RebalanceRule(min_saving, seconds_in(min_stay))
    except ValueError as error:
        raise Failure(f"--min-stay {error}") from None
    if not 0 <= min_saving <= 1:
        raise Failure("--min-saving must be from 0 to 1")
    if any(file.resolve() == (out / name).resolve() for name in ("replay.csv", "replay-summary.csv")):
        raise Failure(f"the results would overwrite {file}; choose another folder with --out")
    terms = _read(file, only)
    if terms.filled:
        note(f"{terms.filled} cells are empty, so the value of the hour before stands there")
    out.mkdir(parents=True, exist_ok=True)
    courses = replay(terms, term, rule)
    write_replay(terms, term, courses, out)
    output.table(
        ("POLICY", f">MEAN {term.upper()}", ">EXCESS", ">MOVES"),
        (
            (
                row["policy"],
                output.number(row["mean"]),
                "-" if row["excess"] is None else f"{row['excess']:z.1%}",
                str(row["moves"]),
            )
            for row in summary(courses)
        ),
    )
    output.say()
    output.say(
        f"{len(terms.times):,} hours on {len(terms.capacities)} capacities, with minSaving {min_saving:g} "
        f"and minStay {min_stay}. Tables and the plot are in {out}"
    )


def _read(file: Path, only: Sequence[str]) -> HourlyTerms:
    try:
        with file.open("rb") as stream:
            content = stream.read(MAX_BYTES + 1)
        if len(content) > MAX_BYTES:
            raise Failure(f"{file}: it is larger than the limit of {MAX_BYTES >> 20} MiB")
        return read_hourly_terms(decode(content), only)
    except OSError as error:
        raise Failure(f"{file}: {error.strerror}") from None
    except Malformed as error:
        raise Failure(f"{file}:{error.line}: {error}") from None
