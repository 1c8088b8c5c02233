"""The API server over HTTP. Bodies stay JSON: the generated client's models cost more than the requests."""

import asyncio
import contextlib
from collections import defaultdict
from collections.abc import AsyncIterator, Sequence
from typing import Any, Self

import aiohttp
import orjson

from swarmbid import __version__
from swarmbid.kube.auth import Login
from swarmbid.kube.interface import ApiError
from swarmbid.kube.metrics import API_WRITES
from swarmbid.kube.objects import Json, Key, without_empty
from swarmbid.kube.resources import LEASES, Query, Resource, Write

# The server ends each watch after this long, so a connection that is silent for longer is dead.
WATCH_SECONDS = 15
WATCH_SILENCE = WATCH_SECONDS + 5

_TIMEOUT = 10.0
_PARALLEL_WRITES = 16  # for each resource, so that a slow webhook on pods delays no other write
# The API server gives a write 34 s, and may spend them waiting for a webhook that then fails open.
_WRITE_TIMEOUT_FACTOR = 4
_PAGE_SIZE = "500"
_METHODS = {"create": "POST", "update": "PUT", "patch": "PATCH", "delete": "DELETE"}
_METADATA_ONLY = "application/json;as=PartialObjectMetadata{};g=meta.k8s.io;v=v1"


class Client:
    """Use as `async with Client(await Login(kubeconfig).load()) as client`."""

    def __init__(self, login: Login) -> None:
        self.login = login
        self._write_slots: dict[Resource, asyncio.Semaphore] = defaultdict(
            lambda: asyncio.Semaphore(_PARALLEL_WRITES)
        )

    async def __aenter__(self) -> Self:
        self._requests = self.session(keep_alive=True)
        self._watches = self.session()
        self._certificate = self.login.certificate  # that the connections of `_requests` have presented
        self._retired: list[aiohttp.ClientSession] = []
        return self

    async def __aexit__(self, *_: object) -> None:
        for session in (self._requests, self._watches, *self._retired):
            await session.close()

    def session(
        self, *, keep_alive: bool = False, middlewares: Sequence[aiohttp.ClientMiddlewareType] = ()
    ) -> aiohttp.ClientSession:
        # A watch reuses only a connection on which another has just ended, so never a dead one.
        # A connection keeps its certificate, so with one each watch gets a new connection.
        is_single_use = bool(self.login.certificate) and not keep_alive
        idle_seconds = None if is_single_use else 60 if keep_alive else 1
        return aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(
                ssl=self.login.tls or True, limit=0, keepalive_timeout=idle_seconds, force_close=is_single_use
            ),
            headers={"User-Agent": f"swarmbid/{__version__}"},
            proxy=self.login.proxy,
            middlewares=(*middlewares, self._authorize),
        )

    async def get(self, resource: Resource, key: Key) -> Json | None:
        try:
            return await self._call("GET", resource.path(*key))
        except ApiError as error:
            if error.status == 404:
                return None
            raise

    async def pages(self, query: Query) -> AsyncIterator[Json]:
        params = _selectors(query) | {"limit": _PAGE_SIZE}
        headers = {"Accept": _METADATA_ONLY.format("List")} if query.metadata_only else {}
        while True:
            page = await self._call(
                "GET", query.resource.path(query.namespace), params=params, headers=headers
            )
            yield page
            if not (token := page["metadata"].get("continue")):
                return
            params["continue"] = token

    async def list(self, query: Query) -> Sequence[Json]:
        """Every object, each with its `apiVersion` and `kind`."""
        return [
            query.resource.body({}) | item async for page in self.pages(query) for item in page["items"] or ()
        ]

    async def send(self, write: Write) -> Json:
        namespace, name = write.key
        named = write.verb != "create" or write.subresource
        path = write.resource.path(namespace, name if named else "", write.subresource)
        patch = "json-patch" if isinstance(write.body, list) else "strategic-merge-patch"
        headers = {
            "Content-Type": f"application/{patch}+json" if write.verb == "patch" else "application/json"
        }
        params = {"dryRun": "All", "fieldValidation": "Strict"} if write.dry_run else {}
        result = "error"
        # Lease renewals skip the write limit, so that a burst cannot make the Lease expire.
        is_lease = write.resource is LEASES
        seconds = _TIMEOUT * (1 if is_lease else _WRITE_TIMEOUT_FACTOR)
        async with contextlib.nullcontext() if is_lease else self._write_slots[write.resource]:
            try:
                data = orjson.dumps(write.body)
                answer = await self._call(
                    _METHODS[write.verb], path, seconds, params=params, headers=headers, data=data
                )
                result = "ok"
                return answer
            except ApiError as error:
                result = "conflict" if error.is_outdated else "error"
                raise
            finally:
                API_WRITES.labels(write.resource.plural, result).inc()

    @contextlib.asynccontextmanager
    async def watch(self, query: Query, since: int) -> AsyncIterator[AsyncIterator[Json]]:
        """Opens a watch, and gives its events until the server ends it."""
        params = _selectors(query) | {
            "watch": "true",
            "allowWatchBookmarks": "true",
            "resourceVersion": str(since),
            "timeoutSeconds": str(WATCH_SECONDS),
        }
        async with self._open(
            self._watches,
            "GET",
            query.resource.path(query.namespace),
            params=params,
            headers={"Accept": _METADATA_ONLY.format("")} if query.metadata_only else {},
            timeout=aiohttp.ClientTimeout(connect=_TIMEOUT, sock_read=WATCH_SILENCE),
        ) as response:
            yield _events(response)

    async def _call(self, method: str, path: str, seconds: float | None = None, **options: Any) -> Json:
        timeout = aiohttp.ClientTimeout(connect=_TIMEOUT, sock_read=seconds or _TIMEOUT)
        session = await self._session_for_requests()
        try:
            async with self._open(session, method, path, timeout=timeout, **options) as response:
                answer: Json = orjson.loads(await response.read())
                return answer
        except ApiError as error:
            if isinstance(error.__cause__, TimeoutError) and session is self._requests:
                # If one idle connection is dead, the others probably are too.
                self._requests = self.session(keep_alive=True)
                await session.close()
            raise

    async def _session_for_requests(self) -> aiohttp.ClientSession:
        """A new one once the certificate has rotated. The last one stays open for its running requests."""
        if self._certificate:
            await self.login.headers()
        if self._certificate != self.login.certificate:
            self._certificate, earlier = self.login.certificate, self._retired
            self._retired, self._requests = [self._requests], self.session(keep_alive=True)
            for session in earlier:
                await session.close()
        return self._requests

    @contextlib.asynccontextmanager
    async def _open(
        self, session: aiohttp.ClientSession, method: str, path: str, **options: Any
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        try:
            async with session.request(method, self.login.server + path, **options) as response:
                if response.status >= 400:
                    raise _refusal(response, await response.read())
                yield response
        except (aiohttp.ClientError, OSError, orjson.JSONDecodeError) as error:
            raise ApiError(0, f"no answer from {self.login.server}: {str(error) or 'timed out'}") from error

    async def _authorize(
        self, request: aiohttp.ClientRequest, handler: aiohttp.ClientHandlerType
    ) -> aiohttp.ClientResponse:
        request.headers.update(await self.login.headers())
        request.server_hostname = self.login.server_name
        response = await handler(request)
        if response.status == 401:
            self.login.expire()
        return response


def _selectors(query: Query) -> dict[str, str]:
    return without_empty({"labelSelector": query.labels, "fieldSelector": query.fields})


def _refusal(response: aiohttp.ClientResponse, body: bytes) -> ApiError:
    try:
        message = str(orjson.loads(body)["message"])
    except (ValueError, KeyError, TypeError):
        message = body.decode(errors="replace").strip()[:200] or str(response.reason)
    retry_after = response.headers.get("Retry-After", "")
    return ApiError(response.status, message, float(retry_after) if retry_after.isdecimal() else 0.0)


async def lines_of(content: aiohttp.StreamReader) -> AsyncIterator[bytes]:
    """aiohttp's own iteration refuses long lines."""
    unfinished = b""
    async for chunk in content.iter_any():
        *lines, unfinished = (unfinished + chunk).split(b"\n")
        for line in filter(None, lines):
            yield line


async def _events(response: aiohttp.ClientResponse) -> AsyncIterator[Json]:
    async for line in lines_of(response.content):
        event = orjson.loads(line)
        if event["type"] == "ERROR":
            raise ApiError(event["object"].get("code", 500), event["object"].get("message", ""))
        yield event
