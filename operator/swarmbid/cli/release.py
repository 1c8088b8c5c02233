"""`swarmbid release`: back to plain Kubernetes."""

from collections.abc import Awaitable, Callable, Iterable
from typing import Annotated

import typer

from swarmbid.cli import output
from swarmbid.cli.failure import reported
from swarmbid.cli.options import Context, Kubeconfig
from swarmbid.kube.interface import ApiError
from swarmbid.planner.cluster import Cluster, read_cluster
from swarmbid.planner.errors import Failure, note
from swarmbid.planner.release import Release, Step
from swarmbid.text import NAMES_SHOWN, abbreviated

_PASSES = 5  # a workload's controller may create a gated pod just after they were listed


def release(
    name: Annotated[
        str | None, typer.Argument(metavar="[APP]", help="The name of the MicroserviceApp.")
    ] = None,
    everything: Annotated[
        bool, typer.Option("--all", help="Every gated workload and pod, whether an app refers to it or not.")
    ] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what would happen.")] = False,
    namespace: Annotated[
        str | None,
        typer.Option(
            "--namespace", "-n", metavar="NAME", help="By default the context's; with --all, every one."
        ),
    ] = None,
    context: Context = None,
    kubeconfig: Kubeconfig = None,
) -> None:
    """Hand workloads back to plain Kubernetes.

    Says what will roll over, then removes the scheduling gate from the workloads and from their waiting pods.
    A move that is under way is undone, or else finished. It needs no running controller, and can be repeated.
    """

    async def run(cluster: Cluster) -> None:
        found = await Release.read(cluster, (namespace or "") if everything else cluster.namespace, name)
        workloads = list(found.workload_steps())
        steps = [*await found.move_steps(cluster), *workloads, *await found.pod_steps(cluster)]
        if steps:
            output.table(("OBJECT", "EFFECT"), ((step.title, step.effect) for step in steps))
        if owners := abbreviated(found.owners(), NAMES_SHOWN):
            note(f"{owners}: owns workloads; to keep them, delete it with --cascade=orphan")
        if dry_run or not steps:
            output.say("Dry run: nothing is changed." if steps else "Nothing has the gate.")
            return
        # A move is undone first, because a new template supersedes the ReplicaSet of its old pods.
        faults = await _until_done(cluster, found.move_steps)
        faults += await _carry_out(cluster, workloads)
        faults += await _until_done(cluster, found.pod_steps)
        if faults:
            raise Failure(*faults, "the rest is released; run this again to finish")
        output.say("Released. Take the gate out of your manifests too, or applying them brings it back.")

    with reported():
        if everything == (name is not None):
            raise Failure("name one app, or pass --all")
        read_cluster(run, kubeconfig, context, namespace)


async def _until_done(cluster: Cluster, next_steps: Callable[[Cluster], Awaitable[list[Step]]]) -> list[str]:
    """Returns the faults of the last pass."""
    faults: list[str] = []
    for _ in range(_PASSES):
        steps = [step for step in await next_steps(cluster) if step.write]
        faults = await _carry_out(cluster, steps)
        if not steps:
            break
    return faults


async def _carry_out(cluster: Cluster, steps: Iterable[Step]) -> list[str]:
    faults = []
    for step in steps:
        try:
            if step.write:
                await cluster.client.send(step.write)
        except ApiError as error:
            if error.status != 404:
                faults.append(f"{step.title}: {error}")
    return faults
