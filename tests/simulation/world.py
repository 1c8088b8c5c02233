"""One seeded run of the real controller and agents: a storm of faults, and episodes with rests between."""

import asyncio
import hashlib
import logging
import random
from typing import NamedTuple
from unittest.mock import patch

from hack.cluster import objects
from hack.judge.progress import Progress
from swarmbid.controller import metrics
from swarmbid.kube.objects import key_of
from tests.simulation.admission import EXCESS_POLICY
from tests.simulation.checks import Breach, audit_of
from tests.simulation.clock import VirtualLoop
from tests.simulation.episodes import EPISODES, Episode
from tests.simulation.fleet import Fleet
from tests.simulation.kubernetes import Kubernetes
from tests.simulation.operations import Operations
from tests.simulation.processes import Processes
from tests.simulation.server import Server
from tests.simulation.users import NAMESPACE, Users

_STORM_STEPS = 14
_ROUNDS = 4
_QUIET = 6  # seconds without a write that count as a rest
_PATIENCE = 2000  # a reservation's pauses and a move's backoffs double
_MOST_WRITES = 5000  # between two rests
_TRACED = ("Capacity", "MicroserviceApp", "Pod", "Node", "Deployment", "ReplicaSet", "Job", "ConfigMap")


class Run(NamedTuple):
    digest: str  # of all that happened; the same for the same seed
    methods: frozenset[str]  # those whose results were recorded


class World(logging.Handler):
    """Any error that the product logs fails the run too."""

    def __init__(self, seed, loop, trace):
        super().__init__(logging.ERROR)
        self.loop, self.rng = loop, (rng := random.Random(seed))
        self.server = server = Server(loop, rng, stop_time=rng.choice((0, 0.3, 2)))
        self.failure_rate = 0
        self.start_time = None  # of new pods; otherwise the seed decides
        self.history = hashlib.sha256()
        self._trace, self._changed_at, self._writes = trace, 0, 0
        self._breach = loop.create_future()
        for kind in _TRACED:
            server.observers[kind].append(self._note)
        self._audit = audit_of(server, loop, self.fail)
        self._judge = judge = self._audit.judge
        start_times = rng.choice(((0,), (0,), (0, 2, 5)))
        self.kubernetes = Kubernetes(server, loop, lambda: self.start_time or rng.choice(start_times))
        if rng.random() < 0.8:  # Otherwise the cluster is older than 1.36.
            server.create(objects.manifest("v1", "MutatingAdmissionPolicyBinding", EXCESS_POLICY))
        self.fleet, self.users = Fleet(server, rng, judge), Users(server, rng)
        self.operations = Operations(server, rng, judge)
        judge.cluster.spare_nodes = self.fleet.autoscaler.spare_nodes
        self._processes = Processes(self, self.fleet)

    def emit(self, record):
        self.fail(record.exc_info[1] if record.exc_info else RuntimeError(record.getMessage()))

    async def run(self):
        story = self.loop.create_task(self._story())
        try:
            await asyncio.wait((story, self._breach), return_when=asyncio.FIRST_COMPLETED)
            (self._breach if self._breach.done() else story).result()
        finally:
            story.cancel()
            self._processes.stop()

    async def _story(self):
        rng = self.rng
        await asyncio.sleep(1)
        chapters = [World._storm, *(episode for episode, part in EPISODES.items() if rng.random() < part)]
        rng.shuffle(chapters)
        for chapter in chapters:
            self.say(f"--- {chapter.__name__}")
            await chapter(self if chapter is World._storm else Episode(self))
            await self.step()
            if chapter is World._storm:
                await self._check_for_starvation()
            self._make_room()

    def act(self):
        self.rng.choice((self.users, self.users, self.operations, self.operations, self.fleet)).act()

    async def step(self):
        """Lets the cluster settle. At times a user or a fault comes between."""
        if self.rng.random() < 0.25:
            await asyncio.sleep(self.rng.choice((0, 0.05, 0.3, 1.5)))
            self.rng.choice((self.act, self._processes.strike))()
            await asyncio.sleep(self.rng.choice((0, 0.2, 3)))
        await self._settle()

    async def _storm(self):
        rng, admission = self.rng, self.server.admission
        self.failure_rate, may_refuse = rng.choice((0, 0.02, 0.1)), rng.random() < 0.15
        self._processes.add_copies()
        self.users.apply_apps()
        for _ in range(_STORM_STEPS):
            if may_refuse and rng.random() < 0.3:
                admission.refuses_pods = not admission.refuses_pods
                self.say(f"admission refuses pods: {admission.refuses_pods}")
            self.act()
            await asyncio.sleep(rng.choice((0, 0.005, 0.02, 0.06)))
            self._processes.strike()
            await asyncio.sleep(rng.choice((0, 0.02, 0.2, 1.5)))
        admission.refuses_pods = False
        self.kubernetes.stir()
        if rng.random() < 0.7:
            self.fleet.mend()

    def _make_room(self):
        """Some apps stay for the next episode."""
        apps = self.server.all("MicroserviceApp")
        self.rng.shuffle(apps)
        for app in apps[self.rng.choice((0, 1, 1, 2)) :]:
            self.users.delete_app(app)
        self.fleet.reopen()

    async def _check_for_starvation(self):
        """Small apps keep coming and never end. An app that waits must run once earlier ones have ended."""
        if (waiting := self._first_that_would_fit_alone()) is None:
            return
        self.say(f"{waiting[0]} must not starve")
        # Apps may come in while its reservation is paused. So those that run end too, in further rounds.
        apps = self.server.all("MicroserviceApp")
        for _ in range(_ROUNDS):
            for app in (app for app in apps if key_of(app) != key_of(waiting[0].app)):
                self.users.delete_app(app)
                for _ in range(2):
                    name = self.users.new_name()
                    self.server.create(objects.app(name, NAMESPACE, objects.microservice(f"{name}m0", "1")))
                    await asyncio.sleep(0.5)
            await self._settle()
            if any(member.has_started for member in waiting):
                return
            apps = [member.app for member in self._judge.cluster.all_members() if member.has_started]
        raise Breach(f"starved: {waiting[0]}")

    def _first_that_would_fit_alone(self):
        cluster = self._judge.cluster
        for members in map(list, map(dict.values, cluster.members.values())):
            if not any(member.has_started for member in members):

                def is_others(pod, own=members):
                    return cluster.member_of(pod.workload) not in (None, *own)

                if Progress(cluster, self._judge.prices, members).way_to_start(is_others):
                    return members
        return None

    async def _settle(self):
        self.failure_rate = 0
        self._processes.mend()
        self._judge.note_disturbance()
        began, self._writes = self.loop.time(), 0
        while True:
            await asyncio.sleep(
                max(self._changed_at + _QUIET - self.loop.time(), (self.loop.time() - began) / 4, 1)
            )
            is_quiet = self.loop.time() - max(self._changed_at, began) >= _QUIET
            faults = self._audit.faults_at_rest() if is_quiet else ["rest: the writes never stop"]
            if not faults:
                self.say("at rest")
                return self._judge.rest()
            if self.loop.time() > began + _PATIENCE or self._writes > _MOST_WRITES:
                raise Breach(faults[0])

    def _note(self, old, new):
        self._changed_at, self._writes = self.loop.time(), self._writes + 1
        body = new or old
        line = f"{body['kind']} {body['metadata']['name']} {'changed' if new else 'deleted'}"
        self.history.update(f"{self.loop.time():.6f} {line}".encode())
        if self._trace:
            self.say(line, body)

    def say(self, line, body=None):
        if self._trace:
            self._trace(f"{self.loop.time():8.3f} {line}", body)

    def fail(self, error):
        if not self._breach.done():
            self.say(f"BREACH {error}")
            self._breach.set_exception(error)


def simulate(seed, trace=None):
    """Raises on a breach. `trace` gets each step as a line, with the object if one was written."""
    random.seed(seed)  # for the product's jitter
    logger, methods, count = logging.getLogger("swarmbid"), set(), metrics.count

    def note_method(plan, seconds):
        methods.update([plan.recorded.request.policy.name] if plan.recorded else ())
        count(plan, seconds)

    async def run():
        loop = asyncio.get_running_loop()
        world = World(seed, loop, trace)
        loop.set_exception_handler(lambda _, context: world.fail(context.get("exception") or Breach(context)))
        logger.addHandler(world)
        logger.propagate = False
        try:
            await world.run()
        finally:
            logger.removeHandler(world)
            logger.propagate = True
        return Run(world.history.hexdigest(), frozenset(methods))

    with asyncio.Runner(loop_factory=VirtualLoop) as runner, patch.object(metrics, "count", note_method):
        return runner.run(run())
