"""`swarmbid status`: the capacities and their use, and where each microservice runs."""

from collections.abc import Iterator, Sequence

from swarmbid.api.quantity import parse_amount
from swarmbid.api.status import AppStatus, CapacityStatus, Placement
from swarmbid.auction.model.quantities import GIB
from swarmbid.cli import output
from swarmbid.cli.failure import reported
from swarmbid.cli.options import AllNamespaces, Context, Kubeconfig, Namespace, Output
from swarmbid.kube.conditions import find_condition
from swarmbid.kube.objects import Json, key_of, to_json
from swarmbid.kube.resources import APPS, CAPACITIES, Query
from swarmbid.planner.cluster import Cluster, read_cluster
from swarmbid.state.conditions import ALLOCATED, CHANGE_PENDING, PRIVATE_TERMS, READY
from swarmbid.state.status import parse_status


def status(
    namespace: Namespace = None,
    all_namespaces: AllNamespaces = False,
    form: Output = "table",
    context: Context = None,
    kubeconfig: Kubeconfig = None,
) -> None:
    """Show the capacities' use, and where apps run.

    Capacities are shown from every namespace; -n and -A choose the apps.
    """

    async def read(cluster: Cluster) -> Json:
        scope = "" if all_namespaces else cluster.namespace
        return {
            "namespace": scope or None,
            "capacities": [_capacity(each) for each in await cluster.list(Query(CAPACITIES))],
            "apps": [app_summary(each) for each in await cluster.list(Query(APPS, scope))],
        }

    with reported():
        report = read_cluster(read, kubeconfig, context, namespace)
    output.emit(report, form, _print)


def app_summary(app: Json) -> Json:
    """An app's status without the protocol's own fields."""
    state = parse_status(AppStatus, app)
    figures = {
        "strategy": state.strategy,
        "cost": state.cost,
        "optimal": state.optimal,
        "decidedBy": state.decided_by,
        "consensusCost": state.consensus_cost,
        "pricePerHour": state.price_per_hour,
        "listPricePerHour": state.list_price_per_hour,
        "energyPerHour": state.energy_per_hour,
        "worstLatencyMs": state.worst_latency_ms,
        "leastBandwidthMbps": state.least_bandwidth_mbps,
        "egressPerHour": state.egress_per_hour,
        "worstCallMs": state.worst_call_ms,
        "calls": [_as_stored(to_json(each)) for each in state.calls or ()] or None,
    }
    return {
        "name": key_of(app)[1],
        "namespace": key_of(app)[0],
        "phase": state.phase or "Pending",
        **_as_stored(figures),
        "allocation": [_placement(each) for each in state.allocation or ()],
        **({"reservation": to_json(state.reservation)} if state.reservation else {}),
        "conditions": [dict(sorted(to_json(each).items())) for each in state.conditions or ()],
    }


def _placement(entry: Placement) -> Json:
    return _as_stored(
        {
            "microservice": entry.microservice,
            "capacity": entry.capacity,
            "cost": entry.cost,
            "replicas": entry.replicas,
            "shares": entry.shares and [to_json(each) for each in entry.shares],
            "preempted": entry.preempted and entry.preempted.model_dump(include={"by", "capacities"}),
            "state": entry.state,
        }
    )


def _as_stored(fields: Json) -> Json:
    """The fields that are set, with whole numbers printed as the API server prints them: 60, not 60.0."""
    return {
        name: int(value) if isinstance(value, float) and value.is_integer() else value
        for name, value in fields.items()
        if value is not None
    }


def obstacle(summary: Json) -> Json:
    """The first condition that keeps an app from running as specified; empty if there is none."""
    if not summary["conditions"]:
        return {"reason": "Pending", "message": "the controller has not seen it yet"}
    by_type: dict[str, Json] = {each["type"]: each for each in summary["conditions"]}
    for kind, bad in ((ALLOCATED, "False"), (CHANGE_PENDING, "True"), (READY, "False")):
        if by_type.get(kind, {}).get("status") == bad and summary["phase"] != "Completed":
            return by_type[kind]
    return {}


def _capacity(body: Json) -> Json:
    spec, state = body["spec"], parse_status(CapacityStatus, body)
    ready, terms = (find_condition(state.conditions, kind) for kind in (READY, PRIVATE_TERMS))
    return {
        "name": key_of(body)[0],
        "type": spec["type"],
        "location": spec["location"],
        "ready": ready is not None and ready.status == "True",
        "reason": ready.reason if ready else None,
        "drain": spec.get("drain", False),
        **({"privateTerms": dict(sorted(to_json(terms).items()))} if terms else {}),
        "nodes": state.nodes or 0,
        "apps": state.apps or 0,
        "quota": spec.get("quota") or {},
        "used": state.used or {},
        "free": state.free or {},
        "size": state.size or {},
    }


def _print(report: Json) -> None:
    if report["capacities"]:
        columns = ("CAPACITY", "TYPE", "LOCATION", "CPU", "MEMORY (GiB)", "STATE")
        output.table(columns, map(_capacity_row, report["capacities"]))
        for capacity in report["capacities"]:
            if (terms := capacity.get("privateTerms")) and terms["status"] != "True":
                output.say(f"{capacity['name']}: {terms['reason']}: {terms.get('message', '')}")
    else:
        output.say("No capacities.")
    output.say()
    scope = report["namespace"]
    if not report["apps"]:
        output.say(f"No apps in the namespace {scope}; -A shows all." if scope else "No apps.")
        return
    named = [(app["name"] if scope else f"{app['namespace']}/{app['name']}", app) for app in report["apps"]]
    headers = ("APP", "PHASE", ">PRICE/H", ">COST", ">CONSENSUS", "DECIDED BY", "CAPACITY", "MICROSERVICES")
    output.table(headers, (row for name, app in named for row in _app_rows(name, app)))
    if obstacles := [(name, condition) for name, app in named if (condition := obstacle(app))]:
        output.say()
        for name, condition in obstacles:
            output.say(f"{name}: {condition['reason']}: {condition.get('message', '')}")


def _capacity_row(capacity: Json) -> Sequence[str]:
    state = "Draining" if capacity["drain"] else "Ready" if capacity["ready"] else capacity["reason"]
    usage = (_usage(capacity, "cpu", 1000), _usage(capacity, "memory", GIB))
    return capacity["name"], capacity["type"], capacity["location"], *usage, state or "Unknown"


def _usage(capacity: Json, resource: str, unit: int) -> str:
    """Use against the quota or, where there is none, against the nodes."""
    limit = capacity["quota"].get(resource, capacity["size"].get(resource))
    try:
        used, total = parse_amount(resource, capacity["used"].get(resource, 0)), parse_amount(resource, limit)
    except ValueError:
        return "-"
    return f"{output.bar(used, total)} {_short(used / unit)}/{_short(total / unit)}"


def _short(value: float) -> str:
    return f"{value:.0f}" if value >= 100 else f"{round(value, 2):.3g}"


def _app_rows(name: str, app: Json) -> Iterator[Sequence[str]]:
    hosted: dict[str, list[str]] = {}
    for placement in app["allocation"]:
        state = placement.get("state", "Active")
        state = "Preempted" if "preempted" in placement and not placement.get("replicas") else state
        for capacity, replicas in output.shares(placement).items():
            part = f" ({replicas} of {placement['replicas']})" if "shares" in placement else ""
            suffix = part if state == "Active" else f" ({state})"
            hosted.setdefault(capacity, []).append(placement["microservice"] + suffix)
    costs = (output.cost(app.get(field)) for field in ("cost", "consensusCost"))
    lead = [name, app["phase"], output.number(app.get("pricePerHour")), *costs, app.get("decidedBy", "-")]
    for capacity, microservices in sorted(hosted.items()) or [("-", ["-"])]:
        yield *lead, capacity, ", ".join(microservices)
        lead = [""] * len(lead)
