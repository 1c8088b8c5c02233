"""`swarmbid controller`."""

import json
import os
from enum import StrEnum
from typing import Annotated, Any

import typer

from swarmbid.auction.model.problem import DEFAULT_STRATEGY, STRATEGIES, strategy_named
from swarmbid.cli.serve import BindAddress, Identity, Kubeconfig, LogLevel, Port, seconds, serve
from swarmbid.controller.settings import Settings

_TEMPLATE_VARIABLE = "SWARMBID_AGENT_TEMPLATE"


class AgentMode(StrEnum):
    PER_NAMESPACE = "per-namespace"
    POOLED = "pooled"


def controller(
    namespace: Annotated[str, typer.Option(help="The namespace that swarmbid is installed in.")],
    agents: Annotated[
        AgentMode,
        typer.Option(
            help=f"Run an agent for each capacity, from ${_TEMPLATE_VARIABLE}, or leave it to a pool."
        ),
    ] = AgentMode.PER_NAMESPACE,
    pool_service_account: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Let this ServiceAccount read capacities' private terms."),
    ] = None,
    default_strategy: Annotated[
        str, typer.Option(help="The strategy of apps without the annotation.")
    ] = DEFAULT_STRATEGY,
    auction_deadline: Annotated[
        float, seconds("How long an auction waits for a silent agent.")
    ] = Settings.auction_deadline,
    unschedulable_deadline: Annotated[
        float, seconds("How long a pod may stay unschedulable before its microservice moves.")
    ] = Settings.unschedulable_deadline,
    node_loss_grace: Annotated[
        float, seconds("How long a capacity may have no Ready node before its microservices move.")
    ] = Settings.node_loss_grace,
    moves_per_minute: Annotated[
        int, typer.Option(min=0, help="How many apps may move in a minute.")
    ] = Settings.moves_per_minute,
    reserve_after: Annotated[
        float,
        seconds("How long an app waits before later apps of its priority must leave it the freed room."),
    ] = Settings.reserve_after,
    rebalance_interval: Annotated[
        float, seconds("The least time between two attempts to rebalance one app.")
    ] = Settings.rebalance_interval,
    kubeconfig: Kubeconfig = None,
    identity: Identity = None,
    bind_address: BindAddress = "127.0.0.1",
    port: Port = 8080,
    log_level: LogLevel = "info",
) -> None:
    """Run the controller, which announces auctions, records their results and runs the workloads."""
    from swarmbid.controller.controller import Controller
    from swarmbid.kube.leader_election import CONTROLLER_LEASE

    if (strategy := strategy_named(default_strategy)) is None:
        raise typer.BadParameter(f"use one of {', '.join(STRATEGIES)}", param_hint="--default-strategy")
    settings = Settings(
        namespace=namespace,
        agent_template=_agent_template() if agents is AgentMode.PER_NAMESPACE else None,
        pool_service_account=pool_service_account,
        default_strategy=strategy,
        auction_deadline=auction_deadline,
        unschedulable_deadline=unschedulable_deadline,
        node_loss_grace=node_loss_grace,
        moves_per_minute=moves_per_minute,
        reserve_after=reserve_after,
        rebalance_interval=rebalance_interval,
    )
    serve(
        lambda client: Controller(client, settings),
        (namespace, CONTROLLER_LEASE),
        kubeconfig=kubeconfig,
        identity=identity,
        address=(bind_address, port),
        log_level=log_level,
    )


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
