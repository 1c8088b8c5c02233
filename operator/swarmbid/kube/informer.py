"""The watch that feeds a store.

Built-in objects are watched directly, because they change many times for each app and kopf spends a task and
a copy on each event. swarmbid's own two resources come through `kopf_informer`.
"""

import asyncio
import logging
from typing import Any

from swarmbid.kube.backoff import delays
from swarmbid.kube.client import WATCH_SECONDS, Client
from swarmbid.kube.interface import Api, ApiError
from swarmbid.kube.objects import version_of
from swarmbid.kube.store import Store

_EXPIRED = 410
_SHORTEST_HEALTHY_WATCH = 1.0
logger = logging.getLogger(__name__)


async def refresh_until_done(store: Store[Any], api: Api) -> None:
    for delay in delays():
        try:
            await store.refresh(api)
            return
        except ApiError as error:
            logger.warning("Cannot list %s: %s", store.query.resource.plural, error)
            await asyncio.sleep(max(delay, error.retry_after))


async def list_and_watch(client: Client, store: Store[Any]) -> None:
    loop = asyncio.get_running_loop()
    position: int | None = None
    backoff = delays()
    while True:
        began, least_pause = loop.time(), 0.0
        try:
            if position is None:
                position = await store.refresh(client)
            async with client.watch(store.query, position) as events:
                store.note_alive()
                async for event in events:
                    store.note_alive()
                    position = version_of(event["object"])
                    if event["type"] != "BOOKMARK":
                        store.apply(event["object"], deleted=event["type"] == "DELETED")
        except ApiError as error:
            if error.status == _EXPIRED:
                position = None
            elif error.status == 404 and store.query.is_optional:
                store.note_unserved()
                position = None
                await asyncio.sleep(WATCH_SECONDS)
            else:
                logger.warning("The watch of %s failed: %s", store.query.resource.plural, error)
                store.note_failure(error)
            least_pause = error.retry_after
        if loop.time() - began > _SHORTEST_HEALTHY_WATCH:
            backoff = delays()
        await asyncio.sleep(max(next(backoff), least_pause))
