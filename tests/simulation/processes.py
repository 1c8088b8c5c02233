"""The controller and the agents of one run, and the faults that strike them."""

from functools import partial

from hack.cluster import objects
from swarmbid.controller.controller import Controller
from swarmbid.controller.settings import Settings
from swarmbid.kube.leader_election import AGENT_LEASE, CONTROLLER_LEASE, POOL_LEASE
from tests.simulation.process import Process, agents

_HOME = "swarmbid-system"
_WATCHED = ("Capacity", "MicroserviceApp", "MicroserviceApp", "Pod", "Node", "Deployment", "Job")
_AGENT = {"image": "swarmbid", "args": [], "resources": {"requests": {"cpu": "0"}}}
_FAULTS = ("none", "crash", "restart", "twin", "lag", "lag", "expire")


class Processes:
    def __init__(self, world, fleet):
        self._world, self._rng, clock = world, world.rng, world.loop.wall_clock
        is_pooled = self._rng.random() < 0.5
        # The agents' pods only stand for the agents, which run here whatever becomes of those.
        deploys_agents = not is_pooled and self._rng.random() < 0.5
        world.server.create(objects.manifest("rbac.authorization.k8s.io/v1", "ClusterRole", "swarmbid-agent"))
        settings = Settings(
            _HOME,
            auction_deadline=2,
            unschedulable_deadline=2,
            node_loss_grace=2,
            reserve_after=3,
            rebalance_interval=1,
            agent_template={"spec": {"containers": [_AGENT]}} if deploys_agents else None,
            clock=clock,
        )
        self._roles = {"controller": (partial(Controller, settings=settings), (_HOME, CONTROLLER_LEASE))}
        start = partial(agents, clock=clock, terms_source=fleet.terms_source)
        if is_pooled:
            self._roles["pool"] = partial(start, only=None), (_HOME, POOL_LEASE)
        else:
            self._roles |= {name: (partial(start, only=name), (name, AGENT_LEASE)) for name in fleet.names}
        self._copies = {role: [] for role in self._roles}
        self.mend()

    def add_copies(self):
        for role in self._roles:
            if self._rng.random() < 0.33:
                self._start(role)

    def strike(self):
        rng = self._rng
        role, fault = rng.choice(sorted(self._roles)), rng.choice(_FAULTS)
        copies = self._copies[role]
        self._world.say(f"{fault} {role}")
        if copies and fault in ("crash", "restart"):
            copies.pop(rng.randrange(len(copies))).crash()
        if (not copies and fault != "crash") or (len(copies) < 2 and fault in ("restart", "twin")):
            self._start(role)
        elif copies and fault == "lag":
            rng.choice(copies).lag[rng.choice(_WATCHED)] = rng.choice((0.05, 0.3, 3))
        elif copies and fault == "expire":
            rng.choice(copies).expire_watch(rng.choice(_WATCHED))

    def mend(self):
        for role, copies in self._copies.items():
            while len(copies) > 1:
                copies.pop(self._rng.randrange(len(copies))).crash()
            if not copies:
                self._start(role)
            copies[0].lag.clear()

    def stop(self):
        for copies in self._copies.values():
            for process in copies:
                process.crash()

    def _start(self, role):
        """Copies share one identity, so the Lease lets them all act at once."""
        self._copies[role].append(Process(self._world, *self._roles[role], identity=role))
