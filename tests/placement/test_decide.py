"""What `decide` does for every method: it opens and closes auctions, waits, preempts and reserves."""

import inspect
from dataclasses import replace
from pathlib import Path

import pytest

from swarmbid.placement.auctions import AuctionResult, Auctions, Outcome
from swarmbid.placement.decide import METHODS, decide, methods_for
from swarmbid.placement.methods.method import Method
from swarmbid.placement.plan import AppMemory
from swarmbid.placement.request import MoveBudgetUse, Policy, Trigger
from swarmbid.state.fleet import Suspension
from tests.placement.builders import START, Scene, allocation, events, owned, reasons

WEB = {"web": {"replicas": 2}}
SPLIT = {"web": {"replicas": 2, "minCapacities": 2}}


def new_app():
    return Scene(a=8, b=8).app(WEB)


def drained():
    return Scene(a=8, b=8).running(WEB).capacity("a", drain=True)


def cheaper_elsewhere():
    return Scene(c=8).running(WEB, rebalance={"minStay": "1m"}).capacity("a").after(61)


def crowded(need, preemption="LowerPriority", priority="high"):
    """The app needs room on a, which an app of the default priority fills."""
    scene = Scene().capacity("a", 4, preemption=preemption)
    if need == "PLACE":
        return scene.running({"batch": {"replicas": 4}}, "low").app(WEB, priorityClassName=priority)
    if need in ("RESIZE", "SCALE"):
        scene.running(WEB, priorityClassName=priority).running({"batch": {"replicas": 2}}, "low")
        return scene.workload("web", 2, "2") if need == "RESIZE" else scene.workload("web", 3)
    scene.running({"batch": {"replicas": 4}}, "low").capacity("b")
    if need == "MOVE":
        return scene.running(WEB, priorityClassName=priority).capacity("b", drain=True)
    # The share on c is lost while a allows no preemption, and joins the one on b.
    scene.capacity("c").running(SPLIT, priorityClassName=priority).capacity("c", node_ready=False)
    assert allocation(scene.capacity("a", 4).after(120).settle()) == {"web": "b=2"}
    return scene.start_pods().capacity("a", 4, preemption=preemption)


SCENES = {
    "new": new_app,
    "drained": drained,
    "rebalancing": cheaper_elsewhere,
    "preempting": lambda: crowded("SCALE"),
    "refused": lambda: crowded("SCALE", "Never"),
}


def contents(view, memory, auctions):
    app, fleet = view.app, view.fleet
    held = auctions.open and (auctions.open.epoch.to_text(), auctions.open.board, auctions.open.result)
    pods = [observed.pods for observed in view.observed.values()]
    parts = app.spec, app.status, app.claim.assignments, pods, list(fleet.market), fleet.health
    return repr((parts, memory, held, auctions.entry))


def comparable(plan):
    """An epoch is equal only to itself."""
    return replace(plan, epoch=plan.epoch and plan.epoch.to_text())


@pytest.mark.parametrize("scene", SCENES.values(), ids=SCENES)
def test_it_changes_no_argument_and_decides_the_same_twice(scene):
    scene = scene()
    view, memory, auctions = scene.view(), AppMemory(), Auctions()
    for _ in ("opens", "closes"):
        before = contents(view, memory, auctions)
        plan = decide(view, memory, auctions)
        assert contents(view, memory, auctions) == before
        methods_for.cache_clear()
        assert comparable(decide(view, memory, auctions)) == comparable(plan)
        if not auctions.open:
            memory, auctions = plan.memory, Auctions(open=scene.held(plan.epoch), entry=plan.queue_entry)
    assert plan.closed


def ended(scene, outcome, *agents):
    """The plan that closes the app's next auction with this outcome."""
    auction = scene.held(scene.decide().epoch, result=AuctionResult(outcome, agents=agents))
    return scene.decide(open=auction)


def test_an_auction_without_a_result_stays_open():
    scene = new_app()
    epoch = scene.decide().epoch
    plan = scene.decide(open=scene.held(epoch, result=None, time_left=7))
    assert (plan.epoch, plan.closed, plan.assignments, plan.wake_after) == (epoch, None, {}, 7)
    assert plan.queue_entry.is_open


def test_allocated_records_the_result_and_forgets_failures():
    scene = Scene(a=4).running(WEB).workload("web", 6)
    plan = scene.settle()
    assert (plan.closed.outcome, allocation(plan)) == (Outcome.ALLOCATED, {"web": "a=4"})
    assert (plan.epoch, plan.waits, plan.events, plan.memory.history.has_failed) == (None, [], [], False)


def test_no_room_is_tried_again_only_once_the_room_has_changed():
    scene = Scene(a=3).app({"web": owned(2), "db": owned(2)})
    plan = scene.decide(open=scene.held(scene.decide().epoch), ticket=7)
    assert (plan.closed.outcome, plan.epoch, plan.queue_entry) == (Outcome.NO_ROOM, None, None)
    assert (plan.memory.history.refused_at, plan.wake_on, plan.events) == (7, {Trigger.ROOM}, [])
    assert scene.after(3600).decide().epoch is None
    assert allocation(scene.capacity("a", 4).settle()) == {"web": "a=2", "db": "a=2"}


def test_widened_is_announced_again_to_every_capacity():
    scene = Scene(a=8)
    for index in range(40):
        scene.capacity(f"spare{index}", price=1 + index)
    shortlist = scene.app(WEB).decide().epoch
    plan = scene.decide(open=scene.held(shortlist, result=AuctionResult(Outcome.WIDENED)))
    assert len(shortlist.bidders) < len(plan.epoch.bidders) == 41
    assert (plan.closed.outcome, plan.epoch.id.number, plan.events) == (Outcome.WIDENED, 2, [])


def test_an_agent_is_left_out_at_its_fifth_withdrawal():
    scene = new_app()
    *first, fifth = (ended(scene, Outcome.WITHDRAWN, "a") for _ in range(5))
    assert [(plan.suspended, plan.events, "a" in plan.epoch.bidders) for plan in first] == [
        ({}, [], True)
    ] * 4
    assert (fifth.memory.withdrawals, fifth.memory.history.has_lost) == ({"a": 5}, True)
    assert (fifth.suspended, fifth.epoch.bidders) == ({"a": Suspension.WITHDRAWING}, {"b"})
    assert events(fifth) == ["AgentWithdrawing: a won and withdrew again and again, and is left out for now"]


def test_a_silent_agent_is_left_out_of_the_next_auction():
    plan = ended(new_app(), Outcome.TIMED_OUT, "a")
    assert (plan.suspended, plan.epoch.bidders, plan.assignments) == ({"a": Suspension.SILENT}, {"b"}, {})
    assert plan.events == [("AgentSilent", "no answer from a; the next auction leaves them out", True)]


def test_a_result_that_is_no_longer_wanted_is_dropped():
    scene = drained()
    opening = scene.decide()
    auction = scene.held(opening.epoch)
    plan = scene.capacity("a").decide(open=auction, entry=opening.queue_entry)
    assert (plan.closed.outcome, allocation(plan)) == (Outcome.OUTDATED, {"web": "a=2"})
    assert (plan.epoch, plan.queue_entry, plan.events) == (None, None, [])


SPENT = {MoveBudgetUse.FIRST: 12, MoveBudgetUse.LAST: 17}
UNEVEN = {"web": {"replicas": 4, "minCapacities": 2}}
MOVES = {
    "a drain": (drained, 12, ["ChangePending: MoveRateLimited"], True),
    "spreading": (lambda: Scene(a=8, b=1).running(UNEVEN).capacity("b"), 12, [], True),
    "rebalancing": (cheaper_elsewhere, 17, [], False),
}


@pytest.mark.parametrize(("scene", "seconds", "waits", "goes_first"), MOVES.values(), ids=MOVES)
@pytest.mark.parametrize("is_open", [False, True], ids=["before its auction", "during it"])
def test_a_move_waits_for_the_budget(scene, seconds, waits, goes_first, is_open):
    scene = scene()
    plan = scene.decide(move_wait=SPENT, open=scene.held(scene.decide().epoch) if is_open else None)
    assert (plan.epoch, plan.recorded, plan.wake_after) == (None, None, seconds)
    assert (reasons(plan.waits), plan.awaits_move_budget) == (waits, goes_first)


def test_a_move_that_waits_for_the_budget_holds_back_no_scale_up():
    scene = Scene(a=2, b=8).running(WEB | {"db": {}}).capacity("a", drain=True).workload("db", 2)
    assert allocation(scene.settle(move_wait=SPENT)) == {"web": "a=2", "db": "b=2"}


def test_the_most_urgent_method_goes_first():
    scene = Scene(a=2, b=8).running(WEB | {"db": {}}).capacity("a", drain=True).workload("db", 2)
    assert [scene.settle().recorded.request.policy.name for _ in range(2)] == ["MOVE", "SCALE"]


def test_a_blocked_app_keeps_its_place_in_the_queue():
    scene = new_app()
    blocked = scene.decide(ticket=3, is_blocked=lambda _: True)
    assert (blocked.epoch, blocked.queue_entry.is_open, blocked.queue_entry.need["cpu"]) == (
        None,
        False,
        2000,
    )
    plan = scene.decide(ticket=9, entry=blocked.queue_entry)
    assert (plan.epoch.id.number, plan.queue_entry.is_open, plan.queue_entry.ticket) == (1, True, 3)


@pytest.mark.parametrize(("seconds", "waits"), [(19, ["Allocated: WaitingForAgents"]), (21, [])])
def test_a_new_app_waits_two_deadlines_for_a_starting_agent(seconds, waits):
    scene = Scene(b=8).capacity("a", has_agent=False).app(WEB)
    scene.memories["shop"] = AppMemory(first_seen=START)
    plan = scene.after(seconds).decide()
    assert (reasons(plan.waits), plan.epoch is None) == (waits, bool(waits))


NEEDS = {"PLACE": "a=2", "RESIZE": "a=2", "MOVE": "a=2", "SCALE": "a=3"}


@pytest.mark.parametrize(("need", "expected"), NEEDS.items(), ids=NEEDS)
def test_preemption_reserves_then_evicts_then_places(need, expected):
    scene, keeps = crowded(need), {"PLACE": 2, "RESIZE": 0, "MOVE": 2, "SCALE": 1}[need]
    plan = scene.settle()
    assert (plan.closed.outcome, plan.recorded) == (Outcome.PREEMPTING, None)
    what, rest = ("part of batch", f", and keeps {keeps} of its replicas there") if keeps else ("batch", "")
    assert events(plan) == [f"Preempting: preempts {what} of the app default/low on a"]
    assert reasons(scene.settle().waits) == [
        f"{'Allocated' if need == 'PLACE' else 'ChangePending'}: Preempting"
    ]
    assert events(scene.decide("low")) == [
        f"Preempted: batch is preempted on a by the app default/shop{rest}"
    ]
    scene.end_evicted_pods("low")
    plan = scene.settle()
    assert (plan.recorded.request.policy.name, allocation(plan)) == (need, {"web": expected})


@pytest.mark.parametrize("need", NEEDS)
def test_room_is_kept_for_a_request_that_waits(need):
    reservation = crowded(need, "Never").settle().status.reservation
    assert [room.capacity for room in reservation.capacities] == ["a"]
    assert (reservation.priority, reservation.victims) == (100, None)


def test_an_app_of_the_same_priority_is_not_preempted():
    plan = crowded("PLACE", priority=None).settle()
    assert (reasons(plan.waits), plan.status.reservation) == (["Allocated: WaitingForRoom"], None)


def test_spreading_neither_preempts_nor_reserves():
    plan = crowded("SPREAD").settle()
    assert (reasons(plan.waits), plan.status.reservation) == (["ChangePending: NotSpread"], None)


class LeaveA(Method):
    policy = Policy("LEAVE_A", move_reason="LeaveA")

    def generate(self):
        for name, demand in self.diff.anywhere(self.diff.staying).items():
            if self.diff.assignments[name].capacity == "a":
                yield from self.build({name: replace(demand, avoid=frozenset("a"))})


def test_a_new_method_needs_no_other_change():
    scene, order = Scene(a=8, b=8).running(WEB), (*METHODS, LeaveA)
    assert scene.decide().epoch is None
    epoch = scene.decide(order=order).epoch
    plan = scene.decide(order=order, open=scene.held(epoch))
    assert (epoch.bidders, allocation(plan), plan.recorded.moves) == ({"b"}, {"web": "b=2"}, ["LeaveA"])
    assert scene.decide(order=order).epoch is None


def test_the_policies_keep_their_names_and_order():
    """The names are part of request IDs, which the next release must recognise."""
    names = [method.policy.name for method in METHODS]
    assert names == ["PLACE", "UNDO", "RESIZE", "MOVE", "SCALE", "RUN", "SPREAD", "REBALANCE", "REQUOTE"]


def test_every_method_has_its_own_file_and_test_file():
    files = [Path(inspect.getfile(method)) for method in METHODS]
    beside = {path.name for path in files[0].parent.glob("*.py")} - {"__init__.py", "method.py"}
    tested = (path.name.removeprefix("test_") for path in Path(__file__).parent.glob("methods/test_*.py"))
    assert sorted(path.name for path in files) == sorted(beside) == sorted(tested)


class Restless(Method):
    """It always wants the other capacity."""

    policy = Policy("RESTLESS")

    def generate(self):
        here = self.diff.assignments["web"].capacity
        return self.build({"web": replace(self.diff.anywhere(["web"])["web"], avoid=frozenset([here]))})


def test_no_method_can_move_an_app_back_and_forth_while_nothing_changes():
    scene, order = Scene(a=8, b=8).running(WEB), (*METHODS, Restless)
    plan = scene.settle(order=order)
    while plan.recorded and plan.status.epoch < 20:
        plan = scene.settle(order=order)
    assert (plan.status.epoch, reasons(plan.waits)) == (5, ["ChangePending: AuctionRepeated"])
    assert scene.capacity("b", price=0.3).settle(order=order).recorded
