"""The agents' messages. A bidder is its number in the cost matrix, and a package is a bit set of tasks."""

from array import array
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, Any

from pydantic import BeforeValidator, ConfigDict, Field, PlainSerializer, TypeAdapter, with_config

from swarmbid.auction.model.problem import Cover, Decline, Resources
from swarmbid.auction.model.quote import Quote

# An agent publishes the version that it speaks, and the controller announces in version 1 if a bidder lags.
# A new field of `Terms` with a default needs no new version: a reader ignores the fields that it lacks.
PROTOCOL_VERSION = 3
LAST_STAMP = 2**53


def _from_hex(text: object) -> int:
    if not isinstance(text, str):
        raise ValueError("a package is written in hexadecimal")
    return int(text, 16)


# As text, because JSON readers stop at 64 bits and an app may have more tasks.
Package = Annotated[int, BeforeValidator(_from_hex), PlainSerializer(lambda package: f"{package:x}")]
_STRICT = ConfigDict(allow_inf_nan=False, extra="forbid")


@dataclass(frozen=True)
class Bids:
    """An agent's view in CBBA. A bid is written as a cost: the utility is its inverse, so lower wins."""

    y: tuple[int, ...]  # by task, the winning bid
    z: tuple[int, ...]  # by task, the winner or NOBODY
    s: Mapping[int, int]  # for itself and each winner: how many views that agent had published

    @cached_property
    def packed(self) -> bytes:
        """y and then z, as 64-bit integers."""
        return array("q", self.y + self.z).tobytes()


@dataclass(frozen=True, slots=True)
class Offer:
    """What an agent can host, and at what price. It is fixed when the agent first writes."""

    tasks: Package  # those it can host alone
    room: Resources = field(default_factory=dict)  # only where it has less than published
    # For a small app, every minimal package that it cannot host. Aliases are the names on the wire.
    refused_sets: Annotated[tuple[Package, ...], Field(alias="cuts")] = ()
    quote: Quote | None = None  # an agent of protocol version 1 sends none, and means its announced terms
    complete: bool = False  # it can host every package that the fields above allow
    proven: bool = True  # False if it leaves out something only because a search reached its bound


@dataclass(frozen=True, slots=True)
class Answer:
    """An agent's answer on whether it can host the package that a cover gives it."""

    package: Package
    hostable: Package  # the whole package if it accepts, or else a part that it could host
    # If it refuses, a minimal part that it cannot host.
    refused_set: Annotated[Package, Field(alias="cut")] = 0
    proven: bool = True  # as in an offer

    @property
    def accepted(self) -> bool:
        return self.hostable == self.package


@dataclass(frozen=True, slots=True)
class Proposal:
    round: int
    cover: Cover | None  # with NOBODY in it, a request for more candidates
    proven: bool  # no cheaper cover exists or, without a cover, none at all


@with_config(_STRICT)
@dataclass(frozen=True, slots=True)
class Verdict:
    allocation: Mapping[str, str] | None  # the auctioned microservices' capacities
    optimal: bool = False
    widen: bool = False  # the shortlist may lack the winner, so announce again with the complete roster

    def to_json(self) -> dict[str, Any]:
        return dict(_VERDICT.dump_python(self, mode="json", exclude_defaults=True))

    @staticmethod
    def from_json(data: object) -> "Verdict":
        return _VERDICT.validate_python(data)


@with_config(_STRICT)
@dataclass(frozen=True, slots=True)
class Message:
    """All that an agent has published in one auction. It is the agent's only state."""

    bids: Bids | None = None
    refused: tuple[Package, ...] = ()  # bundles that its host refused; they are not tried again
    offer: Offer | None = None
    answers: tuple[Answer, ...] = ()
    proposals: tuple[Proposal, ...] = ()
    verdict: Verdict | None = None
    declines: Mapping[str, Decline] = field(default_factory=dict)  # by microservice

    def answer_to(self, package: int) -> Answer | None:
        return next((answer for answer in self.answers if answer.package == package), None)

    def to_json(self) -> dict[str, Any]:
        return dict(_MESSAGE.dump_python(self, mode="json", by_alias=True, exclude_defaults=True))

    @staticmethod
    def from_json(data: object) -> "Message":
        return _MESSAGE.validate_python(data)


NO_MESSAGE = Message()
Board = Mapping[str, Message]  # by agent

_VERDICT = TypeAdapter(Verdict)
_MESSAGE = TypeAdapter(Message)
