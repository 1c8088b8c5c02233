"""A MicroserviceApp, as the caches keep it."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from swarmbid.api.names import STRATEGY_ANNOTATION
from swarmbid.api.status import AppStatus
from swarmbid.kube.objects import (
    Json,
    Key,
    annotations_of,
    is_deleting,
    key_of,
    uid_of,
    version_of,
)
from swarmbid.state.allocation import Assignment
from swarmbid.state.auction_status import Epoch
from swarmbid.state.status import parse_status


@dataclass(frozen=True)
class AppClaim:
    """The room that an app has or is bidding for. It is the only part of an app that agents cache."""

    uid: str
    assignments: Mapping[str, Assignment]
    announced: str = field(repr=False)

    @classmethod
    def from_json(cls, body: Json) -> "AppClaim":
        return cls.from_status(uid_of(body), parse_status(AppStatus, body))

    @classmethod
    def from_status(cls, uid: str, status: AppStatus) -> "AppClaim":
        assignments = {}
        for entry in status.allocation or ():
            # The controller places a microservice with a malformed entry again.
            with contextlib.suppress(ValueError):
                assignments[entry.microservice] = Assignment.from_status(entry)
        return cls(uid, assignments, status.auction or "")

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
    status: AppStatus
    claim: AppClaim

    @classmethod
    def from_json(cls, body: Json) -> "App":
        status = parse_status(AppStatus, body)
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
            status=status,
            claim=AppClaim.from_status(uid_of(body), status),
        )

    @property
    def uid(self) -> str:
        return self.claim.uid

    @property
    def namespace(self) -> str:
        return self.key[0]

    @property
    def is_edited(self) -> bool:
        """Whether the current spec has not been allocated yet."""
        return self.status.allocated_generation != self.generation

    @property
    def name(self) -> str:
        return self.key[1]
