"""Keeps a new app or an edit waiting, whole, while its namespace's ResourceQuotas cannot hold all of it."""

import math
from collections.abc import Iterable, Sequence

from swarmbid.api.reasons import Reason
from swarmbid.auction.model.problem import Resources
from swarmbid.kube.objects import digest
from swarmbid.placement.view import AppView
from swarmbid.scheduling.resource_quota import QuotaUsage, ResourceQuota, claim_usage, pod_usage
from swarmbid.scheduling.volumes import claims_to_create
from swarmbid.workloads.microservice import Desired
from swarmbid.workloads.owned import SERVICE, owned_kind
from swarmbid.workloads.resolve import Unplaceable

_SERVICE_USAGE = QuotaUsage({"services": 1, "count/services": 1}, {})


def still_to_create(view: AppView, *, with_unplaced: bool) -> list[QuotaUsage]:
    """Gated pods exist, so the quota has counted them already."""
    if not _quotas(view):
        return []
    usage = []
    for name, desired in view.desired.items():
        observed = view.observed.get(name)
        if observed.assignment.active if observed else with_unplaced:
            replicas = observed.assignment.replicas if observed else desired.replicas
            usage += _usage_of(view, desired, max(replicas - len(desired.live_pods), 0))
    return usage


def quota_fault(view: AppView, promised: Sequence[QuotaUsage]) -> Unplaceable | None:
    """Only what a new app or an edit needs in the end counts. A rollout meets the quota as any other does."""
    if _is_first_placement(view):
        who, wanted, replaced = "the app needs", still_to_create(view, with_unplaced=True), list[Resources]()
    elif _quotas(view) and view.observed and view.is_edited and not view.faults:
        who, (wanted, replaced) = "the edit adds", _changes_of_edit(view)
    else:
        return None
    for quota in sorted(_quotas(view), key=lambda quota: quota.key):
        if shortfall := quota.shortfall(wanted, promised, replaced):
            return Unplaceable(Reason.ResourceQuotaExceeded, f"{who} {shortfall}")
    return None


def _changes_of_edit(view: AppView) -> tuple[list[QuotaUsage], list[Resources]]:
    """What the edit creates, and the requests of the pods that it replaces."""
    wanted: list[QuotaUsage] = []
    going = [
        state
        for name, observed in view.observed.items()
        if observed.assignment.workload.owned
        and not (name in view.desired and view.desired[name].has_workload_of(observed.assignment))
        for state in observed.pods
    ]
    for name, desired in view.desired.items():
        is_placed, pods = name in view.observed, desired.live_pods
        if view.is_current(name) or (is_placed and not desired.target.owned):
            continue
        replicas = len(pods) if is_placed and desired.scaled_outside else desired.replicas
        kept = pods[:replicas] if desired.has_current_template or not desired.target.owned else []
        wanted += _usage_of(view, desired, replicas - len(kept))
        going += pods[len(kept) :]
    return wanted, [state.pod.requests for state in going]


def quota_version_with_room(view: AppView, desired: Desired) -> str | None:
    """The version of the namespace's quotas, if they have room for one more pod of the microservice."""
    wanted = [_usage_of_pods(view, desired, 1)]
    if any(quota.shortfall(wanted, ()) for quota in _quotas(view)):
        return None
    return digest(sorted(quota.version for quota in _quotas(view)))


def pods_within_quota(view: AppView, desired: Desired) -> float:
    """How many more of its pods the namespace's quotas admit."""
    if not (quotas := _quotas(view)):
        return math.inf
    one_pod = _usage_of_pods(view, desired, 1)
    return min(quota.room_for(one_pod) for quota in quotas)


def without_room_to_surge(view: AppView, names: Iterable[str]) -> list[str]:
    """Those of the microservices for whose second set of pods the quotas have no room, beside the others'."""
    if not (quotas := _quotas(view)):
        return []
    wanted, left_out = list[QuotaUsage](), []
    for name in names:
        copies = _usage_of_pods(view, desired := view.desired[name], desired.replicas)
        if desired.replicas and any(quota.shortfall([*wanted, copies], ()) for quota in quotas):
            left_out.append(name)
        else:
            wanted.append(copies)
    return left_out


def _usage_of(view: AppView, desired: Desired, pods: int) -> list[QuotaUsage]:
    """That of so many pods of the microservice, and of its other objects that do not exist yet."""
    namespace, spec, workload = view.app.namespace, desired.resolved.spec, desired.workload
    usage = [_usage_of_pods(view, desired, pods)] if pods else []
    if workload:
        for claims in workload.kind.replica_claims(workload, desired.replicas):
            usage += (claim_usage(*claim) for claim in claims_to_create(claims, namespace, view.cluster))
    elif desired.target.owned:
        usage.append(QuotaUsage(dict.fromkeys(owned_kind(desired.resolved).quota_names, 1), {}))
    if spec.ports and not view.cluster.find(SERVICE.name, namespace, spec.name):
        usage.append(_SERVICE_USAGE)
    return usage


def _usage_of_pods(view: AppView, desired: Desired, count: int) -> QuotaUsage:
    resolved, dry_run = desired.resolved, view.dry_runs.get(desired.resolved.spec.name)
    _, added = view.ownership(desired.target).pod_fields(resolved)
    spec = (dry_run and dry_run.spec) or resolved.pod_spec | added
    return pod_usage(spec, desired.requirements.requests, count)


def _quotas(view: AppView) -> list[ResourceQuota]:
    return view.cluster.quotas_in[view.app.namespace]


def _is_first_placement(view: AppView) -> bool:
    if not _quotas(view) or view.observed or view.faults:
        return False
    return not any(state.pod.node for desired in view.desired.values() for state in desired.pods)
