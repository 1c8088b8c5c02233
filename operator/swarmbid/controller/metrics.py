"""The controller's Prometheus metrics. No label names an app or a pod."""

import collections
import contextlib
from typing import get_args

from prometheus_client import Counter, Gauge, Histogram

from swarmbid.api.reasons import Reason
from swarmbid.api.status import Phase
from swarmbid.placement.plan import Plan
from swarmbid.scheduling.requests import amounts
from swarmbid.state.informers import Informers

AUCTIONS = Counter(
    "swarmbid_auctions_total",
    "Closed auctions. The outcome is allocated, preempting, no_room, widened, withdrawn, timed_out, "
    "outdated or, if rebalancing does not pay, stayed.",
    ["strategy", "outcome"],
)
AUCTION_SECONDS = Histogram(
    "swarmbid_auction_duration_seconds",
    "Time from an auction's announcement to its close.",
    ["strategy"],
    buckets=(0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30),
)
AUCTION_ROUNDS = Histogram(
    "swarmbid_auction_rounds",
    "The most messages that any one agent wrote in an auction.",
    ["strategy"],
    buckets=(1, 2, 3, 4, 6, 8, 12, 16, 32),
)
MOVES = Counter(
    "swarmbid_moves_total",
    "Microservices moved to another capacity. The reason is NodesLost, Drain, CapacityDeleted, "
    "Unschedulable, NoRoomToSurge, Spread, Rebalance, NotReady, Undo or Edit.",
    ["reason"],
)
REBALANCE_SAVING = Histogram(
    "swarmbid_rebalance_saving_ratio",
    "The part of its cost that an app saved by rebalancing.",
    buckets=(0.05, 0.1, 0.15, 0.2, 0.3, 0.5, 0.75, 1),
)
PREEMPTIONS = Counter("swarmbid_preemptions_total", "Microservices, or shares of them, that were preempted.")
APPS_BY_PHASE = Gauge("swarmbid_apps", "Apps by phase, from the leading controller.", ["phase"])
WAITING_APPS = Gauge(
    "swarmbid_waiting_apps",
    "Apps, edits, scale-ups and moves that wait, by their condition's reason.",
    ["reason"],
)
PRICE_PER_HOUR = Gauge("swarmbid_price_per_hour", "The price per hour of all running apps, after discounts.")
CAPACITY_USED = Gauge(
    "swarmbid_capacity_used",
    "What a capacity has in use, in cores, bytes or units.",
    ["capacity", "resource"],
)
CAPACITY_QUOTA = Gauge(
    "swarmbid_capacity_quota", "A capacity's quota, in cores, bytes or units.", ["capacity", "resource"]
)
CAPACITY_READY = Gauge("swarmbid_capacity_ready", "1 if the capacity is Ready, else 0.", ["capacity"])

_WAITS = [r.name for r in Reason if r.condition in ("Allocated", "ChangePending") and r is not Reason.Placed]


def count(plan: Plan, auction_seconds: float) -> None:
    """For a plan whose status has been written."""
    PREEMPTIONS.inc(sum(event.reason == Reason.Preempted.name for event in plan.events))
    if plan.closed is None:
        return
    auction, outcome, _, saving = plan.closed
    strategy = auction.epoch.announcement.request.strategy
    AUCTIONS.labels(strategy, outcome).inc()
    AUCTION_SECONDS.labels(strategy).observe(auction_seconds)
    AUCTION_ROUNDS.labels(strategy).observe(
        max((entry.count for entry in auction.entries.values()), default=0)
    )
    if plan.recorded:
        for reason in plan.recorded.moves:
            MOVES.labels(reason).inc()
        if saving:
            REBALANCE_SAVING.observe(saving.part)


def measure(informers: Informers, *, is_leading: bool) -> None:
    """Updates the gauges from the caches.

    A standby reports none, so that sums over the replicas are right.
    """
    labelled = (APPS_BY_PHASE, WAITING_APPS, CAPACITY_USED, CAPACITY_QUOTA)
    for gauge in (*labelled, CAPACITY_READY):
        gauge.clear()
    PRICE_PER_HOUR.set(0)
    if is_leading:
        _measure_apps(informers)
        _measure_capacities(informers)


def _measure_apps(informers: Informers) -> None:
    apps = informers.apps.items.values()
    phases = collections.Counter(app.status.phase or "Pending" for app in apps)
    reasons = collections.Counter(
        condition.reason for app in apps for condition in app.status.conditions or ()
    )
    for phase in get_args(Phase):
        APPS_BY_PHASE.labels(phase).set(phases[phase])
    for reason in _WAITS:
        WAITING_APPS.labels(reason).set(reasons[reason])
    PRICE_PER_HOUR.set(sum(app.status.price_per_hour or 0 for app in apps if app.claim.capacities))


def _measure_capacities(informers: Informers) -> None:
    for capacity in informers.capacities.store.items.values():
        if capacity.spec is None or capacity is not informers.capacities.capacity(capacity.name):
            continue
        CAPACITY_READY.labels(capacity.name).set(capacity.ready)
        with contextlib.suppress(ValueError):  # A malformed quantity must not fail the scrape.
            for gauge, listed in (
                (CAPACITY_QUOTA, capacity.spec.quota),
                (CAPACITY_USED, capacity.status.used),
            ):
                for resource, amount in amounts(listed).items():
                    gauge.labels(capacity.name, resource).set(amount / 1000 if resource == "cpu" else amount)
