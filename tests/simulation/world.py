"""One seeded run: the real controller and agents under faults, then a quiet period to settle in."""

import asyncio
import hashlib
import logging
import random
from functools import partial

from swarmbid.controller.controller import Controller
from swarmbid.controller.settings import Settings
from swarmbid.kube.leader_election import AGENT_LEASE, CONTROLLER_LEASE, POOL_LEASE
from swarmbid.kube.objects import key_of
from tests.simulation.clock import VirtualLoop
from tests.simulation.invariants import Breach, Invariants, entries
from tests.simulation.kubernetes import Kubernetes
from tests.simulation.process import Process, agents
from tests.simulation.server import Server
from tests.simulation.users import Users

_HOME = "swarmbid-system"
_STEPS = 14
_PRICE_ROUNDS = 2
_ROUNDS = 4
_QUIET = 6  # seconds without a write that count as calm
_PATIENCE = 400
_KINDS = ("Capacity", "MicroserviceApp", "MicroserviceApp", "Pod", "Node", "Deployment", "Job")


class World(logging.Handler):
    """Any error that the product logs fails the run too."""

    def __init__(self, seed, loop, trace):
        super().__init__(logging.ERROR)
        self.loop, self.rng = loop, random.Random(seed)
        self.server = Server(loop, self.rng)
        self.failure_rate = 0
        self.history = hashlib.sha256()
        self._trace, self._changed_at = trace, 0
        self._breach = loop.create_future()
        for kind in {*_KINDS, "ReplicaSet"}:
            self.server.observers[kind].append(self._note)
        self._invariants = Invariants(self.server, loop, self._fail)
        self._users = Users(
            self.server, self.rng, self._invariants, is_elastic=seed % 2 == 0, has_live_terms=seed % 3 == 0
        )
        self._admission = random.Random(seed) if seed % 7 == 0 else None
        starts = random.Random(seed)
        Kubernetes(self.server, loop, lambda: starts.choice((0, 2, 5)) if seed % 5 == 0 else 0)

        clock = loop.wall_clock
        settings = Settings(
            _HOME,
            auction_deadline=2,
            unschedulable_deadline=2,
            node_loss_grace=2,
            reserve_after=3,
            rebalance_interval=1,
            clock=clock,
        )
        self._roles = {"controller": (partial(Controller, settings=settings), (_HOME, CONTROLLER_LEASE))}
        start = partial(agents, clock=clock, terms_source=self._users.prices and self._users.prices.source)
        if self.rng.random() < 0.4:
            self._roles["pool"] = partial(start, only=None), (_HOME, POOL_LEASE)
        else:
            for name in self._users.capacities:
                self._roles[name] = partial(start, only=name), (name, AGENT_LEASE)
        self._copies = {role: [] for role in self._roles}

    def emit(self, record):
        self._fail(record.exc_info[1] if record.exc_info else Breach(record.getMessage()))

    async def run(self):
        story = self.loop.create_task(self._story())
        try:
            await asyncio.wait((story, self._breach), return_when=asyncio.FIRST_COMPLETED)
            (self._breach if self._breach.done() else story).result()
        finally:
            story.cancel()
            for copies in self._copies.values():
                for process in copies:
                    process.crash()

    async def _story(self):
        rng = self.rng
        for role in self._roles:
            for _ in range(rng.choice((1, 1, 2))):
                self._start(role)
        await asyncio.sleep(1)
        self.failure_rate = rng.choice((0, 0.02, 0.1))
        for _ in range(_STEPS):
            if self._admission and self._admission.random() < 0.3:
                self._refuse_pods(not self.server.refuses_pods)
            self._users.act()
            await asyncio.sleep(rng.choice((0, 0.005, 0.02, 0.06)))
            self._strike()
            await asyncio.sleep(rng.choice((0, 0.02, 0.2, 1.5)))
        self._mend()
        await self._settle()
        for prices in [self._users.prices] * _PRICE_ROUNDS if self._users.prices else ():
            for name in self._users.capacities:
                self._invariants.rebalancing.note_prices()
                prices.change(name)
            await self._settle()
        await self._check_for_starvation()

    async def _check_for_starvation(self):
        """Small apps keep coming and never end. An app that waits must run once earlier ones have ended."""
        apps = self.server.all("MicroserviceApp")
        if (waiting := self._invariants.first_that_could_fit()) is None:
            return
        self._say(f"{waiting['metadata']['name']} must not starve")
        # Apps may come in while its reservation is paused. So those that run end too, in further rounds.
        for _ in range(_ROUNDS):
            for app in (each for each in apps if key_of(each) != key_of(waiting)):
                self._users.delete_app(app)
                for _ in range(2):
                    self._users.apply_small_app()
                    await asyncio.sleep(0.5)
            await self._settle()
            if entries(self.server.get("MicroserviceApp", key_of(waiting))):
                return
            apps = list(filter(entries, self.server.all("MicroserviceApp")))
        raise Breach(f"8: {waiting['metadata']['name']} has starved")

    def _start(self, role):
        """Copies share one identity, so the Lease lets them all act at once."""
        self._copies[role].append(Process(self, *self._roles[role], identity=role))

    def _strike(self):
        rng = self.rng
        role = rng.choice(sorted(self._roles))
        copies, fault = (
            self._copies[role],
            rng.choice(("none", "crash", "restart", "twin", "lag", "lag", "expire")),
        )
        self._say(f"{fault} {role}")
        if copies and fault in ("crash", "restart"):
            copies.pop(rng.randrange(len(copies))).crash()
        if (not copies and fault != "crash") or (len(copies) < 2 and fault in ("restart", "twin")):
            self._start(role)
        elif copies and fault == "lag":
            rng.choice(copies).lag[rng.choice(_KINDS)] = rng.choice((0.05, 0.3, 3))
        elif copies and fault == "expire":
            rng.choice(copies).expire_watch(rng.choice(_KINDS))

    def _refuse_pods(self, refuses):
        if refuses != self.server.refuses_pods:
            self._say(f"admission {'refuses' if refuses else 'accepts'} pods")
            self.server.refuses_pods = refuses

    def _mend(self):
        self._refuse_pods(False)
        self._say("the faults stop")
        self.failure_rate = 0
        self._users.calm_down()
        for role, copies in self._copies.items():
            while len(copies) > 1:
                copies.pop(self.rng.randrange(len(copies))).crash()
            if not copies:
                self._start(role)
            copies[0].lag.clear()

    async def _settle(self):
        give_up_at = self.loop.time() + _PATIENCE
        while True:
            await asyncio.sleep(_QUIET)
            try:
                if self.loop.time() - self._changed_at < _QUIET:
                    raise Breach("the writes never stop")
                return self._invariants.check_calm()
            except Breach:
                if self.loop.time() > give_up_at:
                    raise

    def _note(self, old, new):
        self._changed_at = self.loop.time()
        body = new or old
        line = f"{body['kind']} {body['metadata']['name']} {'changed' if new else 'deleted'}"
        self.history.update(f"{self.loop.time():.6f} {line}".encode())
        if self._trace:
            self._say(f"{line} {body.get('spec')} {body.get('status')}")

    def _say(self, line):
        if self._trace:
            self._trace(f"{self.loop.time():8.3f} {line}")

    def _fail(self, error):
        if not self._breach.done():
            self._breach.set_exception(error)


def simulate(seed, trace=None):
    """Raises on a breach. Returns a digest of all that happened, the same for the same seed."""
    random.seed(seed)  # for the product's jitter
    logger = logging.getLogger("swarmbid")
    with asyncio.Runner(loop_factory=VirtualLoop) as runner:

        async def run():
            loop = asyncio.get_running_loop()
            world = World(seed, loop, trace)
            loop.set_exception_handler(
                lambda _, context: world._fail(context.get("exception") or Breach(context))
            )
            logger.addHandler(world)
            logger.propagate = False
            try:
                await world.run()
            finally:
                logger.removeHandler(world)
                logger.propagate = True
            return world.history.hexdigest()

        return runner.run(run())
