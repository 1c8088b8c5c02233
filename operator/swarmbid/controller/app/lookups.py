"""The questions that a reconcile puts to the API server, because no cache can answer them."""

import asyncio
from collections.abc import Coroutine
from functools import partial
from typing import Any

from swarmbid.api.reasons import Reason
from swarmbid.controller.app.tracker import AppTracker
from swarmbid.kube.interface import Api, ApiError
from swarmbid.kube.resources import PODS, Write, creation
from swarmbid.placement.view import AppView
from swarmbid.state.informers import Informers
from swarmbid.workloads.assignment import Assignment, Pin, WorkloadId
from swarmbid.workloads.microservice import Desired
from swarmbid.workloads.registry import KINDS
from swarmbid.workloads.resolve import PodDryRun, Unplaceable, dry_run_key, template_pod, trimmed

DRY_RUN_RETRY = 2.0  # while the app waits for an answer
_DRY_RUN_RETRY_IF_PLACED = 30.0


async def look_up(view: AppView, tracker: AppTracker, api: Api, informers: Informers) -> bool:
    """Puts the answers into the tracker. Returns whether anything was asked."""
    if view.app.deleting:
        return False

    async def try_templates() -> None:
        tracker.template_fault = await _dry_run_templates(view, api)
        tracker.templates_tried_at = view.app.generation

    async def try_pod(name: str) -> None:
        tracker.dry_runs[name] = await _dry_run_pod(view, view.desired[name], api)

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
    questions += (try_pod(name) for name in view.desired if _needs_dry_run(view, name))
    absent = {(view.app.generation, name) for name in view.absent}
    tracker.confirmed_absent &= absent
    if view.is_edited and absent != tracker.confirmed_absent:
        questions.append(confirm_missing())
    uncached = [view.observed[name].assignment.workload for name in filter(view.is_uncached, view.observed)]
    tracker.deleted_workloads &= set(uncached)
    unconfirmed = (workload for workload in uncached if workload not in tracker.deleted_workloads)
    questions += map(confirm_deletion, unconfirmed)
    if not questions:
        return False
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


def _needs_dry_run(view: AppView, name: str) -> bool:
    """An app that runs as its template says needs none, so a restart of the controller asks for few."""
    desired, observed, last = view.desired[name], view.observed.get(name), view.dry_runs.get(name)
    if observed and not observed.assignment.active and not view.is_edited and not desired.live_pods:
        return False
    surprising = {s.pod.uid for s in desired.live_pods if s.pod.requests != desired.requirements.requests}
    if last is None:
        is_as_recorded = observed and observed.assignment.requirements == desired.resolved.requirements
        return bool(surprising) or not is_as_recorded
    if surprising - last.known_pods:  # a webhook may have come or gone
        return True
    # An app that waits for another reason, such as its ResourceQuota, asks again once that is gone.
    retry = DRY_RUN_RETRY if observed is None else _DRY_RUN_RETRY_IF_PLACED
    return last.spec is None and not view.faults and view.fleet.now - last.made_at >= retry


async def _dry_run_pod(view: AppView, desired: Desired, api: Api) -> PodDryRun:
    app, known = view.app, frozenset(state.pod.uid for state in desired.pods)
    answer = partial(PodDryRun, dry_run_key(desired.resolved, app.priority_class_name), known, view.fleet.now)
    pod = template_pod(app.namespace, desired.resolved, view.ownership(desired.target))
    try:
        admitted = await api.send(Write("create", PODS, (app.namespace, ""), pod, dry_run=True))
    except ApiError as error:
        return answer(None, str(error), is_unanswered=not (error.is_refusal or error.is_outdated))
    return answer(trimmed(admitted["spec"]))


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
