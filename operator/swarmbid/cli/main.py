"""The `swarmbid` command. A subcommand's module is imported only when it is asked for."""

import importlib
from typing import Annotated, Any, NamedTuple

import typer
from typer.core import TyperGroup

from swarmbid import __version__


class _Command(NamedTuple):
    target: str  # its module and function
    summary: str  # kept here, so that listing the commands imports none of them
    example: str


_COMMANDS = {
    "plan": _Command(
        "plan:plan",
        "Show where apps would go, and at what price.",
        "swarmbid plan -f k8s/ -f capacities.yaml --explain",
    ),
    "import": _Command(
        "importer:import_manifests",
        "Put existing manifests under swarmbid.",
        "swarmbid import -f k8s/ --name shop | kubectl apply -f -",
    ),
    "discover": _Command(
        "discover:discover",
        "Propose Capacities for the cluster's nodes.",
        "swarmbid discover --by topology.kubernetes.io/zone > capacities.yaml",
    ),
    "status": _Command(
        "status:status", "Show the capacities' use, and where apps run.", "swarmbid status --all-namespaces"
    ),
    "explain": _Command(
        "explain:explain",
        "Show why an app runs where it does, or why it waits.",
        "swarmbid explain shop --namespace store",
    ),
    "release": _Command(
        "release:release", "Hand workloads back to plain Kubernetes.", "swarmbid release --all --dry-run"
    ),
    "experiment": _Command(
        "experiment:experiment",
        "Repeat the paper's experiments, or replay hourly terms.",
        "swarmbid experiment --quick --out results",
    ),
    "controller": _Command(
        "controller:controller",
        "Run the controller.",
        "swarmbid controller --namespace swarmbid-system --agents pooled",
    ),
    "agent": _Command("agent:agent", "Run a capacity's agent.", "swarmbid agent --namespace frankfurt"),
}


class _LazyGroup(TyperGroup):
    def list_commands(self, ctx: Any) -> list[str]:
        return list(_COMMANDS)

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, command.summary) for name, command in _COMMANDS.items()])

    def get_command(self, ctx: Any, cmd_name: str) -> Any:
        if cmd_name not in _COMMANDS:
            return None
        target, _, example = _COMMANDS[cmd_name]
        module, _, function = target.partition(":")
        holder = typer.Typer(add_completion=False, rich_markup_mode=None)
        # A leading \b keeps the lines from being wrapped.
        holder.command(cmd_name, epilog=f"\b\nExample:\n  {example}")(
            getattr(importlib.import_module(f"swarmbid.cli.{module}"), function)
        )
        return typer.main.get_command(holder)


app = typer.Typer(
    name="swarmbid",
    cls=_LazyGroup,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"swarmbid {__version__}")
        raise typer.Exit


@app.callback()
def _swarmbid(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Place microservice apps on the cloud and edge node pools of a Kubernetes cluster, by auction."""


def main() -> None:
    """The entry point of `swarmbid` and `kubectl-swarmbid`."""
    app()
