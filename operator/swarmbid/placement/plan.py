"""What `decide` returns, and the memory that it passes on. Nothing in a plan has happened yet."""

import math
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from swarmbid.api.status import AppStatus, Condition
from swarmbid.auction.explain.breakdown import CostBreakdown
from swarmbid.auction.explain.diagnosis import Refusal
from swarmbid.auction.explain.saving import Saving
from swarmbid.auction.market.announcement import Announcement
from swarmbid.auction.model.problem import Rates
from swarmbid.auction.protocol.evidence import Evidence
from swarmbid.auction.protocol.in_process import Result
from swarmbid.auction.strategies.base import Decision
from swarmbid.placement.auctions import AuctionHistory, IdleAuction, OpenAuction, Outcome, QueueEntry
from swarmbid.placement.request import PlacementRequest, Trigger
from swarmbid.scheduling.resource_quota import QuotaUsage
from swarmbid.state.auction_status import Epoch, EpochId, RequestId
from swarmbid.state.fleet import Suspension
from swarmbid.workloads.assignment import Assignment

_MOST_FAILURES = 1024  # a request has new variants whenever room changes


class FailedAuction(NamedTuple):
    stamp: int | None  # `Fleet.stamp` at its announcement; None if another controller announced it
    evidence: Evidence


class Diagnosis(NamedTuple):
    """The last condition that was built for a request that found no room."""

    version: int  # of the capacities and nodes that it describes
    made_at: float
    condition: Condition
    refusal: Refusal


class AppMemory(NamedTuple):
    """It saves work and orders retries. Losing it may repeat an auction, but breaks no invariant."""

    first_seen: float = -math.inf  # monotonic, like every time here
    history: AuctionHistory = AuctionHistory()
    stamps: Mapping[EpochId, int] = {}  # of the auction that it last announced
    failed: Mapping[RequestId, FailedAuction] = {}
    widened: frozenset[RequestId] = frozenset()  # to announce with the complete roster
    rates: Mapping[str, Rates] = {}  # the private ones, as last quoted to this app
    resized: frozenset[RequestId] = frozenset()  # their shares were sized again on quoted rates
    withdrawals: Mapping[str, int] = {}  # by agent
    diagnoses: Mapping[RequestId, Diagnosis] = {}
    idle: tuple[IdleAuction, Result] | None = None  # the last that a diagnosis has used
    deferred_since: float | None = None
    results: tuple[tuple[int, float], ...] = ()  # a hash of the state before each recent one, and its time
    by_method: Mapping[str, Any] = {}

    def without_failures(self) -> "AppMemory":
        return self._replace(history=AuctionHistory(), diagnoses={}, withdrawals={})

    def only_of(self, requests: Set[str]) -> "AppMemory":
        """Without what it knows of other requests and their variants."""
        newest = list(self.failed.items())[-_MOST_FAILURES:]
        return self._replace(
            failed={known: failed for known, failed in newest if known.request in requests},
            diagnoses={known: last for known, last in self.diagnoses.items() if known.request in requests},
            widened=frozenset(known for known in self.widened if known.request in requests),
            idle=self.idle if self.idle and self.idle[0].request.request in requests else None,
            resized=frozenset(known for known in self.resized if known.request in requests),
        )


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
        self.memory = self.memory._replace(**fields)

    def wake_in(self, seconds: float) -> None:
        self.wake_after = min(self.wake_after, seconds)
