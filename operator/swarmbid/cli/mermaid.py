"""Draws apps for Mermaid: microservices inside their capacities, and calls with their round trips."""

import itertools
import re
from collections.abc import Iterator, Sequence

from swarmbid.cli import output
from swarmbid.kube.objects import Json


def flowchart(apps: Sequence[Json]) -> str:
    """Names appear only as labels, so none can be taken for a keyword."""
    numbers, lines = itertools.count(), ["flowchart LR"]
    for app in apps:
        body = list(_app(app, numbers))
        if len(apps) > 1:
            title = _label(f"{app['namespace']}/{app['name']}")
            body = [f"subgraph a{next(numbers)}[{title}]", *(f"  {line}" for line in body), "end"]
        lines += (f"  {line}" for line in body)
    return "\n".join(lines)


def _app(app: Json, numbers: Iterator[int]) -> Iterator[str]:
    if not app.get("allocation"):
        yield f"m{next(numbers)}[{_label(app['name'] + ': not placed')}]"
        return
    nodes: dict[str, dict[str, str]] = {}  # by microservice and capacity
    hosted: dict[str, list[str]] = {}
    for placement in app["allocation"]:
        name, shares = placement["microservice"], output.shares(placement)
        for capacity, replicas in shares.items():
            node = nodes.setdefault(name, {})[capacity] = f"m{next(numbers)}"
            text = f"{name}, {replicas} of {sum(shares.values())}" if len(shares) > 1 else name
            hosted.setdefault(capacity, []).append(f"{node}[{_label(text)}]")
    for capacity, members in sorted(hosted.items()):
        yield f"subgraph c{next(numbers)}[{_label(capacity)}]"
        yield from (f"  {member}" for member in members)
        yield "end"
    for call in app.get("calls", ()):
        pairs = list(
            itertools.product(nodes.get(call["from"], {}).items(), nodes.get(call["to"], {}).items())
        )
        crossings = {frozenset((one, other)) for (one, _), (other, _) in pairs if one != other}
        # Of several round trips between shares only the longest is recorded.
        text = ("up to " if len(crossings) > 1 and "roundTripMs" in call else "") + output.round_trip(call)
        for (one, caller), (other, callee) in pairs:
            yield f"{caller} --> {callee}" if one == other else f"{caller} ==>|{_label(text)}| {callee}"


def _label(text: str) -> str:
    """Every other character is written as an entity, or Mermaid could read it as syntax or HTML."""
    return '"' + re.sub(r"[^A-Za-z0-9 .,:/-]", lambda found: f"#{ord(found[0])};", text) + '"'
