"""`swarmbid agent`."""

import os
from functools import partial
from typing import Annotated

import typer

from swarmbid.cli.options import PrometheusUrl
from swarmbid.cli.serve import BindAddress, Identity, Kubeconfig, LogLevel, Port, seconds, serve


def agent(
    namespace: Annotated[str, typer.Option(help="The capacity's namespace; with --pool, swarmbid's own.")],
    pool: Annotated[bool, typer.Option("--pool", help="Host the agents of all capacities.")] = False,
    prometheus_url: PrometheusUrl = None,
    prometheus_interval: Annotated[float, seconds("How often each query runs.")] = 15,
    keep_last_value: Annotated[float, seconds("How long a failing query's last value stands.")] = 300,
    kubeconfig: Kubeconfig = None,
    identity: Identity = None,
    bind_address: BindAddress = "127.0.0.1",
    port: Port = 8080,
    log_level: LogLevel = "info",
) -> None:
    """Run a capacity's agent, which bids for microservices and enforces its quota."""
    from swarmbid.agent.live_terms import TermsSource
    from swarmbid.agent.runner import AgentRunner
    from swarmbid.kube.informer import list_and_watch
    from swarmbid.kube.leader_election import AGENT_LEASE, POOL_LEASE
    from swarmbid.state.prometheus import Prometheus

    source = None
    if prometheus_url:
        try:
            server = Prometheus(prometheus_url, environment=os.environ)
        except ValueError as error:
            raise typer.BadParameter(str(error), param_hint="--prometheus-url") from None
        source = TermsSource(server.value, prometheus_interval, keep_last_value)
    serve(
        lambda client: AgentRunner(
            client, partial(list_and_watch, client), None if pool else namespace, terms_source=source
        ),
        (namespace, POOL_LEASE if pool else AGENT_LEASE),
        kubeconfig=kubeconfig,
        identity=identity,
        address=(bind_address, port),
        log_level=log_level,
    )
