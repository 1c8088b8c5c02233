"""An epoch: one auction of one app, as the controller announces it in the app's status."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, NamedTuple

import orjson
from pydantic import TypeAdapter

from swarmbid.auction.model.messages import PROTOCOL_VERSION, Message, Verdict
from swarmbid.auction.model.problem import Request
from swarmbid.kube.objects import without_empty
from swarmbid.scheduling.node_fit import PodSet
from swarmbid.scheduling.pod_constraints import PodRequirements
from swarmbid.state.reservations import Rank

# These need NumPy, which takes 11 MiB. An agent imports them when it is first called, and most never are.
if TYPE_CHECKING:
    from swarmbid.auction.market.announcement import Announcement
    from swarmbid.auction.protocol.auction import Auction


class EpochId(NamedTuple):
    app: str  # its UID
    generation: int
    number: int


class RequestId(NamedTuple):
    request: str
    variant: str = ""  # of a request that has been given shares or victims


class Precedence(NamedTuple):
    """Sorts apps by priority, highest first, then by age, oldest first."""

    negated_priority: int
    created: str
    uid: str


class PodSetSpec(NamedTuple):
    """What an agent must know of an auctioned microservice besides its demand."""

    constraints: str
    workload: str | None  # the UID of the workload, if that has pods already


def pod_sets_of(request: Request, pod_specs: Mapping[str, PodSetSpec]) -> dict[str, PodSet]:
    return {
        demand.name: PodSet(
            PodRequirements(demand.requests, pod_specs[demand.name].constraints), demand.replicas
        )
        for demand in request.demands
        if demand.name in pod_specs
    }


class Evictee(NamedTuple):
    """A replica whose room an auction may use."""

    app: str  # its UID
    microservice: str
    capacity: str
    replica: str = ""  # its pod's UID, or "#N" if that has no node. Earlier releases name none, and mean all.


_RANK: TypeAdapter[Rank | None] = TypeAdapter(Rank | None)
_EVICTEES = TypeAdapter(frozenset[Evictee])


@dataclass(frozen=True)
class RoomQuery:
    """What decides how much of a capacity's room one auction may use."""

    request: Request
    pod_specs: Mapping[str, PodSetSpec]
    released: tuple[str, ...]
    rank: Rank
    evictees: frozenset[Evictee] = frozenset()
    frees_leaving_pods: bool = False  # the evictees' pods, and those that are leaving anyway, count as gone
    stuck_pods: frozenset[str] = frozenset()  # by UID: those that should be leaving, but do not
    unpinned_pods: Mapping[str, Sequence[str]] = field(default_factory=dict)  # UIDs, by microservice
    is_voluntary: bool = False  # its pods keep their nodes until their replacements are Ready

    @cached_property
    def pod_sets(self) -> dict[str, PodSet]:
        return pod_sets_of(self.request, self.pod_specs)

    def without(self, evictees: frozenset[Evictee], stuck_pods: frozenset[str]) -> "RoomQuery":
        return replace(self, evictees=evictees, frees_leaving_pods=True, stuck_pods=stuck_pods)


class Roster(NamedTuple):
    """What an agent reads of an announcement before it knows whether it must read the rest."""

    epoch: EpochId
    deadline: float
    bidders: frozenset[str]
    called_first: frozenset[str]
    running_workloads: frozenset[str]  # the UIDs of those that have pods already

    @staticmethod
    @lru_cache(maxsize=1)  # An agent asks twice for each event.
    def from_text(text: str, app: str) -> "Roster | None":
        """None if the announcement does not say who is called first, or as for `Epoch.from_text`."""
        try:
            fields = orjson.loads(text)
            uid, generation, number = fields["id"]
            roster = Roster(
                EpochId(uid, int(generation), int(number)),
                float(fields["deadline"]),
                frozenset(each["name"] for each in fields["announcement"]["bidders"]),
                frozenset(fields["calledFirst"]),
                frozenset(workload for _, workload in fields["lots"].values() if workload),
            )
        except (AttributeError, KeyError, TypeError, ValueError):
            return None
        return roster if uid == app else None


@dataclass(frozen=True, eq=False)
class Epoch:
    id: EpochId
    precedence: Precedence
    announcement: "Announcement"
    pod_specs: Mapping[str, PodSetSpec]
    released: tuple[str, ...]  # microservices that an edit removes; the result frees their room
    request_id: RequestId  # lets the controller check that the app still needs this auction
    deadline: float  # seconds
    ruling: Message | None = None  # the controller's own message, under a baseline strategy
    protocol_version: int = PROTOCOL_VERSION
    rank: Rank | None = None  # None from an earlier release
    evictees: frozenset[Evictee] = frozenset()  # if any, its result is a reservation that preempts them
    stuck_pods: frozenset[str] = frozenset()
    unpinned_pods: Mapping[str, Sequence[str]] = field(
        default_factory=dict
    )  # which its new pods will replace
    is_voluntary: bool = False  # the app runs well where it is
    # The agents that the empty board calls. Without it, every bidder follows the auction from its start.
    called_first: frozenset[str] | None = None

    @property
    def roster(self) -> Roster:
        workloads = frozenset(each.workload for each in self.pod_specs.values() if each.workload)
        return Roster(self.id, self.deadline, self.bidders, self.called_first or self.bidders, workloads)

    @cached_property
    def auction(self) -> "Auction":
        from swarmbid.auction.protocol.auction import Auction

        return Auction(self.announcement)

    @cached_property
    def bidders(self) -> frozenset[str]:
        return frozenset(self.announcement.bidders)

    @cached_property
    def query(self) -> RoomQuery:
        rank = self.rank or Rank(-self.precedence.negated_priority)
        request = replace(self.announcement.request, app=self.id.app)
        query = RoomQuery(
            request,
            self.pod_specs,
            self.released,
            rank,
            unpinned_pods=self.unpinned_pods,
            is_voluntary=self.is_voluntary,
        )
        return query.without(self.evictees, self.stuck_pods) if self.evictees else query

    @property
    def pod_sets(self) -> dict[str, PodSet]:
        return self.query.pod_sets

    @property
    def is_inherited(self) -> bool:
        """Whether an earlier release announced it to be decided by the agents, under that release's rules."""
        return self.protocol_version < PROTOCOL_VERSION and not self.auction.central

    def permits(self, verdict: Verdict) -> bool:
        """Whether it is an allocation within the announced terms and rules."""
        return bool(verdict.allocation) and self._permits(frozenset((verdict.allocation or {}).items()))

    @cached_property
    def _permits(self) -> Callable[[frozenset[tuple[str, str]]], bool]:
        announcement = self.announcement
        return lru_cache(maxsize=8)(lambda allocation: announcement.permits(dict(allocation)))

    def revision_of(self, bidder: str) -> str:
        return self.announcement.terms[bidder].revision

    def to_text(self) -> str:
        """The keys are part of the stored format, and so differ from some of the field names."""
        fields = {
            "id": list(self.id),
            "seniority": list(self.precedence),
            "announcement": self.announcement.to_json(self.protocol_version),
            "lots": {name: list(pod_spec) for name, pod_spec in self.pod_specs.items()},
            "released": list(self.released),
            "wish": ".".join(filter(None, self.request_id)),
            "deadline": self.deadline,
            "ruling": self.ruling and self.ruling.to_json(),
            "protocolVersion": self.protocol_version,
            "standing": self.rank and list(self.rank),
            # Earlier agents read only the first. They overestimate the room, of which nothing is recorded.
            "evictees": [list(share) for share in sorted({evictee[:3] for evictee in self.evictees})],
            "evictedReplicas": [list(evictee) for evictee in sorted(self.evictees)],
            "unpinnedPods": self.unpinned_pods,
            "stuckPods": sorted(self.stuck_pods),
            "rebalancing": self.is_voluntary or None,
            "calledFirst": sorted(self.called_first or ()),
        }
        return orjson.dumps(without_empty(fields)).decode()

    @classmethod
    def from_text(cls, text: str, app: str) -> "Epoch | None":
        """None if the text is malformed, or is another app's, as after a restore from a backup."""
        from swarmbid.auction.market.announcement import Announcement

        try:
            fields = orjson.loads(text)
            uid, generation, number = fields["id"]
            negated_priority, created, _ = fields["seniority"]
            epoch = cls(
                id=EpochId(uid, int(generation), int(number)),
                precedence=Precedence(int(negated_priority), str(created), app),
                announcement=Announcement.from_json(fields["announcement"]),
                pod_specs={name: PodSetSpec(*pod_spec) for name, pod_spec in fields["lots"].items()},
                released=tuple(fields.get("released", ())),
                request_id=RequestId(*fields["wish"].split(".")),
                deadline=float(fields["deadline"]),
                ruling=Message.from_json(fields["ruling"]) if "ruling" in fields else None,
                protocol_version=int(fields.get("protocolVersion", 1)),
                rank=_RANK.validate_python(fields.get("standing")),
                evictees=_EVICTEES.validate_python(
                    fields.get("evictedReplicas") or fields.get("evictees") or ()
                ),
                unpinned_pods={n: list(map(str, uids)) for n, uids in fields.get("unpinnedPods", {}).items()},
                stuck_pods=frozenset(map(str, fields.get("stuckPods", ()))),
                is_voluntary=bool(fields.get("rebalancing")),
                called_first=frozenset(fields.get("calledFirst", ())) or None,
            )
        except (AttributeError, KeyError, TypeError, ValueError):
            return None
        return epoch if uid == app else None
