"""What `decide` returns. Nothing in it has happened yet."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from swarmbid.api.status import AppStatus, Condition
from swarmbid.auction.explain.breakdown import CostBreakdown
from swarmbid.auction.explain.saving import Saving
from swarmbid.auction.market.announcement import Announcement
from swarmbid.auction.strategies.base import Decision
from swarmbid.placement.auctions import IdleAuction, OpenAuction, Outcome, QueueEntry
from swarmbid.placement.memory import AppMemory
from swarmbid.placement.request import PlacementRequest, Trigger
from swarmbid.scheduling.resource_quota import QuotaUsage
from swarmbid.state.auction_status import Epoch
from swarmbid.state.fleet import Suspension
from swarmbid.workloads.assignment import Assignment


class Event(NamedTuple):
    reason: str
    message: str
    is_warning: bool = False


class Recorded(NamedTuple):
    """A request whose result is now part of the allocation."""

    request: PlacementRequest
    announcement: Announcement  # at the quoted rates
    decision: Decision | None  # None if it needed no more room
    breakdown: CostBreakdown
    moves: list[str]  # the reason for each share that moves


class Closed(NamedTuple):
    """An auction that the plan ends."""

    auction: OpenAuction
    outcome: Outcome
    request: PlacementRequest | None  # None if the app no longer asks for it
    saving: Saving | None = None  # of a voluntary move

    @property
    def takes_room(self) -> bool:
        """Whether its holds turn into an allocation or a reservation."""
        return self.outcome in (Outcome.ALLOCATED, Outcome.PREEMPTING)


@dataclass
class Plan:
    """The steps of one decision fill it in, in order."""

    # These go out in one version-checked write.
    status: AppStatus
    assignments: dict[str, Assignment]
    epoch: Epoch | None = None
    # These take effect at once, since other apps are decided during that write.
    queue_entry: QueueEntry | None = None
    quota_claim: Sequence[QuotaUsage] = ()
    suspended: Mapping[str, Suspension] = field(default_factory=dict)
    awaits_move_budget: bool = False
    idle_auction: IdleAuction | None = None
    wake_after: float = math.inf
    wake_on: set[Trigger] = field(default_factory=set)
    # These count only once the write has succeeded.
    memory: AppMemory = field(default_factory=AppMemory)
    events: list[Event] = field(default_factory=list)
    closed: Closed | None = None
    recorded: Recorded | None = None
    # The conditions are made of these.
    applies_spec: bool = False  # it records a new app or an edit
    waits: list[Condition] = field(default_factory=list)  # why requests wait, the most urgent first
    notices: list[Condition] = field(default_factory=list)  # the first is shown if no request waits

    def remember(self, **fields: Any) -> None:
        self.memory = replace(self.memory, **fields)

    def wake_in(self, seconds: float) -> None:
        self.wake_after = min(self.wake_after, seconds)
