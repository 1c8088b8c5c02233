"""One agent's bids and hold for one auction, kept in its Capacity's status."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import orjson
from pydantic import TypeAdapter

from swarmbid.api.fields import ObjectName
from swarmbid.auction.model import wire_v1
from swarmbid.auction.model.messages import Message, Verdict
from swarmbid.kube.objects import Json, without_empty
from swarmbid.scheduling.steering import Steering
from swarmbid.state.auction_status import EpochId

_MAX_TEXT = 300
_NODES = TypeAdapter(dict[str, list[ObjectName]])


@dataclass(frozen=True)
class AuctionEntry:
    epoch: EpochId
    count: int = 0  # how many versions of it have been written
    message: Message | None = None
    # Room is reserved for the agent's part of this allocation, until the epoch ends.
    hold: Verdict | None = None
    steering: Steering = field(default_factory=Steering)  # with a hold
    waits: bool = False  # it has won, but a later app's hold is in the way
    withdrawn: str = ""  # why it has won and cannot hold
    calls: tuple[str, ...] = ()  # agents that must write, and might not be following the auction
    heartbeats: int = 0  # how often the agent has said that it is still computing
    is_for_v1: bool = False  # readers of protocol version 1 must be able to read the message too

    @property
    def is_final(self) -> bool:
        return self.hold is not None or bool(self.withdrawn)

    @cached_property
    def json(self) -> Json:
        message = self.message and self.message.to_json()
        return without_empty(
            {
                "epoch": list(self.epoch),
                "count": self.count,
                "message": wire_v1.message(message) if message and self.is_for_v1 else message,
                "wholeMessage": message if self.is_for_v1 else None,
                "hold": self.hold and self.hold.to_json(),
                "nodes": self.steering.preferred,
                "plannedNodes": self.steering.planned,
                "waits": self.waits or None,
                "withdrawn": self.withdrawn,
                "calls": list(self.calls),
                "heartbeats": self.heartbeats or None,
            }
        )

    @classmethod
    def from_json(cls, fields: Any) -> "AuctionEntry":
        uid, generation, number = fields["epoch"]
        message = fields.get("wholeMessage", fields.get("message"))
        entry = cls(
            epoch=EpochId(str(uid), int(generation), int(number)),
            count=int(fields["count"]),
            message=None if message is None else Message.from_json(message),
            hold=Verdict.from_json(fields["hold"]) if "hold" in fields else None,
            steering=Steering(
                *(_NODES.validate_python(fields.get(key, {})) for key in ("nodes", "plannedNodes"))
            ),
            waits=bool(fields.get("waits")),
            withdrawn=str(fields.get("withdrawn", ""))[:_MAX_TEXT],
            calls=tuple(map(str, fields.get("calls", ()))),
            heartbeats=int(fields.get("heartbeats", 0)),
            is_for_v1="wholeMessage" in fields,
        )
        entry.__dict__["json"] = fields
        return entry


def entries_to_text(entries: Iterable[AuctionEntry]) -> str:
    listed = [entry.json for entry in sorted(entries, key=lambda entry: entry.epoch)]
    return orjson.dumps(listed).decode() if listed else ""


def entries_from_text(text: str, known: Mapping[EpochId, AuctionEntry]) -> dict[EpochId, AuctionEntry]:
    """The entries that can be parsed; malformed ones are skipped. Unchanged ones are reused from `known`."""
    try:
        listed = orjson.loads(text or "[]")
    except ValueError:
        return {}
    entries = {}
    for fields in listed if isinstance(listed, list) else ():
        try:
            entry = known.get(EpochId(*fields["epoch"]))
            if entry is None or entry.json != fields:
                entry = AuctionEntry.from_json(fields)
            entries[entry.epoch] = entry
        except (AttributeError, KeyError, OverflowError, TypeError, ValueError):
            continue
    return entries
