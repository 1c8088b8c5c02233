"""Keeps a new app or an edit waiting, whole, while its namespace's ResourceQuotas cannot hold all of it."""

from collections.abc import Iterable, Sequence

from swarmbid.api.reasons import Reason
from swarmbid.auction.model.problem import Resources
from swarmbid.controller.app.microservice import Desired, is_same_workload
from swarmbid.controller.app.snapshot import AppSnapshot
from swarmbid.controller.workloads.admission import template_pod
from swarmbid.kube.objects import Key, digest
from swarmbid.scheduling.resolve import Unplaceable
from swarmbid.scheduling.resource_quota import QuotaUsage, claim_usage, object_usage, pod_usage
from swarmbid.scheduling.volumes import claims_to_create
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


def still_to_create(snapshot: AppSnapshot, *, with_unplaced: bool) -> list[QuotaUsage]:
    """Gated pods exist, so the quota has counted them already."""
    usage = []
    for name, desired in snapshot.desired.items() if _has_quota(snapshot) else ():
        observed = snapshot.observed.get(name)
        if observed.assignment.active if observed else with_unplaced:
            replicas = observed.assignment.replicas if observed else desired.replicas
            usage += _usage_of(snapshot, desired, max(replicas - len(desired.live_pods), 0))
    return usage


def quota_fault(snapshot: AppSnapshot, promised: Sequence[QuotaUsage]) -> Unplaceable | None:
    """Only what a new app or an edit needs in the end counts. A rollout meets the quota as any other does."""
    if _is_first_placement(snapshot):
        who, wanted = "the app needs", still_to_create(snapshot, with_unplaced=True)
        replaced: list[Resources] = []
    elif _has_quota(snapshot) and snapshot.observed and snapshot.is_edited and not snapshot.faults:
        who, (wanted, replaced) = "the edit adds", _changes_of_edit(snapshot)
    else:
        return None
    for quota in sorted(snapshot.informers.quotas_in[snapshot.app.namespace], key=lambda each: each.key):
        if shortfall := quota.shortfall(wanted, promised, replaced):
            return Unplaceable(Reason.ResourceQuotaExceeded, f"{who} {shortfall}")
    return None


def _changes_of_edit(snapshot: AppSnapshot) -> tuple[list[QuotaUsage], list[Resources]]:
    """What the edit creates, and the requests of the pods that it replaces."""
    wanted: list[QuotaUsage] = []
    going = [
        state
        for name, observed in snapshot.observed.items()
        if observed.assignment.workload.owned
        and not (name in snapshot.desired and is_same_workload(observed.assignment, snapshot.desired[name]))
        for state in observed.pods
    ]
    for name, desired in snapshot.desired.items():
        is_placed, pods = name in snapshot.observed, desired.live_pods
        if snapshot.is_current(name) or (is_placed and not desired.target.owned):
            continue
        replicas = len(pods) if is_placed and desired.scaled_outside else desired.replicas
        kept = pods[:replicas] if desired.has_current_template or not desired.target.owned else []
        wanted += _usage_of(snapshot, desired, replicas - len(kept))
        going += pods[len(kept) :]
    return wanted, [state.pod.requests for state in going]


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


def without_room_to_surge(snapshot: AppSnapshot, names: Iterable[str]) -> list[str]:
    """Those of the microservices for whose second set of pods the quotas have no room, beside the others'."""
    quotas, wanted, left_out = snapshot.informers.quotas_in[snapshot.app.namespace], list[QuotaUsage](), []
    for name in names if quotas else ():
        copies = _usage_of_pods(snapshot.app, desired := snapshot.desired[name], desired.replicas)
        if desired.replicas and any(quota.shortfall([*wanted, copies], ()) for quota in quotas):
            left_out.append(name)
        else:
            wanted.append(copies)
    return left_out


def _usage_of(snapshot: AppSnapshot, desired: Desired, pods: int) -> list[QuotaUsage]:
    """That of so many pods of the microservice, and of its other objects that do not exist yet."""
    app, spec, informers = snapshot.app, desired.resolved.spec, snapshot.informers
    usage = [_usage_of_pods(app, desired, pods)] if pods else []
    if desired.workload:
        claims = claims_to_create(desired.workload.body(), desired.replicas, app.namespace, informers)
        usage += (claim_usage(*each) for each in claims)
    elif desired.target.owned:
        usage.append(object_usage(desired.target.kind))
    if spec.ports and not informers.find("Service", app.namespace, spec.name):
        usage.append(object_usage("Service"))
    return usage


def _usage_of_pods(app: App, desired: Desired, count: int) -> QuotaUsage:
    spec = (desired.dry_run and desired.dry_run.spec) or template_pod(app, desired.resolved)["spec"]
    return pod_usage(spec, desired.requirements.requests, count)


def _has_quota(snapshot: AppSnapshot) -> bool:
    return snapshot.app.namespace in snapshot.informers.quotas_in


def _is_first_placement(snapshot: AppSnapshot) -> bool:
    if not _has_quota(snapshot) or snapshot.observed or snapshot.faults:
        return False
    return not any(state.pod.node for desired in snapshot.desired.values() for state in desired.pods)
