"""The simulator without its random users and faults, for tests that need one exact order of events."""

import asyncio
import random
from functools import partial

from hack.cluster import objects
from swarmbid.controller.controller import Controller
from swarmbid.controller.settings import Settings
from swarmbid.kube.leader_election import AGENT_LEASE, CONTROLLER_LEASE, POOL_LEASE
from tests.simulation.clock import VirtualLoop
from tests.simulation.kubernetes import Kubernetes
from tests.simulation.process import Process, agents
from tests.simulation.server import Server

_SYSTEM = "swarmbid-system"
_APPS = "apps"


class Scenario:
    failure_rate = 0

    def __init__(self):
        self.loop, self.rng = asyncio.get_running_loop(), random.Random(0)
        self.server = Server(self.loop, self.rng)
        self.processes = []
        Kubernetes(self.server, self.loop)

    def start_controller(self, **settings):
        """Copies share one identity, so the Lease lets them all act at once."""
        settings = Settings(_SYSTEM, clock=self.loop.wall_clock, **settings)
        return self._start(partial(Controller, settings=settings), CONTROLLER_LEASE)

    def start_agents(self, only=None):
        """A pool, or that capacity's agent."""
        make = partial(agents, only=only, clock=self.loop.wall_clock)
        return self._start(make, AGENT_LEASE, only) if only else self._start(make, POOL_LEASE)

    def add_capacity(self, name, cpu, **spec):
        node = objects.fake_node(name, name)
        node["status"]["conditions"] = [{"type": "Ready", "status": "True"}]
        self.server.create(node)
        self.server.create(objects.capacity(name, quota={"cpu": cpu}, **spec))

    def add_app(self, name, *cpus, **spec):
        microservices = (objects.microservice(f"m{index}", cpu) for index, cpu in enumerate(cpus))
        self.server.create(objects.app(name, _APPS, *microservices, **spec))

    def delete_app(self, name):
        self.server.delete("MicroserviceApp", (_APPS, name))

    def app_status(self, name):
        return self.server.get("MicroserviceApp", (_APPS, name)).get("status", {})

    def capacity_status(self, name):
        return self.server.get("Capacity", (name, name)).get("status", {})

    async def until(self, condition, what, seconds=60):
        """Waits in virtual time."""
        deadline = self.loop.time() + seconds
        while not condition():
            assert self.loop.time() < deadline, f"waited {seconds} s for {what}"
            await asyncio.sleep(0.01)

    def _start(self, make_runnable, lease, namespace=_SYSTEM):
        self.processes.append(Process(self, make_runnable, (namespace, lease), identity=lease))
        return self.processes[-1]


def play(story):
    """Runs `async def story(scenario)` on virtual time."""

    async def run():
        scenario = Scenario()
        try:
            await story(scenario)
        finally:
            for process in scenario.processes:
                process.crash()

    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        runner.run(run())
