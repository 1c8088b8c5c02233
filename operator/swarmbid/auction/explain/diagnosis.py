"""Explains why an app was not placed."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from swarmbid.api.reasons import Reason
from swarmbid.auction.costs.capacity_table import CapacityTable, credited
from swarmbid.auction.costs.cost_matrix import CostMatrix
from swarmbid.auction.costs.filters import (
    Check,
    access_checks,
    call_checks,
    eligible_rows,
    place_checks,
    place_name,
    room_checks,
    room_for,
)
from swarmbid.auction.market.call_limits import binding_call
from swarmbid.auction.market.infeasibility import counted, joint_needs, listed, obstacle
from swarmbid.auction.market.market import Market
from swarmbid.auction.model.arrays import Flags
from swarmbid.auction.model.problem import GREEDY, Decline, Request, Resources
from swarmbid.auction.model.quantities import describe, figure
from swarmbid.auction.model.tasks import Task, package_of, tasks_of
from swarmbid.auction.protocol.evidence import Declines, Evidence
from swarmbid.text import first_of


@dataclass(frozen=True, slots=True)
class Refusal:
    message: str
    lasting: bool  # it would not fit even if the capacities were empty
    missed: bool  # an allocation may exist that the strategy did not find

    def reason(self, *, is_exact: bool) -> Reason:
        """Nothing is proven if the request has left out some ways to meet the pods' affinity."""
        if self.lasting:
            return Reason.CanNeverFit if is_exact else Reason.StrategyMissed
        return Reason.StrategyMissed if self.missed else Reason.WaitingForRoom


def declines(market: Market, request: Request) -> dict[str, dict[str, Decline]]:
    """What the published terms rule out. A permanent reason is preferred to a temporary one."""
    table, tasks = market.table, tasks_of(request)
    size, room = room_for(table, tasks, {}, idle=True), room_for(table, tasks, request.credit)
    found: dict[str, dict[str, Decline]] = {}
    for task in tasks:
        # Credit can raise the free room above a lowered quota, and what fits that room is not too large.
        too_small = [
            Check(whole.passes | free.passes, whole.why_not)
            for whole, free in zip(room_checks(task, size, idle=True), room_checks(task, room), strict=True)
        ]
        lasting = [*place_checks(table, task), *too_small]
        passing = [*access_checks(table, task, request.app), *room_checks(task, room)]
        remaining = table.present.copy()
        for index, check in enumerate([*lasting, *passing]):
            for row in np.flatnonzero(remaining & ~check.passes).tolist():
                terms = table.terms[row]
                reason = check.why_not(credited(terms, request.credit.get(terms.name)))
                decline = Decline(reason, lasting=index < len(lasting))
                found.setdefault(terms.name, {}).update(dict.fromkeys(task.names, decline))
            remaining &= check.passes
    return dict(sorted(found.items()))


def refusal(market: Market, request: Request, evidence: Evidence) -> Refusal:
    """Explains an auction that ended with no allocation. It never searches at length; `idle_auction` does."""
    table, heard = market.table, evidence.declines
    if not table.rows:
        return Refusal("there is no capacity", lasting=True, missed=False)

    def known(credit: Mapping[str, Resources], *, idle: bool) -> CostMatrix:
        matrix = CostMatrix.of(table, request, table.scales(), credit, idle=idle)
        quoted = {
            matrix.numbers[name]: rates for name, rates in evidence.quoted.items() if name in matrix.numbers
        }
        return _with_declines(matrix.with_rates(quoted), heard, only_lasting=idle)

    now, idle = known(request.credit, idle=False), known({}, idle=True)
    if now.lacks_bidder:
        without_bidder = ~now.eligible.any(axis=1)
        permanently = without_bidder & ~idle.eligible.any(axis=1)
        task = now.tasks[int((permanently if permanently.any() else without_bidder).argmax())]
        lasting = bool(permanently.any()) or obstacle(idle) is not None
        message = _why_no_bidder(table, request, task, heard, permanently=bool(permanently.any()))
        if np.logical_and.reduce([table.present, *(rule.passes for rule in place_checks(table, task))]).any():
            message += _too_far(table, request, task)
        return Refusal(message, lasting, missed=False)
    if (proof := obstacle(now)) is not None:
        return Refusal(proof + _example(heard), lasting=obstacle(idle) is not None, missed=False)
    hint = binding_call(now) + _example(heard)
    if request.strategy in GREEDY:
        within = "" if request.max_price is None else f" within maxPricePerHour {request.max_price:g}"
        message = f"{request.strategy} found no allocation{within}, though one may exist; try cbba-plus"
        return Refusal(message + hint, lasting=False, missed=True)
    within = "" if request.max_price is None else f" and maxPricePerHour {request.max_price:g}"
    if within and any(call.gb_per_hour for call in request.calls):
        within += ", which includes egress"
    if evidence.proven:
        message = f"{joint_needs(now)}; they do not fit into the free room{within}"
    else:
        message = f"{joint_needs(now)}; no way was found to fit them into the free room{within}"
        message += ", though one may exist"
    return Refusal(message + hint, lasting=False, missed=not evidence.proven)


def _with_declines(matrix: CostMatrix, heard: Declines, *, only_lasting: bool) -> CostMatrix:
    task_of = {name: index for index, task in enumerate(matrix.tasks) for name in task.names}
    eligible = matrix.eligible.copy()
    refused_sets: dict[int, list[int]] = {}
    for capacity, declined in heard.items():
        bidder = matrix.numbers.get(capacity)
        for name, decline in declined.items():
            names = {name, *decline.beside}
            if bidder is None or not names <= task_of.keys() or (only_lasting and not decline.lasting):
                continue
            if decline.beside:
                refused_sets.setdefault(bidder, []).append(package_of({task_of[part] for part in names}))
            else:
                eligible[task_of[name], bidder] = False
    return replace(matrix, eligible=eligible, shareable=eligible, refused_sets=refused_sets)


def _why_no_bidder(
    table: CapacityTable, request: Request, task: Task, heard: Declines, *, permanently: bool
) -> str:
    who = listed(task.names) + (" (colocated)" if len(task.names) > 1 else "")
    where = "".join({f" in {place_name(d.location)}": "" for d in task.demands if d.location is not None})
    suited = table.present.copy()
    for check in place_checks(table, task):
        if not (suited & check.passes).any():
            return f"no capacity suits {who}{where}: {_sample(table, suited, check)}"
        suited &= check.passes

    room = room_for(table, [task], request.credit)
    reachable = suited.copy()
    barriers = list(access_checks(table, task, request.app))
    for check in barriers:
        reachable &= check.passes
    # Opening a closed capacity would not help.
    considered = suited if permanently and not reachable.any() else reachable
    roomy = considered.copy()
    for resource, amount in task.needs.items():
        if roomy.any() and not (roomy & (room[resource] >= amount)).any():
            row = min(np.flatnonzero(roomy).tolist(), key=lambda r: (-room[resource][r], table.terms[r].name))
            most = f"{figure(resource, int(room[resource][row]))} ({table.terms[row].name})"
            among = "" if (roomy == considered).all() else " beside its other needs"
            return f"{who} needs {describe(resource, amount)}{where}; the most free{among} is {most}"
        roomy &= room[resource] >= amount

    amounts = [describe(resource, amount) for resource, amount in task.needs.items()]
    needs = " and ".join(amounts) or "a capacity"
    if not reachable.any():
        barrier = max(barriers, key=lambda check: int((suited & ~check.passes).sum()))
        return (
            f"{who} needs {needs}{where}; none is open: {_sample(table, suited & ~barrier.passes, barrier)}"
        )
    names = sorted(table.terms[row].name for row in np.flatnonzero(roomy).tolist())
    said = [(name, heard[name][part]) for name in names for part in task.names if part in heard.get(name, {})]
    reason = Counter(decline.reason for _, decline in said).most_common(1)[0][0]
    example = next(name for name, decline in said if decline.reason == reason)
    return f"{who} needs {needs}{where}; {counted(len(names))} with room declined ({example}: {reason})"


def _too_far(table: CapacityTable, request: Request, task: Task) -> str:
    """Names a call whose limit alone keeps the task from a capacity with room."""
    free = replace(task, near=())
    others = eligible_rows(table, free, request.app, room_for(table, [free], request.credit))
    for check in call_checks(table, task):
        if (others & ~check.passes).any():
            return f"; there is room on {_sample(table, others & ~check.passes, check)}"
    return ""


def _example(heard: Declines) -> str:
    for capacity in sorted(heard):
        for name, decline in heard[capacity].items():
            joint = " " if decline.reason.startswith("beside ") else ": "
            return f" ({capacity} declines {name}{joint}{decline.reason})"
    return ""


def _sample(table: CapacityTable, rows: Flags, check: Check) -> str:
    misses = np.zeros(len(rows)) if check.miss is None else check.miss
    terms = table.terms[
        min(np.flatnonzero(rows).tolist(), key=lambda row: (misses[row], table.terms[row].name))
    ]
    return first_of(f"{terms.name}: {check.why_not(terms)}", int(rows.sum()))
