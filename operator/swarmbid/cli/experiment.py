"""`swarmbid experiment`: the paper's evaluation, or a replay of terms, on this project's own auction."""

from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Literal

import typer

from swarmbid.api.app import Rebalance
from swarmbid.cli.failure import reported
from swarmbid.cli.output import say, table
from swarmbid.planner.errors import Failure, note

_DEFAULTS = Rebalance.model_construct()


def experiment(
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="Where the CSV files and plots go.")] = Path(
        "results"
    ),
    seed: Annotated[int, typer.Option(help="The same seed gives the same apps and capacities.")] = 0,
    quick: Annotated[
        bool, typer.Option("--quick", help="Run each large scenario once, with 20 apps at most.")
    ] = False,
    replay: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Instead, replay hourly terms through the rebalancing rule. "
            "The file is CSV: the time, and then a column for each capacity.",
        ),
    ] = None,
    term: Annotated[
        Literal["energy", "price"],
        typer.Option(help="With --replay: what the values are. Only that is weighed."),
    ] = "energy",
    only: Annotated[
        list[str] | None,
        typer.Option(metavar="NAMES", help="With --replay: use only these columns, separated by commas."),
    ] = None,
    min_saving: Annotated[
        float, typer.Option(metavar="PART", help="With --replay: as in an app's rebalance.")
    ] = _DEFAULTS.min_saving,
    min_stay: Annotated[
        str, typer.Option(metavar="DURATION", help="With --replay: as in an app's rebalance.")
    ] = _DEFAULTS.min_stay,
) -> None:
    """Repeat the paper's experiments, or replay hourly terms, and write CSV files and plots."""
    with reported():
        if not replay and (
            only or (term, min_saving, min_stay) != ("energy", _DEFAULTS.min_saving, _DEFAULTS.min_stay)
        ):
            raise Failure("--term, --only, --min-saving and --min-stay go with --replay")
        if missing := [name for name in ("matplotlib", "scipy") if find_spec(name) is None]:
            remedy = "in the checkout, run: pip install '.[experiments]'"
            raise Failure(f"this command needs {' and '.join(missing)}, from the experiments extra; {remedy}")
        try:
            if replay:
                from swarmbid.cli.replay import run_replay

                columns = [name.strip() for names in only or () for name in names.split(",")]
                return run_replay(replay, columns, term, min_saving, min_stay, out)
            out.mkdir(parents=True, exist_ok=True)
            (out / "trials.csv").touch()  # fail now, not after minutes of work
            _evaluate(out, seed, quick)
        except OSError as error:
            raise Failure(f"cannot write to {out}: {error.strerror}") from None


def _evaluate(out: Path, seed: int, quick: bool) -> None:
    from rich.console import Console
    from rich.progress import Progress

    from swarmbid.experiments.analysis import summary
    from swarmbid.experiments.measurements import perform
    from swarmbid.experiments.report import write_report
    from swarmbid.experiments.schedule import schedule

    runs, measurements, console = schedule(quick=quick), [], Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as progress:
        bar = progress.add_task("", total=sum(run.measured or run.apps for run in runs))
        for index, run in enumerate(runs):
            stage = f"{run.experiment}, {run.capacities} capacities, {run.method}"
            progress.update(bar, description=stage)
            if not console.is_terminal and run.repetition == 0:
                note(f"run {index + 1} of {len(runs)}: {stage}")
            for measurement in perform(run, seed):
                measurements.append(measurement)
                progress.advance(bar)
    write_report(measurements, out)

    counts = ("experiment", "capacities", "method", "apps", "failed", "optimal")
    table(
        (
            "EXPERIMENT",
            ">CAPACITIES",
            "METHOD",
            ">APPS",
            ">FAILED",
            ">OPTIMAL",
            ">EXCESS",
            ">MS",
            ">MESSAGES",
        ),
        (
            [
                *(str(row[name]) for name in counts),
                f"{row['mean_excess'] or 0:z.1%}",
                f"{row['mean_seconds'] * 1e3:.2f}",
                f"{row['mean_messages']:.1f}",
            ]
            for row in summary(measurements)
        ),
    )
    say()
    say(f"Excess (cost over the optimum), ms and messages are means per app. Tables and plots are in {out}")
