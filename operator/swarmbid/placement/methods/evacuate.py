"""A microservice must leave a capacity that is drained, deleted or lost, or where its pods do not start."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

from swarmbid.api.reasons import Reason
from swarmbid.api.status import Condition
from swarmbid.auction.explain.diagnosis import Refusal
from swarmbid.placement.app.moves import FAILURES, describe_moves
from swarmbid.placement.methods.method import Method, Proposal
from swarmbid.placement.request import MoveBudgetUse, PlacementRequest, Policy
from swarmbid.placement.shares import Splitter
from swarmbid.scheduling.share_sizes import Shares
from swarmbid.state.auction_status import RequestId
from swarmbid.state.conditions import change_pending
from swarmbid.state.fleet import MoveReason

_NOT_SERVING = frozenset((MoveReason.NodesLost, MoveReason.Unschedulable))

_LACKS_A_NODE = frozenset((MoveReason.Unschedulable, MoveReason.NoRoomToSurge))


class Evacuate(Method):
    # A move restores what ran already, so it does not wait behind other apps.
    policy = Policy("MOVE", move_budget=MoveBudgetUse.FIRST, ignores_reservations=True, keeps_shares=True)

    def generate(self) -> Iterator[PlacementRequest]:
        """All that must move together, then each with its colocate group, then with their calls' partners."""
        diff = self.diff
        if not self.view.may_move:
            return
        groups = list(dict.fromkeys(tuple(diff.with_colocated([name])) for name in diff.moves))
        if len(groups) > 1:
            groups.insert(0, tuple(diff.with_colocated(diff.moves)))
        for names in groups:
            yield from self._moving(names, [])
        for names in groups:
            if partners := diff.partners(names):
                yield from self._moving(names, partners)

    def _moving(self, names: Sequence[str], partners: Sequence[str]) -> Iterator[PlacementRequest]:
        """What cannot run where it is may at last go to fewer capacities or zones than it asks for."""
        moves = {name: self.diff.moves[name] for name in names if name in self.diff.moves}
        demands = self.diff.anywhere([*names, *partners])
        demands |= {name: replace(demands[name], avoid=self._avoided(name)) for name in names}
        choices = {name: self._staying_shares(name) for name in names}
        # Runs on other capacities keep their room, and those that move may join them.
        beside = {name: choices[name][-1] for name in moves if self.diff.has_free_runs(name)}
        for name, shares in beside.items():
            demands[name] = replace(
                demands[name], replicas=max(demands[name].replicas - sum(shares.values()), 0)
            )
        down = [name for name, reasons in moves.items() if _NOT_SERVING.intersection(reasons.values())]
        unique: dict[RequestId, PlacementRequest] = {}
        for relaxed, choice in product(((), down), (0, -1)):
            kept = {name: of[choice] for name, of in choices.items()}
            for request in self.build(demands, kept, relaxed, beside):
                unique.setdefault(request.id, request)
        return (replace(request, moves=moves) for request in unique.values())

    def _avoided(self, name: str) -> frozenset[str]:
        """Without a reason of its own, it moves with its colocate group."""
        assignment, reasons = self.diff.assignments[name], self.diff.moves.get(name, {})
        failed_before = assignment.avoided if FAILURES.intersection(reasons.values()) else ()
        return frozenset((*(reasons or assignment.counts), *failed_before))

    def _staying_shares(self, name: str) -> list[Shares]:
        """First with the pods that have found a node on a capacity that it leaves, then without."""
        counts, reasons = self.diff.assignments[name].counts, self.diff.moves.get(name, {})
        staying = {capacity: n for capacity, n in counts.items() if reasons and capacity not in reasons}
        pods = self.view.observed[name].on_capacity
        bound = Counter(state.pod.capacity for state in pods if state.pod.node)
        partly = {
            capacity: min(bound[capacity], counts[capacity] - 1)
            for capacity, reason in reasons.items()
            if reason in _LACKS_A_NODE and bound[capacity] and counts[capacity] > 1
        }
        may_split = self.view.specs[name].most_capacities > 1
        return [staying | partly, staying] if partly and may_split else [staying]

    def propose(self, state: None, splitter: Splitter, *, is_idle: bool) -> Proposal:
        proposal = super().propose(state, splitter, is_idle=is_idle)
        moves = self.diff.moves
        deferred = self.diff.deferred_moves
        if moves and not self.view.may_move:
            message = f"{describe_moves(moves)}, but the app has movePolicy: Never"
            proposal = proposal._replace(waits=change_pending(Reason.MovesDisabled, message))
        if deferred:
            message = f"{describe_moves(deferred)}, but it stays until the Job's running pods finish"
            proposal = proposal._replace(notice=change_pending(Reason.JobRunning, message))
        return proposal

    def why_refused(self, request: PlacementRequest, refusal: Refusal) -> Condition:
        is_bound = any(self.view.desired[name].requirements.follows_volume for name in request.microservices)
        message = f"{describe_moves(request.moves)}, and it stays there: {refusal.message}"
        return change_pending(Reason.VolumeBound if is_bound else Reason.NowhereToGo, message)
