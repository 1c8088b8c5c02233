"""What one decision about an app passes on to the next."""

import math
from collections import Counter
from collections.abc import Mapping, Set
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from swarmbid.api.status import Condition
from swarmbid.auction.explain.diagnosis import Refusal
from swarmbid.auction.model.problem import Rates
from swarmbid.auction.protocol.evidence import Evidence
from swarmbid.auction.protocol.in_process import Result
from swarmbid.placement.auctions import AuctionHistory, IdleAuction
from swarmbid.state.auction_status import EpochId, RequestId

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


@dataclass(frozen=True)
class AppMemory:
    """It saves work and orders retries. Losing it may repeat an auction, but breaks no invariant."""

    first_seen: float = -math.inf  # monotonic, like every time here
    history: AuctionHistory = field(default_factory=AuctionHistory)
    stamps: Mapping[EpochId, int] = field(default_factory=dict)  # of the auction that it last announced
    failed: Mapping[RequestId, FailedAuction] = field(default_factory=dict)
    widened: frozenset[RequestId] = frozenset()  # to announce with the complete roster
    rates: Mapping[str, Rates] = field(default_factory=dict)  # the private ones, as last quoted to this app
    resized: frozenset[RequestId] = frozenset()  # their shares were sized again on quoted rates
    withdrawals: Counter[str] = field(default_factory=Counter)  # by agent
    diagnoses: Mapping[RequestId, Diagnosis] = field(default_factory=dict)
    idle: tuple[IdleAuction, Result] | None = None  # the last that a diagnosis has used
    deferred_since: float | None = None
    by_method: Mapping[str, Any] = field(default_factory=dict)

    def without_failures(self) -> "AppMemory":
        return replace(self, history=AuctionHistory(), diagnoses={}, withdrawals=Counter())

    def only_of(self, requests: Set[str]) -> "AppMemory":
        """Without what it knows of other requests and their variants."""
        newest = list(self.failed.items())[-_MOST_FAILURES:]
        return replace(
            self,
            failed={known: failed for known, failed in newest if known.request in requests},
            diagnoses={known: last for known, last in self.diagnoses.items() if known.request in requests},
            widened=frozenset(known for known in self.widened if known.request in requests),
            idle=self.idle if self.idle and self.idle[0].request.request in requests else None,
            resized=frozenset(known for known in self.resized if known.request in requests),
        )
