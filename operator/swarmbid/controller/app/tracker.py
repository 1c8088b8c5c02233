"""What the controller keeps about an app between reconciles."""

import math
from dataclasses import dataclass, field

from swarmbid.auction.protocol.in_process import Result
from swarmbid.controller.auctions.follower import Follower
from swarmbid.kube.workers import Latest
from swarmbid.placement.auctions import IdleAuction
from swarmbid.placement.plan import AppMemory
from swarmbid.placement.view import ParsedSpec
from swarmbid.state.auction_status import RequestId
from swarmbid.workloads.assignment import WorkloadId
from swarmbid.workloads.dry_run import PodDryRun
from swarmbid.workloads.resolve import Unplaceable


@dataclass(slots=True)
class AppTracker:
    """Losing it may repeat a request or an auction, but breaks no invariant."""

    uid: str
    parsed: ParsedSpec
    memory: AppMemory
    follower: Follower | None = None
    idle_auction: tuple[RequestId, Latest[tuple[IdleAuction, Result]]] | None = None
    # The API server's answers.
    templates_tried_at: int = 0  # the generation whose templates were sent as a dry run
    template_fault: Unplaceable | None = None
    dry_runs: dict[str, PodDryRun] = field(default_factory=dict)  # by microservice
    deleted_workloads: set[WorkloadId] = field(default_factory=set)
    confirmed_absent: set[tuple[int, str]] = field(default_factory=set)  # a generation and a microservice
    write_refusal: str = ""
    # For delaying a write of the status.
    written_at: float = -math.inf
    uids_due_at: float | None = None
