"""Short sequences of steps that single random operations would seldom put together.

Each brings an app of its own into whatever the run has made of the cluster. None asserts anything: the judge
does that.
"""

import asyncio
from collections import Counter

from hack.cluster import objects, stages
from hack.cluster.objects import CAPACITY_LABEL
from swarmbid.kube.objects import key_of
from tests.simulation.autoscaler import ready_node
from tests.simulation.nodes import NEVER_READY, NEVER_STARTS
from tests.simulation.users import NAMESPACE

_STOPS_ONE_FIRST = {"type": "RollingUpdate", "rollingUpdate": {"maxSurge": 1, "maxUnavailable": 1}}


class Episode:
    """`world` has the server, the users, and `step`, which lets the cluster settle or strikes it."""

    def __init__(self, world):
        self._world, self._server, self._rng = world, world.server, world.rng
        self._users, self._fleet, self._operations = world.users, world.fleet, world.operations
        self._app = self._users.new_name()
        self._name = f"{self._app}m0"

    async def interrupted_move(self):
        rng, fleet = self._rng, self._fleet
        is_for_price = rng.random() < 0.5
        spec = self._users.rebalancing() if is_for_price else {}
        app = await self._start(self._users.deployment(self._name, 1, rng.randint(1, 2)), **spec)
        for source in list(self._homes())[:1]:
            self._world.start_time = 3
            self._make_dearest(source) if is_for_price else fleet.set(source, drain=True)
            await self._until(lambda: self._homes().keys() - {source})  # noqa: B023
            fleet.set(source, drain=False)
            for target in sorted(self._homes().keys() - {source}):
                if rng.random() < 0.8:
                    fleet.set(target, drain=True)
                elif rng.random() < 0.5:
                    self._server.delete("MicroserviceApp", key_of(app))
                else:
                    self._world.act()
            await self._world.step()
            self._world.start_time = None
            self._users.delete_workloads(app)

    async def changing_prices(self):
        await self._start(self._users.service(self._name), **self._users.rebalancing())
        for source in self._homes():
            if self._rng.random() < 0.6:
                for name in (name for name in self._fleet.names if name != source):
                    self._fleet.break_terms(name)
                await self._world.step()
                self._fleet.set_price(source, 2)
                await self._world.step()
            self._make_dearest(source)
            await self._world.step()

    async def lost_site(self):
        fleet, count = self._fleet, max(len(self._fleet.names), 2)
        await self._start(self._users.service(self._name, 1, count) | {"minCapacities": count})
        for name in fleet.names:
            fleet.set_price(name)
        await self._world.step()
        fleet.lose_nodes()
        await self._world.step()
        fleet.mend()

    async def overlapping_runs(self):
        await self._start(self._users.cron_job(self._name, self._rng.randint(1, 2)))
        for _ in range(3):
            self._operations.start_run(self._server.get("CronJob", (NAMESPACE, self._name)))
            await asyncio.sleep(self._rng.choice((0, 1)))
        await self._world.step()
        self._operations.end_run()

    async def growth(self):
        rng = self._rng
        await self._start(self._users.deployment(self._name) | rng.choice(({}, {"maxCapacities": 2})))
        self._operations.scale(self._deployment(), 2)
        await self._world.step()
        self._operations.edit(self._deployment(), 2, rng.choice(("nginx", "nginx", NEVER_STARTS)))

    async def changing_admission(self):
        admission = self._server.admission
        await self._start(self._users.service(self._name))
        if self._rng.random() < 0.5:
            admission.extra_cpu = 1
        else:
            admission.refuses_pods = True
        self._operations.scale(self._deployment(), 3)
        await self._world.step()
        admission.extra_cpu, admission.refuses_pods = 0, False
        self._world.kubernetes.stir()

    async def preemption(self):
        rng, users, fleet = self._rng, self._users, self._fleet
        name = rng.choice(fleet.names)
        if capacity := fleet.set(name, preemption="LowerPriority"):
            only = {"location": capacity["spec"]["location"]}
            await self._start(users.deployment(self._name) | only | {"maxCapacities": 3})
            self._operations.scale(self._deployment(), 8)
            await self._world.step()
            fillers = await self._fill_beside_a_hung_pod(name) if rng.random() < 0.4 else []
            urgent = users.new_name()
            if rng.random() < 0.5:
                users.apply(urgent, users.service(f"{urgent}m0") | only, priorityClassName="higher")
            else:
                users.apply(urgent, users.deployment(f"{urgent}m0", priorityClassName="higher") | only)
            await self._world.step()
            for pod in fillers:
                self._server.remove_pod(pod)
            self._operations.scale(self._deployment(), 1)

    async def drain_in_a_bad_release(self):
        strategy = self._rng.choice(({"type": "Recreate"}, _STOPS_ONE_FIRST))
        self._users.add_budget(self._name, 2)
        await self._start(self._users.deployment(self._name, 1, 2, strategy=strategy))
        if self._rng.random() < 0.7:
            self._operations.edit(self._deployment(), 1, NEVER_READY)
            await self._world.step()
        for source in self._homes():
            self._fleet.set(source, drain=True)

    async def rollout_on_full_nodes(self):
        """All but one of the nodes that it could use are filled."""
        await self._start(self._users.deployment(self._name, 1, 2) | {"minCapacities": 2})
        fillers = self._fill(list(self._homes())[self._rng.random() < 0.5 :: 2])
        await asyncio.sleep(1)
        self._operations.restart(self._deployment())
        await self._world.step()
        for pod in fillers:
            self._server.remove_pod(pod)

    async def import_on_full_nodes(self):
        self._users.deployment(self._name, 1, 2, strategy=_STOPS_ONE_FIRST, gated=False)
        await asyncio.sleep(1)
        fillers = self._fill(self._fleet.names)
        await self._world.step()
        gate = {"schedulingGates": [{"name": "swarmbid.io/allocation"}]}
        self._users.apply(self._app, objects.workload_ref(self._name))
        self._operations.edit_template(self._deployment(), lambda template: template["spec"].update(gate))
        await self._world.step()
        for pod in fillers:
            self._server.remove_pod(pod)

    async def move_of_a_caller(self):
        callee = self._users.service(f"{self._app}m1")
        calls = {"calls": [{"to": callee["name"], "maxLatencyMs": self._rng.choice((0, 10))}]}
        await self._start(self._users.service(self._name) | calls, callee)
        outgrows = self._rng.random() < 0.6
        for source in self._homes():
            self._fleet.set(source, **({"quota": {"cpu": "3"}} if outgrows else {"drain": True}))
        if outgrows:
            self._operations.edit(self._deployment(referenced=True), 3)

    async def refused_agent(self):
        """The capacity is drained, so that nothing is expected to run on it."""
        server = self._server
        server.admission.closed_namespaces.add("closed")
        made = (ready_node("closed-0", "closed"), objects.capacity("closed", drain=True))
        for body in made:
            server.create(body)
        await self._world.step()
        for body in made:
            server.delete(body["kind"], key_of(body))

    async def _start(self, *microservices, **spec):
        app = self._users.apply(self._app, *microservices, **spec)
        await self._world.step()
        return app

    async def _fill_beside_a_hung_pod(self, capacity):
        """Only nodes are scarce there, and a pod that takes much of one never ends."""
        self._operations.scale(self._deployment(), 2)
        self._fleet.set(capacity, quota={"cpu": "20"})
        await asyncio.sleep(3)
        hung = self._fill([capacity], **{stages.STOP: "never"})
        others = self._fill(name for name in self._fleet.names if name != capacity)
        await asyncio.sleep(1)
        for pod in hung:
            self._server.delete("Pod", key_of(pod))
        return hung + others

    def _fill(self, capacities, **annotations):
        """With pods that no app knows."""
        fillers, pods = [], self._server.all("Pod")
        for node in (node for name in capacities for node in self._fleet.nodes_of(name)):
            name = key_of(node)[1]
            here = (pod for pod in pods if pod["spec"].get("nodeName") == name)
            taken = sum(int(pod["spec"]["containers"][0]["resources"]["requests"]["cpu"]) for pod in here)
            if (free := int(node["status"]["allocatable"]["cpu"]) - taken) > 0:
                fillers.append(self._operations.add_pod(f"filler-{name}", node, free, **annotations))
        return fillers

    def _make_dearest(self, capacity):
        for name in self._fleet.names:
            self._fleet.set_price(name, self._rng.uniform(0.05, 0.4) + 0.6 * (name == capacity))

    def _deployment(self, *, referenced=False):
        found = (body for body in self._server.all("Deployment") if self._name in key_of(body)[1])
        return next((body for body in found if not referenced or key_of(body)[1] == self._name), None)

    def _homes(self):
        pods = (pod for pod in self._server.all("Pod") if self._name in key_of(pod)[1])
        return Counter(
            filter(None, (pod["spec"].get("nodeSelector", {}).get(CAPACITY_LABEL) for pod in pods))
        )

    async def _until(self, condition):
        for _ in range(50):
            if condition():
                return
            await asyncio.sleep(0.1)


# Each with the part of all seeds that has it.
EPISODES = {
    Episode.interrupted_move: 1,
    Episode.lost_site: 0.75,
    Episode.changing_prices: 0.4,
    Episode.overlapping_runs: 0.45,
    Episode.growth: 0.5,
    Episode.changing_admission: 0.2,
    Episode.preemption: 0.2,
    Episode.drain_in_a_bad_release: 0.15,
    Episode.rollout_on_full_nodes: 0.15,
    Episode.import_on_full_nodes: 0.1,
    Episode.move_of_a_caller: 0.15,
    Episode.refused_agent: 0.2,
}
