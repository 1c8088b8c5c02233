"""Replicas that a ResourceQuota or admission refuses take no room."""

from collections import Counter
from dataclasses import replace

from swarmbid.api.reasons import Reason
from swarmbid.kube.objects import end_of_second
from swarmbid.placement.app.namespace_quota import pods_within_quota
from swarmbid.placement.view import AppView
from swarmbid.workloads.dry_run import PodDryRun
from swarmbid.workloads.microservice import Desired
from swarmbid.workloads.resolve import Unplaceable


def refusal_fault(view: AppView) -> Unplaceable | None:
    """A new app or an edit waits, whole, while the pods of one of its microservices are refused."""
    if view.faults or not view.is_edited:
        return None
    is_first = not view.observed and not any(s.pod.node for d in view.desired.values() for s in d.pods)
    for name, dry_run in view.dry_runs.items():
        desired, cause = view.desired[name], dry_run.error.partition("is forbidden: ")[2] or dry_run.error
        if dry_run.refused_since is None or not desired.replicas:
            continue
        message = f"a pod of {name} is refused: {cause}"
        if dry_run.is_over_quota or "failed quota" in cause:
            # An edit may free the quota that it needs, which `quota_fault` works out.
            if is_first and desired.replicas > len(desired.live_pods):
                return Unplaceable(Reason.ResourceQuotaExceeded, message)
            if dry_run.is_over_quota:
                continue
        # An own workload has no pod before it is placed, so there a refusal must be certain.
        is_new = desired.target.owned and not desired.has_current_template and dry_run.is_refused_for_all
        if is_new or (is_first and not desired.target.owned and not desired.pods):
            return Unplaceable(Reason.PodsRefused, message)
    return None


def with_creatable_replicas(view: AppView) -> AppView:
    lowered = {name: _creatable(view, name, d) for name, d in view.desired.items() if lacks_pods(d)}
    return replace(view, desired={**view.desired, **lowered}) if lowered else view


def lacks_pods(desired: Desired) -> bool:
    """Whether its workload wants more pods than exist. A terminating one may still be in a quota's way."""
    wanted = desired.replicas + desired.refused
    return desired.workload is not None and desired.scaled_outside and wanted > len(desired.pods)


def why_refused(view: AppView) -> str:
    """Empty unless replicas are left out."""
    for name, desired in view.desired.items():
        if desired.refused and desired.workload:
            dry_run = view.dry_runs.get(name)
            if error := (dry_run and dry_run.error) or desired.workload.refusal:
                return error
    return ""


def _refused_for(view: AppView, desired: Desired, dry_run: PodDryRun | None) -> float | None:
    """In seconds. A policy may refuse the real pods and pass the dry run, so `ReplicaFailure` counts too."""
    if dry_run and dry_run.refused_since is not None:
        return view.fleet.now - dry_run.refused_since
    workload = desired.workload
    # Whether a quota still refuses them is known, while the workload may only be backing off.
    if workload and workload.refused_at and not workload.exceeds_resource_quota:
        return view.now - end_of_second(workload.refused_at)
    return None


def _creatable(view: AppView, name: str, desired: Desired) -> Desired:
    """More room is refused at once. Room is given up only once the refusal has lasted."""
    dry_run, observed = view.dry_runs.get(name), view.observed.get(name)
    if observed is None and view.faults:
        return desired
    refused_for = _refused_for(view, desired, dry_run)
    further = 0 if refused_for is not None else int(min(pods_within_quota(view, desired), desired.replicas))
    has_lasted = refused_for is not None and refused_for >= view.fleet.timings.auction_deadline
    kept = observed.assignment.replicas if observed and not has_lasted else 0
    replicas = min(desired.replicas, max(len(desired.pods) + further, kept))
    if replicas == desired.replicas:
        return desired
    existing, spare, runs = Counter(s.pod.owner for s in desired.pods), replicas - len(desired.pods), {}
    for uid, wanted in desired.runs.items():
        runs[uid] = min(wanted, existing[uid] + spare)
        spare -= max(runs[uid] - existing[uid], 0)
    return replace(desired, replicas=replicas, refused=desired.replicas - replicas, runs=runs)
