"""Keeps a new app waiting, whole, while its namespace's ResourceQuotas cannot hold all of it."""

from collections.abc import Sequence

from swarmbid.api.reasons import Reason
from swarmbid.controller.app.microservice import Desired
from swarmbid.controller.app.snapshot import AppSnapshot
from swarmbid.controller.workloads.admission import template_pod
from swarmbid.kube.objects import Key, digest
from swarmbid.scheduling.resolve import Unplaceable
from swarmbid.scheduling.resource_quota import QuotaUsage, object_usage, pod_usage
from swarmbid.state.apps import App


class QuotaClaims:
    """What newly placed apps will still create. A ResourceQuota does not count that yet."""

    def __init__(self) -> None:
        self._claims: dict[str, dict[str, Sequence[QuotaUsage]]] = {}  # by namespace and app

    def set(self, key: Key, usage: Sequence[QuotaUsage]) -> bool:
        """Returns whether the app's claim has changed."""
        namespace, name = key
        claims = self._claims.setdefault(namespace, {})
        before = claims.pop(name, ())
        if usage:
            claims[name] = usage
        if not claims:
            del self._claims[namespace]
        return list(before) != list(usage)

    def of_others(self, key: Key) -> list[QuotaUsage]:
        return [
            each for name, claim in self._claims.get(key[0], {}).items() if name != key[1] for each in claim
        ]


def still_to_create(snapshot: AppSnapshot) -> list[QuotaUsage]:
    """Gated pods exist, so the quota has counted them already."""
    app, usage = snapshot.app, []
    for name, desired in snapshot.desired.items() if app.namespace in snapshot.informers.quotas_in else ():
        observed = snapshot.observed.get(name)
        if observed and not observed.assignment.active:
            continue
        replicas = observed.assignment.replicas if observed else desired.replicas
        if (missing := replicas - len(desired.live_pods)) > 0:
            usage.append(_usage_of_pods(app, desired, missing))
        if desired.target.owned and desired.workload is None:
            usage.append(object_usage(desired.target.kind))
        if desired.resolved.spec.ports and not snapshot.informers.find("Service", app.namespace, name):
            usage.append(object_usage("Service"))
    return usage


def quota_fault(snapshot: AppSnapshot, promised: Sequence[QuotaUsage]) -> Unplaceable | None:
    """Only a first placement is checked. Later, a rollout meets the quota as any Deployment's does."""
    if not _is_first_placement(snapshot):
        return None
    wanted = still_to_create(snapshot)
    for quota in sorted(snapshot.informers.quotas_in[snapshot.app.namespace], key=lambda each: each.key):
        if shortfall := quota.shortfall(wanted, promised):
            return Unplaceable(Reason.ResourceQuotaExceeded, shortfall)
    return None


def quota_refusal(snapshot: AppSnapshot) -> Unplaceable | None:
    """A quota may also refuse a pod for a reason of its own, such as a missing limit."""
    for name, desired in snapshot.desired.items() if _is_first_placement(snapshot) else ():
        error = str(desired.dry_run.error or "") if desired.dry_run else ""
        if desired.replicas > len(desired.live_pods) and (
            "failed quota" in error or "exceeded quota" in error
        ):
            message = f"a pod of {name} is refused: {error.partition('is forbidden: ')[2] or error}"
            return Unplaceable(Reason.ResourceQuotaExceeded, message)
    return None


def quota_version_with_room(snapshot: AppSnapshot, desired: Desired) -> str | None:
    """The version of the namespace's quotas, if they have room for one more pod of the microservice."""
    quotas = snapshot.informers.quotas_in[snapshot.app.namespace]
    wanted = [_usage_of_pods(snapshot.app, desired, 1)]
    if any(quota.shortfall(wanted, ()) for quota in quotas):
        return None
    return digest(sorted(quota.version for quota in quotas))


def _usage_of_pods(app: App, desired: Desired, count: int) -> QuotaUsage:
    spec = (desired.dry_run and desired.dry_run.spec) or template_pod(app, desired.resolved)["spec"]
    return pod_usage(spec, desired.requirements.requests, count)


def _is_first_placement(snapshot: AppSnapshot) -> bool:
    has_quota = snapshot.app.namespace in snapshot.informers.quotas_in
    is_running = any(state.pod.node for desired in snapshot.desired.values() for state in desired.pods)
    return has_quota and not snapshot.observed and not is_running and not snapshot.faults
