"""The controller's view of the capacities: their current terms, and which must be vacated."""

import asyncio
import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from enum import Enum
from functools import partial

from swarmbid.api.capacity import CapacitySpec
from swarmbid.api.names import CAPACITY_LABEL
from swarmbid.api.reasons import Reason
from swarmbid.auction.market.market import Market
from swarmbid.auction.model.messages import PROTOCOL_VERSION
from swarmbid.auction.model.problem import Terms
from swarmbid.controller.capacity.usages import Usages
from swarmbid.controller.informers import Informers, capacities_of
from swarmbid.controller.settings import Settings
from swarmbid.kube.conditions import find_condition
from swarmbid.kube.informer import both
from swarmbid.kube.objects import digest
from swarmbid.scheduling.capacity_fit import Room
from swarmbid.scheduling.requests import amounts, covers
from swarmbid.state.allocation import Pin
from swarmbid.state.capacities import Capacity
from swarmbid.state.conditions import PRIVATE_TERMS, has_reason
from swarmbid.state.terms import empty_room, tolerations_of

_LONGEST_SUSPENSION = 300.0
_LIFTED_BY_A_WRITE = 2  # suspensions for silence in a row


class MoveReason(Enum):
    """Why a microservice should leave its capacity."""

    NodesLost = "has no Ready node"
    Drain = "is being drained"
    CapacityDeleted = "was deleted"
    Unschedulable = "cannot schedule its pods"
    NoRoomToSurge = "has no room for the next pod of its rollout"
    NotReady = "has not made its pods Ready since it was rebalanced"


# After these a microservice avoids the capacity for a while.
FAILURES = frozenset((MoveReason.Unschedulable, MoveReason.NotReady))


class Suspension(Enum):
    """Why an agent is left out of auctions."""

    SILENT = "its agent did not answer in time"
    WITHDRAWING = "its agent keeps withdrawing from what it has won"


@dataclass
class _CapacityState:
    """What the controller tracks for one capacity. Times are on the event loop's clock."""

    changed: int = 0  # the tick of its last change of terms or room
    room_digest: str | None = None
    writer: str | None = None
    protocol_version: int = 1
    not_ready_since: float | None = None  # since when it has had no Ready node
    ready_nodes: frozenset[str] = frozenset()  # of a pool that grows: the nodes that have been Ready
    starting_since: float | None = None
    has_started: bool = False
    suspended_until: float = 0.0
    suspension: Suspension = Suspension.SILENT
    suspensions: int = 0


class CapacityRegistry:
    def __init__(
        self, informers: Informers, settings: Settings, on_change: Callable[[str, bool], None]
    ) -> None:
        """Calls `on_change(capacity, better)` when terms or room change; `better` unless room only shrank."""
        self.market = Market()
        self.layout_version = 0  # changes with anything that decides what fits on empty capacities
        self.usages = Usages(informers)
        self.preemptible: set[str] = set()
        self.confirmed_gone: set[str] = set()
        self._informers, self.settings, self._on_change = informers, settings, on_change
        self._states: dict[str, _CapacityState] = {}
        self._starting: set[str] = set()
        self._empty_rooms: tuple[int, dict[str, Room]] = 0, {}  # for one `layout_version`
        self._ticks = itertools.count(1)
        self._now = asyncio.get_running_loop().time
        informers.capacities.store.listen(lambda old, new: self.update(both(old, new)[0].name))
        informers.nodes.listen(lambda old, new: self._update_all(capacities_of(old, new)))
        informers.daemon_sets.listen(lambda *_: self._update_all(informers.capacities.autoscaling()))

    def update(self, name: str) -> None:
        capacity, before = self._informers.capacities.capacity(name), self.market.get(name)
        published = capacity.published_terms() if capacity else None
        is_preemptible = capacity and capacity.spec and capacity.spec.preemption == "LowerPriority"
        (self.preemptible.add if is_preemptible else self.preemptible.discard)(name)
        if capacity:
            self.confirmed_gone.discard(name)
        if capacity is None or published is None:
            self._states.pop(name, None)
            self._starting.discard(name)
            if before:
                self.market.remove(name)
                self.layout_version += 1
                self._on_change(name, False)
            return
        state = self._states.setdefault(name, _CapacityState())
        terms = self._checked(capacity, published, state)
        reported = capacity.status.room_digest, capacity.status.protocol_version or 1
        if terms != before or reported != (state.room_digest, state.protocol_version):
            state.changed = next(self._ticks)
            state.room_digest, state.protocol_version = reported
            self.market.put(terms)
            self.layout_version += before is None or _layout_of(terms) != _layout_of(before)
            self._on_change(name, before is None or _is_better(terms, before))

    def stamp(self, bidders: Iterable[str]) -> int:
        """Differs from an earlier stamp if the bidders, their terms or their room do."""
        return hash(tuple((name, self._states[name].changed) for name in bidders))

    def protocol_version(self, bidders: Iterable[str]) -> int:
        """The controller's own, or 1 while one of these agents still runs an earlier release."""
        theirs = (self._states[name].protocol_version for name in bidders if name in self._states)
        return 1 if min(theirs, default=PROTOCOL_VERSION) < PROTOCOL_VERSION else PROTOCOL_VERSION

    def suspend(self, name: str, cause: Suspension) -> None:
        """Leaves an agent out of auctions, for twice as long each time."""
        if (state := self._states.get(name)) and state.suspended_until <= self._now():
            pause = 2 * self.settings.auction_deadline * 2 ** min(state.suspensions, 10)
            state.suspended_until, state.suspension = self._now() + min(pause, _LONGEST_SUSPENSION), cause
            state.suspensions += 1
            asyncio.get_running_loop().call_at(state.suspended_until + 0.001, self.update, name)
            self.update(name)

    def note_cooperation(self, names: Iterable[str]) -> None:
        """These agents have done their part in an auction, so their next suspension starts short."""
        for name in names:
            if (state := self._states.get(name)) and state.suspended_until <= self._now():
                state.suspensions = 0

    def spec(self, name: str) -> CapacitySpec | None:
        capacity = self._informers.capacities.capacity(name)
        return capacity.spec if capacity else None

    def layout(self, name: str) -> Callable[[], Room]:
        """Builds the empty room of a capacity that is in the market. The function reads no cache."""
        capacity, informers = self._informers.capacities.capacity(name), self._informers
        assert capacity is not None and capacity.spec is not None
        daemons = informers.daemon_pods() if capacity.spec.autoscaling else ()
        nodes, templates = informers.nodes_of[name], capacity.status.node_templates
        return partial(empty_room, name, capacity.spec, nodes, daemons, templates)

    def empty_room(self, name: str) -> Room | None:
        """None if it is being vacated."""
        version, rooms = self._empty_rooms
        if version != self.layout_version:
            self._empty_rooms = self.layout_version, (rooms := {})
        if self.market.get(name) is None or self.move_reason(name):
            return None
        if name not in rooms:
            rooms[name] = self.layout(name)()
        return rooms[name]

    def lagging(self) -> frozenset[str]:
        """The capacities whose agents run an earlier release, and know no shares, calls or victims."""
        earlier = (name for name, state in self._states.items() if state.protocol_version < PROTOCOL_VERSION)
        return frozenset(filter(self.is_open, earlier))

    def unschedulable_deadline(self, name: str) -> float:
        spec = self.spec(name)
        return (
            spec.autoscaling.deadline_seconds
            if spec and spec.autoscaling
            else self.settings.unschedulable_deadline
        )

    def starting(self) -> list[str]:
        """New capacities whose agents are still starting, within the grace period."""
        since = self._now() - self.start_grace
        self._starting = {
            name for name in self._starting if (self._states[name].starting_since or 0) >= since
        }
        return sorted(self._starting)

    @property
    def start_grace(self) -> float:
        return 2 * self.settings.auction_deadline

    def move_reason(self, name: str) -> MoveReason | None:
        capacity = self._informers.capacities.capacity(name)
        if capacity is None:
            return MoveReason.CapacityDeleted if name in self.confirmed_gone else None
        if capacity.deleting:
            return MoveReason.CapacityDeleted
        if (left := self.grace_left(name)) is not None and left <= 0:
            return MoveReason.NodesLost
        return MoveReason.Drain if capacity.spec and capacity.spec.drain else None

    def grace_left(self, name: str) -> float | None:
        """For a capacity without a Ready node, the seconds until it counts as lost."""
        state = self._states.get(name)
        if state is None or state.not_ready_since is None:
            return None
        grace = self.settings.node_loss_grace
        if (
            self._informers.capacities.may_grow(name) and not state.ready_nodes
        ):  # Its nodes are still starting.
            grace = max(grace, self.unschedulable_deadline(name))
        return state.not_ready_since + grace - self._now()

    def is_open(self, name: str) -> bool:
        terms = self.market.get(name)
        return terms is not None and not terms.closed

    def lacks_usable_node(self, name: str) -> bool:
        capacity = self._informers.capacities.capacity(name)
        return capacity is not None and has_reason(capacity.readiness, Reason.NoUsableNode, Reason.NoNodes)

    def lacks_agent(self, name: str) -> bool:
        """Whether the capacity takes no bids for a reason other than its nodes, a drain or its deletion."""
        return not (self.is_open(name) or self.lacks_usable_node(name) or self.move_reason(name))

    def is_reading_terms(self, name: str) -> bool:
        """Whether its agent bids on list terms only because it has not learnt the true ones yet."""
        capacity = self._informers.capacities.capacity(name)
        terms = find_condition(capacity.status.conditions, PRIVATE_TERMS) if capacity else None
        return has_reason(terms, Reason.TermsPending)

    def is_agent_lost(self, name: str) -> bool:
        capacity = self._informers.capacities.capacity(name)
        return capacity is not None and has_reason(capacity.readiness, Reason.AgentLost)

    def is_over_quota(self, name: str, resources: Iterable[str]) -> bool:
        capacity = self._informers.capacities.capacity(name)
        if capacity is None or capacity.spec is None or not self.is_open(name):
            return False
        quota, used = amounts(capacity.spec.quota), amounts(capacity.status.used)
        return any(each in quota and used.get(each, 0) > quota[each] for each in resources)

    def nodes_digest(self, name: str) -> str:
        """Changes when a node comes, goes or changes in a way that matters for scheduling."""
        nodes = sorted(self._informers.nodes_of[name], key=lambda node: node.name)
        return digest(
            [[n.name, n.labels, n.taints, n.usable, repr(n.allocatable), n.pod_limit] for n in nodes]
        )

    def node_selector(self, name: str) -> Mapping[str, str]:
        spec = self.spec(name)
        return spec.node_selector if spec else {}

    def pin(self, name: str) -> Pin | None:
        spec = self.spec(name)
        return Pin({**spec.node_selector, CAPACITY_LABEL: name}, tolerations_of(spec)) if spec else None

    def _update_all(self, names: Iterable[str]) -> None:
        for name in names:
            self.layout_version += 1
            self.update(name)

    def _checked(self, capacity: Capacity, terms: Terms, state: _CapacityState) -> Terms:
        """The published terms, corrected by what the controller knows of the nodes and the agent."""
        assert capacity.spec is not None
        now, name = self._now(), capacity.name
        nodes = [
            node
            for node in self._informers.nodes_of[name]
            if node.belongs_to(name, capacity.spec.node_selector)
        ]

        if capacity.spec.autoscaling:
            state.ready_nodes = frozenset(n.name for n in nodes if n.ready or n.name in state.ready_nodes)
        if any(node.ready for node in nodes) or (capacity.may_grow and not nodes):
            state.not_ready_since = None
        elif state.not_ready_since is None:
            state.not_ready_since = now

        writer = capacity.status.writer
        state.has_started |= capacity.ready or (bool(writer) and state.starting_since is None)
        if not state.has_started and (capacity.may_grow or any(not node.cordoned for node in nodes)):
            state.starting_since = now if state.starting_since is None else state.starting_since
            self._starting.add(name)
        else:
            self._starting.discard(name)
        if writer != state.writer:
            state.writer = writer
            # A silent agent that writes has probably restarted. One that withdraws writes all the time.
            if state.suspension is Suspension.SILENT and state.suspensions <= _LIFTED_BY_A_WRITE:
                state.suspended_until = 0.0

        closed, has_nodes = terms.closed, bool(nodes) or capacity.may_grow
        if not has_nodes:
            closed = "it has no node"
        elif state.suspended_until > now:
            closed = closed or state.suspension.value
        # An agent of an earlier release bids on its list terms.
        is_private = terms.private and (capacity.status.protocol_version or 1) >= PROTOCOL_VERSION
        return replace(terms, closed=closed, scaled=has_nodes, private=is_private)


def _layout_of(terms: Terms) -> Terms:
    return replace(terms, room={}, tenants=frozenset(), closed="")


def _is_better(terms: Terms, before: Terms) -> bool:
    same_otherwise = replace(terms, room=before.room, tenants=before.tenants) == before
    return not (same_otherwise and covers(before.room, terms.room) and before.tenants <= terms.tenants)
