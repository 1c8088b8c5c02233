"""A copy of a cluster, held in the same informers that the controller uses.

A dry run writes to this copy instead of the cluster, and so runs the code of controller and agents.
"""

import asyncio
import itertools
import time
from collections.abc import Iterator, Mapping, Sequence, Set
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from swarmbid.api.capacity import CapacitySpec
from swarmbid.api.status import AppStatus, Victim
from swarmbid.auction.model.problem import DEFAULT_STRATEGY, Rates, strategy_named
from swarmbid.kube import resources
from swarmbid.kube.objects import Json, Key, dig, key_of, to_json
from swarmbid.kube.resources import Query
from swarmbid.kube.store import Store
from swarmbid.placement.app.reader import Answers, AppReader
from swarmbid.placement.view import AppView, ParsedSpec
from swarmbid.planner.cluster import Cluster, Forbidden, NotInstalled
from swarmbid.planner.errors import note
from swarmbid.state.capacity_status import with_room
from swarmbid.state.informers import Informers
from swarmbid.state.registry import CapacityRegistry
from swarmbid.state.timings import Timings
from swarmbid.workloads.deployment import DEPLOYMENT
from swarmbid.workloads.dry_run import PodDryRun
from swarmbid.workloads.registry import KINDS

_READ_BY_NAMESPACE = {*KINDS, "LimitRange", "PersistentVolumeClaim", "ResourceQuota"}
_OPTIONAL = {"ResourceQuota", "DaemonSet", "PodDisruptionBudget"}
_OPTIONAL |= {name for name, kind in KINDS.items() if kind.may_be_unreadable}
_CONTROLLER = "app.kubernetes.io/name=swarmbid,app.kubernetes.io/component=controller"


class ClusterSnapshot:
    def __init__(self) -> None:
        self._informers = Informers()
        self.registry = CapacityRegistry(self._informers, Timings(), time.monotonic, lambda *_: None)
        self._stores = {store.query.resource.kind: store for store in self._informers.stores}
        self._bodies: dict[tuple[str, Key], Json] = {}
        self._versions = itertools.count(1)
        self.rates: Mapping[str, Rates] = {}  # the private terms that could be read
        self.dry_runs: dict[Key, dict[str, PodDryRun]] = {}  # by app and microservice

    async def fill(self, cluster: Cluster, namespaces: Set[str]) -> None:
        """Reads all that the apps of these namespaces depend on. Raises Failure."""
        queries = [store.query for kind, store in self._stores.items() if kind != resources.SERVICES.kind]
        reads = (_read(cluster, query, namespaces) for query in queries)
        lists = await asyncio.gather(*reads, return_exceptions=True)
        for query, bodies in zip(queries, lists, strict=True):
            if isinstance(bodies, Forbidden | NotInstalled) and query.is_optional:
                continue
            if isinstance(bodies, Forbidden) and query.resource.kind in _OPTIONAL:
                note(f"{query.resource.kind}s are not checked, as {bodies}")
                continue
            if isinstance(bodies, BaseException):
                raise bodies
            for body in bodies:
                self.put(body | {"kind": query.resource.kind})
        recorded = {name for app in self._informers.apps.items.values() for name in app.claim.capacities}
        self.registry.confirmed_gone |= recorded - {key[0] for key in self._informers.capacities.store.items}

    def find(self, kind: str, key: Key) -> Json | None:
        return self._bodies.get((kind, key))

    def apps_in(self, namespace: str) -> list[Json]:
        keys = sorted(app.key for app in self._informers.apps_in[namespace])
        return [self._bodies[resources.APPS.kind, key] for key in keys]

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

    def put_status(self, key: Key, status: AppStatus) -> None:
        self.put_app(self._bodies[resources.APPS.kind, key] | {"status": to_json(status)})

    @contextmanager
    def undone(self) -> Iterator[None]:
        """Afterwards the apps, the pods and the capacities are as they were."""
        stores: list[Store[Any]] = [
            self._informers.apps,
            self._informers.pods,
            self._informers.capacities.store,
        ]
        bodies, items = dict(self._bodies), [dict(store.items) for store in stores]
        yield
        self._bodies = bodies
        for store, saved in zip(stores, items, strict=True):
            for key in {*saved, *store.items}:
                store.put(key, saved.get(key))

    def specs(self) -> dict[str, CapacitySpec]:
        fleet = self.registry.fleet()
        return {terms.name: spec for terms in fleet.market if (spec := fleet.spec(terms.name))}

    def view(self, key: Key, strategy: str) -> AppView:
        """What the controller's reconcile would start from, if the app asked for this strategy."""
        app = replace(self._informers.apps.items[key], annotations={})
        reader = AppReader(app, ParsedSpec.of(app), self._informers, Answers(self.dry_runs.get(key, {})))
        return reader.view(self.registry.fleet(), time.time(), strategy)

    def evict(self, victim: Victim, preemptor: str) -> None:
        """As the controller would, and as if its pods ended at once."""
        (app,) = self._informers.app_by_uid[victim.uid]
        for pod in self.registry.usages[victim.capacity].accounts[victim.uid, victim.microservice].pods:
            if pod.uid in (victim.pods or ()):
                self._informers.pods.put(pod.key, None)
        assignments, name = dict(app.claim.assignments), victim.microservice
        assignments[name] = assignments[name].preempted_as(victim, preemptor, ())
        allocation = [assignment.to_status() for assignment in assignments.values()]
        self.put_status(app.key, app.status.model_copy(update={"allocation": allocation}))

    def _publish(self, name: str) -> None:
        if (capacity := self._informers.capacities.capacity(name)) and capacity.spec:
            status = with_room(capacity.status, self.registry.usages[name])
            self.put(self._bodies["Capacity", capacity.key] | {"status": to_json(status)})


async def _read(cluster: Cluster, query: Query, namespaces: Set[str]) -> Sequence[Json]:
    if query.resource.kind not in _READ_BY_NAMESPACE:
        return await cluster.list(query)
    # The owners of other apps' pods tell whose those are.
    if any(query.resource is kind.pod_owner for kind in KINDS.values()):
        with suppress(Forbidden):
            return await cluster.list(query)
    queries = (replace(query, namespace=name) for name in sorted(namespaces))
    return [body for narrowed in queries for body in await cluster.list(narrowed)]


async def installed_strategy(cluster: Cluster) -> str:
    """The controller's default strategy, from the arguments that the chart gives it."""
    for deployment in await cluster.list(Query(DEPLOYMENT.resource, labels=_CONTROLLER)):
        containers: Sequence[Json] = dig(deployment, "spec", "template", "spec", "containers")
        for flag, value in itertools.pairwise(containers[0].get("args") or ()):
            if flag == "--default-strategy" and (name := strategy_named(value)):
                return name
    return DEFAULT_STRATEGY
