"""The questions that a reconcile puts to the API server, because no cache can answer them."""

import asyncio
import math
from collections.abc import Coroutine
from dataclasses import replace
from typing import Any

from swarmbid.api.reasons import Reason
from swarmbid.controller.app.tracker import AppTracker
from swarmbid.kube.interface import Api, ApiError
from swarmbid.kube.resources import creation
from swarmbid.placement.app.refusals import lacks_pods
from swarmbid.placement.view import AppView
from swarmbid.state.informers import Informers
from swarmbid.state.pod_dry_run import dry_run_pod
from swarmbid.workloads.assignment import Assignment, Pin, WorkloadId
from swarmbid.workloads.dry_run import PodDryRun
from swarmbid.workloads.registry import KINDS
from swarmbid.workloads.resolve import Unplaceable

DRY_RUN_RETRY = 2.0  # while the app waits for an answer
_SHORTEST_WAIT = 1.0


async def look_up(view: AppView, tracker: AppTracker, api: Api, informers: Informers) -> bool:
    """Puts the answers into the tracker. Returns whether they may have changed."""
    if view.app.deleting:
        return False

    async def try_templates() -> None:
        tracker.template_fault = await _dry_run_templates(view, api)
        tracker.templates_tried_at = view.app.generation

    async def try_pod(name: str) -> None:
        tracker.dry_runs[name] = await _dry_run_pod(view, name, api)

    async def confirm_deletion(workload: WorkloadId) -> None:
        # A stale cache must not make a running workload give up its room.
        if found := await api.get(KINDS[workload.kind].resource, (view.app.namespace, workload.name)):
            informers.workloads[workload.kind].apply(found)
        else:
            tracker.deleted_workloads.add(workload)

    async def confirm_missing() -> None:
        # The rest of the app does not wait for these, so they must not be merely late in the cache.
        for reference in filter(None, (view.specs[name].workload_ref for name in view.absent)):
            await confirm_deletion(WorkloadId(reference.kind, reference.name, None, owned=False))
        tracker.confirmed_absent = absent

    questions: list[Coroutine[Any, Any, None]] = []
    has_templates = any(spec.template is not None for spec in view.specs.values())
    if tracker.templates_tried_at != view.app.generation and view.is_edited and has_templates:
        questions.append(try_templates())
    questions += (try_pod(name) for name in view.desired if _time_to_dry_run(view, name) <= 0)
    # A refusal is no longer tried once all pods exist, and must not count against later ones.
    outdated = [
        n for n, last in view.dry_runs.items() if last.spec is None and _time_to_dry_run(view, n) == math.inf
    ]
    for name in outdated:
        del tracker.dry_runs[name]
    absent = {(view.app.generation, name) for name in view.absent}
    tracker.confirmed_absent &= absent
    if view.is_edited and absent != tracker.confirmed_absent:
        questions.append(confirm_missing())
    uncached = [view.observed[name].assignment.workload for name in filter(view.is_uncached, view.observed)]
    tracker.deleted_workloads &= set(uncached)
    unconfirmed = (workload for workload in uncached if workload not in tracker.deleted_workloads)
    questions += map(confirm_deletion, unconfirmed)
    if not questions:
        return bool(outdated)
    for error in filter(None, await asyncio.gather(*questions, return_exceptions=True)):
        raise error
    return True


def admission_fault(view: AppView) -> Unplaceable | None:
    """A new microservice of the app's own is not placed while admission fails, since its size is unknown."""
    for name, dry_run in view.dry_runs.items():
        desired = view.desired[name]
        if dry_run.is_unanswered and desired.target.owned and name not in view.observed and not desired.pods:
            message = f"the API server could not try a pod of {name}: {dry_run.error}"
            return Unplaceable(Reason.AdmissionFailed, message)
    return None


def time_to_dry_run(view: AppView) -> float:
    """No event shows that admission has begun or ceased to refuse pods."""
    rests = (_time_to_dry_run(view, name) for name in view.desired)
    return max(min(rests, default=math.inf), _SHORTEST_WAIT)


def _time_to_dry_run(view: AppView, name: str) -> float:
    """An app whose pods all exist needs none, so a restart of the controller asks for few."""
    desired, observed, last = view.desired[name], view.observed.get(name), view.dry_runs.get(name)
    if observed and not observed.assignment.active and not view.is_edited:
        return math.inf
    is_missing = lacks_pods(desired)
    if not (is_missing or desired.needs_dry_run):
        return math.inf
    if last is None:
        return 0.0
    age, patience = view.fleet.now - last.made_at, view.fleet.timings.auction_deadline
    if last.spec is None:
        return (DRY_RUN_RETRY if observed is None else patience) - age
    if is_missing and observed:
        is_growing = desired.replicas > observed.assignment.replicas and not view.app.claim.epoch
        return 0.0 if is_growing and age >= DRY_RUN_RETRY else patience - age
    return math.inf


async def _dry_run_pod(view: AppView, name: str, api: Api) -> PodDryRun:
    desired, last = view.desired[name], view.dry_runs.get(name)
    answer = await dry_run_pod(
        api, view.owned, desired.resolved, view.ownership(desired.target), view.fleet.now
    )
    if last and last.refused_since is not None and answer.refused_since is not None:
        return replace(answer, refused_since=last.refused_since)
    return answer


async def _dry_run_templates(view: AppView, api: Api) -> Unplaceable | None:
    """Sends each `template` as a server-side dry run, so that a bad one cannot leave an app half started."""
    for name, desired in view.desired.items():
        if desired.resolved.spec.template is None:
            continue
        wanted = desired.requirements, desired.replicas, desired.target
        trial = Assignment(name, "trial", *wanted, Pin({}, []), "", "", "")
        body = view.owned.workload(desired.resolved, trial)
        try:
            await api.send(creation(desired.resolved.kind.resource, body, dry_run=True))
        except ApiError as error:
            if error.status in (400, 422):
                return Unplaceable(Reason.InvalidSpec, f"the template of {name} is refused: {error}")
            # A 403 may be temporary, and is reported if the real write gets it too.
            if error.status not in (403, 409):
                raise
    return None
