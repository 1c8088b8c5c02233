"""The interface of a method. One is made for each decision, and none of its answers changes anything."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

from swarmbid.api.status import Condition
from swarmbid.auction.explain.diagnosis import Refusal
from swarmbid.auction.explain.saving import Saving
from swarmbid.auction.market.announcement import Announcement
from swarmbid.auction.model.problem import Demand
from swarmbid.placement.app.diff import AppDiff
from swarmbid.placement.plan import Closed
from swarmbid.placement.request import PlacementRequest, Policy, Trigger
from swarmbid.placement.request_builder import build_requests
from swarmbid.placement.shares import Splitter
from swarmbid.scheduling.share_sizes import Shares
from swarmbid.state.auction_status import Epoch, RequestId
from swarmbid.workloads.assignment import Assignment


class Proposal(NamedTuple):
    """What a method wants done now."""

    variants: Iterable[tuple[PlacementRequest, Sequence[PlacementRequest]]] = ()  # by request, in order
    waits: Condition | None = None  # why something that it needs cannot be asked for
    notice: Condition | None = None
    wake_after: float = math.inf
    wake_on: frozenset[Trigger] = frozenset()
    state: Any = None  # its next one


class Record(NamedTuple):
    """A result is to be recorded on top of these assignments. None stands for a new microservice."""

    assignments: Mapping[str, Assignment | None]
    generation: int | None = None  # of the spec that it applies
    saving: Saving | None = None


class Stay(NamedTuple):
    """A result is not worth a move."""

    saving: Saving


class Announced(NamedTuple):
    request: PlacementRequest
    epoch: Epoch


class Dropped(NamedTuple):
    """A request that does not wait for room could not be announced."""

    request: PlacementRequest


class Method(ABC):
    policy: ClassVar[Policy]

    def __init__(self, diff: AppDiff, earlier: Sequence["Method"] = ()) -> None:
        self.diff, self.view, self.earlier = diff, diff.view, earlier

    @cached_property
    def requests(self) -> list[PlacementRequest]:
        """In the order to try. They never depend on free room."""
        return list(self.generate()) if self.view.may_ask else []

    @abstractmethod
    def generate(self) -> Iterator[PlacementRequest]: ...

    def why_refused(self, request: PlacementRequest, refusal: Refusal) -> Condition:
        return self.policy.condition(refusal.reason(is_exact=request.is_exact), refusal.message)

    def variants(self, request: PlacementRequest, splitter: Splitter) -> list[PlacementRequest]:
        return splitter.variants(request)

    def propose(self, state: Any, splitter: Splitter, *, is_idle: bool) -> Proposal:
        """`state` is its own part of the app's memory. `is_idle` says that the app asks for nothing else."""
        return Proposal((request, self.variants(request, splitter)) for request in self.requests)

    def accept(
        self, request: PlacementRequest, priced: Announcement, allocation: Mapping[str, str]
    ) -> Record | Stay:
        """`priced` is the announcement at the quoted rates."""
        return Record(self.diff.assignments)

    def observe(self, state: Any, event: Announced | Dropped | Closed) -> Any:
        """Its next state. It sees the auctions of every method."""
        return state

    def in_progress(self, state: Any) -> Iterable[RequestId]:
        """The requests whose earlier auctions are worth remembering."""
        return (request.id for request in self.requests)

    def build(
        self,
        demands: Mapping[str, Demand],
        kept: Mapping[str, Shares] = {},
        relaxed: Iterable[str] = (),
        beside: Mapping[str, Shares] = {},
    ) -> Iterator[PlacementRequest]:
        """Nothing while an edit of one of them is pending. What is spread too little may stay so."""
        if demands and all(map(self.view.is_current, demands)):
            relaxed = {*relaxed, *filter(self.diff.is_short, demands)}
            yield from build_requests(
                self.diff, self.policy, demands, kept_shares=kept, beside=beside, relaxed=relaxed
            )

    def with_partners(self, demands: Mapping[str, Demand]) -> dict[str, Demand]:
        """Frees the microservices that call limits tie to these as well. Empty if there are none."""
        partners = self.diff.partners(demands)
        return {**self.diff.anywhere(self.diff.with_colocated(partners)), **demands} if partners else {}
