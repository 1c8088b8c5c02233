"""`swarmbid plan`: where apps would go, and at what price."""

from collections.abc import Container, Mapping, Sequence
from functools import partial
from typing import Annotated, Literal

import typer

from swarmbid.auction.model.problem import Resources, strategy_named
from swarmbid.auction.model.quantities import GIB, times
from swarmbid.cli import output
from swarmbid.cli.bids import print_bids
from swarmbid.cli.failure import EXIT_NOT_PLACED, reported
from swarmbid.cli.mermaid import flowchart
from swarmbid.cli.options import (
    Context,
    Files,
    Kubeconfig,
    Kustomization,
    OutputOrDiagram,
    PrometheusUrl,
    Recursive,
)
from swarmbid.cli.progress import progress
from swarmbid.cli.trace import print_trace
from swarmbid.kube.objects import Json
from swarmbid.planner.dry_run import Run
from swarmbid.planner.errors import Failure
from swarmbid.planner.input.loader import read_manifests
from swarmbid.planner.offline import plan_offline
from swarmbid.scheduling.requests import amounts

Strategy = Literal["cbba-plus", "cbba", "first-fit", "centralised", "centralized"]

_CAPACITIES_SHOWN = 20
_COMPARED = {
    "price/h": "pricePerHour",
    "before discounts": "listPricePerHour",
    "energy/h": "energyPerHour",
    "worst latency (ms)": "worstLatencyMs",
    "least bandwidth (Mbps)": "leastBandwidthMbps",
}
_COMPARED_WITH_CALLS = {"egress/h": "egressPerHour", "slowest call (ms)": "worstCallMs"}


def plan(
    files: Files = None,
    kustomization: Kustomization = None,
    recursive: Recursive = True,
    strategy: Annotated[
        Strategy | None, typer.Option(help="The strategy for every app, whatever its annotation says.")
    ] = None,
    compare: Annotated[
        bool, typer.Option("--compare", help="Show all four strategies side by side.")
    ] = False,
    explain: Annotated[
        bool,
        typer.Option("--explain", help="Show each microservice's runners-up, and the parts of each cost."),
    ] = False,
    trace: Annotated[
        bool, typer.Option("--trace", help="Show each auction round by round: bids, agreement and packages.")
    ] = False,
    form: OutputOrDiagram = "table",
    namespace: Annotated[
        str | None,
        typer.Option(
            "--namespace", "-n", metavar="NAME", help="The namespace of apps and workloads that name none."
        ),
    ] = None,
    cluster: Annotated[
        bool, typer.Option("--cluster", help="Plan on the cluster as it is now, and change nothing.")
    ] = False,
    rebalance: Annotated[
        bool,
        typer.Option(
            "--rebalance",
            help="With --cluster: show where running apps would move, and what that saves. "
            "Without -f, those of the namespace.",
        ),
    ] = False,
    prometheus_url: PrometheusUrl = None,
    context: Context = None,
    kubeconfig: Kubeconfig = None,
) -> None:
    """Show where apps would go, and at what price.

    Places the apps one after another, in file order, each using up room. Without an app, it plans the
    input's workloads as `import` would leave them. Needs no cluster unless --cluster is given.
    Exits with 0 if all are placed, 1 if some are not, and 2 for bad input.
    """
    run = Run(strategy and strategy_named(strategy), compare, trace, explain, rebalance, prometheus_url)
    with reported(), progress(run.describe):
        if (context or kubeconfig) and not cluster:
            raise Failure("--context and --kubeconfig go with --cluster")
        if rebalance and (compare or not cluster):
            raise Failure("--rebalance goes with --cluster, and not with --compare")
        has_input = files or kustomization or not rebalance
        manifests = read_manifests(files or [], kustomization, recursive=recursive) if has_input else []
        if cluster:
            # Imported here, as an offline plan starts faster without the client.
            from swarmbid.planner.cluster import read_cluster
            from swarmbid.planner.live import plan_live

            read = partial(plan_live, manifests=manifests, run=run)
            report = read_cluster(read, kubeconfig, context, namespace)
        else:
            report = plan_offline(manifests, namespace or "default", run)
    if form == "mermaid":
        print(flowchart(report["apps"]))
    else:
        output.emit(report, form, _print)
    if not all(app["allocated"] for app in report["apps"]):
        raise typer.Exit(EXIT_NOT_PLACED)


def _print(report: Json) -> None:
    apps = report["apps"]
    places = {each["name"]: (each["type"], each["location"]) for each in report["capacities"]}
    is_spread_out = len({app["namespace"] for app in apps}) > 1
    for position, app in enumerate(apps):
        if position:
            output.say()
        name = f"{app['namespace']}/{app['name']}" if is_spread_out else app["name"]
        if "comparison" in app:
            _print_comparison(name, app["comparison"])
        elif app["allocated"]:
            _print_allocation(name, app, places)
        else:
            output.say(f"{name}: not placed ({app['reason']})", "bold red")
            output.say(app["message"])
        if app.get("bids"):
            output.say()
            print_bids(app["bids"])
        if "trace" in app:
            output.say()
            print_trace(app)
    if report["capacities"] and not any("comparison" in app for app in apps):
        output.say()
        _print_room(
            report["capacities"],
            {c for app in apps for each in app.get("allocation", ()) for c in output.shares(each)},
        )
    if len(apps) > 1:
        placed = [app for app in apps if app["allocated"]]
        price = output.number(sum(app["pricePerHour"] for app in placed))
        output.say()
        output.say(f"{len(placed)} of {len(apps)} apps placed, at {price}/h in all", "bold")


def _print_allocation(name: str, app: Json, places: Mapping[str, Sequence[str]]) -> None:
    output.say(f"{name}: {output.verdict(app)}", "bold green")
    output.figures(app)
    if rebalance := app.get("rebalance"):
        output.say(rebalance["message"], "bold")
        for microservice, why in rebalance.get("staying", {}).items():
            output.say(f"{microservice} stays: {why}")
    has_changes = any("change" in each for each in app["allocation"])
    headers = (
        "MICROSERVICE",
        "CAPACITY",
        "TYPE",
        "LOCATION",
        ">REPLICAS",
        ">CPU",
        ">GiB",
        ">PRICE/H",
        ">COST",
        *["CHANGE"] * has_changes,
    )
    rows = []
    for each in app["allocation"]:
        name, figures = each["microservice"], [output.number(each["pricePerHour"]), output.cost(each["cost"])]
        figures += [each.get("change", "")] * has_changes
        for capacity, replicas in output.shares(each).items():
            needs = _cpu_and_memory({"cpu": 0, "memory": 0} | times(amounts(each["resources"]), replicas))
            rows.append((name, capacity, *places.get(capacity, ("-", "-")), str(replicas), *needs, *figures))
            name, figures = "", [""] * len(figures)
    output.say()
    output.table(headers, rows)
    if victims := app.get("victims"):
        output.say()
        lost = ((v["microservice"], v["app"], v["capacity"], str(v.get("keeps", 0))) for v in victims)
        output.table(("PREEMPTS", "OF THE APP", "ON", "REPLICAS KEPT"), lost)


def _print_room(capacities: Sequence[Json], used: Container[str]) -> None:
    shown = sorted(capacities, key=lambda each: each["name"] not in used)[:_CAPACITIES_SHOWN]
    rows = (
        (each["name"], *_cpu_and_memory(amounts(each["free"])))
        for each in sorted(shown, key=lambda each: each["name"])
    )
    output.table(("CAPACITY", ">CPU LEFT", ">GiB LEFT"), rows)
    if rest := len(capacities) - len(shown):
        output.say(f"and {rest} more; -o json lists all")


def _cpu_and_memory(resources: Resources) -> tuple[str, str]:
    """A dash for what nothing bounds."""
    cpu, memory = resources.get("cpu"), resources.get("memory")
    gib = None if memory is None else round(memory / GIB, 3)
    return output.number(None if cpu is None else cpu / 1000), output.number(gib)


def _print_comparison(name: str, outcomes: Sequence[Json]) -> None:
    allocations = [
        {each["microservice"]: " + ".join(output.shares(each)) for each in o.get("allocation", ())}
        for o in outcomes
    ]
    compared = _COMPARED | (_COMPARED_WITH_CALLS if any("calls" in each for each in outcomes) else {})
    rows = [
        ["cost", *(output.cost(each["cost"]) if each["allocated"] else "not placed" for each in outcomes)],
        [
            "proven optimal",
            *({True: "yes", False: "no", None: "-"}[each.get("optimal")] for each in outcomes),
        ],
        ["decided by", *(each.get("decidedBy", "-") for each in outcomes)],
        *(
            [label, *(output.number(each.get(field)) for each in outcomes)]
            for label, field in compared.items()
        ),
        ["time (ms)", *(f"{each['seconds'] * 1000:.1f}" for each in outcomes)],
    ]
    if microservices := max(allocations, key=len):
        rows += [[], *([name, *(each.get(name, "-") for each in allocations)] for name in microservices)]
    output.table((name, *(each["strategy"] for each in outcomes)), rows)
    refused: dict[str, list[str]] = {}
    for outcome in outcomes:
        if not outcome["allocated"]:
            refused.setdefault(outcome["message"], []).append(outcome["strategy"])
    for message, strategies in refused.items():
        output.say(f"{', '.join(strategies)}: {message}")
