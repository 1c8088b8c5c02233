"""A workload's pods have outgrown their allocation, or have new constraints."""

from collections.abc import Iterator

from swarmbid.api.reasons import Reason
from swarmbid.api.status import Condition
from swarmbid.auction.explain.diagnosis import Refusal
from swarmbid.placement.methods.method import Method
from swarmbid.placement.request import PlacementRequest, Policy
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

    def why_refused(self, request: PlacementRequest, refusal: Refusal) -> Condition:
        names = ", ".join(request.microservices)
        return change_pending(Reason.ResizeWaiting, f"the new pods of {names} wait: {refusal.message}")
