"""What the controller keeps in memory about an app between reconciles."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

from swarmbid.api.status import Condition
from swarmbid.auction.explain.diagnosis import Refusal
from swarmbid.auction.model.problem import Rates
from swarmbid.auction.protocol.evidence import Evidence
from swarmbid.auction.protocol.in_process import Result
from swarmbid.controller.app.spec import ParsedSpec
from swarmbid.controller.placement.queue import AuctionHistory
from swarmbid.controller.placement.request import origin_id
from swarmbid.controller.placement.result import Replay
from swarmbid.controller.rebalancing.progress import Circumstances, RebalanceProgress
from swarmbid.controller.workloads.admission import PodDryRun
from swarmbid.kube.workers import Latest
from swarmbid.scheduling.resolve import Unplaceable
from swarmbid.state.allocation import WorkloadId
from swarmbid.state.auction_status import EpochId

_MOST_FAILURES = 1024  # a request has new forms whenever room changes


@dataclass(slots=True)
class OpenAuction:
    epoch: EpochId
    opened_at: float
    stamp: int | None  # `CapacityRegistry.stamp` at its announcement; None if another controller announced it
    extended_at: float = 0.0  # when its deadline last started again
    heard: int = 0  # how many of the agents that always speak have done so
    heartbeats: int = 0
    replays: Latest[Replay] | None = None  # of a heavy auction
    circumstances: Circumstances | None = None  # at its announcement, if the app may be rebalanced


@dataclass(frozen=True, slots=True)
class FailedAuction:
    stamp: int | None
    evidence: Evidence


@dataclass(frozen=True, slots=True)
class Diagnosis:
    """The last condition that was built for a request that found no room."""

    version: int  # of the capacities and nodes that it describes
    made_at: float
    condition: Condition
    refusal: Refusal


@dataclass(slots=True)
class AppTracker:
    """It saves work and orders retries. Losing it may repeat an auction, but breaks no invariant."""

    uid: str
    first_seen: float
    parsed: ParsedSpec
    templates_tried_at: int = 0  # the generation whose templates were sent to the API server as a dry run
    template_error: Unplaceable | None = None
    dry_runs: dict[str, PodDryRun] = field(default_factory=dict)  # by microservice
    deleted_workloads: set[WorkloadId] = field(default_factory=set)
    confirmed_absent: set[tuple[int, str]] = field(default_factory=set)  # a generation and a microservice
    history: AuctionHistory = field(default_factory=AuctionHistory)
    open_auction: OpenAuction | None = None
    failed: dict[str, FailedAuction] = field(default_factory=dict)  # by request ID
    widened: set[str] = field(default_factory=set)  # requests to announce with the complete roster
    rates: dict[str, Rates] = field(default_factory=dict)  # by capacity, as last quoted to this app
    resized: set[str] = field(default_factory=set)  # requests whose shares were sized again on quoted rates
    withdrawals: Counter[str] = field(default_factory=Counter)  # by agent
    diagnoses: dict[str, Diagnosis] = field(default_factory=dict)  # by request ID
    outlook: Latest[Result] | None = None  # the auction on empty capacities, for the request that is reported
    outlook_for: str = ""
    outlook_allocation: Mapping[str, str] = field(default_factory=dict)
    rebalancing: RebalanceProgress = field(default_factory=RebalanceProgress)
    deferred_since: float | None = None
    written_at: float = float("-inf")
    uids_due_at: float | None = None
    write_refusal: str = ""

    def forget_failures(self) -> None:
        self.history = AuctionHistory()
        self.diagnoses.clear()
        self.withdrawals.clear()

    def keep_only(self, request_ids: set[str]) -> None:
        self.failed = {
            each: failed
            for each, failed in list(self.failed.items())[-_MOST_FAILURES:]
            if origin_id(each) in request_ids
        }
        self.diagnoses = {each: last for each, last in self.diagnoses.items() if each in request_ids}
        self.widened = {each for each in self.widened if origin_id(each) in request_ids}
        self.resized &= request_ids
        self.outlook = self.outlook if request_ids else None
