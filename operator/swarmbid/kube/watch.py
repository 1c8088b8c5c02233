"""Keeps a store of built-in objects current.

Pods and workloads change many times for each app, and kopf spends a task and a copy on each event, so
they are watched directly. kopf carries swarmbid's own two resources: see `carrier`.
"""

import asyncio
import logging
from typing import Any

from swarmbid.kube.api import ApiError
from swarmbid.kube.backoff import delays
from swarmbid.kube.client import Client
from swarmbid.kube.objects import version_of
from swarmbid.kube.store import Store

_EXPIRED = 410
_SHORTEST_HEALTHY_WATCH = 1.0

logger = logging.getLogger(__name__)


async def follow(client: Client, store: Store[Any]) -> None:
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
            else:
                logger.warning("The watch of %s failed: %s", store.query.resource.plural, error)
            least_pause = error.retry_after
        if loop.time() - began > _SHORTEST_HEALTHY_WATCH:
            backoff = delays()
        await asyncio.sleep(max(next(backoff), least_pause))
