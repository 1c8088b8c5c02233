"""A proxy between swarmbid's processes and the API server that injects faults.

`hack.cluster.faults` controls it.
"""

import asyncio
import base64
import json
import random
import ssl
import sys
from dataclasses import dataclass, field

import aiohttp
from aiohttp import web
from yarl import URL

from hack.cluster.api import Json
from hack.cluster.faults import ORDERS_PATH
from hack.cluster.state import State

_FORWARDED = ("Authorization", "Accept", "Content-Type", "User-Agent")
_REASONS = {401: "Unauthorized", 403: "Forbidden", 409: "Conflict", 410: "Expired", 429: "TooManyRequests"}


@dataclass(eq=False)
class Call:
    """A request in flight."""

    request: web.Request
    token: str
    interruption: "asyncio.Future[str]" = field(default_factory=asyncio.Future)

    @property
    def is_watch(self) -> bool:
        return self.request.query.get("watch", "").lower() in ("true", "1")

    def matches(self, order: Json) -> bool:
        return (
            order["pod"] in _pod_of(self.token)
            and order["path"] in self.request.path
            and self.request.method in (order.get("methods") or [self.request.method])
        )


class Proxy:
    def __init__(self, upstream: str, session: aiohttp.ClientSession) -> None:
        self._upstream = upstream
        self._session = session
        self._watches: set[Call] = set()
        self._rules: list[Json] = []
        self._revoked: set[str] = set()
        self._healed = asyncio.Event()
        self._random = random.Random(0)
        self._hits = 0

    async def take_order(self, request: web.Request) -> web.Response:
        order = await request.json()
        match order["action"]:
            case "fail" | "stall":
                self._rules.append(order)
            case "revoke":
                self._revoked.add(order["token"])
            case "heal":
                self._rules.clear()
                self._healed.set()
                self._healed = asyncio.Event()
            case "cut" | "expire" | "silence":
                struck = [
                    call for call in self._watches if call.matches(order) and not call.interruption.done()
                ]
                for call in struck:
                    call.interruption.set_result(order["action"])
                return web.json_response({"count": len(struck)})
        return web.json_response({"count": self._hits})

    async def serve(self, request: web.Request) -> web.StreamResponse:
        call = Call(request, request.headers.get("Authorization", "").removeprefix("Bearer "))
        body = await request.read()
        if call.token in self._revoked:
            return _refusal(401)
        rule = next((r for r in self._rules if call.matches(r) and self._random.random() < r["rate"]), None)
        if rule:
            self._hits += 1
            if rule["action"] == "stall":
                await self._healed.wait()
                return _hang_up(request)
            if not rule["applied"]:
                return _refusal(rule["status"])
        headers = {name: request.headers[name] for name in _FORWARDED if name in request.headers}
        url = URL(self._upstream + request.raw_path, encoded=True)
        try:
            async with self._session.request(
                request.method, url, headers=headers, data=body or None
            ) as answer:
                if rule:
                    return _refusal(rule["status"])
                headers = {
                    name: answer.headers[name]
                    for name in ("Content-Type", "Retry-After")
                    if name in answer.headers
                }
                if call.is_watch and answer.ok:
                    return await self._relay(call, answer, web.StreamResponse(headers=headers))
                return web.Response(status=answer.status, body=await answer.read(), headers=headers)
        except (aiohttp.ClientError, ConnectionError):
            return _hang_up(request)

    async def _relay(
        self, call: Call, answer: aiohttp.ClientResponse, stream: web.StreamResponse
    ) -> web.StreamResponse:
        await stream.prepare(call.request)
        copying = asyncio.ensure_future(_copy_events(answer, stream))
        self._watches.add(call)
        try:
            await asyncio.wait((copying, call.interruption), return_when=asyncio.FIRST_COMPLETED)
        finally:
            self._watches.remove(call)
            copying.cancel()
        if not call.interruption.done():
            copying.result()
            return stream
        answer.close()
        if call.interruption.result() == "expire":
            await stream.write(json.dumps({"type": "ERROR", "object": _status(410)}).encode() + b"\n")
            return stream
        if call.interruption.result() == "silence":
            await asyncio.Future()  # Until the client gives up, which cancels this handler.
        return _hang_up(call.request)


async def _copy_events(answer: aiohttp.ClientResponse, stream: web.StreamResponse) -> None:
    """Pass on whole lines only, so that an error can be put between two events."""
    rest = b""
    async for chunk in answer.content.iter_any():
        lines, newline, rest = (rest + chunk).rpartition(b"\n")
        if newline:
            await stream.write(lines + newline)


def _pod_of(token: str) -> str:
    """NAMESPACE/NAME of the pod that a ServiceAccount token is bound to."""
    try:
        claims = json.loads(base64.urlsafe_b64decode(token.split(".")[1] + "=="))["kubernetes.io"]
        return f"{claims['namespace']}/{claims['pod']['name']}"
    except (LookupError, ValueError):
        return ""


def _status(code: int) -> Json:
    reason = _REASONS.get(code, "InternalError")
    return {
        "kind": "Status",
        "apiVersion": "v1",
        "status": "Failure",
        "code": code,
        "reason": reason,
        "message": "injected fault",
    }


def _refusal(code: int) -> web.Response:
    return web.json_response(
        _status(code), status=code, headers={"Retry-After": "1"} if code == 429 else None
    )


def _hang_up(request: web.Request) -> web.Response:
    if request.transport:
        request.transport.abort()
    return web.Response(status=502)


async def _application(state: State) -> web.Application:
    connector = aiohttp.TCPConnector(ssl=ssl.create_default_context(cafile=state.pki / "ca.crt"), limit=0)
    proxy = Proxy(state.server, aiohttp.ClientSession(connector=connector, timeout=aiohttp.ClientTimeout()))
    application = web.Application(client_max_size=16 * 2**20)
    application.router.add_post(ORDERS_PATH, proxy.take_order)
    application.router.add_route("*", "/{path:.*}", proxy.serve)
    return application


def main(state: State) -> None:
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    tls.load_cert_chain(state.pki / "server.crt", state.pki / "server.key")
    port = state.settings.proxy_port
    web.run_app(_application(state), host="127.0.0.1", port=port, ssl_context=tls, handler_cancellation=True)


if __name__ == "__main__":
    main(State(sys.argv[1]))
