"""Keeps what a `Fleet` is made of up to date with the informers: the market, usage and health."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache, partial

from swarmbid.api.names import CAPACITY_LABEL
from swarmbid.auction.market.market import Market
from swarmbid.auction.model.messages import PROTOCOL_VERSION
from swarmbid.auction.model.problem import Terms
from swarmbid.kube.index import both
from swarmbid.scheduling.capacity_fit import Room
from swarmbid.scheduling.requests import covers
from swarmbid.state.apps import App
from swarmbid.state.capacities import Capacity
from swarmbid.state.fleet import Fleet, Health, Suspension
from swarmbid.state.informers import Informers, capacities_of
from swarmbid.state.terms import empty_room
from swarmbid.state.timings import Timings
from swarmbid.state.usage import Usage
from swarmbid.workloads.pods import PodState

_LONGEST_SUSPENSION = 300.0
_LIFTED_BY_A_WRITE = 2  # suspensions for silence in a row


class Usages(dict[str, Usage]):
    """Each capacity's usage, worked out on demand. Holds never rely on it."""

    def __init__(self, informers: Informers) -> None:
        self.on_change: Callable[[], None] = lambda: None  # a usage that was asked for is outdated
        self.version = 0  # changes at the same moments
        self._informers = informers
        informers.apps.listen(self._app_changed)
        informers.pods.listen(self._pod_changed)
        informers.capacities.store.listen(self._capacity_changed)
        informers.nodes.listen(lambda old, new: self._forget(capacities_of(old, new)))
        informers.daemon_sets.listen(lambda *_: self._forget(informers.capacities.autoscaling()))
        informers.owners.listen(lambda owner: self._forget_nodes_of(informers.pods_by_owner[owner.uid]))

    def __missing__(self, name: str) -> Usage:
        """For a capacity that is in the market."""
        capacity = self._informers.capacities.capacity(name)
        assert capacity is not None and capacity.spec is not None
        self[name] = Usage(self._informers, name, capacity.spec, capacity.status.node_templates)
        return self[name]

    def _app_changed(self, old: App | None, new: App | None) -> None:
        if not (old and new) or _room_taken(old) != _room_taken(new):
            claims = [app.claim for app in both(old, new)]
            self._forget(name for claim in claims for name in (*claim.capacities, *claim.reserved_on))

    def _pod_changed(self, old: PodState | None, new: PodState | None) -> None:
        if self and (old and old.pod) != (new and new.pod):
            self._forget_nodes_of(both(old, new))

    def _capacity_changed(self, old: Capacity | None, new: Capacity | None) -> None:
        before, after = (side and (side.revision, side.status.node_templates) for side in (old, new))
        if before != after:
            self._forget([both(old, new)[0].name])

    def _forget_nodes_of(self, pods: Iterable[PodState]) -> None:
        nodes = (self._informers.node(state.pod.node) for state in pods)
        self._forget(node.labels.get(CAPACITY_LABEL, "") for node in nodes if node)

    def _forget(self, names: Iterable[str]) -> None:
        if self and [name for name in names if self.pop(name, None)]:
            self.version += 1
            self.on_change()


def _room_taken(app: App) -> tuple[object, ...]:
    return app.uid, app.claim.assignments, app.claim.reservation


class CapacityRegistry:
    def __init__(
        self,
        informers: Informers,
        timings: Timings,
        clock: Callable[[], float],
        on_change: Callable[[str, bool], None],
    ) -> None:
        """Calls `on_change(capacity, better)` when terms or room change; `better` unless room only shrank."""
        self.market, self.usages = Market(), Usages(informers)
        self.layout_version = 0
        self.confirmed_gone: set[str] = set()
        self._informers, self._timings, self._clock, self._on_change = informers, timings, clock, on_change
        self._health: dict[str, Health] = {}
        self._starting: set[str] = set()
        self._preemptible: set[str] = set()
        self._empty_rooms = -1, cache(self._empty_room)  # for one `layout_version`
        self._ticks = itertools.count(1)
        informers.capacities.store.listen(lambda old, new: self.update(both(old, new)[0].name))
        informers.nodes.listen(lambda old, new: self._update_all(capacities_of(old, new)))
        informers.daemon_sets.listen(lambda *_: self._update_all(informers.capacities.autoscaling()))

    def fleet(self) -> Fleet:
        if self._empty_rooms[0] != self.layout_version:
            self._empty_rooms = self.layout_version, cache(self._empty_room)
        return Fleet(
            market=self.market,
            timings=self._timings,
            now=self._clock(),
            capacity=self._informers.capacities.capacity,
            health=self._health,
            room_for=lambda name, query: self.usages[name].room_for(query),
            layout=self._layout,
            empty_room=self._empty_rooms[1],
            usages=self.usages,
            preemptible=self._preemptible,
            not_started=self._starting,
            deleted=self.confirmed_gone,
            layout_version=self.layout_version,
            usage_version=self.usages.version,
        )

    def update(self, name: str) -> None:
        capacity, before = self._informers.capacities.capacity(name), self.market.get(name)
        published = capacity.published_terms() if capacity else None
        self._preemptible.discard(name)
        if capacity and capacity.spec and capacity.spec.preemption == "LowerPriority":
            self._preemptible.add(name)
        if capacity:
            self.confirmed_gone.discard(name)
        if capacity is None or published is None:
            self._health.pop(name, None)
            self._starting.discard(name)
            if before:
                self.market.remove(name)
                self.layout_version += 1
                self._on_change(name, False)
            return
        health = self._health.setdefault(name, Health())
        terms = self._checked(capacity, published, health)
        reported = capacity.status.room_digest, capacity.status.protocol_version or 1
        if terms != before or reported != (health.room_digest, health.protocol_version):
            health.changed = next(self._ticks)
            health.room_digest, health.protocol_version = reported
            self.market.put(terms)
            self.layout_version += before is None or _layout_of(terms) != _layout_of(before)
            self._on_change(name, before is None or _is_better(terms, before))

    def suspend(self, name: str, cause: Suspension) -> float | None:
        """Leaves an agent out, for twice as long each time. Call `update` at the time returned."""
        health, now = self._health.get(name), self._clock()
        if health is None or health.suspended_until > now:
            return None
        pause = 2 * self._timings.auction_deadline * 2 ** min(health.suspensions, 10)
        health.suspended_until, health.suspension = now + min(pause, _LONGEST_SUSPENSION), cause
        health.suspensions += 1
        self.update(name)
        return health.suspended_until + 0.001

    def note_cooperation(self, names: Iterable[str]) -> None:
        """These agents have done their part in an auction, so their next suspension starts short."""
        for name in names:
            if (health := self._health.get(name)) and health.suspended_until <= self._clock():
                health.suspensions = 0

    def _layout(self, name: str) -> Callable[[], Room]:
        capacity, informers = self._informers.capacities.capacity(name), self._informers
        assert capacity is not None and capacity.spec is not None
        daemons = informers.daemon_pods() if capacity.spec.autoscaling else ()
        nodes, templates = informers.nodes_of[name], capacity.status.node_templates
        return partial(empty_room, name, capacity.spec, nodes, daemons, templates)

    def _empty_room(self, name: str) -> Room:
        return self._layout(name)()

    def _update_all(self, names: Iterable[str]) -> None:
        for name in names:
            self.layout_version += 1
            self.update(name)

    def _checked(self, capacity: Capacity, terms: Terms, health: Health) -> Terms:
        """The published terms, corrected by what the controller knows of the nodes and the agent."""
        assert capacity.spec is not None
        now, name = self._clock(), capacity.name
        selector = capacity.spec.node_selector
        nodes = [node for node in self._informers.nodes_of[name] if node.belongs_to(name, selector)]

        if capacity.spec.autoscaling:
            health.ready_nodes = frozenset(n.name for n in nodes if n.ready or n.name in health.ready_nodes)
        if any(node.ready for node in nodes) or (capacity.may_grow and not nodes):
            health.not_ready_since = None
        elif health.not_ready_since is None:
            health.not_ready_since = now

        writer = capacity.status.writer
        health.has_started |= capacity.ready or (bool(writer) and health.starting_since is None)
        if not health.has_started and (capacity.may_grow or any(not node.cordoned for node in nodes)):
            health.starting_since = now if health.starting_since is None else health.starting_since
            self._starting.add(name)
        else:
            self._starting.discard(name)
        if writer != health.writer:
            health.writer = writer
            # A silent agent that writes has probably restarted. One that withdraws writes all the time.
            if health.suspension is Suspension.SILENT and health.suspensions <= _LIFTED_BY_A_WRITE:
                health.suspended_until = 0.0

        closed, has_nodes = terms.closed, bool(nodes) or capacity.may_grow
        if not has_nodes:
            closed = "it has no node"
        elif health.suspended_until > now:
            closed = closed or health.suspension.value
        # An agent of an earlier release bids on its list terms.
        is_private = terms.private and (capacity.status.protocol_version or 1) >= PROTOCOL_VERSION
        return replace(terms, closed=closed, scaled=has_nodes, private=is_private)


def _layout_of(terms: Terms) -> Terms:
    return replace(terms, room={}, tenants=frozenset(), closed="")


def _is_better(terms: Terms, before: Terms) -> bool:
    same_otherwise = replace(terms, room=before.room, tenants=before.tenants) == before
    return not (same_otherwise and covers(before.room, terms.room) and before.tenants <= terms.tenants)
