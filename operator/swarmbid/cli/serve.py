"""The options and start-up that `swarmbid controller` and `swarmbid agent` share."""

import importlib
import os
import socket
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any, Literal, cast

import typer

if TYPE_CHECKING:
    from swarmbid.kube.client import Client
    from swarmbid.kube.manager import Runnable

Kubeconfig = Annotated[
    str | None,
    typer.Option(envvar="KUBECONFIG", help="A kubeconfig file. Without one, the in-cluster login."),
]
Identity = Annotated[str | None, typer.Option(envvar="POD_NAME", help="This copy's name in the Lease.")]
BindAddress = Annotated[
    str, typer.Option(envvar="POD_IP", help="Where to serve /healthz, /readyz and /metrics.")
]
Port = Annotated[int, typer.Option(min=0, max=65535, help="The port of /healthz, /readyz and /metrics.")]
LogLevel = Annotated[
    Literal["debug", "info", "warning", "error"], typer.Option(help="The lowest level that is logged.")
]


def seconds(help_text: str) -> Any:
    return typer.Option(min=0.1, max=86400, metavar="SECONDS", help=help_text)


def serve(
    make_runnable: Callable[["Client"], "Runnable"],
    lease: tuple[str, str],
    *,
    kubeconfig: str | None,
    identity: str | None,
    address: tuple[str, int],
    log_level: str,
) -> None:
    import uvloop

    _import_kopf_alone()
    from swarmbid.kube.kubeconfig import LoginError
    from swarmbid.kube.leader_election import ClusterRestored
    from swarmbid.kube.logs import log_as_json
    from swarmbid.kube.manager import Manager

    log_as_json(log_level)
    manager = Manager(kubeconfig, identity or f"{socket.gethostname()}-{os.getpid()}", *address)
    try:
        try:
            uvloop.run(manager.serve(make_runnable, lease))
        except* ClusterRestored:
            typer.echo("swarmbid: etcd has been restored; exiting, to start again with new caches", err=True)
            raise SystemExit(1) from None
    except (LoginError, OSError) as error:
        typer.echo(f"swarmbid: {error}", err=True)
        raise typer.Exit(2) from error


def _import_kopf_alone() -> None:
    """kopf imports the package `kubernetes` wherever that is installed, which takes 11 MiB to no use."""
    hidden = {"kubernetes": None} if "kubernetes" not in sys.modules else {}
    sys.modules.update(cast(dict[str, Any], hidden))
    try:
        importlib.import_module("kopf")
    finally:
        for name in hidden:
            del sys.modules[name]
