"""`plan --cluster --rebalance`: what rebalancing would do with an app now, whether or not it asks for it."""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

from swarmbid.api.app import Rebalance
from swarmbid.auction.explain.saving import RebalanceRule, Saving
from swarmbid.kube.objects import Json, Key, without_empty
from swarmbid.placement.auctions import Outcome
from swarmbid.placement.decide import Methods, methods_for
from swarmbid.placement.methods.method import Announced, Dropped, Proposal
from swarmbid.placement.methods.rebalance import Rebalancing, rule_of
from swarmbid.placement.plan import Closed
from swarmbid.placement.request import PlacementRequest
from swarmbid.placement.shares import Splitter
from swarmbid.placement.status import stored_allocation
from swarmbid.planner.dry_run import WITHOUT_REBALANCING, DryRun
from swarmbid.planner.report import auctioned, placed
from swarmbid.planner.snapshot import ClusterSnapshot
from swarmbid.state.auction_status import RequestId

_Tried = tuple[Closed, ...]


class _Preview(Rebalancing):
    """Holds the auctions even if the app would not move. Its state is those that it has held."""

    @cached_property
    def rule(self) -> RebalanceRule:
        spec = self.view.parsed.spec
        return rule_of((spec and spec.rebalance) or Rebalance())

    def generate(self) -> Iterator[PlacementRequest]:
        return iter(()) if self.obstacle() else self.anywhere()

    def propose(self, state: Any, splitter: Splitter, *, is_idle: bool) -> Proposal:
        tried: _Tried = state or ()
        if any(closed.saving and self.rule.pays(closed.saving) for closed in tried):
            return Proposal(state=tried)
        known = {closed.auction.epoch.request_id for closed in tried}
        untried = ((r, [v for v in splitter.variants(r) if v.id not in known]) for r in self.requests)
        return Proposal([(request, variants) for request, variants in untried if variants], state=tried)

    def observe(self, state: Any, event: Announced | Dropped | Closed) -> Any:
        is_result = isinstance(event, Closed) and event.outcome in (Outcome.ALLOCATED, Outcome.STAYED)
        return (*(state or ()), event) if is_result else state

    def in_progress(self, state: Any) -> Iterable[RequestId]:
        return (request.id for request in self.requests)

    def pays(self, saving: Saving) -> bool:
        return not self.why_it_stays(saving)

    def why_it_stays(self, saving: Saving) -> str:
        if not self.rule.pays(saving):
            return f"minSaving is {self.rule.min_saving:.1%}"
        if not self.view.may_move:
            return "the app has movePolicy: Never"
        if self.view.parsed.spec and self.view.parsed.spec.rebalance is None:
            return "the app does not set rebalance"
        left = self.rule.stay_left(self.candidates.stayed())
        return f"{left / 60:.0f} more minutes of minStay must pass" if left else ""


def preview(cluster: ClusterSnapshot, key: Key, dry_run: DryRun, as_it_is: Json) -> Json:
    """The best allocation that the app could move to, and whether it would. A move uses up its room."""
    view = cluster.view(key, dry_run.strategy)
    methods: Methods = (*WITHOUT_REBALANCING, _Preview)
    plan, method = dry_run.decide(view, methods), methods_for(view, methods)[-1]
    assert isinstance(method, _Preview)
    tried: _Tried = plan.memory.by_method.get(method.policy.name) or ()
    best = max(tried, key=lambda closed: closed.saving.part if closed.saving else -math.inf, default=None)
    decision = best and best.auction.result and best.auction.result.decision
    if not (best and best.request and decision and (saving := best.saving)):
        message = f"it would not move: {method.obstacle() or 'no other allocation was found'}"
        report = {"moves": False, "message": message, "staying": method.candidates.staying}
        return as_it_is | {"rebalance": without_empty(report)}
    why, before = method.why_it_stays(saving), saving.before
    if saving.is_positive:
        message = f"it would {f'not move, as {why}' if why else 'move'}: {saving.describe()}"
        announced = best.auction.epoch.announcement
        priced = view.fleet.market.priced(best.request.problem, announced, decision.quoted)
        outcome = auctioned(saving.after, best.request, priced, decision, explains=dry_run.run.explain)
    else:
        message = "it would not move: no cheaper place was found"
        is_proven = decision.proven and best.request.is_exact
        outcome = placed(before, is_proven, decided_by=None, consensus=None)
    report = {
        "moves": not why,
        "saving": saving.part if saving.is_positive else 0.0,
        "current": {"cost": before.cost, "pricePerHour": before.price, "energyPerHour": before.energy},
        "message": message,
        "staying": method.candidates.staying,
    }
    if plan.recorded:
        cluster.put_status(key, stored_allocation(view, plan))
    return outcome | {"rebalance": without_empty(report)}
