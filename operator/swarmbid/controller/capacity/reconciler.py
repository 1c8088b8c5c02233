"""Reconciles each Capacity: deploys its agent, and sets its Ready condition when no agent can."""

import asyncio
from collections.abc import Callable
from typing import Any

from swarmbid.api.names import CAPACITY_LABEL
from swarmbid.api.reasons import Reason
from swarmbid.api.status import CapacityStatus, Condition
from swarmbid.controller.capacity.agent_deployer import AgentDeployer
from swarmbid.controller.capacity.liveness import AgentLiveness
from swarmbid.controller.capacity.terms_access import TermsAccess
from swarmbid.controller.context import Context
from swarmbid.kube.conditions import updated_conditions
from swarmbid.kube.events import object_reference
from swarmbid.kube.index import both
from swarmbid.kube.objects import to_json
from swarmbid.kube.resources import CAPACITIES, status_update
from swarmbid.kube.store import Store
from swarmbid.kube.workqueue import WorkQueue
from swarmbid.state.capacities import Capacity
from swarmbid.state.conditions import has_reason, not_ready
from swarmbid.state.informers import capacities_of

_MARK_INTERVAL = 2.0  # limits the writes if the agent's cache disagrees and it keeps undoing them


class CapacityReconciler:
    def __init__(self, context: Context, on_change: Callable[[str], None]) -> None:
        """Calls `on_change` with a capacity whose apps should be reconciled."""
        api, informers, settings = context.api, context.informers, context.settings
        self._api, self._informers, self._settings = api, informers, settings
        self._registry, self._events, self._on_change = context.registry, context.events, on_change
        self._queue = WorkQueue(self._reconcile)
        self._marked_at: dict[str, float] = {}
        self._liveness = AgentLiveness(settings.namespace, self._enqueue_lost)
        self._agents = (
            AgentDeployer(api, informers, settings, self._queue.add) if settings.agent_template else None
        )
        account = settings.pool_service_account
        self._access = TermsAccess(api, settings.namespace, account, self._queue.add) if account else None
        informers.capacities.store.listen(self._capacity_changed)
        informers.nodes.listen(lambda old, new: self._queue.add_all(capacities_of(old, new)))
        informers.apps.listen(
            lambda _, new: self._queue.add_all(self._unknown(new.claim.capacities if new else set()))
        )

    @property
    def stores(self) -> list[Store[Any]]:
        return [self._liveness.store, *(each.bindings for each in (self._agents, self._access) if each)]

    async def run(self) -> None:
        self._liveness.begin()
        recorded = {name for app in self._informers.apps.items.values() for name in app.claim.capacities}
        known = {namespace for namespace, _ in self._informers.capacities.store.items}
        known.update(self._access.bindings.items.values() if self._access else ())
        await self._queue.run(known | recorded | (self._agents.namespaces() if self._agents else set()))

    def _unknown(self, names: set[str]) -> set[str]:
        return {
            name for name in names if name not in self._informers.capacities.in_namespace
        } - self._registry.confirmed_gone

    def _capacity_changed(self, old: Capacity | None, new: Capacity | None) -> None:
        if not (old and new) or (old.revision, old.deleting, old.readiness) != (
            new.revision,
            new.deleting,
            new.readiness,
        ):
            self._queue.add(both(old, new)[0].name)
            self._on_change(both(old, new)[0].name)

    def _enqueue_lost(self) -> None:
        if self._liveness.has_pool:
            return
        for capacity in self._informers.capacities.store.items.values():
            if not has_reason(capacity.readiness, Reason.NoNodes) and self._liveness.is_lost(capacity.name):
                self._queue.add(capacity.name)

    async def _reconcile(self, name: str) -> None:
        capacities = self._informers.capacities
        if self._unknown({name}) and name in self._informers.apps_on:
            await capacities.store.refresh(self._api)  # A stale cache must not make microservices move.
            self._registry.confirmed_gone |= self._unknown({name})
        if (left := self._registry.fleet().grace_left(name)) is not None and left > 0:
            self._queue.add_after(name, left)
        self._on_change(name)

        for capacity in capacities.in_namespace[name]:
            if condition := self._why_not_ready(capacity):
                await self._mark(capacity, condition)
        if name not in capacities.in_namespace:
            self._marked_at.pop(name, None)
        if self._agents and name in capacities.in_namespace and self._informers.has_nodes(name):
            await self._agents.ensure(name, is_lost=self._liveness.is_lost(name))
        elif self._agents:
            await self._agents.remove(name)
        if self._access:
            spec = chosen.spec if (chosen := capacities.capacity(name)) else None
            source = spec.terms_from if spec else None
            is_needed = bool(source and source.config_map and self._informers.has_nodes(name))
            await self._access.set(name, is_needed=is_needed)

    def _why_not_ready(self, capacity: Capacity) -> Condition | None:
        name, chosen = capacity.name, self._informers.capacities.capacity(capacity.name)
        if chosen and chosen is not capacity:
            return not_ready(Reason.DuplicateCapacity, f"Capacity {chosen.key[1]} already has this namespace")
        if capacity.fault:
            return not_ready(Reason.InvalidCapacity, capacity.fault)
        if not self._informers.has_nodes(name):
            grows = capacity.spec and capacity.spec.autoscaling
            hint = (
                ", and without autoscaling.node.allocatable the size of a new one is unknown" if grows else ""
            )
            return not_ready(Reason.NoNodes, f"no node is labelled {CAPACITY_LABEL}={name}{hint}")
        obstacle = self._agents.obstacle(name) if self._agents else ""
        is_lost = self._liveness.is_lost(name) and name not in self._registry.fleet().starting()
        if is_lost or (obstacle and not capacity.status.writer):
            return not_ready(
                Reason.AgentLost, "its agent is not running" + (f": {obstacle}" if obstacle else "")
            )
        return None

    async def _mark(self, capacity: Capacity, condition: Condition) -> None:
        before, now = capacity.status, asyncio.get_running_loop().time()
        # Holds and node templates are always kept; the usage only while it is likely to be true.
        if has_reason(condition, Reason.AgentLost):
            status = before.model_copy()
        else:
            status = CapacityStatus(
                auctions=before.auctions, writer=before.writer, node_templates=before.node_templates
            )
        generation, clock = capacity.generation, self._settings.clock
        status.conditions = updated_conditions(before.conditions, [condition], generation, clock())
        if status == before:
            return
        if (rest := self._marked_at.get(capacity.name, -_MARK_INTERVAL) + _MARK_INTERVAL - now) > 0:
            self._queue.add_after(capacity.name, rest)
            return
        write = status_update(CAPACITIES, capacity.key, capacity.uid, capacity.version, to_json(status))
        self._informers.capacities.store.apply(await self._api.send(write))
        self._marked_at[capacity.name] = now
        about = object_reference(CAPACITIES, capacity.key, capacity.uid)
        self._events.record(about, condition.reason, condition.message, warning=True)
