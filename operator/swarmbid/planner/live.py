"""`plan --cluster`: what the controller and the agents would do if the files were applied now."""

import contextlib
from collections import Counter
from collections.abc import Sequence
from functools import partial

from swarmbid.api.status import Victim
from swarmbid.kube.objects import Json, Key, annotations_of, key_of, without_empty
from swarmbid.placement.app.diff import AppDiff
from swarmbid.placement.auctions import Outcome
from swarmbid.placement.status import stored_allocation
from swarmbid.placement.steps.record import appraise_recorded
from swarmbid.planner.applying import apply_others, as_applied, live_rates, try_pods
from swarmbid.planner.cluster import Cluster
from swarmbid.planner.dry_run import DryRun, Run, place
from swarmbid.planner.errors import Failure, note
from swarmbid.planner.input.loader import Manifest
from swarmbid.planner.rebalancing import preview
from swarmbid.planner.report import not_placed, placed, report, why_waiting
from swarmbid.planner.scope import inventory_of
from swarmbid.planner.snapshot import ClusterSnapshot, installed_strategy
from swarmbid.state.apps import AppClaim
from swarmbid.state.auction_status import RequestId
from swarmbid.state.explanation import explanation_in, explanation_to_json
from swarmbid.workloads.resolve import Unplaceable, strategy_of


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
    for given in inventory.apps:
        await try_pods(cluster, snapshot, as_applied(given, snapshot))
    if run.rebalance:
        apps = [as_applied(app, snapshot) for app in inventory.apps] or snapshot.apps_in(cluster.namespace)
        if not apps:
            raise Failure(f"there is no app in the namespace {cluster.namespace}")
        outcomes = [_rebalanced(snapshot, app, default, run) for app in apps]
    else:
        outcomes = []
        for given in inventory.apps:
            outcome = partial(_outcome, snapshot, as_applied(given, snapshot))
            strategy = run.strategy or given.strategy(default)
            outcomes.append(place(given, strategy, run, snapshot.rates, outcome))
    return report(outcomes, snapshot.specs(), snapshot.registry.market)


def _rebalanced(snapshot: ClusterSnapshot, app: Json, default: str, run: Run) -> Json:
    """The app is first placed as the files have it, and then auctioned again."""
    namespace, run.app = key_of(app)
    try:
        strategy = run.strategy or strategy_of(annotations_of(app), default)
    except Unplaceable as fault:
        return {"name": run.app, "namespace": namespace} | not_placed(fault.reason.name, str(fault))
    dry_run = DryRun(run, snapshot.rates, strategy, is_final=True)
    outcome = _outcome(snapshot, app, dry_run)
    if outcome["allocated"]:
        outcome = _with_changes(preview(snapshot, key_of(app), dry_run, outcome), app)
    return {"name": run.app, "namespace": namespace, "strategy": strategy} | outcome | dry_run.to_json()


def _outcome(snapshot: ClusterSnapshot, app: Json, dry_run: DryRun) -> Json:
    snapshot.put_app(app)
    with contextlib.nullcontext() if dry_run.is_final else snapshot.undone():
        outcome = _at_rest(snapshot, key_of(app), dry_run)
    return _with_changes(outcome, app) if outcome["allocated"] else outcome


def _at_rest(snapshot: ClusterSnapshot, key: Key, dry_run: DryRun) -> Json:
    """Stores each plan for the app in the snapshot, until one changes nothing."""
    victims: list[Victim] = []
    # No pod follows the allocation here, so a request may outlast its result.
    recorded: set[RequestId] = set()
    while True:
        view = snapshot.view(key, dry_run.strategy)
        plan = dry_run.decide(view)
        if plan.closed and plan.closed.outcome is Outcome.PREEMPTING and plan.status.reservation:
            snapshot.put_status(key, stored_allocation(view, plan))
            for victim in plan.status.reservation.victims or ():
                snapshot.evict(victim, view.app.claim.title)
                victims.append(victim)
        elif plan.recorded and plan.recorded.request.id not in recorded and not view.faults:
            recorded.add(plan.recorded.request.id)
            snapshot.put_status(key, stored_allocation(view, plan))
        elif waiting := why_waiting(view, plan):
            return waiting
        else:
            break
    status = view.app.status
    if victims:  # The room that was kept for it is now its own.
        snapshot.put_status(key, status.model_copy(update={"reservation": None}))
    breakdown, optimal = appraise_recorded(AppDiff(view)), bool(status.optimal)
    outcome = placed(breakdown, optimal, status.decided_by, status.consensus_cost)
    if dry_run.run.explain:
        with contextlib.suppress(ValueError):  # A stored one may be malformed.
            outcome["bids"] = explanation_to_json(explanation_in(status))
    named = [
        victim.model_dump(include={"app", "microservice", "capacity", "keeps"}, exclude_none=True)
        for victim in victims
    ]
    return outcome | without_empty({"victims": named})


def _with_changes(outcome: Json, app: Json) -> Json:
    """Says of each microservice whether it stays where the app's status has it."""
    before = {name: Counter(placed.counts) for name, placed in AppClaim.from_json(app).assignments.items()}
    if not before:
        return outcome
    for placement in outcome["allocation"]:
        shares = placement.get("shares", [placement])
        now = Counter({share["capacity"]: share["replicas"] for share in shares})
        if (earlier := before.get(placement["microservice"])) is None:
            placement["change"] = "new"
        else:
            gives_way = earlier - now if now - earlier else ()
            left = " and ".join(sorted(name for name in earlier if name not in now or name in gives_way))
            placement["change"] = f"moves from {left}" if left else "stays"
    return outcome
