"""One thing that an app asks for, as one auction would offer it, and the policy under which it is tried."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple, dataclass, field, replace
from enum import Enum, auto
from functools import cached_property

from swarmbid.api.reasons import Reason
from swarmbid.api.status import Condition
from swarmbid.auction.model.problem import Request
from swarmbid.kube.objects import digest
from swarmbid.placement.app.moves import Moves
from swarmbid.scheduling.share_sizes import ShareRule
from swarmbid.state.auction_status import Epoch, Evictee, PodSetSpec, RequestId, RoomQuery
from swarmbid.state.conditions import change_pending
from swarmbid.state.reservations import Rank

MAX_OPEN = 64  # keeps each agent's status small, and each auction inside its deadline


class MoveBudgetUse(Enum):
    NONE = auto()
    FIRST = auto()
    LAST = auto()  # it takes only what no other move waits for


class Trigger(Enum):
    """A change elsewhere in the cluster after which an app must be decided again."""

    ROOM = auto()  # of any capacity; the app waits for more
    CAPACITIES = auto()  # any change of one that the app is not assigned to
    ZONES = auto()
    TERMS = auto()  # or a ResourceQuota; a cheaper place may have come


@dataclass(frozen=True)
class Policy:
    """Everything that the steps of `decide` know of a method."""

    name: str  # part of each request's ID, which the next release must recognise in an open auction
    move_reason: str = "Edit"  # in the metric, for a move that no capacity has caused
    condition: Callable[[Reason, str], Condition] = change_pending  # says why a request waits
    priority: int | None = None  # instead of the app's own
    most_open: int = MAX_OPEN  # auctions, of all apps together
    move_budget: MoveBudgetUse = MoveBudgetUse.NONE
    waits_for_room: bool = True  # otherwise it is tried only while the app needs nothing, and never reported
    waits_for_new_agents: bool = False
    may_preempt: bool = True
    may_reserve: bool = True
    ignores_reservations: bool = False  # except those for which others were evicted
    is_voluntary: bool = False  # its old pods keep their room until the new ones are Ready
    checks_empty_fleet: bool = False  # to tell whether waiting can help
    heeds_backoff: bool = True  # its shares avoid the capacities on which it has failed
    keeps_shares: bool = False  # only a share that grows is auctioned
    may_even_shares: bool = False
    places_afresh: bool = False  # its result leaves nothing to rebalance, if nothing was held in place
    is_optional: bool = False  # a refusal is not reported, since another method says why the app waits
    triggers: frozenset[Trigger] = frozenset()  # while its auction is open


@dataclass(frozen=True)
class PlacementRequest:
    """As a method makes it, it does not depend on free room. Its variants do: they have shares or victims.

    So any controller can tell whether an open auction is still needed, whichever controller announced it.
    """

    policy: Policy
    generation: int
    problem: Request
    pod_specs: Mapping[str, PodSetSpec]
    microservices: tuple[str, ...]  # those that it changes
    rank: Rank
    released: tuple[str, ...] = ()
    moves: Moves = field(default_factory=dict)
    is_exact: bool = True  # False if its pod affinity or its shares could also be arranged in other ways
    rules: Mapping[str, ShareRule] = field(default_factory=dict)  # of the microservices that may be split
    origin: "PlacementRequest | None" = None  # of a variant
    evictees: frozenset[Evictee] = frozenset()
    stuck_pods: frozenset[str] = frozenset()
    unpinned_pods: Mapping[str, Sequence[str]] = field(default_factory=dict)
    freed: frozenset[str] = frozenset()  # the capacities whose published room understates what it may use

    @cached_property
    def id(self) -> RequestId:
        wanted = self.problem.demands
        demands = [[d.name, d.requests, d.replicas, d.only, sorted(d.avoid), d.kept] for d in wanted]
        constraints = [pod_spec.constraints for pod_spec in self.pod_specs.values()]
        fields = [self.policy.name, self.generation, self.problem.strategy, demands, constraints]
        own = digest([*fields, *map(astuple, self.rules.values()), *map(list, sorted(self.evictees))], 16)
        return RequestId(self.origin.id.request, own) if self.origin else RequestId(own)

    @cached_property
    def query(self) -> RoomQuery:
        query = RoomQuery(
            self.problem,
            self.pod_specs,
            self.released,
            self.rank,
            unpinned_pods=self.unpinned_pods,
            is_voluntary=self.policy.is_voluntary,
        )
        return query.without(self.evictees, self.stuck_pods) if self.evictees else query

    @property
    def is_optional(self) -> bool:
        """Whether the app's rules are met without it, or by another request."""
        return self.policy.is_optional or any(rule.must_be_even for rule in self.rules.values())

    def as_announced(self, epoch: Epoch) -> "PlacementRequest":
        """The variant of it that the epoch offers."""
        if epoch.request_id == self.id:
            return self
        announced = epoch.announcement.request
        problem = replace(self.problem, demands=announced.demands, spread=announced.spread)
        variant = replace(self, problem=problem, pod_specs=epoch.pod_specs, origin=self)
        return replace(variant, rank=epoch.query.rank, evictees=epoch.evictees, stuck_pods=epoch.stuck_pods)
