"""The capacities as the controller sees them: their terms on the market, and which ones to leave."""

import asyncio
import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from enum import Enum

from swarmbid.api.names import CAPACITY_LABEL
from swarmbid.api.reasons import Reason
from swarmbid.auction.market import Market
from swarmbid.auction.problem import Terms
from swarmbid.controller.informers import Caches
from swarmbid.controller.settings import Settings
from swarmbid.kube.informer import both
from swarmbid.scheduling.requests import covers
from swarmbid.state.allocation import Pin
from swarmbid.state.capacities import Capacity
from swarmbid.state.terms import tolerations_of

_LONGEST_SUSPENSION = 300.0


class Trouble(Enum):
    """Why a microservice should leave its capacity."""

    NodesLost = "has no Ready node"
    Drain = "is being drained"
    CapacityDeleted = "was deleted"
    Unschedulable = "cannot schedule its pods"


@dataclass
class _Standing:
    """What is remembered of one capacity. Times are the event loop's."""

    changed: int = 0  # the tick of its last change of terms or room
    room_digest: str | None = None
    writer: str | None = None
    dark_since: float | None = None  # without a Ready node
    starting_since: float | None = None
    has_started: bool = False
    suspended_until: float = 0.0
    suspensions: int = 0


class Fleet:
    def __init__(self, caches: Caches, settings: Settings, on_change: Callable[[str, bool], None]) -> None:
        """Calls `on_change(capacity, better)` when terms or room change; `better` unless room only shrank."""
        self.market = Market()
        self.confirmed_gone: set[str] = set()
        self._caches, self._settings, self._on_change = caches, settings, on_change
        self._standings: dict[str, _Standing] = {}
        self._starting: set[str] = set()
        self._ticks = itertools.count(1)
        self._now = asyncio.get_running_loop().time
        caches.board.store.listen(lambda old, new: self.update(both(old, new)[0].name))
        caches.nodes.listen(
            lambda old, new: self._update_all({node.labels[CAPACITY_LABEL] for node in both(old, new)})
        )

    def update(self, name: str) -> None:
        capacity, before = self._caches.board.capacity(name), self.market.get(name)
        published = capacity.published_terms() if capacity else None
        if capacity:
            self.confirmed_gone.discard(name)
        if capacity is None or published is None:
            self._standings.pop(name, None)
            self._starting.discard(name)
            if before:
                self.market.remove(name)
                self._on_change(name, False)
            return
        standing = self._standings.setdefault(name, _Standing())
        terms = self._checked(capacity, published, standing)
        room_digest = capacity.status.get("roomDigest")
        if terms != before or room_digest != standing.room_digest:
            standing.changed, standing.room_digest = next(self._ticks), room_digest
            self.market.put(terms)
            self._on_change(name, before is None or _is_better(terms, before))

    def stamp(self, bidders: Iterable[str]) -> int:
        """Differs from an earlier stamp if the bidders, their terms or their room do."""
        return hash(tuple((name, self._standings[name].changed) for name in bidders))

    def suspend(self, name: str) -> None:
        """Leaves a silent agent out of auctions until it writes again, or for a while that doubles."""
        if (standing := self._standings.get(name)) and standing.suspended_until <= self._now():
            pause = 2 * self._settings.auction_deadline * 2 ** min(standing.suspensions, 10)
            standing.suspended_until = self._now() + min(pause, _LONGEST_SUSPENSION)
            standing.suspensions += 1
            asyncio.get_running_loop().call_at(standing.suspended_until + 0.001, self.update, name)
            self.update(name)

    def starting(self) -> list[str]:
        """New capacities whose agents are worth a short wait."""
        since = self._now() - self.start_grace
        self._starting = {
            name for name in self._starting if (self._standings[name].starting_since or 0) >= since
        }
        return sorted(self._starting)

    @property
    def start_grace(self) -> float:
        return 2 * self._settings.auction_deadline

    def trouble(self, name: str) -> Trouble | None:
        capacity = self._caches.board.capacity(name)
        if capacity is None:
            return Trouble.CapacityDeleted if name in self.confirmed_gone else None
        if capacity.leaving:
            return Trouble.CapacityDeleted
        if (left := self.grace_left(name)) is not None and left <= 0:
            return Trouble.NodesLost
        return Trouble.Drain if capacity.spec and capacity.spec.drain else None

    def grace_left(self, name: str) -> float | None:
        """For a capacity without a Ready node, the seconds until it counts as lost."""
        standing = self._standings.get(name)
        if standing is None or standing.dark_since is None:
            return None
        return standing.dark_since + self._settings.node_loss_grace - self._now()

    def is_open(self, name: str) -> bool:
        terms = self.market.get(name)
        return terms is not None and not terms.closed

    def lacks_agent(self, name: str) -> bool:
        """Whether the capacity takes no bids for a reason other than its nodes."""
        capacity = self._caches.board.capacity(name)
        return not self.is_open(name) and not (
            capacity and capacity.readiness.get("reason") == Reason.NoUsableNode.name
        )

    def pin(self, name: str) -> Pin | None:
        capacity = self._caches.board.capacity(name)
        if capacity is None or capacity.spec is None:
            return None
        return Pin({**capacity.spec.node_selector, CAPACITY_LABEL: name}, tolerations_of(capacity.spec))

    def _update_all(self, names: Iterable[str]) -> None:
        for name in names:
            self.update(name)

    def _checked(self, capacity: Capacity, terms: Terms, standing: _Standing) -> Terms:
        """The published terms, corrected by what the controller knows of the nodes and the agent."""
        assert capacity.spec is not None
        now, name = self._now(), capacity.name
        nodes = [
            node for node in self._caches.nodes_of[name] if node.belongs_to(name, capacity.spec.node_selector)
        ]

        if any(node.ready for node in nodes):
            standing.dark_since = None
        elif standing.dark_since is None:
            standing.dark_since = now

        writer = capacity.status.get("writer")
        standing.has_started |= capacity.ready or (bool(writer) and standing.starting_since is None)
        if not standing.has_started and any(not node.cordoned for node in nodes):
            standing.starting_since = now if standing.starting_since is None else standing.starting_since
            self._starting.add(name)
        else:
            self._starting.discard(name)
        if writer != standing.writer:
            standing.writer, standing.suspended_until, standing.suspensions = writer, 0.0, 0

        closed = terms.closed
        if not nodes:
            closed = "it has no node"
        elif standing.suspended_until > now:
            closed = closed or "its agent did not answer in time"
        return replace(terms, closed=closed, scaled=bool(nodes))


def _is_better(terms: Terms, before: Terms) -> bool:
    same_otherwise = replace(terms, room=before.room, tenants=before.tenants) == before
    return not (same_otherwise and covers(before.room, terms.room) and before.tenants <= terms.tenants)
