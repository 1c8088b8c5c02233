"""`swarmbid discover`: from a cluster's nodes to Capacities."""

import shlex
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from swarmbid.api.names import CAPACITY_LABEL
from swarmbid.cli.failure import reported
from swarmbid.cli.options import Context, Kubeconfig
from swarmbid.kube.objects import Json, key_of
from swarmbid.kube.resources import CAPACITIES, NAMESPACES, NODES, Query
from swarmbid.planner.cluster import Cluster, NotInstalled, read_cluster
from swarmbid.planner.discovery import Pool, find_pools
from swarmbid.planner.errors import note
from swarmbid.planner.yaml_writer import to_yaml
from swarmbid.scheduling.node import Node
from swarmbid.text import NAMES_SHOWN, abbreviated

_HEAD = """\
# Each quota is all that the pool's nodes can allocate. Every qos is a placeholder: write in your own price
# and energy (for one CPU or one GiB, for an hour), bandwidth and latency. Check type and location too.
"""


def discover(
    by: Annotated[
        str | None,
        typer.Option(
            metavar="LABEL", help="The node label to group by; by default the node pool, or else the region."
        ),
    ] = None,
    context: Context = None,
    kubeconfig: Kubeconfig = None,
) -> None:
    """Propose Capacities for the cluster's nodes.

    Prints a Namespace and a Capacity for each group of nodes and, as comments, the commands that label the
    nodes, and each pool's taints. It tolerates none, and changes nothing. The output feeds
    `kubectl apply -f -`.
    """

    async def read(cluster: Cluster) -> tuple[list[Pool], set[str]]:
        nodes = [Node.from_json(each) for each in await cluster.list(Query(NODES))]
        namespaces = {key_of(each)[1] for each in await cluster.list(Query(NAMESPACES))}
        try:
            capacities: Sequence[Json] = await cluster.list(Query(CAPACITIES))
        except NotInstalled:
            capacities = []
            note("swarmbid is not installed yet; install it before you apply this")
        existing = {key_of(each)[0] for each in capacities}
        return find_pools(nodes, by, namespaces - existing), existing

    with reported():
        pools, existing = read_cluster(read, kubeconfig, context, None)
    if kept := [pool.name for pool in pools if pool.name in existing]:
        note(f"left as they are, since they have a Capacity: {abbreviated(kept, NAMES_SHOWN)}")
    new = [manifest for pool in pools if pool.name not in existing for manifest in pool.manifests()]
    text = _HEAD + to_yaml(new) if new else ""
    text += "".join(
        f"# {line}\n" for pool in pools if pool.name not in existing for line in pool.describe_taints()
    )
    if commands := [_label_command(pool) for pool in pools if pool.unlabelled]:
        text += "# Then label the nodes. Add the label to each pool's node template too, for new nodes.\n"
        text += "".join(f"# {command}\n" for command in commands)
    sys.stdout.buffer.write(text.encode())


def _label_command(pool: Pool) -> str:
    return shlex.join(
        ["kubectl", "label", "nodes", "--selector", pool.selector, f"{CAPACITY_LABEL}={pool.name}"]
    )
