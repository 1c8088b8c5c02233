"""`plan --cluster`: what the controller and the agents would do if the files were applied now."""

import contextlib
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from swarmbid.api.names import STRATEGY_ANNOTATION
from swarmbid.api.reasons import Reason
from swarmbid.api.status import AppStatus, Victim
from swarmbid.auction.explain.diagnosis import Refusal, refusal
from swarmbid.auction.market.announcement import Announcement
from swarmbid.auction.protocol.evidence import Evidence
from swarmbid.auction.strategies.base import Decision
from swarmbid.controller.app.allocation import appraise_recorded, record_result
from swarmbid.controller.app.conditions import why_refused
from swarmbid.controller.app.pending_status import PendingStatus
from swarmbid.controller.app.snapshot import AppSnapshot
from swarmbid.controller.placement.attempts import Attempt, most_relevant, try_requests
from swarmbid.controller.placement.forms import Forms
from swarmbid.controller.placement.outlook import outlook_job
from swarmbid.controller.placement.preemption import Preemptor
from swarmbid.controller.placement.request import PlacementRequest, Purpose
from swarmbid.kube.objects import Json, annotations_of, key_of
from swarmbid.planner.applying import apply_others, as_applied, live_rates
from swarmbid.planner.cluster import Cluster
from swarmbid.planner.errors import Failure, note
from swarmbid.planner.input.loader import Manifest
from swarmbid.planner.preparation import inventory_of
from swarmbid.planner.rebalancing import preview
from swarmbid.planner.snapshot import ClusterSnapshot, installed_strategy
from swarmbid.planner.trial import Effort, Run, not_placed, place, placed, report
from swarmbid.scheduling.resolve import Unplaceable, strategy_of
from swarmbid.state.explanation import explanation_in, explanation_to_json
from swarmbid.state.status import parse_status, to_json


async def plan_live(cluster: Cluster, manifests: Sequence[Manifest], run: Run) -> Json:
    """Raises Failure."""
    inventory = inventory_of(manifests, cluster.namespace, needs_app=not run.rebalance)
    if inventory.capacities or inventory.of_kind("Node"):
        note("the Capacities and Nodes in the files are passed over: --cluster plans on the cluster's own")
    snapshot = ClusterSnapshot()
    await snapshot.fill(cluster, {app.namespace for app in inventory.apps} or {cluster.namespace})
    snapshot.rates = await live_rates(cluster, snapshot.specs(), inventory, run.prometheus_url)
    default = await installed_strategy(cluster)
    apply_others(inventory, snapshot)
    if run.rebalance:
        apps = [as_applied(app, snapshot) for app in inventory.apps] or snapshot.apps_in(cluster.namespace)
        if not apps:
            raise Failure(f"there is no app in the namespace {cluster.namespace}")
        return report(
            [_rebalanced(snapshot, app, default, run) for app in apps],
            snapshot.specs(),
            snapshot.registry.market,
        )
    outcomes = []
    for app in inventory.apps:
        trial = LiveTrial(snapshot, as_applied(app, snapshot), run.strategy or app.strategy(default))
        outcomes.append(place(app, trial, run))
    return report(outcomes, snapshot.specs(), snapshot.registry.market)


def _rebalanced(snapshot: ClusterSnapshot, app: Json, default: str, run: Run) -> Json:
    """The app is first placed as the files have it, and then auctioned again."""
    (namespace, run.app), annotations = key_of(app), annotations_of(app)
    try:
        strategy = run.strategy or strategy_of(annotations, default)
    except Unplaceable as fault:
        return {"name": run.app, "namespace": namespace} | not_placed(fault.reason, str(fault))
    effort = Effort(run, is_traced=run.trace)
    outcome = LiveTrial(snapshot, app, strategy).outcome(strategy, effort, keep=True)
    if outcome["allocated"]:
        outcome = with_changes(preview(snapshot, key_of(app), strategy, effort, outcome), app)
    return {"name": run.app, "namespace": namespace, "strategy": strategy} | outcome | effort.to_json()


@dataclass(frozen=True, slots=True)
class LiveTrial:
    snapshot: ClusterSnapshot
    app: Json
    strategy: str

    def outcome(self, strategy: str, effort: Effort, *, keep: bool) -> Json:
        annotations = annotations_of(self.app) | {STRATEGY_ANNOTATION: strategy}
        app = self.app | {"metadata": self.app["metadata"] | {"annotations": annotations}}
        self.snapshot.put_app(app)
        victims: list[Victim] = []
        outcome = self._settle(app, strategy, effort, victims)
        if not keep:
            self.snapshot.put_app(app)
        elif outcome["allocated"]:
            for victim in victims:
                self.snapshot.evict(victim, "/".join(key_of(app)))
        if victims and outcome["allocated"]:
            outcome["victims"] = [
                each.model_dump(include={"app", "microservice", "capacity"}) for each in victims
            ]
        return outcome

    def _settle(self, app: Json, strategy: str, effort: Effort, victims: list[Victim]) -> Json:
        """Reconciles the app as the controller would, until it has no request left or all are refused.

        Adds to `victims` those that it would preempt.
        """
        market = self.snapshot.registry.market
        recorded: set[str] = set()
        while True:
            app_snapshot, pending, requests = self.snapshot.read_app(key_of(app), strategy)
            if app_snapshot.faults:
                return not_placed(app_snapshot.faults[0].reason, str(app_snapshot.faults[0]))
            auctions = _Auctions(self.snapshot, app_snapshot, pending, effort)
            wanted = (request for request in requests if request.id not in recorded)
            attempt, tried = try_requests(
                wanted, market, forms=auctions.forms.of, auction=auctions.hold, record=auctions.record
            )
            if not tried:
                breakdown, status = (
                    appraise_recorded(market, requests.as_recorded(pending.assignments)),
                    pending.status,
                )
                outcome = placed(
                    breakdown,
                    optimal=bool(status.optimal),
                    decided_by=status.decided_by,
                    consensus_cost=status.consensus_cost,
                )
                if effort.explains:
                    with contextlib.suppress(ValueError):  # A stored one may be malformed.
                        outcome["bids"] = explanation_to_json(explanation_in(status))
                return with_changes(outcome, self.app)
            if attempt is Attempt.REFUSED and not victims and (evicted := auctions.preempt(tried)):
                victims += evicted
            elif attempt is Attempt.REFUSED:
                request = most_relevant(tried)
                why = why_refused(app_snapshot, request, auctions.diagnosed(request))
                return not_placed(Reason[why.reason], why.message)
            recorded.add(tried[0].id)
            self.snapshot.put_app(app | {"status": to_json(pending.current_status())})


def with_changes(outcome: Json, app: Json) -> Json:
    """Says of each microservice whether it stays where the app's status has it."""
    before = {
        each.microservice: Counter(
            {s.capacity: s.replicas for s in each.shares or ()} or {each.capacity: each.replicas or 0}
        )
        for each in parse_status(AppStatus, app).allocation or ()
    }
    for placement in outcome["allocation"] if before else ():
        now = Counter(
            {share["capacity"]: share["replicas"] for share in placement.get("shares", [placement])}
        )
        if (earlier := before.get(placement["microservice"])) is None:
            placement["change"] = "new"
        else:
            gives_way = earlier - now if now - earlier else ()
            left = " and ".join(sorted(each for each in earlier if each not in now or each in gives_way))
            placement["change"] = f"moves from {left}" if left else "stays"
    return outcome


@dataclass
class _Auctions:
    """Holds the auctions of one reconcile in this process, where the controller would announce them."""

    cluster: ClusterSnapshot
    app: AppSnapshot
    pending: PendingStatus
    effort: Effort
    evidence: dict[str, Evidence] = field(default_factory=dict)  # by request ID

    @property
    def forms(self) -> Forms:
        return Forms(self.cluster.registry, self.cluster.rates)

    def preempt(self, refused: Sequence[PlacementRequest]) -> list[Victim] | None:
        """Records the allocation that the app would get once these victims have gone."""
        preemptor = Preemptor(self.app, self.forms)
        if (form := preemptor.plan(refused)) is None or not form.evictees:
            return None
        market = self.cluster.registry.market.with_empty(form.freed)
        result = self.effort.auction(market, form.problem, self.cluster.hosts(form))
        if victims := preemptor.victims(form, result.verdict.allocation or {}):
            self.record(replace(form, is_exact=False), result.announcement, result.decision)
        return victims

    def hold(self, request: PlacementRequest) -> Attempt:
        result = self.effort.auction(
            self.cluster.registry.market, request.problem, self.cluster.hosts(request)
        )
        if result.verdict.allocation is None:
            self.evidence[request.id] = result.evidence
            return Attempt.REFUSED
        self.record(
            self.forms.judged(request, result.verdict.allocation), result.announcement, result.decision
        )
        return Attempt.RECORDED

    def diagnosed(self, request: PlacementRequest) -> Refusal:
        registry, evidence = self.cluster.registry, self.evidence.get(request.id, Evidence())
        if request.rules:
            return self.forms.refusal(request, evidence)
        if request.purpose is not Purpose.PLACE:
            return refusal(registry.market, request.problem, evidence)
        return self.effort.diagnosed(
            registry.market, request.problem, evidence, lambda: outlook_job(request, registry, evidence)()
        )

    def record(
        self,
        request: PlacementRequest,
        announcement: Announcement,
        decision: Decision | None = None,
    ) -> None:
        registry = self.cluster.registry
        record_result(self.pending, self.app, request, announcement, decision, registry, time.time())
