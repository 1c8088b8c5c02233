"""Sends the writes that an app's workloads and pods need, and notes what the API server refuses."""

import asyncio
from functools import partial

from swarmbid.controller.app.tracker import AppTracker
from swarmbid.controller.context import Context
from swarmbid.kube.interface import ApiError
from swarmbid.kube.objects import is_deleting, uid_of
from swarmbid.kube.resources import APPS, MUTATING_BINDINGS, Write
from swarmbid.placement.app.notices import evictions_for_drain
from swarmbid.placement.plan import Plan
from swarmbid.placement.view import AppView
from swarmbid.placement.writes import OwnedObjects, scale_gates, writes_to_pods
from swarmbid.workloads.gate import is_nomination
from swarmbid.workloads.scale_gate import GateState

_EXCESS_POLICY = ("", "swarmbid-excess-replicas")
_REFUSAL_RETRY = 5.0


async def sync(context: Context, view: AppView, plan: Plan, own: OwnedObjects, tracker: AppTracker) -> None:
    app, api = view.app, context.api
    gates = list(scale_gates(view, plan, is_queued=app.key in context.auction_queue.entries))
    to_pods, evictions = list(writes_to_pods(view)), list(evictions_for_drain(view))
    needs_policy = any(gate.state() is GateState.REPLACING for gate in gates)
    has_policy = not needs_policy or await api.get(MUTATING_BINDINGS, _EXCESS_POLICY) is not None
    to_gates = [write for gate in gates for write in gate.writes(view.now, has_policy=has_policy)]
    if own.adopts:  # The cache may not yet show a deletion that orphans the app's objects.
        found = await api.get(APPS, app.key)
        if found is None or uid_of(found) != app.uid or is_deleting(found):
            return
    writes, send = [*own.writes, *to_pods, *to_gates, *evictions], partial(_send, context)
    if nominations := list(filter(is_nomination, writes)):
        # They are hints, so a pod is released even if its nomination fails.
        await asyncio.gather(*map(send, nominations), return_exceptions=True)
        writes = [write for write in writes if not is_nomination(write)]
    results = await asyncio.gather(*map(send, writes), return_exceptions=True) if writes else []
    refusal = next((result for result in results if isinstance(result, str)), "")
    if refusal != tracker.write_refusal:
        tracker.write_refusal = refusal
        context.workqueue.add(app.key)
    elif refusal:
        context.workqueue.add_after(app.key, _REFUSAL_RETRY)
    for result in results:
        if isinstance(result, BaseException):
            raise result


async def _send(context: Context, write: Write) -> str | None:
    """Returns the API server's message if it refuses the write, since the user has to fix that."""
    try:
        answer = await context.api.send(write)
    except ApiError as error:
        is_over_budget = write.subresource == "eviction" and error.status == 429
        if error.is_refusal or is_over_budget:
            return str(error)
        raise
    if write.verb != "delete" and not write.subresource:
        context.informers.note_written(write.resource, answer)
    return None
