"""The options that several commands share."""

from pathlib import Path
from typing import Annotated, Literal

import typer

Files = Annotated[
    list[Path] | None,
    typer.Option(
        "--filename",
        "-f",
        metavar="PATH",
        help="A YAML or JSON file, a folder of them, or - for standard input. May be repeated.",
    ),
]
Kustomization = Annotated[
    Path | None,
    typer.Option("--kustomize", "-k", metavar="FOLDER", help="A kustomization, which kubectl renders."),
]
Recursive = Annotated[
    bool, typer.Option("--recursive/--no-recursive", "-R", help="Read the subfolders of a folder too.")
]
Format = Literal["table", "json", "yaml"]
Output = Annotated[Format, typer.Option("--output", "-o", help="The output format.")]
OutputOrDiagram = Annotated[
    Literal["table", "json", "yaml", "mermaid"],
    typer.Option("--output", "-o", help="The output format; mermaid draws the app."),
]
Kubeconfig = Annotated[
    Path | None,
    typer.Option("--kubeconfig", metavar="FILE", help="The kubeconfig; by default the one kubectl uses."),
]
Context = Annotated[
    str | None, typer.Option("--context", metavar="NAME", help="The kubeconfig's context to use.")
]
Namespace = Annotated[
    str | None,
    typer.Option("--namespace", "-n", metavar="NAME", help="The namespace; by default the context's."),
]


def _prometheus_url(url: str | None) -> str | None:
    if url is None:
        return None
    from swarmbid.state.prometheus import checked_url  # It loads an HTTP client.

    try:
        return checked_url(url)
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None


PrometheusUrl = Annotated[
    str | None,
    typer.Option(
        "--prometheus-url",
        metavar="URL",
        callback=_prometheus_url,
        help="Where to run the queries of termsFrom.",
    ),
]
AllNamespaces = Annotated[bool, typer.Option("--all-namespaces", "-A", help="Look in every namespace.")]
