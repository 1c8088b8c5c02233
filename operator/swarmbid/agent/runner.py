"""Runs the agents of one process: one capacity's, or all of them as a pool."""

import itertools
import math
import time
import uuid
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

from swarmbid.agent.bidding import Calls
from swarmbid.agent.informers import AgentInformers
from swarmbid.agent.live_terms import TermsSource
from swarmbid.agent.local_informers import LocalInformers
from swarmbid.agent.reconciler import Agent, AgentContext
from swarmbid.kube.interface import Api
from swarmbid.kube.store import Follow, Store
from swarmbid.kube.workqueue import WorkQueue


class AgentRunner:
    def __init__(
        self,
        api: Api,
        follow: Follow,
        only: str | None,
        clock: Callable[[], float] = time.time,
        terms_source: TermsSource | None = None,
    ) -> None:
        """With `only`, runs just that capacity's agent.

        Agents share informers, but no private terms, and communicate only by status.
        """
        self._only = only
        self._agents: dict[str, Agent] = {}
        self._queue = WorkQueue(self._step)
        self._informers = (
            LocalInformers(only, api, follow, self._room_changed, self._enqueue)
            if only
            else AgentInformers(self._room_changed, self._enqueue)
        )
        process, writes = uuid.uuid4().hex[:12], itertools.count()
        self._context = AgentContext(
            api,
            self._informers,
            clock,
            lambda: f"{process}-{next(writes)}",
            self._queue.add,
            follow,
            Calls(self._enqueue),
            terms_source,
        )

    @property
    def stores(self) -> Sequence[Store[Any]]:
        return self._informers.stores

    async def run(self) -> None:
        names = {namespace for namespace, _ in self._informers.capacities.store.items}
        try:
            await self._informers.run(partial(self._queue.run, self._ours(names)))
        finally:
            for agent in self._agents.values():
                agent.stop()

    async def on_start(self) -> None:
        """Agents have nothing to set up."""

    def measure(self) -> None:
        """An agent's metrics are all counters; the controller reports on the capacities."""

    def _ours(self, names: Iterable[str]) -> Iterable[str]:
        return names if self._only is None else (name for name in names if name == self._only)

    def _enqueue(self, names: Iterable[str]) -> None:
        self._queue.add_all(self._ours(names))

    def _room_changed(self, names: Iterable[str], may_have_grown: bool) -> None:
        for name in self._ours(names):
            if agent := self._agents.get(name):
                agent.room_changed(may_have_grown=may_have_grown)
            self._queue.add(name)

    async def _step(self, name: str) -> None:
        if name not in self._informers.capacities.in_namespace:
            if agent := self._agents.pop(name, None):
                agent.stop()
            return
        if name not in self._agents:
            self._agents[name] = Agent(name, self._context)
        agent = self._agents[name]
        if (seconds := min(await agent.step(), agent.time_to_heartbeat())) < math.inf:
            self._queue.add_after(name, seconds)
