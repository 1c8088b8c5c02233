"""The outcome of a dry run, as the JSON that `plan` prints."""

from collections.abc import Mapping, Sequence
from math import fsum

from swarmbid.api.capacity import CapacitySpec
from swarmbid.api.reasons import Reason
from swarmbid.auction.explain.breakdown import CostBreakdown, MicroserviceCost, consensus_cost, runners_up
from swarmbid.auction.market.announcement import Announcement
from swarmbid.auction.market.market import Market
from swarmbid.auction.strategies.base import Decision
from swarmbid.kube.objects import Json, to_json, without_empty
from swarmbid.placement.plan import Plan
from swarmbid.placement.request import PlacementRequest
from swarmbid.placement.view import AppView
from swarmbid.planner.scope import note_uncounted
from swarmbid.scheduling.requests import quantities
from swarmbid.state.conditions import has_reason
from swarmbid.state.explanation import call_figures, explanation_to_json, ranked_bids

_CALL_DIGITS = 9


def placed(breakdown: CostBreakdown, optimal: bool, decided_by: str | None, consensus: float | None) -> Json:
    return {
        "allocated": True,
        "cost": breakdown.cost,
        "optimal": optimal,
        **without_empty({"decidedBy": decided_by, "consensusCost": consensus}),
        "pricePerHour": _tidy(breakdown.price),
        "listPricePerHour": _tidy(breakdown.list_price),
        "energyPerHour": _tidy(breakdown.energy),
        "worstLatencyMs": breakdown.worst_latency,
        "leastBandwidthMbps": breakdown.least_bandwidth,
        **_calls(breakdown),
        "allocation": [_placement(name, shares) for name, shares in breakdown.by_microservice().items()],
    }


def auctioned(
    breakdown: CostBreakdown,
    request: PlacementRequest,
    priced: Announcement,
    decision: Decision,
    *,
    explains: bool,
) -> Json:
    """The outcome of an auction that found an allocation."""
    consensus = consensus_cost(priced, decision, breakdown.cost)
    outcome = placed(breakdown, decision.proven and request.is_exact, decision.decided_by.value, consensus)
    if explains:
        outcome["bids"] = explanation_to_json(ranked_bids(breakdown, runners_up(priced, decision)))
    return outcome


def _calls(breakdown: CostBreakdown) -> Json:
    egress, worst, calls = call_figures(breakdown, _CALL_DIGITS)
    listed = list(map(to_json, calls or ()))
    return without_empty({"egressPerHour": egress, "worstCallMs": worst, "calls": listed})


def _placement(name: str, shares: Sequence[MicroserviceCost]) -> Json:
    requests = shares[0].demand.requests
    return {
        "microservice": name,
        "capacity": max(shares, key=lambda share: share.demand.replicas).capacity,
        "cost": fsum(share.cost for share in shares),
        "replicas": sum(share.demand.replicas for share in shares),
        **(
            {"shares": [{"capacity": e.capacity, "replicas": e.demand.replicas} for e in shares]}
            if shares[1:]
            else {}
        ),
        "resources": quantities({resource: amount for resource, amount in requests.items() if amount}),
        "pricePerHour": _tidy(fsum(share.price for share in shares)),
    }


def report(outcomes: list[Json], specs: Mapping[str, CapacitySpec], market: Market) -> Json:
    """The result of `plan`: the apps, and what each capacity has left after them."""
    note_uncounted(outcomes, market)
    capacities = [
        {"name": name, "type": spec.type, "location": spec.location, "free": quantities(terms.room)}
        for name, spec in sorted(specs.items())
        if (terms := market.get(name))
    ]
    return {"apps": outcomes, "capacities": capacities}


def not_placed(reason: str, message: str) -> Json:
    return {"allocated": False, "reason": reason, "message": message}


def why_waiting(view: AppView, plan: Plan) -> Json | None:
    """None if the app has all the room that it asks for."""
    if view.faults:
        return not_placed(view.faults[0].reason.name, str(view.faults[0]))
    waits = (wait for wait in plan.waits if not has_reason(wait, Reason.MovesDisabled))
    return next((not_placed(wait.reason, wait.message) for wait in waits), None)


def _tidy(value: float) -> float:
    return float(f"{value:.12g}")
