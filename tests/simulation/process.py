"""A controller or an agent, whose requests and watches can lag, fail, or arrive after it has crashed."""

import asyncio
from functools import partial

from swarmbid.agent.runner import AgentRunner
from swarmbid.kube.interface import ApiError
from swarmbid.kube.leader_election import LeaderElector
from tests.simulation.server import clone

_LATENCIES = (0.001, 0.001, 0.003, 0.01, 0.05)
_CARRIED_BY_KOPF = ("Capacity", "MicroserviceApp")


class Process:
    """It is also the `Api` of the controller or agents that it runs."""

    def __init__(self, world, make_role, lease, identity):
        self._world, self._server, self._rng, self._loop = world, world.server, world.rng, world.loop
        self.alive = True
        self.lag = {}  # by kind: how long its watch events take
        self._arrives_at = {}
        self._role = make_role(self)
        self._stores = {store.query.resource.kind: store for store in self._role.stores}
        self._observers = {kind: partial(self._observe, store) for kind, store in self._stores.items()}
        self._task = self._loop.create_task(self._run(LeaderElector(self, lease, identity)))
        self._relists = set()

    def crash(self):
        """Its requests that are under way still arrive."""
        self.alive = False
        for task in (self._task, *self._relists):
            task.cancel()
        for kind in self._observers:
            self.stop_watching(kind)

    def stop_watching(self, kind):
        """Returns whether it was watching."""
        observers = self._server.observers[kind]
        if was_watching := self._observers.get(kind) in observers:
            observers.remove(self._observers[kind])
        return was_watching

    def expire_watch(self, kind):
        """Loses events for a while, deletions included, and then lists again."""
        if self.stop_watching(kind):
            self._relists.add(self._loop.create_task(self._follow(kind, self._rng.uniform(0, 3))))

    def deliver(self, body):
        """One event, whether or not it is watching."""
        self._deliver(self._stores[body["kind"]], body, deleted=False)

    async def get(self, resource, key):
        return await self._request(lambda: self._server.get(resource.kind, key))

    async def pages(self, query):
        def listed():
            items = [body for body in self._server.all(query.resource.kind) if _selects(query, body)]
            return {"metadata": {"resourceVersion": str(self._server.version)}, "items": items}

        yield await self._request(listed)

    async def send(self, write):
        return await self._request(partial(self._server.carry_out, write))

    async def follow(self, store):
        """Feeds a store that is made while the process runs."""
        observers, observer = self._server.observers[store.query.resource.kind], partial(self._observe, store)
        observers.append(observer)
        try:
            await self._list(store)
            await self._loop.create_future()
        finally:
            observers.remove(observer)

    async def _run(self, elector):
        for kind in self._stores:
            await self._follow(kind, 0)
        await elector.lead(self._role.run)

    async def _follow(self, kind, pause):
        await asyncio.sleep(pause)
        self._server.observers[kind].append(self._observers[kind])
        await self._list(self._stores[kind])

    async def _list(self, store):
        while True:
            try:
                return await store.refresh(self)
            except ApiError:
                await asyncio.sleep(0.1)

    async def _request(self, act):
        if not self.alive:
            raise ApiError(0, "the process is dead")
        answer = self._loop.create_future()
        fate = (
            self._rng.choice(("refused", "unanswered"))
            if self._rng.random() < self._world.failure_rate
            else ""
        )

        def reply(result, error):
            if not answer.done():
                answer.set_exception(error) if error else answer.set_result(result)

        def arrive():
            result, error = None, ApiError(503, "refused") if fate == "refused" else None
            try:
                result = None if error else clone(act())
            except ApiError as refusal:
                error = refusal
            self._loop.call_later(self._latency(), reply, result, error)

        if fate == "unanswered":  # The caller gives up first; the request still arrives.
            self._loop.call_later(self._latency(), reply, None, ApiError(0, "timed out"))
        self._loop.call_later(self._latency() + (0.2 if fate == "unanswered" else 0), arrive)
        return await answer

    def _latency(self):
        return self._rng.choice(_LATENCIES) * (20 if self._rng.random() < self._world.failure_rate else 1)

    def _observe(self, store, old, new):
        was, now = (body is not None and _selects(store.query, body) for body in (old, new))
        if (was or now) and store.watched_namespace in ("", (new or old)["metadata"].get("namespace")):
            kind = store.query.resource.kind
            # kopf keeps the events of each object in order, but not those of a kind.
            stream = (kind, (new or old)["metadata"]["uid"]) if kind in _CARRIED_BY_KOPF else kind
            due = self._loop.time() + self._latency() + self.lag.get(kind, 0) * self._rng.choice((0, 1))
            due = self._arrives_at[stream] = max(due, self._arrives_at.get(stream, 0) + 1e-6)
            self._loop.call_at(due, self._deliver, store, new or old, not now)

    def _deliver(self, store, body, deleted):
        if self.alive:
            store.apply(clone(body), deleted=deleted)


def agents(process, **options):
    return AgentRunner(process, process.follow, **options)


def _selects(query, body):
    if query.resource.kind == "ConfigMap":
        return body["metadata"]["namespace"] == query.namespace
    if query.resource.kind == "Node" and "=" in query.labels:
        return body["metadata"]["labels"]["swarmbid.io/capacity"] == query.labels.split("=")[1]
    if query.fields.startswith("spec.nodeName="):
        return query.fields.startswith(f"spec.nodeName={body['spec'].get('nodeName')},")
    return "spec.nodeName!=" not in query.fields or "nodeName" in body["spec"]
