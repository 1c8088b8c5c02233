"""The controller's gauges, read off its caches at each scrape."""

import contextlib
from collections import Counter
from typing import get_args

from swarmbid.api.reasons import Reason
from swarmbid.api.status import Phase
from swarmbid.controller.caches import Caches
from swarmbid.kube import metrics
from swarmbid.kube.requests import amounts

_WAITS = [r.name for r in Reason if r.condition in ("Allocated", "ChangePending") and r is not Reason.Placed]


def measure(caches: Caches, *, is_leading: bool) -> None:
    """A standby reports none, so that sums over the replicas are right."""
    labelled = (metrics.APPS_BY_PHASE, metrics.WAITING_APPS, metrics.CAPACITY_USED, metrics.CAPACITY_QUOTA)
    for gauge in (*labelled, metrics.CAPACITY_READY):
        gauge.clear()
    metrics.PRICE_PER_HOUR.set(0)
    if is_leading:
        _measure_apps(caches)
        _measure_capacities(caches)


def _measure_apps(caches: Caches) -> None:
    apps = caches.apps.items.values()
    phases = Counter(app.status.get("phase", "Pending") for app in apps)
    reasons = Counter(
        condition.get("reason") for app in apps for condition in app.status.get("conditions", ())
    )
    for phase in get_args(Phase):
        metrics.APPS_BY_PHASE.labels(phase).set(phases[phase])
    for reason in _WAITS:
        metrics.WAITING_APPS.labels(reason).set(reasons[reason])
    metrics.PRICE_PER_HOUR.set(sum(app.status.get("pricePerHour", 0) for app in apps if app.stake.capacities))


def _measure_capacities(caches: Caches) -> None:
    for capacity in caches.board.store.items.values():
        if capacity.spec is None or capacity is not caches.board.capacity(capacity.name):
            continue
        metrics.CAPACITY_READY.labels(capacity.name).set(capacity.ready)
        with contextlib.suppress(ValueError):  # An agent's garbled figures must not fail the scrape.
            for gauge, listed in (
                (metrics.CAPACITY_QUOTA, capacity.spec.quota),
                (metrics.CAPACITY_USED, capacity.status.get("used")),
            ):
                for resource, amount in amounts(listed).items():
                    gauge.labels(capacity.name, resource).set(amount / 1000 if resource == "cpu" else amount)
