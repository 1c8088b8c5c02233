"""A workload wants more replicas than are allocated: from an autoscaler, or after a preemption."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from swarmbid.api.reasons import Reason
from swarmbid.api.status import Condition
from swarmbid.auction.explain.diagnosis import Refusal
from swarmbid.placement.methods.method import Method
from swarmbid.placement.request import PlacementRequest, Policy
from swarmbid.state.conditions import change_pending


class Scale(Method):
    policy = Policy("SCALE", keeps_shares=True)

    def generate(self) -> Iterator[PlacementRequest]:
        """All extra replicas at once, then for each microservice half as many each time."""
        diff, desired = self.diff, self.view.desired
        counts = {name: desired[name].replicas for name in diff.unchanged if not diff.has_free_runs(name)}
        wanted = {name: count for name, count in counts.items() if count > diff.assignments[name].replicas}
        if len(wanted) > 1:
            yield from self._in_place(wanted)
        for name, replicas in wanted.items():
            admitted = diff.assignments[name].replicas
            yield from self._in_place({name: replicas})
            if self.view.may_move and diff.may_leave(name):
                yield from self._elsewhere(name, replicas)
            extra = replicas - admitted
            while extra := extra // 2:
                yield from self._in_place({name: admitted + extra})

    def _in_place(self, replicas: Mapping[str, int]) -> Iterator[PlacementRequest]:
        """A microservice without pods is placed afresh."""
        diff = self.diff
        demands = diff.in_place(replicas) | diff.anywhere(diff.with_idle(filter(diff.is_idle, replicas)))
        demands |= {name: replace(demands[name], replicas=count) for name, count in replicas.items()}
        return self.build(demands)

    def _elsewhere(self, name: str, replicas: int) -> Iterator[PlacementRequest]:
        diff, assignment, desired = self.diff, self.diff.assignments[name], self.view.desired[name]
        demands = diff.anywhere(diff.with_colocated([name]))
        demands[name] = replace(demands[name], replicas=replicas)
        most, counts = desired.resolved.spec.most_capacities, assignment.counts
        if diff.is_idle(name):
            if assignment.preempted and len(demands) > 1:  # Its colocate group must come along.
                yield from self.build(demands)
        elif not assignment.replicas or all(map(self.view.fleet.lacks_usable_node, counts)):
            yield from self.build(demands)
        elif most > 1:
            if len(counts) == most:  # The smallest share gives way to a capacity with more room.
                smallest = min(reversed(counts), key=counts.__getitem__)
                yield from self.build(demands, {name: {c: n for c, n in counts.items() if c != smallest}})
        elif assignment.preempted or (diff.is_short(name, replicas) and not diff.is_short(name)):
            yield from self.build(demands)
        else:
            return  # A microservice that has one capacity waits there for room.
        yield from self.build(self.with_partners(demands))

    def why_refused(self, request: PlacementRequest, refusal: Refusal) -> Condition:
        desired, assignments = self.view.desired, self.view.app.claim.assignments
        names = request.microservices
        name = max(names, key=lambda name: desired[name].replicas > assignments[name].replicas)
        assignment = assignments[name]
        where = f" on {assignment.describe_shares()}" if assignment.replicas else ""
        count = f"{assignment.replicas} of {desired[name].replicas} replicas of {name} are admitted{where}"
        return change_pending(Reason.ReplicasWaiting, f"{count}; with one more, {refusal.message}")
