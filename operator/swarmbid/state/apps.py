"""A MicroserviceApp, as the caches keep it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from swarmbid.api.names import STRATEGY_ANNOTATION
from swarmbid.kube.objects import (
    Json,
    Key,
    annotations_of,
    is_deleting,
    key_of,
    status_of,
    uid_of,
    version_of,
)
from swarmbid.state.allocation import Assignment
from swarmbid.state.auction_status import Epoch


@dataclass(frozen=True)
class AppClaim:
    """What an app has, or is bidding for, of the capacities' room: all that an agent needs of it."""

    uid: str
    assignments: Mapping[str, Assignment]
    announced: str = field(repr=False)

    @classmethod
    def from_json(cls, body: Json) -> "AppClaim":
        status = status_of(body)
        assignments = {}
        for entry in status.get("allocation") or ():
            try:
                assignments[entry["microservice"]] = Assignment.from_json(entry)
            except (KeyError, ValueError):
                continue  # The controller places that microservice anew.
        return cls(uid_of(body), assignments, status.get("auction", ""))

    @cached_property
    def epoch(self) -> Epoch | None:
        """The open auction."""
        return Epoch.from_text(self.announced, self.uid) if self.announced else None

    @property
    def bidders(self) -> frozenset[str]:
        return self.epoch.bidders if self.epoch else frozenset()

    @property
    def capacities(self) -> set[str]:
        return {assignment.capacity for assignment in self.assignments.values() if assignment.active}


@dataclass(frozen=True, eq=False)
class App:
    key: Key
    version: int
    generation: int
    created: str
    deleting: bool
    annotations: dict[str, str]
    spec: Json
    status: Json
    claim: AppClaim

    @classmethod
    def from_json(cls, body: Json) -> "App":
        return cls(
            key=key_of(body),
            version=version_of(body),
            generation=body["metadata"]["generation"],
            created=body["metadata"]["creationTimestamp"],
            deleting=is_deleting(body),
            annotations={
                key: text for key, text in annotations_of(body).items() if key == STRATEGY_ANNOTATION
            },
            spec=body.get("spec") or {},
            status=status_of(body),
            claim=AppClaim.from_json(body),
        )

    @property
    def uid(self) -> str:
        return self.claim.uid

    @property
    def namespace(self) -> str:
        return self.key[0]

    @property
    def name(self) -> str:
        return self.key[1]
