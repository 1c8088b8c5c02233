"""A MicroserviceApp, as the caches keep it."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from swarmbid.api.names import STRATEGY_ANNOTATION
from swarmbid.api.status import AppStatus, Reservation, Victim
from swarmbid.kube.objects import Json, Key, annotations_of, is_deleting, key_of, uid_of, version_of
from swarmbid.state.auction_status import Epoch
from swarmbid.state.status import parse_status
from swarmbid.workloads.assignment import Assignment


@dataclass(frozen=True)
class AppClaim:
    """The room that an app has or is bidding for."""

    uid: str
    assignments: Mapping[str, Assignment]
    announced: str = field(repr=False)
    title: str  # as NAMESPACE/NAME
    last_epoch: int = field(compare=False)
    reservation: Reservation | None

    @classmethod
    def from_json(cls, body: Json) -> "AppClaim":
        return cls.from_status(body, parse_status(AppStatus, body))

    @classmethod
    def from_status(cls, body: Json, status: AppStatus) -> "AppClaim":
        assignments = {}
        for entry in status.allocation or ():
            # The controller places a microservice with a malformed entry again.
            with contextlib.suppress(ValueError):
                assignments[entry.microservice] = Assignment.from_status(entry)
        title, announced = "/".join(key_of(body)), status.auction or ""
        return cls(uid_of(body), assignments, announced, title, status.epoch or 0, status.reservation)

    @cached_property
    def epoch(self) -> Epoch | None:
        """The open auction."""
        return Epoch.from_text(self.announced, self.uid) if self.announced else None

    @property
    def bidders(self) -> frozenset[str]:
        return self.epoch.bidders if self.epoch else frozenset()

    @property
    def capacities(self) -> set[str]:
        """Where it has room, is being evicted or is moving from."""
        found: set[str] = set()
        for assignment in self.assignments.values():
            if assignment.active:
                found.update(assignment.counts, (source.capacity for source in assignment.sources))
                found.update(assignment.preempted.capacities if assignment.preempted else ())
        return found

    @property
    def reserved_on(self) -> list[str]:
        return [room.capacity for room in self.reservation.capacities] if self.reservation else []

    @property
    def victims(self) -> list[Victim]:
        return (self.reservation and self.reservation.victims) or []

    def is_taken_by(self, victim: Victim) -> bool:
        """Whether a preemption that names this app binds it. Room that it has won since is not taken."""
        assignment = self.assignments.get(victim.microservice)
        return assignment is not None and assignment.active and self.last_epoch <= victim.epoch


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
            claim=AppClaim.from_status(body, status),
        )

    @property
    def uid(self) -> str:
        return self.claim.uid

    @property
    def namespace(self) -> str:
        return self.key[0]

    @property
    def priority_class_name(self) -> str | None:
        return self.spec.get("priorityClassName")

    @property
    def is_edited(self) -> bool:
        """Whether the current spec has not been allocated yet."""
        return self.status.allocated_generation != self.generation

    @property
    def name(self) -> str:
        return self.key[1]
