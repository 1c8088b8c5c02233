"""A Capacity, as the caches keep it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from pydantic import ValidationError

from swarmbid.api.capacity import CapacitySpec
from swarmbid.api.errors import problems
from swarmbid.api.status import CapacityStatus, Condition
from swarmbid.auction.model.problem import Terms
from swarmbid.kube.conditions import find_condition
from swarmbid.kube.objects import Json, Key, is_deleting, key_of, labels_of, uid_of, version_of
from swarmbid.scheduling.requests import amounts
from swarmbid.state.conditions import READY
from swarmbid.state.status import parse_status
from swarmbid.state.terms import listed_terms


@dataclass(frozen=True, eq=False)
class Capacity:
    key: Key
    uid: str
    version: int
    generation: int
    created: str
    deleting: bool
    labels: Mapping[str, str]
    spec: CapacitySpec | None
    fault: str  # why there is no spec
    status: CapacityStatus

    @classmethod
    def from_json(cls, body: Json, earlier: "Capacity | None" = None) -> "Capacity":
        uid, generation = uid_of(body), body["metadata"]["generation"]
        if earlier and (earlier.uid, earlier.generation) == (uid, generation):
            spec, fault = earlier.spec, earlier.fault
        else:
            try:
                spec, fault = CapacitySpec.model_validate(body.get("spec")), ""
            except ValidationError as error:
                spec, fault = None, "; ".join(problems(error, CapacitySpec))
        return cls(
            key=key_of(body),
            uid=uid,
            version=version_of(body),
            generation=generation,
            created=body["metadata"]["creationTimestamp"],
            deleting=is_deleting(body),
            labels=labels_of(body),
            spec=spec,
            fault=fault,
            status=parse_status(CapacityStatus, body),
        )

    @property
    def name(self) -> str:
        """Its identity, which is its namespace."""
        return self.key[0]

    @property
    def revision(self) -> str:
        """Identifies this object and this generation of its spec in an announcement."""
        return f"{self.uid[:8]}.{self.generation}"

    def is_object_of(self, revision: str) -> bool:
        return revision.startswith(f"{self.uid[:8]}.")

    @cached_property
    def readiness(self) -> Condition | None:
        return find_condition(self.status.conditions, READY)

    @property
    def ready(self) -> bool:
        return self.readiness is not None and self.readiness.status == "True"

    @property
    def may_grow(self) -> bool:
        """Whether its agent can tell what new nodes would be like, even while it has none."""
        autoscaling = self.spec.autoscaling if self.spec else None
        if autoscaling is None:
            return False
        return bool(self.status.node_templates or (autoscaling.node and autoscaling.node.allocatable))

    def published_terms(self) -> Terms | None:
        """Its terms by its spec and its agent's last report; None if the spec cannot be read."""
        if self.spec is None:
            return None
        listed = replace(listed_terms(self.name, self.spec, self.labels), revision=self.revision)
        try:
            room, size = amounts(self.status.free), amounts(self.status.size)
        except ValueError:
            return replace(listed, closed="its status cannot be read")
        return replace(
            listed,
            room=room,
            size=size or listed.size,
            lists_all=bool(size),
            tenants=frozenset(self.status.tenants or ()),
            closed=listed.closed or self._why_closed(),
        )

    def _why_closed(self) -> str:
        if self.deleting:
            return "it is being deleted"
        if not self.ready:
            return (self.readiness.message[:200] if self.readiness else "") or "its agent has not started"
        return "" if self.status.observed_generation == self.generation else "its terms are changing"


def oldest(capacities: list[Capacity]) -> Capacity | None:
    """The oldest of the Capacities in one namespace. Only that one bids."""
    return min(capacities, key=lambda each: (each.created, each.key), default=None)
