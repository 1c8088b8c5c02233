"""The status that a plan calls for: its allocation and explanation, its phase and its conditions."""

from swarmbid.api.reasons import Reason
from swarmbid.api.status import AppStatus, Condition, Phase
from swarmbid.auction.explain.breakdown import runners_up
from swarmbid.auction.model.shares import microservice_of
from swarmbid.kube.conditions import find_condition, updated_conditions
from swarmbid.placement.app.refusals import why_refused
from swarmbid.placement.plan import Plan, Recorded
from swarmbid.placement.request import Trigger
from swarmbid.placement.view import AppView
from swarmbid.placement.writes import OwnedObjects
from swarmbid.state.conditions import (
    ALLOCATED,
    CHANGE_PENDING,
    allocated,
    change_pending,
    has_reason,
    not_allocated,
    not_ready,
    ready,
)
from swarmbid.state.explanation import explanation_in, explanation_to_text, ranked_bids
from swarmbid.text import first_of, short_list
from swarmbid.workloads.assignment import Assignment
from swarmbid.workloads.resolve import may_have_ended
from swarmbid.workloads.workload import FAILED

_REFUSALS = (Reason.WaitingForRoom, Reason.CanNeverFit, Reason.StrategyMissed, Reason.Preempting)


def status_for(view: AppView, plan: Plan, own: OwnedObjects, write_refusal: str = "") -> AppStatus:
    """`write_refusal` is the API server's message, if it refused one of the app's last writes."""
    app, assignments, status = view.app, plan.assignments, stored_allocation(view, plan)
    status.observed_generation = app.generation
    status.priority_class_name = None if app.priority_class_name else view.priority_class_name
    hosts = {name for placed in assignments.values() if not placed.is_displaced for name in placed.counts}
    status.capacities = short_list(sorted(hosts), ",") or None
    if not assignments:
        status.strategy = view.strategy or None
    placement, health = _allocated(view, plan), _health(view, plan, own, write_refusal)
    is_behind = placement.status == "False" and not has_reason(health, Reason.JobFailed)
    is_behind = is_behind and not (write_refusal and has_reason(health, Reason.WorkloadRefused))
    readiness = not_ready(Reason.NotAllocated, "see the Allocated condition") if is_behind else health
    if has_reason(placement, Reason.PodsRefused):
        readiness = not_ready(Reason.WorkloadRefused, placement.message)
    wanted = filter(None, (placement, readiness, _change_pending(view, plan)))
    status.phase = _phase(plan, placement, health)
    status.conditions = updated_conditions(app.status.conditions, wanted, app.generation, view.now)
    return status


def stored_allocation(view: AppView, plan: Plan) -> AppStatus:
    """The plan's status with its assignments and their explanation."""
    allocation = [assignment.to_status() for assignment in plan.assignments.values()]
    explanation = _explanation(view, plan.recorded) if plan.recorded else plan.status.explanation
    return plan.status.model_copy(update={"allocation": allocation or None, "explanation": explanation})


def _explanation(view: AppView, recorded: Recorded) -> str:
    """For each microservice the winner and the runners-up of the last auction in which it had a choice."""
    try:
        earlier = explanation_in(view.app.status)
    except ValueError:
        earlier = {}
    demands, decision = recorded.request.problem.demands, recorded.decision
    # Shares are sized and numbered anew in each auction, so their earlier bids say nothing.
    names = (*earlier, *(demand.name for demand in demands))
    has_shares = {microservice_of(name) for name in names if microservice_of(name) != name}
    rows = {name: earlier[name] for name in view.specs if name in earlier and name not in has_shares}
    had_choice = {d.name for d in demands if d.name not in rows or (d.kept is None and not d.only)}
    others = runners_up(recorded.announcement, decision) if decision and had_choice else {}
    ranked = ranked_bids(recorded.breakdown, others)
    rows |= {name: bids for name, bids in ranked.items() if name in had_choice}
    order = {name: index for index, name in enumerate(view.specs)}
    return explanation_to_text(dict(sorted(rows.items(), key=lambda row: order[microservice_of(row[0])])))


def _allocated(view: AppView, plan: Plan) -> Condition:
    if view.faults:
        return not_allocated(view.faults[0].reason, first_of(str(view.faults[0]), len(view.faults)))
    if waiting := find_condition(plan.waits, ALLOCATED):
        return waiting
    if plan.status.allocated_generation != view.app.generation:
        before = find_condition(view.app.status.conditions, ALLOCATED)
        if before and has_reason(before, *_REFUSALS) and before.observed_generation == view.app.generation:
            return not_allocated(Reason[before.reason], before.message)  # kept until the retry has a result
        return not_allocated(Reason.Bidding, f"the agents are bidding, under {view.strategy}")
    if missing := [why for name, why in view.absent.items() if not may_have_ended(view.specs[name], why)]:
        message = f"{first_of(str(missing[0]), len(missing))}; the rest runs on"
        return not_allocated(missing[0].reason, message)
    if displaced := [(n, a.preempted) for n, a in plan.assignments.items() if a.preempted and a.is_displaced]:
        name, preempted = displaced[0]
        message = f"{name} was preempted on {' and '.join(preempted.capacities)} by the app {preempted.by}"
        return not_allocated(Reason.Preempted, first_of(message, len(displaced)))
    placed = short_list([f"{name} on {a.describe_shares()}" for name, a in plan.assignments.items()])
    unseen = [name for name in view.absent if name not in plan.assignments]
    return allocated(placed + (f"; there is no Job for {short_list(unseen)}" if unseen else ""))


def _change_pending(view: AppView, plan: Plan) -> Condition | None:
    """One change that waits must not hide why another waits too. During a retry the last reason stays."""
    if waits := [wait for wait in plan.waits if wait.type == CHANGE_PENDING]:
        return change_pending(Reason[waits[0].reason], ". Also, ".join(wait.message for wait in waits))
    before = find_condition(view.app.status.conditions, CHANGE_PENDING)
    if before and (plan.epoch or Trigger.ROOM in plan.wake_on) and before.reason in Reason.__members__:
        return change_pending(Reason[before.reason], before.message)
    return next(iter(plan.notices), None)


def _health(view: AppView, plan: Plan, own: OwnedObjects, write_refusal: str) -> Condition:
    assignments = plan.assignments
    active = [name for name, assignment in assignments.items() if assignment.active]
    gone = {name for name, observed in view.observed.items() if active and observed.workload is None}
    if failed := [name for name, ended in assignments.items() if ended.state == FAILED and name not in gone]:
        return not_ready(Reason.JobFailed, f"the Job of {short_list(failed)} has failed")
    if assignments and not active:
        return ready(Reason.Completed, "every microservice has ended")
    if own.taken:
        message = f"taken by objects that this app does not own: {short_list(own.taken)}"
        return not_ready(Reason.NameTaken, message)
    lagging = [name for name in active if not _is_ready(view, assignments[name])]
    refusals = (o.workload.refusal for name in lagging if (o := view.observed.get(name)) and o.workload)
    if refusal := write_refusal or next(filter(None, refusals), "") or why_refused(view):
        return not_ready(Reason.WorkloadRefused, refusal)
    # The workloads of a spec that is only now recorded are not there yet.
    if lagging or not assignments or own.writes or plan.applies_spec:
        return not_ready(Reason.PodsNotReady, f"waiting for the pods of {short_list(lagging or active)}")
    return ready(Reason.PodsReady, "every admitted replica is Ready")


def _is_ready(view: AppView, assignment: Assignment) -> bool:
    observed, desired = view.observed.get(assignment.microservice), view.desired.get(assignment.microservice)
    if not (observed and observed.workload) or observed.assignment.counts.keys() != assignment.counts.keys():
        return False
    if assignment.workload.owned and not observed.workload.rolled_out:
        return False
    wants_pods = bool(desired and desired.replicas)
    return observed.kind.is_ready(observed, assignment.replicas, wants_pods=wants_pods)


def _phase(plan: Plan, placement: Condition, health: Condition) -> Phase:
    if not plan.assignments:
        return "Bidding" if plan.epoch or has_reason(placement, Reason.Bidding) else "Pending"
    if has_reason(placement, Reason.Preempted) and not any(a.replicas for a in plan.assignments.values()):
        return "Pending"
    if has_reason(health, Reason.JobFailed):
        return "Failed"
    if has_reason(health, Reason.Completed):
        return "Completed"
    return "Running" if health.status == "True" else "Allocated"
