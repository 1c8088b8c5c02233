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
from swarmbid.placement.writes import OwnedObjects, nominations, scale_gates, writes_to_pods
from swarmbid.workloads.pods import is_nomination
from swarmbid.workloads.scale_gate import GateState

_EXCESS_POLICY = ("", "swarmbid-excess-replicas")
_REFUSAL_RETRY = 5.0


async def sync(context: Context, view: AppView, plan: Plan, own: OwnedObjects, tracker: AppTracker) -> None:
    app, api = view.app, context.api
    gates = list(scale_gates(view, plan, is_queued=app.key in context.auction_queue.entries))
    to_pods, evictions = list(writes_to_pods(view)), list(evictions_for_drain(view))
    needs_policy = any(gate.state() in (GateState.REPLACING, GateState.EVICTING) for gate in gates)
    has_policy = not needs_policy or await api.get(MUTATING_BINDINGS, _EXCESS_POLICY) is not None
    to_gates = [write for gate in gates for write in gate.writes(view.now, has_policy=has_policy)]
    if own.adopts:  # The cache may not yet show a deletion that orphans the app's objects.
        found = await api.get(APPS, app.key)
        if found is None or uid_of(found) != app.uid or is_deleting(found):
            return
    writes, send = [*own.writes, *to_pods, *to_gates, *evictions], partial(_send, context)
    if hints := [*filter(is_nomination, writes), *nominations(view, {write.key for write in to_pods})]:
        # A pod is released even if its nomination fails.
        await asyncio.gather(*map(send, hints), return_exceptions=True)
        writes = [write for write in writes if not is_nomination(write)]
    results: list[str | BaseException | None] = []
    for goes_first in (True, False):
        if (batch := [write for write in writes if write.goes_first == goes_first]) and not any(results):
            results = await asyncio.gather(*map(send, batch), return_exceptions=True)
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
        # A budget refuses with 429, and two budgets on one pod with 500.
        if write.subresource == "eviction" and (error.is_refusal or error.status in (429, 500)):
            return f"pod {write.key[1]} cannot be evicted: {error}"
        if error.is_refusal:
            return str(error)
        raise
    if write.verb != "delete" and not write.subresource:
        context.informers.note_written(write.resource, answer)
    return None
