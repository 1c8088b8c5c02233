"""`plan --cluster --rebalance`: what rebalancing would do with an app now, whether or not it asks for it."""

import time

from swarmbid.api.app import Rebalance
from swarmbid.auction.explain.breakdown import CostBreakdown
from swarmbid.auction.explain.saving import RebalanceRule, Saving, saving_of
from swarmbid.auction.model.problem import Request
from swarmbid.auction.protocol.in_process import Result
from swarmbid.controller.app.allocation import record_result
from swarmbid.controller.placement.forms import Forms
from swarmbid.controller.placement.request import PlacementRequest
from swarmbid.controller.rebalancing.candidates import Candidates, rule_of
from swarmbid.kube.objects import Json, Key, without_empty
from swarmbid.planner.snapshot import ClusterSnapshot
from swarmbid.planner.trial import Effort, auctioned, placed
from swarmbid.state.status import to_json


def preview(cluster: ClusterSnapshot, key: Key, strategy: str, effort: Effort, as_it_is: Json) -> Json:
    """The best allocation that the app could move to, and whether it would. A move uses up its room."""
    snapshot, pending, requests = cluster.read_app(key, strategy)
    spec, registry, now = snapshot.parsed.spec, cluster.registry, time.time()
    assert spec is not None
    candidates, rule = Candidates(snapshot, registry, requests), rule_of(spec.rebalance or Rebalance())
    current = requests.as_recorded(pending.assignments)
    obstacle = candidates.obstacle()
    request = None if obstacle else candidates.request()
    if request is None or (best := _best(cluster, request, current, rule, effort)) is None:
        why = obstacle or "no other allocation was found"
        report = {"moves": False, "message": f"it would not move: {why}", "staying": candidates.staying}
        return as_it_is | {"rebalance": without_empty(report)}
    form, result, saving = best
    why = ""
    if not rule.pays(saving):
        why = f"minSaving is {rule.min_saving:.1%}"
    elif not requests.may_move:
        why = "the app has movePolicy: Never"
    elif spec.rebalance is None:
        why = "the app does not set rebalance"
    elif left := rule.stay_left(candidates.stayed(now)):
        why = f"{left / 60:.0f} more minutes of minStay must pass"
    else:
        record_result(pending, snapshot, form, result.announcement, result.decision, registry, now)
        cluster.put_app(
            (cluster.find("MicroserviceApp", key) or {}) | {"status": to_json(pending.current_status())}
        )
    message = f"it would {f'not move, as {why}' if why else 'move'}: {saving.describe()}"
    report = {
        "moves": not why,
        "saving": saving.part if saving.is_positive else 0.0,
        "current": _figures(saving.before),
        "message": message if saving.is_positive else "it would not move: no cheaper place was found",
        "staying": candidates.staying,
    }
    return _outcome(form, result, saving, effort) | {"rebalance": without_empty(report)}


def _best(
    cluster: ClusterSnapshot, request: PlacementRequest, current: Request, rule: RebalanceRule, effort: Effort
) -> tuple[PlacementRequest, Result, Saving] | None:
    """The first form that pays, as in the controller, or else the one that comes nearest."""
    market, forms, tried = cluster.registry.market, Forms(cluster.registry, cluster.rates), []
    for form in forms.of(request):
        result = effort.auction(market, form.problem, cluster.hosts(form))
        if (allocation := result.verdict.allocation) is not None:
            saving = saving_of(market, current, result.announcement, allocation)
            tried.append((forms.judged(form, allocation), result, saving))
            if rule.pays(saving):
                break
    return max(tried, key=lambda each: each[2].part, default=None)


def _outcome(form: PlacementRequest, result: Result, saving: Saving, effort: Effort) -> Json:
    if saving.is_positive:
        return auctioned(saving.after, result, effort, is_exact=form.is_exact)
    is_proven = result.decision.proven and form.is_exact
    return placed(saving.before, optimal=is_proven, decided_by=None, consensus_cost=None)


def _figures(breakdown: CostBreakdown) -> Json:
    return {"cost": breakdown.cost, "pricePerHour": breakdown.price, "energyPerHour": breakdown.energy}
