"""`swarmbid explain`: why each microservice is on its capacity, or why it is not placed."""

import re
from typing import Annotated

import typer

from swarmbid.api.reasons import Reason
from swarmbid.api.status import AppStatus
from swarmbid.cli import output
from swarmbid.cli.bids import print_bids
from swarmbid.cli.failure import reported
from swarmbid.cli.mermaid import flowchart
from swarmbid.cli.options import AllNamespaces, Context, Kubeconfig, Namespace, OutputOrDiagram
from swarmbid.cli.status import app_summary, obstacle
from swarmbid.kube.objects import Json, key_of
from swarmbid.kube.resources import APPS, Query
from swarmbid.planner.cluster import Cluster, read_cluster
from swarmbid.planner.errors import Failure, note
from swarmbid.planner.waiting import ask_capacities
from swarmbid.state.explanation import explanation_in, explanation_to_json
from swarmbid.state.status import parse_status
from swarmbid.text import abbreviated

_FOR_LACK_OF_ROOM = (
    Reason.WaitingForRoom,
    Reason.CanNeverFit,
    Reason.StrategyMissed,
    Reason.ReplicasWaiting,
    Reason.ResizeWaiting,
    Reason.NowhereToGo,
    Reason.VolumeBound,
    Reason.Preempted,
)
_MAX_REASONS = 12
_MAX_NAMES = 3


def explain(
    name: Annotated[str, typer.Argument(metavar="APP", help="The name of the MicroserviceApp.")],
    namespace: Namespace = None,
    all_namespaces: AllNamespaces = False,
    form: OutputOrDiagram = "table",
    context: Context = None,
    kubeconfig: Kubeconfig = None,
) -> None:
    """Show why an app runs where it does, or why it waits.

    For each microservice: the winner and the runners-up of its last auction, with the parts of the cost.
    For an app that waits: why each capacity declines now, and whether that is temporary.
    """

    async def read(cluster: Cluster) -> Json:
        app = await _find(cluster, name, "" if all_namespaces else cluster.namespace)
        report = app_summary(app) | {"bids": _bids(parse_status(AppStatus, app))}
        if obstacle(report).get("reason") in [reason.name for reason in _FOR_LACK_OF_ROOM]:
            report["waiting"] = await ask_capacities(cluster, app)
        return report

    with reported():
        report = read_cluster(read, kubeconfig, context, namespace)
    if form == "mermaid":
        print(flowchart([report]))
    else:
        output.emit(report, form, _print)


async def _find(cluster: Cluster, name: str, namespace: str) -> Json:
    literal = re.sub(r"[\\,=]", r"\\\g<0>", name)
    found = await cluster.list(Query(APPS, namespace, fields=f"metadata.name={literal}"))
    if len(found) > 1:
        raise Failure(
            f"there is an app {name} in {', '.join(key_of(each)[0] for each in found)}; choose with -n"
        )
    if not found:
        where = f"the namespace {namespace}; -A looks in all" if namespace else "any namespace"
        raise Failure(f"there is no app {name} in {where}")
    return found[0]


def _bids(status: AppStatus) -> Json:
    """By microservice: the winner, then the runners-up."""
    try:
        explanation = explanation_in(status)
    except ValueError:
        note("the app's status.explanation cannot be read")
        return {}
    return explanation_to_json(explanation)


def _print(report: Json) -> None:
    heading = f"{report['name']}: {report['phase']}"
    if report["allocation"]:
        output.say(f"{heading}, {output.verdict(report)}", "bold")
        output.figures(report)
    else:
        output.say(heading, "bold")
    for each in (each for each in report["allocation"] if "shares" in each):
        shares = ", ".join(f"{count} on {capacity}" for capacity, count in output.shares(each).items())
        output.say(f"{each['microservice']} has shares: {shares}")
    if reservation := report.get("reservation"):
        places = abbreviated([each["capacity"] for each in reservation["capacities"]], _MAX_NAMES)
        output.say(f"Freed room is kept for it on {places}; it has waited since {reservation['since']}")
    if condition := obstacle(report):
        output.say(f"{condition['reason']}: {condition.get('message', '')}")
        if known := Reason.__members__.get(condition["reason"]):
            output.say(f"{known.meaning} {known.remedy.replace('Run `swarmbid explain APP`. ', '')}", "dim")
    if report["bids"]:
        output.say()
        print_bids(report["bids"])
    waiting = report.get("waiting", {})
    blocked = {name: answers for name, answers in waiting.items() if not answers["willing"]}
    for name, answers in (blocked or waiting).items():
        _print_answers(name, answers)
    if blocked and (others := [name for name in waiting if name not in blocked]):
        output.say()
        output.say(f"Each of the others would find a capacity: {abbreviated(others, _MAX_NAMES)}")


def _print_answers(microservice: str, answers: Json) -> None:
    output.say()
    microservice = f"one replica of {microservice}" if answers.get("oneReplica") else microservice
    if answers["willing"]:
        output.say(f"{microservice} alone would fit on {abbreviated(answers['willing'], _MAX_NAMES)}", "bold")
    elif all(each["lasting"] for each in answers["declined"]):
        output.say(f"{microservice} can never fit on these capacities", "bold")
    else:
        output.say(f"{microservice} is waiting for room", "bold")
    alike: dict[tuple[bool, str], list[str]] = {}
    for each in sorted(answers["declined"], key=lambda each: each["lasting"]):
        alike.setdefault((each["lasting"], each["reason"]), []).append(each["capacity"])
    rows = [
        (abbreviated(names, _MAX_NAMES), "always" if lasting else "for now", why)
        for (lasting, why), names in alike.items()
    ]
    if rows:
        output.table(("CAPACITY", "DECLINES", "BECAUSE"), rows[:_MAX_REASONS])
    if rows[_MAX_REASONS:]:
        output.say(f"and {len(rows) - _MAX_REASONS} more reasons; -o json lists all")
