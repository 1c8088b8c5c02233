"""A MicroserviceApp, as the caches keep it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from swarmbid.api.names import STRATEGY_ANNOTATION
from swarmbid.kube.objects import Json, Key, annotations_of, is_leaving, key_of, status_of, uid_of, version_of
from swarmbid.state.allocation import Record
from swarmbid.state.auction_status import Epoch


@dataclass(frozen=True)
class Stake:
    """What an app has, or is bidding for, of the capacities' room: all that an agent needs of it."""

    uid: str
    records: Mapping[str, Record]
    announced: str = field(repr=False)

    @classmethod
    def from_json(cls, body: Json) -> "Stake":
        status = status_of(body)
        records = {}
        for entry in status.get("allocation") or ():
            try:
                records[entry["microservice"]] = Record.from_json(entry)
            except (KeyError, ValueError):
                continue  # The controller places that microservice anew.
        return cls(uid_of(body), records, status.get("auction", ""))

    @cached_property
    def epoch(self) -> Epoch | None:
        """The open auction."""
        return Epoch.from_text(self.announced, self.uid) if self.announced else None

    @property
    def bidders(self) -> frozenset[str]:
        return self.epoch.bidders if self.epoch else frozenset()

    @property
    def capacities(self) -> set[str]:
        return {record.capacity for record in self.records.values() if record.active}


@dataclass(frozen=True, eq=False)
class App:
    key: Key
    version: int
    generation: int
    created: str
    leaving: bool
    annotations: dict[str, str]
    spec: Json
    status: Json
    stake: Stake

    @classmethod
    def from_json(cls, body: Json) -> "App":
        return cls(
            key=key_of(body),
            version=version_of(body),
            generation=body["metadata"]["generation"],
            created=body["metadata"]["creationTimestamp"],
            leaving=is_leaving(body),
            annotations={
                key: text for key, text in annotations_of(body).items() if key == STRATEGY_ANNOTATION
            },
            spec=body.get("spec") or {},
            status=status_of(body),
            stake=Stake.from_json(body),
        )

    @property
    def uid(self) -> str:
        return self.stake.uid

    @property
    def namespace(self) -> str:
        return self.key[0]

    @property
    def name(self) -> str:
        return self.key[1]
