"""The apps that users apply, edit and delete. Room is scarce, and apps tend to come together."""

import itertools

from hack.cluster import objects, stages
from swarmbid.kube.objects import key_of, labels_of, owner_uid
from tests.simulation.fleet import LOCATIONS

NAMESPACE = "apps"
ONLY_PRICE = {"price": 1, "energy": 0, "bandwidth": 0, "latency": 0}
PRIORITIES = {"high": 10, "higher": 20}
MOST_APPS = 4
_STRATEGIES = ("cbba-plus", "cbba-plus", "cbba-plus", "cbba", "first-fit", "centralised")
_SHARES = (
    {"maxCapacities": 2},
    {"maxCapacities": 3},
    {"minCapacities": 2},
    {"minCapacities": 2, "maxCapacities": 3},
)
_ROLLOUTS = (
    {"type": "Recreate"},
    {"type": "RollingUpdate", "rollingUpdate": {"maxSurge": 1, "maxUnavailable": 1}},
    *[{"type": "RollingUpdate", "rollingUpdate": {"maxSurge": "25%", "maxUnavailable": "25%"}}] * 2,
)


class Users:
    def __init__(self, server, rng):
        self._server, self._rng = server, rng
        self._serials = itertools.count()
        for name, value in PRIORITIES.items():
            server.create(objects.manifest("scheduling.k8s.io/v1", "PriorityClass", name, value=value))

    def act(self):
        self._rng.choice((*(self.apply_apps, self.delete_app) * 3, self.edit_app))()

    def new_name(self):
        """Of an app. Its microservices are NAMEm0, NAMEm1 and so on."""
        return f"a{next(self._serials)}"

    def apply(self, name, *microservices, **spec):
        body = objects.app(name, NAMESPACE, *microservices, **spec)
        body["metadata"]["annotations"] = {"swarmbid.io/strategy": self._rng.choice(_STRATEGIES)}
        return self._server.create(body)

    def apply_apps(self):
        rng = self._rng
        for _ in range(rng.randint(1, 3) if len(self._server.all("MicroserviceApp")) < MOST_APPS else 0):
            name, spec = self.new_name(), {}
            parts = [self._any_microservice(f"{name}m{number}") for number in range(rng.randint(1, 2))]
            if rng.random() < 0.35:
                spec["priorityClassName"] = rng.choice(sorted(PRIORITIES))
            if rng.random() < 0.35:
                spec |= self.rebalancing()
            if parts[1:] and rng.random() < 0.4:
                limit = rng.choice(({}, {"maxLatencyMs": 0}, {"maxLatencyMs": 10}))
                parts[0]["calls"] = [{"to": parts[1]["name"], "gbPerHour": rng.choice((0, 5))} | limit]
            self.apply(name, *parts, **spec)

    def rebalancing(self):
        rule = {"minSaving": self._rng.choice((0, 0.1, 0.3)), "minStay": self._rng.choice(("0s", "2s"))}
        return {"rebalance": rule, "weights": ONLY_PRICE}

    def delete_app(self, app=None):
        """Without one given, its workloads are sometimes left to run."""
        apps = self._server.all("MicroserviceApp")
        if chosen := app or self._rng.choice(apps or [None]):
            self._server.delete("MicroserviceApp", key_of(chosen))
            if app or self._rng.random() < 0.9:
                self.delete_workloads(chosen)

    def delete_workloads(self, app):
        for part in app["spec"]["microservices"]:
            for kind in ("Deployment", "Job", "CronJob", "PodDisruptionBudget"):
                self._server.delete(kind, (NAMESPACE, part["name"]))
        for body in self._server.all("Deployment"):  # One that was restored may not have been adopted.
            if labels_of(body).get("swarmbid.io/app") == key_of(app)[1] and not owner_uid(body):
                self._server.delete("Deployment", key_of(body))

    def edit_app(self):
        def edit(body):
            parts = body["spec"]["microservices"]
            if "image" in parts[0]:
                parts[0]["resources"]["cpu"] = str(self._rng.randint(1, 4))
                parts[0]["image"] = f"nginx:{self._server.version}"
            elif len(parts) < 3:
                parts.append(self._any_microservice(f"{body['metadata']['name']}m{len(parts)}"))

        if app := self._rng.choice(self._server.all("MicroserviceApp") or [None]):
            self._server.change("MicroserviceApp", key_of(app), edit)

    def service(self, name, cpu=1, replicas=1):
        """An `image` or a rolling Deployment."""
        if self._rng.random() < 0.4:
            return objects.microservice(name, str(cpu), replicas=replicas)
        return self.deployment(name, cpu, replicas)

    def deployment(self, name, cpu=1, replicas=1, *, strategy=_ROLLOUTS[-1], gated=True, hangs=False, **pod):
        body = objects.workload(name, NAMESPACE, cpu=str(cpu), replicas=replicas, gated=gated)
        body["spec"] |= {"strategy": strategy, "progressDeadlineSeconds": 20}
        body["spec"]["template"]["spec"] |= pod
        body["spec"]["template"]["metadata"]["annotations"] = {stages.STOP: "never"} if hangs else {}
        self._server.create(body)
        return objects.workload_ref(name)

    def cron_job(self, name, cpu):
        body = objects.cron_job(name, NAMESPACE, cpu=str(cpu), gated=True)
        body["spec"]["jobTemplate"]["spec"] |= {"parallelism": self._rng.randint(1, 2), "completions": 2}
        self._server.create(body)
        return objects.workload_ref(name, "CronJob")

    def add_budget(self, name, min_available):
        spec = {"minAvailable": min_available, "selector": {"matchLabels": {"workload": name}}}
        self._server.create(objects.manifest("policy/v1", "PodDisruptionBudget", name, NAMESPACE, spec=spec))

    def _any_microservice(self, name):
        rng, cpu, kind = self._rng, self._rng.choice((1, 1, 2, 3)), self._rng.random()
        is_split = rng.random() < 0.3
        replicas = rng.randint(1, 4) if is_split else rng.choice((1, 1, 2))
        if kind < 0.1:
            job = objects.workload(name, NAMESPACE, kind="Job", cpu=str(cpu), gated=True)
            job["spec"]["completions"] = 2
            self._server.create(job)
            part = objects.workload_ref(name, "Job")
        elif kind < 0.15:
            part = self.cron_job(name, cpu)
        elif kind < 0.5:
            part = self.deployment(name, cpu, replicas, strategy=rng.choice(_ROLLOUTS))
            if rng.random() < 0.2:
                self.add_budget(name, rng.randint(1, replicas))
        else:
            part = objects.microservice(name, str(cpu), replicas=replicas)
        part |= {"location": rng.choice(LOCATIONS)} if rng.random() < 0.2 else {}
        part |= rng.choice(_SHARES) if is_split else {}
        return part | ({"runningTime": "3s"} if rng.random() < 0.05 else {})
