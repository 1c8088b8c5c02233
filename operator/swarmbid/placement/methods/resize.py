"""A workload's pods have outgrown their allocation, or have new constraints."""

from collections.abc import Iterator
from dataclasses import replace

from swarmbid.api.reasons import Reason
from swarmbid.api.status import Condition
from swarmbid.auction.explain.diagnosis import Refusal
from swarmbid.placement.methods.method import Method
from swarmbid.placement.request import PlacementRequest, Policy
from swarmbid.scheduling.requests import covers
from swarmbid.state.conditions import change_pending


class Resize(Method):
    policy = Policy("RESIZE")

    def generate(self) -> Iterator[PlacementRequest]:
        """In place, then anywhere, then together with the microservices that its calls tie it to."""
        diff = self.diff
        for name in diff.changed:
            yield from self.build(diff.in_place([name]))
            if self.view.may_move and diff.may_leave(name):
                demands = diff.anywhere(diff.with_colocated([name]))
                yield from self.build(demands)
                yield from self.build(self.with_partners(demands))
        for name in filter(self._has_outgrown, diff.changed):
            yield from self._fewer(name)

    def _has_outgrown(self, name: str) -> bool:
        """After an edit of its template the old pods run on, if any are left. Admission leaves no choice."""
        room, desired = self.diff.assignments[name].requirements.requests, self.view.desired[name]
        pods = desired.live_pods
        is_unused = bool(pods) and all(s.gated and not covers(room, s.pod.requests) for s in pods)
        return (desired.has_recorded_size or is_unused) and not covers(room, desired.requirements.requests)

    def _fewer(self, name: str) -> Iterator[PlacementRequest]:
        """As many larger pods as its present room holds, and then half as many each time."""
        assignment, (demand,) = self.diff.assignments[name], self.diff.in_place([name]).values()
        fitting = (
            assignment.total.get(kind, 0) // amount for kind, amount in demand.requests.items() if amount
        )
        replicas = min(demand.replicas - 1, *fitting)
        while replicas >= 0:
            yield from self.build({name: replace(demand, replicas=replicas)})
            replicas = replicas // 2 if replicas else -1

    def why_refused(self, request: PlacementRequest, refusal: Refusal) -> Condition:
        names = ", ".join(request.microservices)
        return change_pending(Reason.ResizeWaiting, f"the new pods of {names} wait: {refusal.message}")
