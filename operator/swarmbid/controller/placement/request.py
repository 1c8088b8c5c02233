"""One thing that an app asks for, as one auction would offer it."""

from collections.abc import Mapping
from dataclasses import astuple, dataclass, field, replace
from enum import Enum, auto
from functools import cached_property

from swarmbid.auction.model.problem import Request
from swarmbid.controller.disruption.moves import Moves
from swarmbid.kube.objects import digest
from swarmbid.scheduling.share_sizes import ShareRule
from swarmbid.state.auction_status import Epoch, Evictee, PodSetSpec, RoomQuery
from swarmbid.state.reservations import Standing

_SEPARATOR = "."


class Purpose(Enum):
    PLACE = auto()  # a new app, an edit, or a recreated Job: all or nothing
    RESIZE = auto()  # a workload's pods have outgrown their allocation
    MOVE = auto()
    SCALE = auto()
    SPREAD = auto()  # a microservice's shares are too few, or uneven
    REBALANCE = auto()  # all is well, but another place may be cheaper


@dataclass(frozen=True)
class PlacementRequest:
    """As generated, it does not depend on free room. Its forms do: they have shares or victims."""

    purpose: Purpose
    generation: int
    problem: Request
    pod_specs: Mapping[str, PodSetSpec]
    microservices: tuple[str, ...]  # those that it changes
    standing: Standing
    released: tuple[str, ...] = ()
    moves: Moves = field(default_factory=dict)
    is_exact: bool = True  # False if its pod affinity or its shares could also be arranged in other ways
    rules: Mapping[str, ShareRule] = field(default_factory=dict)  # of the microservices that may be split
    origin: "PlacementRequest | None" = None  # of a form
    evictees: frozenset[Evictee] | None = None
    freed: frozenset[str] = frozenset()  # the capacities whose published room understates what it may use

    @cached_property
    def id(self) -> str:
        demands = [
            [d.name, d.requests, d.replicas, d.only, sorted(d.avoid), d.kept] for d in self.problem.demands
        ]
        constraints = [pod_spec.constraints for pod_spec in self.pod_specs.values()]
        fields = [self.purpose.name, self.generation, self.problem.strategy, demands, constraints]
        own = digest(
            [*fields, *map(astuple, self.rules.values()), *map(list, sorted(self.evictees or ()))], 16
        )
        return f"{self.origin.id}{_SEPARATOR}{own}" if self.origin else own

    @cached_property
    def query(self) -> RoomQuery:
        return RoomQuery(
            self.problem, self.pod_specs, self.released, self.standing, self.evictees, self.is_optional
        )

    @property
    def is_move(self) -> bool:
        """Whether the move budget applies."""
        return self.purpose in (Purpose.MOVE, Purpose.SPREAD, Purpose.REBALANCE)

    @property
    def is_optional(self) -> bool:
        """Whether it yields to every other app, and waits for nothing."""
        return self.purpose is Purpose.REBALANCE

    @property
    def only_evens(self) -> bool:
        """Whether the app's rules are met without it."""
        return any(rule.must_be_even for rule in self.rules.values())

    def as_announced(self, epoch: Epoch) -> "PlacementRequest":
        """The form of it that the epoch offers."""
        if epoch.request_id == self.id:
            return self
        announced = epoch.announcement.request
        problem = replace(self.problem, demands=announced.demands, spread=announced.spread)
        form = replace(self, problem=problem, pod_specs=epoch.pod_specs, origin=self, evictees=epoch.evictees)
        return replace(form, standing=epoch.query.standing)


def origin_id(request_id: str) -> str:
    return request_id.partition(_SEPARATOR)[0]
