"""The paths /healthz, /readyz and /metrics."""

from collections.abc import Callable, Sequence
from typing import Any

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from swarmbid.kube.leader_election import LeaderElector
from swarmbid.kube.metrics import WATCH_AGE
from swarmbid.kube.store import Store

STALE_AFTER = 60.0


def probes(
    watched: Callable[[], Sequence[Store[Any]]], measure: Callable[[], None], elector: LeaderElector
) -> web.Application:
    def answer(problem: str, stores: list[Store[Any]]) -> web.Response:
        names = ", ".join(store.query.resource.plural for store in stores)
        return web.Response(status=503, text=f"{problem}: {names}\n") if stores else web.Response(text="ok\n")

    async def live(_: web.Request) -> web.Response:
        return answer("stale watches", [store for store in watched() if store.age > STALE_AFTER])

    async def ready(_: web.Request) -> web.Response:
        if not elector.has_seen_lease:
            return web.Response(status=503, text="has not read its Lease yet\n")
        return answer("not yet listed", [store for store in watched() if not store.has_synced.is_set()])

    async def metrics(_: web.Request) -> web.Response:
        measure()
        for store in watched():
            WATCH_AGE.labels(store.query.resource.plural).set(store.age)
        return web.Response(body=generate_latest(), headers={"Content-Type": CONTENT_TYPE_LATEST})

    application = web.Application()
    application.add_routes(
        [web.get("/healthz", live), web.get("/readyz", ready), web.get("/metrics", metrics)]
    )
    return application
