"""What the controller remembers of an app, and the next status that it is drawing up."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from swarmbid.auction.problem import Decline
from swarmbid.controller.app.snapshot import ParsedSpec
from swarmbid.controller.placement.queue import AuctionHistory
from swarmbid.kube.conditions import Finding
from swarmbid.kube.objects import Json
from swarmbid.scheduling.resolve import Unplaceable
from swarmbid.state.allocation import Assignment
from swarmbid.state.auction_status import Epoch, EpochId

Heard = Mapping[str, Mapping[str, Decline]]  # by capacity and microservice


@dataclass(frozen=True, slots=True)
class Opening:
    epoch: EpochId
    at: float
    stamp: int | None  # of the room that it was announced on; None if another controller announced it


@dataclass(frozen=True, slots=True)
class Refused:
    stamp: int | None
    heard: Heard


@dataclass(slots=True)
class AppTracker:
    """Saves work and orders retries. Losing it costs an auction or two, never an invariant."""

    uid: str
    first_seen: float
    parsed: ParsedSpec
    dry_run: tuple[int, Unplaceable | None] = (
        0,
        None,
    )  # the generation whose templates were tried, and how it went
    history: AuctionHistory = field(default_factory=AuctionHistory)
    opening: Opening | None = None
    refused: dict[str, Refused] = field(default_factory=dict)  # by wish
    widened: set[str] = field(default_factory=set)
    withdrawals: Counter[str] = field(default_factory=Counter)
    # Wish, market version and time of the last refusal.
    explained: tuple[str, int, float, Finding] | None = None
    deferred_since: float | None = None
    written_at: float = float("-inf")
    write_refusal: str = ""


@dataclass
class PendingStatus:
    """One turn's changes to an app's status. They go out in one version-checked write."""

    assignments: dict[str, Assignment]
    epoch: Epoch | None
    fields: Json = field(default_factory=dict)
    not_allocated: Finding | None = None  # why the app or its edit is not placed
    change_pending: Finding | None = None  # why a resize, a move or a scale-up waits
    wants_room: bool = False
    when_written: list[Callable[[], None]] = field(default_factory=list)
