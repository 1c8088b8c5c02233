"""Why each capacity declines a waiting app now, by a dry run on a snapshot of the cluster."""

from dataclasses import replace
from itertools import product

from swarmbid.api.names import STRATEGY_ANNOTATION
from swarmbid.api.status import AppStatus
from swarmbid.auction.explain.diagnosis import declines
from swarmbid.auction.model.problem import DEFAULT_STRATEGY, Decline, strategy_named
from swarmbid.auction.model.shares import microservice_of
from swarmbid.kube.objects import Json, annotations_of, key_of
from swarmbid.placement.decide import methods_for
from swarmbid.planner.cluster import Cluster, Forbidden
from swarmbid.planner.dry_run import WITHOUT_REBALANCING, hosts
from swarmbid.planner.errors import note
from swarmbid.planner.snapshot import ClusterSnapshot
from swarmbid.state.status import parse_status


async def ask_capacities(cluster: Cluster, app: Json) -> Json:
    """By microservice: the capacities that would host it alone, and why the others decline."""
    reported_declines = parse_status(AppStatus, app).declined or ()
    try:
        await (snapshot := ClusterSnapshot()).fill(cluster, {key_of(app)[0]})
        answers, splittable = _answers(snapshot, app)
    except Forbidden as missing_right:
        note(f"showing only the reasons in the app's status, as {missing_right}")
        answers, splittable = {}, set()
    # These include sets that were declined only together.
    for each in (each for each in reported_declines if microservice_of(each.microservice) not in splittable):
        by_capacity = answers.setdefault(each.microservice, {})
        if by_capacity.get(each.capacity) is None:
            by_capacity[each.capacity] = Decline(each.reason, each.lasting)
    return {
        microservice: {
            **({"oneReplica": True} if microservice in splittable else {}),
            "willing": [capacity for capacity, decline in by_capacity.items() if decline is None],
            "declined": [
                {"capacity": capacity, "reason": decline.reason, "lasting": decline.lasting}
                for capacity, decline in by_capacity.items()
                if decline
            ],
        }
        for microservice, by_capacity in answers.items()
    }


def _answers(snapshot: ClusterSnapshot, app: Json) -> tuple[dict[str, dict[str, Decline | None]], set[str]]:
    """Also returns the microservices that may be split, for which one replica is tried."""
    snapshot.put(app)
    strategy = strategy_named(annotations_of(app).get(STRATEGY_ANNOTATION, DEFAULT_STRATEGY))
    view = snapshot.view(key_of(app), strategy or "")
    # The last request of the most urgent method has the fewest restrictions, or asks for least.
    request = next((m.requests[-1] for m in methods_for(view, WITHOUT_REBALANCING) if m.requests), None)
    if request is None:
        return {}, set()
    market = view.fleet.market
    demands = tuple(
        replace(d, replicas=1, only=None) if d.name in request.rules else d for d in request.problem.demands
    )
    request = replace(request, problem=replace(request.problem, demands=demands))
    by_terms, host = declines(market, request.problem), hosts(view.fleet, request.query, {})
    capacities = sorted(terms.name for terms in market)
    answers: dict[str, dict[str, Decline | None]] = {name: {} for name in request.pod_specs}
    for name, capacity in product(answers, capacities):
        answers[name][capacity] = by_terms.get(capacity, {}).get(name) or host(capacity).decline([name])
    return answers, set(request.rules)
