"""The kopf operator that watches Capacities and MicroserviceApps, and so delivers all bids to their stores.

Its event handlers only store the newest state; the stores' listeners enqueue the work. kopf tells handlers
neither of a relist, which reports no deletions, nor of a dead watch. Both are visible in its HTTP requests,
so it gets a session with a middleware that observes them.

kopf spends a task on each event. The middleware itself stores those in which an agent has no part.
"""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator, Sequence
from typing import Any, cast

import aiohttp
import kopf
import orjson

from swarmbid.kube.backoff import delays
from swarmbid.kube.client import WATCH_SECONDS, WATCH_SILENCE, Client, lines_of
from swarmbid.kube.informer import refresh_until_done
from swarmbid.kube.store import Store

# Used only for peering, which is off. By default kopf looks up a user name, which a container may not have.
_IDENTITY: Any = "swarmbid"

logger = logging.getLogger(__name__)


class _EndlessBackoff:
    def __iter__(self) -> Iterator[float]:
        return delays()


class _NoDiffs(kopf.DiffBaseStorage):
    """kopf deep-copies every body to look for changes, even where no handler asks for them."""

    def build(self, **_: Any) -> Any:
        return None

    def fetch(self, **_: Any) -> None:
        return None

    def store(self, **_: Any) -> None:
        return None


class _RelevantEvents:
    """The body of a watch, less the events that the store does not call relevant."""

    def __init__(self, content: aiohttp.StreamReader, store: Store[Any]) -> None:
        self._content, self._store = content, store

    def __getattr__(self, name: str) -> Any:
        return getattr(self._content, name)

    async def iter_chunked(self, _: int) -> AsyncIterator[bytes]:
        store = self._store
        assert store.is_relevant is not None
        async for line in lines_of(self._content):
            event = orjson.loads(line)
            if event["type"] in ("BOOKMARK", "ERROR") or store.is_relevant(event["object"]):
                yield line + b"\n"
            else:
                _store_event(store, event)


class KopfInformer:
    def __init__(self, client: Client, stores: Sequence[Store[Any]], on_start: Callable[[], None]) -> None:
        """`on_start` runs after each start of kopf, which takes over the process's signal handlers."""
        self._client = client
        self._stores = {store.query.resource.path(): store for store in stores}
        self._relisted = {path: asyncio.Event() for path in self._stores}
        self._on_start = on_start

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            for path, store in self._stores.items():
                group.create_task(self._find_deletions(store, self._relisted[path]))
            for delay in delays():
                await self._operate()
                await asyncio.sleep(delay)

    async def _operate(self) -> None:
        """Runs kopf until it exits, as it does on any error inside a watch, or until its watches go stale."""
        tasks = await kopf.spawn_tasks(
            registry=self._registry(),
            settings=_settings(),
            identity=_IDENTITY,
            clusterwide=True,
            standalone=True,
        )
        self._on_start()
        try:
            while True:
                done, _ = await asyncio.wait(
                    tasks, timeout=WATCH_SILENCE, return_when=asyncio.FIRST_COMPLETED
                )
                if done or any(store.age > WATCH_SILENCE + WATCH_SECONDS for store in self._stores.values()):
                    logger.warning("Starting the watches of swarmbid's resources again")
                    return
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    def _registry(self) -> kopf.OperatorRegistry:
        registry = kopf.OperatorRegistry()
        pauses = delays()

        @kopf.on.login(registry=registry)
        async def log_in(**_: Any) -> kopf.AiohttpSession:
            await asyncio.sleep(next(pauses))  # kopf logs in again at once after each 401
            session = self._client.session(middlewares=[self._observe])
            return kopf.AiohttpSession(server=self._client.login.server, aiohttp_session=session)

        for store in self._stores.values():
            resource = store.query.resource
            kopf.on.event(resource.api_version, resource.plural, id=resource.plural, registry=registry)(
                _event_handler(store)
            )
        return registry

    async def _observe(
        self, request: aiohttp.ClientRequest, handler: aiohttp.ClientHandlerType
    ) -> aiohttp.ClientResponse:
        path = next((each for each in self._stores if request.url.path.endswith(each)), None)
        if path and "watch" in request.url.query:
            return await _watch(self._stores[path], request, handler)
        response = await handler(request)
        if path and response.ok and "continue" not in request.url.query:
            self._relisted[path].set()
        return response

    async def _find_deletions(self, store: Store[Any], relisted: asyncio.Event) -> None:
        while True:
            await relisted.wait()
            relisted.clear()
            await refresh_until_done(store, self._client)


async def _watch(
    store: Store[Any], request: aiohttp.ClientRequest, handler: aiohttp.ClientHandlerType
) -> aiohttp.ClientResponse:
    namespace = store.watched_namespace
    if namespace:
        request.url = request.url.update_query(fieldSelector=f"metadata.namespace={namespace}")
    response = await handler(request)
    if response.ok:
        store.note_alive()
        if store.is_relevant:
            response.content = cast(aiohttp.StreamReader, _RelevantEvents(response.content, store))

        def end_if_outdated() -> None:
            if store.watched_namespace != namespace:
                response.close()  # kopf watches again at once, from the last version that it saw.

        store.on_watch_change = end_if_outdated
        end_if_outdated()
    return response


def _event_handler(store: Store[Any]) -> Callable[..., Coroutine[Any, Any, None]]:
    async def handle(event: Any, **_: Any) -> None:
        _store_event(store, event)

    return handle


def _store_event(store: Store[Any], event: Any) -> None:
    store.note_alive()
    store.apply(event["object"], deleted=event["type"] == "DELETED")


def _settings() -> kopf.OperatorSettings:
    settings = kopf.OperatorSettings()
    settings.scanning.disabled = True
    settings.persistence.diffbase_storage = _NoDiffs()
    settings.posting.enabled = False
    settings.process.ultimate_exiting_timeout = None
    settings.networking.error_backoffs = _EndlessBackoff()
    settings.networking.request_timeout = WATCH_SILENCE
    settings.networking.connect_timeout = 5
    settings.watching.chunk_size = 500
    settings.watching.server_timeout = WATCH_SECONDS
    settings.watching.client_timeout = WATCH_SILENCE
    settings.queueing.exit_timeout = 0.1
    return settings
