"""The next status of an app, as one reconcile builds it."""

from collections.abc import Callable
from dataclasses import dataclass, field

from swarmbid.api.status import AppStatus, Condition
from swarmbid.controller.placement.request import PlacementRequest, Purpose
from swarmbid.state.allocation import Assignment
from swarmbid.state.auction_status import Epoch


@dataclass
class PendingStatus:
    """All of its changes go out in one version-checked write."""

    status: AppStatus  # a copy of the stored status, changed in place
    assignments: dict[str, Assignment]
    epoch: Epoch | None
    not_allocated: Condition | None = None  # why the app or its edit is not placed
    change_pending: Condition | None = None  # why a resize, a move or a scale-up waits
    notice: Condition | None = None  # shown as `ChangePending` if nothing waits for room
    is_just_placed: bool = False  # this write records the app or its edit, so its workloads are not there yet
    wants_room: bool = False
    is_uneven: bool = False  # more room could even out a microservice's shares
    when_written: list[Callable[[], None]] = field(default_factory=list)

    def report(self, request: PlacementRequest, condition: Condition) -> None:
        """Says why a request waits. One change that waits must not hide why another waits too."""
        if request.purpose is Purpose.PLACE:
            self.not_allocated = condition
        elif first := self.change_pending:
            self.change_pending = first.model_copy(
                update={"message": f"{first.message}. Also, {condition.message}"}
            )
        else:
            self.change_pending = condition

    def current_status(self) -> AppStatus:
        """`status` with the assignments in it."""
        allocation = [assignment.to_status() for assignment in self.assignments.values()]
        return self.status.model_copy(update={"allocation": allocation or None})
