"""What an auction without an allocation has shown."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from swarmbid.auction.model.messages import Message
from swarmbid.auction.model.problem import Decline, Rates
from swarmbid.auction.strategies.base import Decision

Declines = Mapping[str, Mapping[str, Decline]]  # by capacity, then by microservice


@dataclass(frozen=True, slots=True)
class Evidence:
    declines: Declines = field(default_factory=dict)
    quoted: Mapping[str, Rates] = field(default_factory=dict)
    proven: bool = False  # no allocation fits the room that is free now

    @classmethod
    def of(cls, decision: Decision, board: Mapping[str, Message]) -> "Evidence":
        declines = {agent: message.declines for agent, message in board.items() if message.declines}
        return cls(declines, decision.quoted, decision.proven)
