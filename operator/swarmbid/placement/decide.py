"""Decides what to do next with one app. The controller, the planner and the simulator all call this."""

from dataclasses import replace
from functools import lru_cache

from swarmbid.api.reasons import Reason
from swarmbid.placement.app.assignments import new_preemptions, time_left
from swarmbid.placement.app.diff import AppDiff
from swarmbid.placement.app.namespace_quota import still_to_create
from swarmbid.placement.app.notices import misplaced_pods, notice_for
from swarmbid.placement.auctions import Auctions
from swarmbid.placement.methods.evacuate import Evacuate
from swarmbid.placement.methods.method import Method
from swarmbid.placement.methods.place import Place
from swarmbid.placement.methods.rebalance import Rebalancing
from swarmbid.placement.methods.requote import Requote
from swarmbid.placement.methods.resize import Resize
from swarmbid.placement.methods.runs import PlaceRuns
from swarmbid.placement.methods.scale import Scale
from swarmbid.placement.methods.spread import SpreadOut
from swarmbid.placement.methods.undo import Undo
from swarmbid.placement.plan import AppMemory, Event, Plan
from swarmbid.placement.request import Trigger
from swarmbid.placement.steps.close import Close
from swarmbid.placement.steps.open import Open
from swarmbid.placement.steps.record import reprice
from swarmbid.placement.view import AppView
from swarmbid.scheduling.pod_affinity import has_pod_affinity

Methods = tuple[type[Method], ...]

# The most urgent first.
METHODS: Methods = (Place, Undo, Resize, Evacuate, Scale, PlaceRuns, SpreadOut, Rebalancing, Requote)

_AFFINITY_RETRY = 5.0  # no event announces the pod that a waiting app's affinity needs


def decide(view: AppView, memory: AppMemory, auctions: Auctions, order: Methods = METHODS) -> Plan:
    """Changes none of its arguments. `status_for` turns the plan into a status."""
    # 1. Apply what needs no auction: microservices that have ended, shrunk or been preempted.
    methods = methods_for(view, order)
    diff = methods[0].diff
    plan = Plan(view.app.status.model_copy(), dict(diff.assignments), memory=memory)
    plan.queue_entry = auctions.entry
    for preemptor, victim in new_preemptions(view):
        message = f"{victim.microservice} is preempted on {victim.capacity} by the app {preemptor}"
        message += f", and keeps {victim.keeps} of its replicas there" if victim.keeps else ""
        plan.events.append(Event(Reason.Preempted.name, message, is_warning=True))
    reprice(plan, diff)

    # 2. Close the open auction if it is over, and record its result.
    if auctions.open:
        Close(methods, auctions, plan).run(auctions.open)
    if plan.suspended:
        methods = methods_for(replace(view, fleet=view.fleet.without(plan.suspended)), order)

    # 3. Open the next auction, or say why the app waits and keep room for it.
    if plan.epoch is None and not (plan.closed and plan.closed.takes_room):
        Open(methods, auctions, plan).run()

    # 4. Note what no auction will mend, what the app is about to create, and when to decide again.
    misplaced = misplaced_pods(view)
    plan.notices += filter(None, [notice_for(view, misplaced)])
    is_going_ahead = plan.applies_spec or plan.epoch is not None or plan.queue_entry is not None
    plan.quota_claim = still_to_create(view, with_unplaced=is_going_ahead)
    is_avoiding = any(assignment.avoided for assignment in plan.assignments.values())
    if misplaced or is_avoiding or any(observed.resized_by for observed in view.observed.values()):
        plan.wake_on.add(Trigger.CAPACITIES)
    if any(desired.spread and desired.replicas > 1 for desired in view.desired.values()):
        plan.wake_on.add(Trigger.ZONES)
    pod_specs = (desired.resolved.pod_spec for desired in view.desired.values())
    if Trigger.ROOM in plan.wake_on and any(map(has_pod_affinity, pod_specs)):
        plan.wake_in(_AFFINITY_RETRY)
    plan.wake_in(min([diff.stuck.next_check, *(time_left(view, a) for a in plan.assignments.values())]))
    return plan


@lru_cache(maxsize=1)  # A dry run decides several times on one view.
def methods_for(view: AppView, order: Methods = METHODS) -> list[Method]:
    diff, methods = AppDiff(view), list[Method]()
    for method in order:
        methods.append(method(diff, tuple(methods)))
    return methods
