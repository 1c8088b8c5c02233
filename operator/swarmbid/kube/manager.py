"""Runs a controller or agent process: informers, leader election, probes and graceful shutdown."""

import asyncio
import contextlib
import gc
import signal
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from aiohttp import web

from swarmbid.kube.auth import Login
from swarmbid.kube.client import Client
from swarmbid.kube.informer import list_and_watch
from swarmbid.kube.kopf_informer import KopfInformer
from swarmbid.kube.leader_election import LeaderElector
from swarmbid.kube.objects import Key
from swarmbid.kube.probes import probes
from swarmbid.kube.resources import APPS, CAPACITIES
from swarmbid.kube.store import Store

# After each read or write, the loop waits this long for a busy worker thread. Python's default is 5 ms.
_SWITCH_INTERVAL = 0.0002


class Runnable(Protocol):
    """The controller, or one or many agents."""

    @property
    def stores(self) -> Sequence[Store[Any]]: ...

    async def run(self) -> None:
        """Runs until cancelled.

        It is called whenever the process becomes leader, once the stores have synced.
        """

    async def on_start(self) -> None:
        """Runs once, as the process starts."""

    def measure(self) -> None:
        """Updates its gauges before a scrape."""


@dataclass(frozen=True)
class Manager:
    kubeconfig: str | None
    identity: str
    bind_address: str
    port: int

    async def serve(self, make_runnable: Callable[[Client], Runnable], lease: Key) -> None:
        """Runs until SIGTERM or SIGINT."""
        stopping = asyncio.Event()

        def catch_signals() -> None:
            for number in (signal.SIGTERM, signal.SIGINT):
                asyncio.get_running_loop().add_signal_handler(number, stopping.set)

        catch_signals()
        sys.setswitchinterval(_SWITCH_INTERVAL)
        gc.freeze()  # Imported objects never become garbage, and scanning them delays auctions.
        async with (
            Client(await Login(self.kubeconfig).load()) as client,
            contextlib.AsyncExitStack() as stack,
        ):
            runnable = make_runnable(client)
            elector = LeaderElector(client, lease, self.identity)
            needed = asyncio.Event()
            routes = probes(lambda: runnable.stores if needed.is_set() else (), runnable.measure, elector)
            server = web.AppRunner(routes, access_log=None, shutdown_timeout=0.1)
            await server.setup()
            stack.push_async_callback(server.cleanup)
            await web.TCPSite(server, self.bind_address, self.port).start()

            async def act() -> None:
                needed.set()
                for store in runnable.stores:
                    await store.has_synced.wait()
                await runnable.run()

            jobs = (
                runnable.on_start(),
                elector.lead(act),
                _watch(client, runnable.stores, needed, catch_signals),
            )
            async with asyncio.TaskGroup() as group:
                tasks = [group.create_task(job) for job in jobs]
                await stopping.wait()
                for task in tasks:
                    task.cancel()


async def _watch(
    client: Client, stores: Sequence[Store[Any]], needed: asyncio.Event, catch_signals: Callable[[], None]
) -> None:
    """Starts the informers on first becoming leader. A standby's watches would double the server's load."""
    await needed.wait()
    by_kopf = [store for store in stores if store.query.resource in (APPS, CAPACITIES)]
    async with asyncio.TaskGroup() as group:
        group.create_task(KopfInformer(client, by_kopf, catch_signals).run())
        for store in stores:
            store.note_alive()
            if store not in by_kopf:
                group.create_task(list_and_watch(client, store))
