"""What the controller keeps in memory about an app between reconciles."""

from collections import Counter
from dataclasses import dataclass, field

from swarmbid.api.status import Condition
from swarmbid.auction.diagnosis import Declines
from swarmbid.controller.app.snapshot import ParsedSpec
from swarmbid.controller.placement.queue import AuctionHistory
from swarmbid.scheduling.resolve import Unplaceable
from swarmbid.state.auction_status import EpochId


@dataclass(frozen=True, slots=True)
class OpenAuction:
    epoch: EpochId
    opened_at: float
    stamp: int | None  # `CapacityRegistry.stamp` at its announcement; None if another controller announced it


@dataclass(frozen=True, slots=True)
class FailedAuction:
    stamp: int | None
    declines: Declines


@dataclass(frozen=True, slots=True)
class Diagnosis:
    """The last condition that was built for a request that found no room."""

    request_id: str
    market_version: int
    made_at: float
    condition: Condition


@dataclass(slots=True)
class AppTracker:
    """It saves work and orders retries. Losing it may repeat an auction, but breaks no invariant."""

    uid: str
    first_seen: float
    parsed: ParsedSpec
    dry_run_generation: int = 0  # the generation whose templates were sent to the API server as a dry run
    dry_run_error: Unplaceable | None = None
    history: AuctionHistory = field(default_factory=AuctionHistory)
    open_auction: OpenAuction | None = None
    failed: dict[str, FailedAuction] = field(default_factory=dict)  # by request ID
    widened: set[str] = field(default_factory=set)  # requests to announce with the complete roster
    withdrawals: Counter[str] = field(default_factory=Counter)  # by agent
    diagnosis: Diagnosis | None = None
    deferred_since: float | None = None
    written_at: float = float("-inf")
    write_refusal: str = ""

    def forget_failures(self) -> None:
        self.history, self.diagnosis = AuctionHistory(), None
        self.withdrawals.clear()

    def keep_only(self, request_ids: set[str]) -> None:
        self.failed = {each: failed for each, failed in self.failed.items() if each in request_ids}
        self.widened &= request_ids
