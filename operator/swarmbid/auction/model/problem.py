"""The inputs of an auction: an app's demands, the capacities' terms and each agent's local knowledge."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Protocol

# Whole amounts: "cpu" in millicores, "memory" and "storage" in bytes, extended resources in units.
Resources = Mapping[str, int]
# For each task, the index of the bidder that gets it.
Cover = tuple[int, ...]
NOBODY = -1

STRATEGIES = ("cbba-plus", "cbba", "first-fit", "centralised")
GREEDY = ("cbba", "first-fit")
DEFAULT_STRATEGY = "cbba-plus"
DEFAULT_HOURS = 720.0
LARGEST_NUMBER = 1e100  # keeps every product of the cost finite
_RATE_DIGITS = 14  # after the first


def strategy_named(name: str) -> str | None:
    name = "centralised" if name == "centralized" else name
    return name if name in STRATEGIES else None


@dataclass(frozen=True, slots=True)
class Attributes:
    """One number for each quality of service: a capacity's values, weights, scales or parts of a cost."""

    price: float
    energy: float
    bandwidth: float
    latency: float


EVEN_WEIGHTS = Attributes(1.0, 1.0, 1.0, 1.0)


@dataclass(frozen=True, slots=True)
class Rates:
    """The terms that a capacity may keep private, besides its room."""

    price: float
    energy: float
    discount: float

    @lru_cache(maxsize=4096)  # noqa: B019
    def rounded(self) -> "Rates":
        """To the digits that a quote preserves, so that equal terms tie, published or quoted."""
        price, energy = (float(f"{rate:.{_RATE_DIGITS}e}") for rate in (self.price, self.energy))
        return Rates(price, energy, round(self.discount, _RATE_DIGITS))

    def is_within(self, bounds: "Rates") -> bool:
        return (
            self.price >= bounds.price and self.energy >= bounds.energy and self.discount <= bounds.discount
        )


LOWEST_RATES = Rates(0.0, 0.0, 1.0)


@dataclass(frozen=True, slots=True)
class Site:
    """How far a capacity is from others, and what data between them costs."""

    links: Mapping[str, float] = field(default_factory=dict)  # round trips in ms, by capacity
    location_links: Mapping[str, float] = field(default_factory=dict)  # by case-folded location
    coordinates: tuple[float, float] | None = None  # latitude and longitude
    egress_price: float = 0.0  # per GB


NO_SITE = Site()


@dataclass(frozen=True, slots=True)
class Terms:
    """What a capacity publishes. Its agent may ask more or offer less, but never the reverse."""

    name: str
    edge: bool
    location: str  # case-folded
    qos: Attributes
    discount: float
    room: Resources  # free now
    size: Resources  # free if it were empty
    lists_all: bool = False  # a resource missing from `room` is absent, not unbounded
    labels: Mapping[str, str] = field(default_factory=dict)
    tenants: frozenset[str] = frozenset()  # ids of the apps that an Edge capacity serves
    closed: str = ""  # why it takes no bids, if so; it still counts for scales and kept microservices
    scaled: bool = True  # whether it counts for the scales
    revision: str = ""  # opaque; travels in the announcement so that an agent can tell outdated terms
    private: bool = False  # its rates only set the scales, and neither they nor its room are announced
    site: Site = NO_SITE  # announced only to an app that has calls

    @property
    def rates(self) -> Rates:
        return Rates(self.qos.price, self.qos.energy, self.discount)

    def with_rates(self, rates: Rates) -> "Terms":
        qos = Attributes(rates.price, rates.energy, self.qos.bandwidth, self.qos.latency)
        return replace(self, qos=qos, discount=rates.discount)

    def as_announced(self) -> "Terms":
        if not self.private:
            return self
        return replace(self.with_rates(LOWEST_RATES), room={}, size={}, lists_all=False)


@dataclass(frozen=True, slots=True)
class Requirement:
    """One clause of a label selector."""

    key: str
    operator: str  # In, NotIn, Exists or DoesNotExist
    values: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class Demand:
    """One microservice or one share of it, and the rules on where it may go."""

    name: str
    requests: Resources  # per replica
    replicas: int = 1
    hours: float = DEFAULT_HOURS
    location: str | None = None  # case-folded; None is anywhere
    max_latency: float | None = None
    min_bandwidth: float | None = None
    selector: tuple[Requirement, ...] = ()
    only: str | None = None  # it is auctioned, but may go to this capacity alone
    avoid: frozenset[str] = frozenset()
    # It stays on this capacity and is not auctioned. It needs no room and no bid, but it counts for sizes,
    # discounts, colocate, spread and the price cap.
    kept: str | None = None
    fraction: float = 1.0  # of its microservice's replicas; less than 1 for a share


@dataclass(frozen=True, slots=True)
class Call:
    """Between two microservices, whatever their shares."""

    caller: str
    callee: str
    max_latency: float | None = None
    gb_per_hour: float = 0.0


@dataclass(frozen=True, slots=True)
class Request:
    """The auction's view of one app."""

    app: str  # its id, as in `Terms.tenants`
    demands: tuple[Demand, ...]
    strategy: str = DEFAULT_STRATEGY
    weights: Attributes = EVEN_WEIGHTS  # as written; the cost divides them by their sum
    colocate: tuple[tuple[str, ...], ...] = ()
    spread: tuple[tuple[str, ...], ...] = ()
    max_price: float | None = None
    # By capacity: room that the auctioned microservices take today and may use again.
    credit: Mapping[str, Resources] = field(default_factory=dict)
    # By private capacity: the rates at which it won the kept microservices. They are never announced.
    kept_rates: Mapping[str, Rates] = field(default_factory=dict)
    calls: tuple[Call, ...] = ()
    traffic_weight: float = 0.0  # the fifth weight; 0 in an app without calls


@dataclass(frozen=True, slots=True)
class Decline:
    """Why a capacity does not host something."""

    reason: str
    lasting: bool  # it would decline even if it were empty
    beside: tuple[str, ...] = ()  # it declines only together with these microservices
    proven: bool = True  # False if a search reached its bound, so that they might fit after all


class Host(Protocol):
    """An agent's own knowledge of its capacity, for one app."""

    def rates(self) -> Rates | None:
        """Its true rates, or None if they are the announced ones."""

    def room(self) -> Resources:
        """The most that the app could get here, read like `Terms.room`."""

    def decline(self, package: Sequence[str]) -> Decline | None:
        """Why the named microservices cannot all run here together, or None if they can."""

    def fits_easily(self, package: Sequence[str]) -> bool:
        """Whether they can, without a search for a tight packing. False proves nothing."""

    def is_limited_by_room_alone(self, package: Sequence[str]) -> bool:
        """Whether every part of the package that is within `room` can run here. False is always safe."""
