"""The `swarmbid` command. A subcommand's module is imported only when it is asked for."""

import importlib
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from swarmbid import __version__

_COMMANDS = {
    "plan": "plan:plan",
    "import": "importer:import_manifests",
    "status": "status:status",
    "explain": "explain:explain",
    "experiment": "experiment:experiment",
    "controller": "controller:controller",
    "agent": "agent:agent",
}


class _LazyGroup(TyperGroup):
    def list_commands(self, ctx: Any) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: Any, cmd_name: str) -> Any:
        if cmd_name not in _COMMANDS:
            return None
        module, _, function = _COMMANDS[cmd_name].partition(":")
        holder = typer.Typer(add_completion=False, rich_markup_mode=None)
        holder.command(cmd_name)(getattr(importlib.import_module(f"swarmbid.cli.{module}"), function))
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
