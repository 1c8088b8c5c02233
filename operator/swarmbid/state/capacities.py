"""Cached Capacities, and an index of their agents' auction entries."""

from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from pydantic import ValidationError

from swarmbid.api.capacity import CapacitySpec
from swarmbid.api.errors import problems
from swarmbid.api.status import CapacityStatus, Condition
from swarmbid.auction.model.messages import Message
from swarmbid.auction.model.problem import Terms
from swarmbid.kube.conditions import find_condition
from swarmbid.kube.informer import Store, both
from swarmbid.kube.objects import (
    Json,
    Key,
    is_deleting,
    key_of,
    labels_of,
    uid_of,
    version_of,
)
from swarmbid.kube.resources import CAPACITIES, Query
from swarmbid.scheduling.requests import amounts
from swarmbid.state.auction_status import Epoch, EpochId
from swarmbid.state.bid_status import AuctionEntry, entries_from_text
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


class CapacityInformer:
    """Every Capacity, and every agent's auction entries by epoch."""

    def __init__(self) -> None:
        self.store: Store[Capacity] = Store(Query(CAPACITIES), self._convert)
        self.in_namespace = self.store.index(lambda capacity: [capacity.name])
        self._by_agent: dict[str, dict[EpochId, AuctionEntry]] = {}
        self._by_epoch: dict[EpochId, dict[str, AuctionEntry]] = {}
        self._messages: dict[EpochId, dict[str, Message]] = {}
        self._listeners: list[Callable[[EpochId], None]] = []
        self.store.listen(self._read_entries)

    def listen(self, listener: Callable[[EpochId], None]) -> None:
        """Calls the listener with each epoch in which an entry has changed."""
        self._listeners.append(listener)

    def capacity(self, name: str) -> Capacity | None:
        return oldest(self.in_namespace[name])

    def autoscaling(self) -> list[str]:
        """The names of the capacities that have `autoscaling`."""
        return [each.name for each in self.store.items.values() if each.spec and each.spec.autoscaling]

    def may_grow(self, name: str) -> bool:
        capacity = self.capacity(name)
        return capacity is not None and capacity.may_grow

    def entries_of(self, agent: str) -> Mapping[EpochId, AuctionEntry]:
        return self._by_agent.get(agent, {})

    def entries_in(self, epoch: Epoch) -> dict[str, AuctionEntry]:
        """The entries of the epoch's bidders. Those of other agents are ignored."""
        return self.entries_for(epoch.id, epoch.bidders)

    def entries_for(self, epoch: EpochId, bidders: Container[str]) -> dict[str, AuctionEntry]:
        return {agent: entry for agent, entry in self._by_epoch.get(epoch, {}).items() if agent in bidders}

    def messages_in(self, epoch: Epoch) -> Mapping[str, Message]:
        """The same object until an entry changes, so that a pool's agents share the auction's cache."""
        if epoch.id not in self._by_epoch:
            return _NO_MESSAGES
        if epoch.id not in self._messages:
            entries = sorted(self.entries_in(epoch).items())
            self._messages[epoch.id] = {agent: entry.message for agent, entry in entries if entry.message}
        return self._messages[epoch.id]

    def _convert(self, body: Json) -> Capacity:
        return Capacity.from_json(body, self.store.items.get(key_of(body)))

    def _read_entries(self, old: Capacity | None, new: Capacity | None) -> None:
        agent = both(old, new)[0].name
        capacity = self.capacity(agent)
        before = self._by_agent.pop(agent, {})
        after = entries_from_text(capacity.status.auctions or "", before) if capacity else {}
        if after:
            self._by_agent[agent] = after
        changed = [epoch for epoch in before | after if before.get(epoch) is not after.get(epoch)]
        for epoch in changed:
            self._messages.pop(epoch, None)
            entries = self._by_epoch.setdefault(epoch, {})
            if epoch in after:
                entries[agent] = after[epoch]
            else:
                del entries[agent]
                if not entries:
                    del self._by_epoch[epoch]
        for epoch in changed:
            for listener in self._listeners:
                listener(epoch)


_NO_MESSAGES: Mapping[str, Message] = {}
