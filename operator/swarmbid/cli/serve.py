"""`swarmbid controller` and `swarmbid agent`: the processes that the chart runs."""

import json
import os
import socket
from collections.abc import Callable
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from swarmbid.auction.problem import DEFAULT_STRATEGY, STRATEGIES

if TYPE_CHECKING:
    from swarmbid.kube.client import Client
    from swarmbid.kube.process import Role

_TEMPLATE_VARIABLE = "SWARMBID_AGENT_TEMPLATE"


class AgentMode(StrEnum):
    PER_NAMESPACE = "per-namespace"
    POOLED = "pooled"


Kubeconfig = Annotated[
    str | None,
    typer.Option(envvar="KUBECONFIG", help="A kubeconfig file. Without one, the in-cluster login."),
]
Identity = Annotated[str | None, typer.Option(envvar="POD_NAME", help="This copy's name in the Lease.")]
BindAddress = Annotated[
    str, typer.Option(envvar="POD_IP", help="Where to serve /healthz, /readyz and /metrics.")
]
Port = Annotated[int, typer.Option(min=0, max=65535, help="The port for those.")]
LogLevel = Annotated[
    Literal["debug", "info", "warning", "error"], typer.Option(help="The least that is logged.")
]


def _seconds(help_text: str) -> Any:
    return typer.Option(min=0.1, max=86400, metavar="SECONDS", help=help_text)


def controller(
    namespace: Annotated[str, typer.Option(help="The namespace that swarmbid is installed in.")],
    agents: Annotated[
        AgentMode,
        typer.Option(
            help=f"Run an agent for each capacity, from ${_TEMPLATE_VARIABLE}, or leave it to a pool."
        ),
    ] = AgentMode.PER_NAMESPACE,
    default_strategy: Annotated[
        str, typer.Option(help="For apps without the annotation.")
    ] = DEFAULT_STRATEGY,
    auction_deadline: Annotated[float, _seconds("Then an auction goes on without its silent agents.")] = 10,
    unschedulable_deadline: Annotated[
        float, _seconds("Then a microservice with an unschedulable pod moves.")
    ] = 60,
    node_loss_grace: Annotated[
        float, _seconds("Then microservices leave a capacity with no Ready node.")
    ] = 120,
    moves_per_minute: Annotated[int, typer.Option(min=0, help="How many apps may move in a minute.")] = 30,
    kubeconfig: Kubeconfig = None,
    identity: Identity = None,
    bind_address: BindAddress = "127.0.0.1",
    port: Port = 8080,
    log_level: LogLevel = "info",
) -> None:
    """Run the controller, which announces auctions, records their results and runs the workloads."""
    from swarmbid.controller.controller import Controller
    from swarmbid.controller.settings import Settings
    from swarmbid.kube.lease import CONTROLLER_LEASE

    if default_strategy not in STRATEGIES:
        raise typer.BadParameter(f"use one of {', '.join(STRATEGIES)}", param_hint="--default-strategy")
    settings = Settings(
        namespace=namespace,
        agent_template=_agent_template() if agents is AgentMode.PER_NAMESPACE else None,
        default_strategy=default_strategy,
        auction_deadline=auction_deadline,
        unschedulable_deadline=unschedulable_deadline,
        node_loss_grace=node_loss_grace,
        moves_per_minute=moves_per_minute,
    )
    serve = _server(kubeconfig, identity, bind_address, port, log_level)
    serve(lambda client: Controller(client, settings), (namespace, CONTROLLER_LEASE))


def agent(
    namespace: Annotated[str, typer.Option(help="The capacity's namespace; with --pool, swarmbid's own.")],
    pool: Annotated[bool, typer.Option("--pool", help="Host the agents of all capacities.")] = False,
    kubeconfig: Kubeconfig = None,
    identity: Identity = None,
    bind_address: BindAddress = "127.0.0.1",
    port: Port = 8080,
    log_level: LogLevel = "info",
) -> None:
    """Run a capacity's agent, which bids for microservices and guards its quota."""
    from swarmbid.agent.pool import Pool
    from swarmbid.kube.lease import AGENT_LEASE, POOL_LEASE

    serve = _server(kubeconfig, identity, bind_address, port, log_level)
    serve(
        lambda client: Pool(client, None if pool else namespace),
        (namespace, POOL_LEASE if pool else AGENT_LEASE),
    )


def _server(
    kubeconfig: str | None, identity: str | None, bind_address: str, port: int, log_level: str
) -> Callable[[Callable[["Client"], "Role"], tuple[str, str]], None]:
    import uvloop

    from swarmbid.kube.login import LoginError
    from swarmbid.kube.process import Process, log_as_json

    def serve(make_role: Callable[["Client"], "Role"], lease: tuple[str, str]) -> None:
        log_as_json(log_level)
        process = Process(kubeconfig, identity or f"{socket.gethostname()}-{os.getpid()}", bind_address, port)
        try:
            uvloop.run(process.serve(make_role, lease))
        except (LoginError, OSError) as error:
            typer.echo(f"swarmbid: {error}", err=True)
            raise typer.Exit(2) from error

    return serve


def _agent_template() -> dict[str, Any]:
    try:
        template = dict(json.loads(os.environ[_TEMPLATE_VARIABLE]))
        list(template["spec"]["containers"][0]["args"])
    except (LookupError, TypeError, ValueError) as error:
        message = (
            f"set {_TEMPLATE_VARIABLE} to the agents' pod template as JSON, as the chart does, or use pooled"
        )
        raise typer.BadParameter(message, param_hint="--agents") from error
    return template
