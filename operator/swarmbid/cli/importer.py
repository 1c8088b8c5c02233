"""`swarmbid import`: put existing manifests under swarmbid."""

import sys
from typing import Annotated

import typer

from swarmbid.cli.failure import reported
from swarmbid.cli.options import Files, Kustomization, Recursive
from swarmbid.planner.importer import imported
from swarmbid.planner.input.loader import read_manifests
from swarmbid.planner.yaml_writer import to_yaml


def import_manifests(
    name: Annotated[str, typer.Option("--name", metavar="APP", help="The name of the MicroserviceApp.")],
    files: Files = None,
    kustomization: Kustomization = None,
    recursive: Recursive = True,
    namespace: Annotated[
        str | None,
        typer.Option(
            "--namespace",
            "-n",
            metavar="NAME",
            help="The namespace that you will apply to, if only some of the manifests name it. "
            "Workloads in kube-system are gated only if you name it here.",
        ),
    ] = None,
    calls: Annotated[
        bool,
        typer.Option(
            "--calls/--no-calls",
            help="Find calls: Service names in environment variables, arguments and the ConfigMaps in use.",
        ),
    ] = True,
) -> None:
    """Put existing manifests under swarmbid.

    Prints them with the scheduling gate added to each Deployment, StatefulSet, Job and CronJob, and then
    one MicroserviceApp for each namespace. Helm and Argo CD hooks are left ungated.
    The output feeds `kubectl apply -f -` and `swarmbid plan -f -`.
    """
    with reported():
        given = read_manifests(files or [], kustomization, recursive=recursive)
        manifests = imported(given, name, namespace, finds_calls=calls)
        text = to_yaml(each.body for each in manifests)
    sys.stdout.buffer.write(text.encode())
