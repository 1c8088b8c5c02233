"""The capacities at one moment: their terms, their room and their health."""

from collections.abc import Callable, Iterable, Mapping, Set
from dataclasses import dataclass, field, replace
from enum import Enum
from functools import cache, cached_property

from swarmbid.api.capacity import CapacitySpec
from swarmbid.api.names import CAPACITY_LABEL
from swarmbid.api.reasons import Reason
from swarmbid.auction.market.market import Market
from swarmbid.auction.model.messages import PROTOCOL_VERSION
from swarmbid.scheduling.capacity_fit import Room
from swarmbid.scheduling.estimate import Rooms
from swarmbid.scheduling.node_fit import PodSet
from swarmbid.scheduling.requests import amounts
from swarmbid.state.auction_status import RoomQuery
from swarmbid.state.capacities import Capacity
from swarmbid.state.conditions import UNREADABLE_TERMS, has_reason
from swarmbid.state.terms import tolerations_of
from swarmbid.state.timings import Timings
from swarmbid.state.usage import Usage
from swarmbid.workloads.assignment import Pin


class MoveReason(Enum):
    """Why a microservice should leave its capacity."""

    NodesLost = "has no Ready node"
    Drain = "is being drained"
    CapacityDeleted = "was deleted"
    Unschedulable = "cannot schedule its pods"
    NoRoomToSurge = "has no room for the next pod of its rollout"
    NotReady = "has not made its pods Ready since it moved there"


class Suspension(Enum):
    """Why an agent is left out of auctions."""

    SILENT = "its agent did not answer in time"
    WITHDRAWING = "its agent keeps withdrawing from what it has won"


@dataclass
class Health:
    """What has been seen of one capacity. Times are monotonic."""

    changed: int = 0  # the tick of its last change of terms or room
    room_digest: str | None = None
    writer: str | None = None
    protocol_version: int = PROTOCOL_VERSION
    not_ready_since: float | None = None  # since when it has had no Ready node
    ready_nodes: frozenset[str] = frozenset()  # of a pool that grows: the nodes that have been Ready
    starting_since: float | None = None
    has_started: bool = False
    suspended_until: float = 0.0
    suspension: Suspension = Suspension.SILENT
    suspensions: int = 0


@dataclass(frozen=True)
class Fleet:
    """It shares its data with whoever made it, so it is valid only until that data next changes."""

    market: Market
    timings: Timings
    now: float  # monotonic
    capacity: Callable[[str], Capacity | None]
    health: Mapping[str, Health]  # of each capacity in the market
    room_for: Callable[[str, RoomQuery], tuple[Room, Mapping[str, PodSet]]]  # as its agent would see it
    layout: Callable[[str], Callable[[], Room]]  # gives a job that builds the empty room, and reads no cache
    empty_room: Callable[[str], Room]
    usages: Mapping[str, Usage] = field(default_factory=dict)  # only to preempt and to reserve
    preemptible: Set[str] = frozenset()
    not_started: Set[str] = frozenset()
    deleted: Set[str] = frozenset()
    layout_version: int = 0  # changes with anything that decides what fits on empty capacities
    usage_version: int = 0

    def without(self, suspended: Mapping[str, Suspension]) -> "Fleet":
        market = Market(self.market)
        for name, cause in suspended.items():
            if (terms := market.get(name)) and not terms.closed:
                market.put(replace(terms, closed=cause.value))
        market.version = self.market.version + len(suspended)
        return replace(self, market=market)

    def rooms(self, query: RoomQuery) -> Rooms:
        return cache(lambda name: self.room_for(name, query))

    def lasting_room(self, name: str) -> Room | None:
        """The empty room, or None if the capacity is being vacated."""
        return None if self.market.get(name) is None or self.move_reason(name) else self.empty_room(name)

    def spec(self, name: str) -> CapacitySpec | None:
        capacity = self.capacity(name)
        return capacity.spec if capacity else None

    def pin(self, name: str) -> Pin | None:
        spec = self.spec(name)
        return Pin({**spec.node_selector, CAPACITY_LABEL: name}, tolerations_of(spec)) if spec else None

    def stamp(self, bidders: Iterable[str]) -> int:
        """Differs from an earlier stamp if the bidders, their terms or their room do."""
        return hash(tuple((name, self.health[name].changed) for name in bidders))

    def protocol_version(self, bidders: Iterable[str]) -> int:
        """The newest, or 1 while one of these agents still runs an earlier release."""
        theirs = (self.health[name].protocol_version for name in bidders if name in self.health)
        return 1 if min(theirs, default=PROTOCOL_VERSION) < PROTOCOL_VERSION else PROTOCOL_VERSION

    @cached_property
    def lagging(self) -> frozenset[str]:
        """The capacities whose agents run an earlier release, and know no shares, calls or victims."""
        earlier = (name for name, health in self.health.items() if health.protocol_version < PROTOCOL_VERSION)
        return frozenset(filter(self.is_open, earlier))

    def starting(self) -> list[str]:
        """New capacities whose agents are still starting, within the grace period."""
        since = self.now - self.timings.start_grace
        return sorted(name for name in self.not_started if (self.health[name].starting_since or 0) >= since)

    def unschedulable_deadline(self, name: str) -> float:
        autoscaling = spec.autoscaling if (spec := self.spec(name)) else None
        return autoscaling.deadline_seconds if autoscaling else self.timings.unschedulable_deadline

    def move_reason(self, name: str) -> MoveReason | None:
        if (capacity := self.capacity(name)) is None:
            return MoveReason.CapacityDeleted if name in self.deleted else None
        if capacity.deleting:
            return MoveReason.CapacityDeleted
        if (left := self.grace_left(name)) is not None and left <= 0:
            return MoveReason.NodesLost
        return MoveReason.Drain if capacity.spec and capacity.spec.drain else None

    def grace_left(self, name: str) -> float | None:
        """For a capacity without a Ready node, the seconds until it counts as lost."""
        health, grace = self.health.get(name), self.timings.node_loss_grace
        if health is None or health.not_ready_since is None:
            return None
        if (capacity := self.capacity(name)) and capacity.may_grow and not health.ready_nodes:
            grace = max(grace, self.unschedulable_deadline(name))  # Its nodes are still starting.
        return health.not_ready_since + grace - self.now

    def is_open(self, name: str) -> bool:
        terms = self.market.get(name)
        return terms is not None and not terms.closed

    def has_condition(self, name: str, *reasons: Reason) -> bool:
        capacity = self.capacity(name)
        conditions = (capacity and capacity.status.conditions) or ()
        return any(has_reason(condition, *reasons) for condition in conditions)

    def has_unreadable_terms(self, name: str) -> bool:
        """Whether its agent bids on something else than its present private terms."""
        return self.has_condition(name, *UNREADABLE_TERMS)

    def lacks_usable_node(self, name: str) -> bool:
        return self.has_condition(name, Reason.NoUsableNode, Reason.NoNodes)

    def lacks_agent(self, name: str) -> bool:
        """Whether the capacity takes no bids for a reason other than its nodes, a drain or its deletion."""
        return not (self.is_open(name) or self.lacks_usable_node(name) or self.move_reason(name))

    def is_over_quota(self, name: str, resources: Iterable[str]) -> bool:
        capacity = self.capacity(name)
        if capacity is None or capacity.spec is None or not self.is_open(name):
            return False
        quota, used = amounts(capacity.spec.quota), amounts(capacity.status.used)
        return any(used.get(resource, 0) > quota[resource] for resource in resources if resource in quota)
