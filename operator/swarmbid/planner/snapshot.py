"""A copy of a cluster, held in the same informers that the controller uses.

A dry run writes to this copy instead of the cluster, and so runs the code of controller and agents.
"""

import asyncio
import itertools
import time
from collections.abc import Callable, Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import replace
from functools import cache

from swarmbid.agent.status import with_room
from swarmbid.api.capacity import CapacitySpec
from swarmbid.api.status import Victim
from swarmbid.auction.model.problem import DEFAULT_STRATEGY, Host, Rates, strategy_named
from swarmbid.controller.app.assignments import updated_assignments
from swarmbid.controller.app.pending_status import PendingStatus
from swarmbid.controller.app.snapshot import AppSnapshot, Lookups
from swarmbid.controller.app.spec import ParsedSpec
from swarmbid.controller.capacity.registry import CapacityRegistry
from swarmbid.controller.disruption.preempted import preempted
from swarmbid.controller.informers import Informers
from swarmbid.controller.placement.namespace_quota import quota_fault
from swarmbid.controller.placement.request import PlacementRequest
from swarmbid.controller.placement.requests import PlacementRequests
from swarmbid.controller.settings import Settings
from swarmbid.kube import resources
from swarmbid.kube.objects import Json, Key, dig, key_of
from swarmbid.kube.resources import Query
from swarmbid.planner.cluster import Cluster, Forbidden
from swarmbid.planner.errors import note
from swarmbid.scheduling.capacity_fit import RoomHost
from swarmbid.state.status import to_json

_READ_BY_NAMESPACE = (
    *resources.WORKLOADS.values(),
    resources.LIMIT_RANGES,
    resources.CLAIMS,
    resources.RESOURCE_QUOTAS,
)
_OPTIONAL = (
    resources.RESOURCE_QUOTAS,
    resources.CRON_JOBS,
    resources.DAEMON_SETS,
    resources.DISRUPTION_BUDGETS,
)
_CONTROLLER = "app.kubernetes.io/name=swarmbid,app.kubernetes.io/component=controller"


class ClusterSnapshot:
    def __init__(self) -> None:
        self._informers = Informers()
        self.registry = CapacityRegistry(self._informers, Settings(namespace=""), on_change=lambda *_: None)
        self._stores = {store.query.resource.kind: store for store in self._informers.stores}
        self._bodies: dict[tuple[str, Key], Json] = {}
        self._versions = itertools.count(1)
        self.rates: Mapping[str, Rates] = {}  # the private terms that could be read

    async def fill(self, cluster: Cluster, namespaces: Set[str]) -> None:
        """Reads all that the apps of these namespaces depend on. Raises Failure."""
        queries = [
            store.query for store in self._informers.stores if store.query.resource is not resources.SERVICES
        ]
        lists = await asyncio.gather(
            *(_read(cluster, query, namespaces) for query in queries), return_exceptions=True
        )
        for query, bodies in zip(queries, lists, strict=True):
            if isinstance(bodies, Forbidden) and query.resource in _OPTIONAL:
                note(f"{query.resource.kind}s are not checked, as {bodies}")
                continue
            if isinstance(bodies, BaseException):
                raise bodies
            for body in bodies:
                self.put(body | {"kind": query.resource.kind})
        recorded = {name for app in self._informers.apps.items.values() for name in app.claim.capacities}
        self.registry.confirmed_gone |= {
            name for name in recorded if not self._informers.capacities.capacity(name)
        }

    def find(self, kind: str, key: Key) -> Json | None:
        return self._bodies.get((kind, key))

    def apps_in(self, namespace: str) -> list[Json]:
        return [
            self._bodies["MicroserviceApp", key]
            for key in sorted(self._informers.apps.items)
            if key[0] == namespace
        ]

    def put(self, body: Json) -> None:
        """Adds or replaces an object, in this copy only."""
        body = body | {"metadata": body["metadata"] | {"resourceVersion": str(next(self._versions))}}
        if body["kind"] != "Pod":
            self._bodies[body["kind"], key_of(body)] = body
        self._stores[body["kind"]].apply(body)

    def put_app(self, body: Json) -> None:
        """Like `put`, and also updates the status of each capacity whose room that changes."""
        before = self._informers.apps.items.get(key_of(body))
        self.put(body)
        after = self._informers.apps.items[key_of(body)]
        if before and before.claim.assignments != after.claim.assignments:
            for name in before.claim.capacities | after.claim.capacities:
                self._publish(name)

    def specs(self) -> dict[str, CapacitySpec]:
        return {
            terms.name: spec for terms in self.registry.market if (spec := self.registry.spec(terms.name))
        }

    def read_app(
        self, key: Key, default_strategy: str
    ) -> tuple[AppSnapshot, PendingStatus, PlacementRequests]:
        """What the controller's reconcile of the app would start from."""
        app = self._informers.apps.items[key]
        app_snapshot = AppSnapshot(app, ParsedSpec.of(app), self._informers, default_strategy, Lookups())
        if fault := quota_fault(app_snapshot, ()):
            app_snapshot.faults.append(fault)
        pending = PendingStatus(
            app.status.model_copy(), updated_assignments(app_snapshot, self.registry, time.time()), epoch=None
        )
        return (
            app_snapshot,
            pending,
            PlacementRequests(app_snapshot, pending.assignments, self.registry, stuck={}),
        )

    def hosts(self, request: PlacementRequest) -> Callable[[str], Host]:
        """What each capacity's agent would answer in the auction for this request."""
        rooms = self.registry.usages.rooms(request.query)

        @cache
        def host(name: str) -> Host:
            (room, pod_sets), terms = rooms(name), self.registry.market.get(name)
            rates = self.rates.get(name, terms.rates) if terms and terms.private else None
            return RoomHost(room, request.problem.app, pod_sets, rates)

        return host

    def evict(self, victim: Victim, preemptor: str) -> None:
        """As the controller would, and as if its pods ended at once."""
        (app,) = self._informers.app_by_uid[victim.uid]
        for pod in self.registry.usages[victim.capacity].accounts[victim.uid, victim.microservice].pods:
            metadata = {
                "namespace": pod.key[0],
                "name": pod.key[1],
                "resourceVersion": str(next(self._versions)),
            }
            self._informers.pods.apply({"metadata": metadata}, deleted=True)
        assignments = dict(app.claim.assignments)
        assignments[victim.microservice] = preempted(
            assignments[victim.microservice], victim.capacity, preemptor
        )
        status = PendingStatus(app.status, assignments, None).current_status()
        self.put_app(self._bodies["MicroserviceApp", app.key] | {"status": to_json(status)})

    def _publish(self, name: str) -> None:
        if (capacity := self._informers.capacities.capacity(name)) and capacity.spec:
            status = with_room(capacity.status, self.registry.usages[name])
            self.put(self._bodies["Capacity", capacity.key] | {"status": to_json(status)})


async def _read(cluster: Cluster, query: Query, namespaces: Set[str]) -> Sequence[Json]:
    if query.resource not in _READ_BY_NAMESPACE:
        return await cluster.list(query)
    if query.resource is resources.JOBS:  # They tell which pods of other apps are a CronJob's.
        with suppress(Forbidden):
            return await cluster.list(query)
    return [
        body for name in sorted(namespaces) for body in await cluster.list(replace(query, namespace=name))
    ]


async def installed_strategy(cluster: Cluster) -> str:
    """The controller's default strategy, from the arguments that the chart gives it."""
    for deployment in await cluster.list(Query(resources.DEPLOYMENTS, labels=_CONTROLLER)):
        containers: Sequence[Json] = dig(deployment, "spec", "template", "spec", "containers")
        for flag, value in itertools.pairwise(containers[0].get("args") or ()):
            if flag == "--default-strategy" and (name := strategy_named(value)):
                return name
    return DEFAULT_STRATEGY
