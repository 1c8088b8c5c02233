"""Looks after each capacity: runs its agent, and speaks for it where no agent can."""

import asyncio
from collections.abc import Callable
from typing import Any

from swarmbid.api.names import CAPACITY_LABEL
from swarmbid.api.reasons import Reason
from swarmbid.controller.capacity.agent_deployer import AgentRunner
from swarmbid.controller.capacity.liveness import RollCall
from swarmbid.controller.context import House
from swarmbid.kube.conditions import Finding, conditions
from swarmbid.kube.events import subject
from swarmbid.kube.informer import Store, both
from swarmbid.kube.resources import CAPACITIES, status_update
from swarmbid.kube.workqueue import WorkQueue
from swarmbid.state.capacities import Capacity

_MARK_INTERVAL = 2.0  # bounds a quarrel with an agent whose caches differ from ours
_KEPT_WITHOUT_AGENT = ("auctions", "writer")


class CapacityKeeper:
    def __init__(self, house: House, on_trouble: Callable[[str], None]) -> None:
        """Calls `on_trouble` with a capacity whose apps should look at it again."""
        api, caches, settings = house.api, house.caches, house.settings
        self._api, self._caches, self._fleet, self._settings = api, caches, house.fleet, settings
        self._events, self._on_trouble = house.events, on_trouble
        self._queue = WorkQueue(self._tend)
        self._marked_at: dict[str, float] = {}
        self._roll_call = RollCall(settings.namespace, self._wake_the_lost)
        self._agents = (
            AgentRunner(api, caches, settings, self._queue.wake) if settings.agent_template else None
        )
        caches.board.store.listen(self._capacity_changed)
        caches.nodes.listen(
            lambda old, new: self._queue.wake_all(node.labels[CAPACITY_LABEL] for node in both(old, new))
        )
        caches.apps.listen(
            lambda _, new: self._queue.wake_all(self._unknown(new.stake.capacities if new else set()))
        )

    @property
    def stores(self) -> list[Store[Any]]:
        return [self._roll_call.store, *([self._agents.bindings] if self._agents else [])]

    async def run(self) -> None:
        self._roll_call.begin()
        recorded = {name for app in self._caches.apps.items.values() for name in app.stake.capacities}
        known = {namespace for namespace, _ in self._caches.board.store.items}
        await self._queue.run(known | recorded | (self._agents.namespaces() if self._agents else set()))

    def _unknown(self, names: set[str]) -> set[str]:
        return {
            name for name in names if name not in self._caches.board.in_namespace
        } - self._fleet.confirmed_gone

    def _capacity_changed(self, old: Capacity | None, new: Capacity | None) -> None:
        if not (old and new) or (old.revision, old.leaving, old.readiness) != (
            new.revision,
            new.leaving,
            new.readiness,
        ):
            self._queue.wake(both(old, new)[0].name)
            self._on_trouble(both(old, new)[0].name)

    def _wake_the_lost(self) -> None:
        for capacity in self._caches.board.store.items.values():
            if capacity.readiness.get("reason") != Reason.NoNodes.name and self._roll_call.is_lost(
                capacity.name
            ):
                self._queue.wake(capacity.name)

    async def _tend(self, name: str) -> None:
        board = self._caches.board
        if self._unknown({name}) and name in self._caches.apps_on:
            await board.store.refresh(self._api)  # A stale cache must not make microservices move.
            self._fleet.confirmed_gone |= self._unknown({name})
        if (left := self._fleet.grace_left(name)) is not None and left > 0:
            self._queue.wake_in(name, left)
        self._on_trouble(name)

        for capacity in board.in_namespace[name]:
            if finding := self._finding(capacity):
                await self._mark(capacity, finding)
        if name not in board.in_namespace:
            self._marked_at.pop(name, None)
        if self._agents and name in board.in_namespace and name in self._caches.nodes_of:
            await self._agents.ensure(name, is_lost=self._roll_call.is_lost(name))
        elif self._agents:
            await self._agents.remove(name)

    def _finding(self, capacity: Capacity) -> Finding | None:
        name, chosen = capacity.name, self._caches.board.capacity(capacity.name)
        if chosen and chosen is not capacity:
            return Finding(
                False, Reason.DuplicateCapacity, f"Capacity {chosen.key[1]} already has this namespace"
            )
        if capacity.fault:
            return Finding(False, Reason.InvalidCapacity, capacity.fault)
        if name not in self._caches.nodes_of:
            return Finding(False, Reason.NoNodes, f"no node is labelled {CAPACITY_LABEL}={name}")
        if self._roll_call.is_lost(name) and name not in self._fleet.starting():
            return Finding(False, Reason.AgentLost, "its agent is not running")
        return None

    async def _mark(self, capacity: Capacity, finding: Finding) -> None:
        before, now = capacity.status, asyncio.get_running_loop().time()
        # The holds stay whatever happens. The figures stay only while they are likely to be true.
        kept = (
            before
            if finding.reason is Reason.AgentLost
            else {n: before[n] for n in _KEPT_WITHOUT_AGENT if n in before}
        )
        status = kept | {
            "conditions": conditions(before, {"Ready": finding}, capacity.generation, self._settings.clock())
        }
        if status == before:
            return
        if (rest := self._marked_at.get(capacity.name, -_MARK_INTERVAL) + _MARK_INTERVAL - now) > 0:
            self._queue.wake_in(capacity.name, rest)
            return
        write = status_update(CAPACITIES, capacity.key, capacity.uid, capacity.version, status)
        self._caches.board.store.apply(await self._api.send(write))
        self._marked_at[capacity.name] = now
        about = subject(CAPACITIES, capacity.key, capacity.uid)
        self._events.tell(about, finding.reason.name, finding.message, warning=True)
