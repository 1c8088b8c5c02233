"""A fleet and its apps in the real stores, with a clock that only the test moves."""

import copy
import itertools
from dataclasses import replace

from hack.cluster import objects
from swarmbid.api.reasons import Reason
from swarmbid.api.status import CapacityStatus
from swarmbid.auction.model.messages import PROTOCOL_VERSION
from swarmbid.auction.protocol.in_process import exchange
from swarmbid.kube.objects import key_of, timestamp, to_json
from swarmbid.placement.app.reader import AppReader
from swarmbid.placement.auctions import AuctionResult, Auctions, OpenAuction
from swarmbid.placement.decide import METHODS, decide, methods_for
from swarmbid.placement.plan import AppMemory
from swarmbid.placement.status import stored_allocation
from swarmbid.placement.view import ParsedSpec
from swarmbid.placement.writes import OwnedObjects
from swarmbid.planner.dry_run import hosts
from swarmbid.state.capacity_status import readiness, with_room
from swarmbid.state.conditions import private_terms
from swarmbid.state.informers import Informers
from swarmbid.state.registry import CapacityRegistry
from swarmbid.state.timings import Timings

START = 1_800_000_000  # 2027-01-15T08:00:00Z
PRICES = {"a": 0.2, "b": 0.4, "c": 0.8}
JOB = {"template": {"spec": {"restartPolicy": "Never", "containers": [{"name": "main", "image": "busybox"}]}}}


class Scene:
    """`Scene(a=4, b=8)` has two capacities with quotas of so many CPUs. A pod asks for one CPU."""

    def __init__(self, **quotas):
        self.now, self.memories = START, {}
        self._informers, self._bodies, self._versions = Informers(), {}, itertools.count(1)
        self._stores = {store.query.resource.kind: store for store in self._informers.stores}
        self._registry = CapacityRegistry(self._informers, Timings(), lambda: self.now, lambda *_: None)
        self._with_agent, self._private, self.rates = set(), {}, {}
        self.put(objects.manifest("scheduling.k8s.io/v1", "PriorityClass", "high", value=100))
        for name, cpus in quotas.items():
            self.capacity(name, cpus)

    def put(self, body):
        """Does the API server's part: a UID, a version, and a new generation for a new spec."""
        kind, key = body["kind"], key_of(body)
        before = self._bodies.get((kind, key), {"metadata": {"generation": 0}})
        generation = before["metadata"]["generation"] + (body.get("spec", {}) != before.get("spec"))
        metadata = {"uid": f"{key[1]}-{kind}", "creationTimestamp": timestamp(self.now)} | before["metadata"]
        metadata |= body["metadata"] | {
            "generation": generation,
            "resourceVersion": str(next(self._versions)),
        }
        self._bodies[kind, key] = before | body | {"metadata": metadata}
        self._stores[kind].apply(copy.deepcopy(self._bodies[kind, key]))
        return self._bodies[kind, key]

    def capacity(self, name, cpus=8, *, has_agent=True, node_ready=True, **spec):
        node = objects.fake_node(f"{name}-1", name, labels={"topology.kubernetes.io/zone": name})
        node["status"]["conditions"] = [{"type": "Ready", "status": str(node_ready)}]
        self.put(node)
        self.put(objects.capacity(name, **{"price": PRICES.get(name), "quota": {"cpu": str(cpus)}} | spec))
        if has_agent:
            self._with_agent.add(name)
        else:
            self._with_agent.discard(name)
            self.put(self._bodies["Capacity", (name, name)] | {"status": {}})
        return self

    def workload(self, name, replicas=1, cpu="1", kind="Deployment", *, annotations=None, **pod):
        body = objects.workload(name, "default", kind=kind, cpu=cpu, replicas=replicas, gated=True)
        body["spec"]["template"]["spec"] |= pod
        body["spec"]["template"]["metadata"]["annotations"] = annotations or {}
        self.put(body)
        return self

    def app(self, microservices, name="shop", **spec):
        """Takes each microservice's fields by its name. Most refer to a Deployment, which is made too."""
        members = []
        for member, fields in microservices.items():
            if "image" in fields or "template" in fields or "workloadRef" in fields:
                members.append({"name": member} | fields)
                continue
            fields = dict(fields)
            if "replicas" in fields or ("Deployment", ("default", member)) not in self._bodies:
                self.workload(member, fields.pop("replicas", 1))
            members.append(objects.workload_ref(member) | fields)
        self.put(objects.app(name, "default", *members, **spec))
        return self

    def running(self, microservices, name="shop", **spec):
        """An app that is placed, and whose pods are Ready."""
        plan = self.app(microservices, name, **spec).settle(name)
        assert plan.applies_spec, plan.waits
        for write in OwnedObjects(self.view(name)).writes:
            self.put(write.body)
        self.start_pods(name)
        self.settle(name)
        return self

    def start_pods(self, app="shop", *, stuck=0):
        """Replaces the app's pods. Of each share, `stuck` pods find no node."""
        for name, assignment in self.view(app).app.claim.assignments.items():
            owner = self._bodies[assignment.workload.kind, ("default", assignment.workload.name)]
            owner = self.put(owner | {"status": {"observedGeneration": owner["metadata"]["generation"]}})
            template = owner["spec"]["template"]
            if owner["kind"] == "Deployment":
                owner = self.put(_owned_by(owner, objects.manifest("apps/v1", "ReplicaSet", name, "default")))
            self.end_pods(name)
            for capacity, count in assignment.counts.items():
                for index in range(count):
                    spec = template["spec"] | {"schedulingGates": []}
                    spec["nodeSelector"] = {objects.CAPACITY_LABEL: capacity}
                    condition = {"type": "PodScheduled", "status": "False", "reason": "Unschedulable"}
                    if index >= stuck:
                        spec["nodeName"], condition = f"{capacity}-1", {"type": "Ready", "status": "True"}
                    pod = objects.manifest("v1", "Pod", f"{name}-{capacity}-{index}", "default", spec=spec)
                    pod["metadata"] |= template["metadata"]
                    phase = "Running" if index >= stuck else "Pending"
                    self.put(_owned_by(owner, pod) | {"status": {"phase": phase, "conditions": [condition]}})
        return self

    def waiting_pod(self, deployment, version, revision=0):
        """A gated pod of the Deployment's present template, in the ReplicaSet of that name."""
        owner = self._bodies["Deployment", ("default", deployment)]
        replica_set = _owned_by(owner, objects.manifest("apps/v1", "ReplicaSet", version, "default"))
        replica_set["metadata"]["annotations"] = {"deployment.kubernetes.io/revision": str(revision)}
        replica_set = self.put(replica_set)
        template, name = owner["spec"]["template"], f"{deployment}-{version}"
        pod = objects.manifest("v1", "Pod", name, "default", spec=template["spec"])
        pod["metadata"] |= template["metadata"]
        self.put(_owned_by(replica_set, pod))
        return self

    def end_pods(self, microservice):
        for key in [key for key in self._informers.pods.items if key[1].startswith(f"{microservice}-")]:
            self._informers.pods.put(key, None)
            del self._bodies["Pod", key]

    def end_evicted_pods(self, app):
        for observed in self.view(app).observed.values():
            for state in observed.evicted:
                self._informers.pods.put(state.pod.key, None)
                del self._bodies["Pod", state.pod.key]
        return self

    def run_of(self, cron_job, name, parallelism=1):
        """A Job of the CronJob, whose pods have yet to be made."""
        owner = self._bodies["CronJob", ("default", cron_job)]
        spec = owner["spec"]["jobTemplate"]["spec"] | {"parallelism": parallelism}
        self.put(_owned_by(owner, objects.manifest("batch/v1", "Job", name, "default", spec=spec)))
        return self

    def private_terms(self, name, digest, reason="TermsRead"):
        """What the capacity's agent says of them."""
        self._private[name] = digest, private_terms(Reason[reason], "")
        return self

    def after(self, seconds):
        self.now += seconds
        return self

    def view(self, app="shop"):
        """Every agent has published its room by then."""
        for name in sorted(self._with_agent):
            body, usage = self._bodies["Capacity", (name, name)], self._registry.usages[name]
            status = with_room(CapacityStatus(conditions=[readiness(usage)]), usage)
            status.observed_generation = body["metadata"]["generation"]
            status.protocol_version = PROTOCOL_VERSION
            if name in self._private:
                status.terms_digest, condition = self._private[name]
                status.conditions.append(condition)
            self.put(body | {"status": to_json(status)})
        stored = self._informers.apps.items["default", app]
        reader = AppReader(stored, ParsedSpec.of(stored), self._informers)
        return reader.view(self._registry.fleet(), self.now, "cbba-plus")

    def method(self, kind):
        return next(method for method in methods_for(self.view()) if type(method) is kind)

    def asks(self, kind):
        return [described(request) for request in self.method(kind).requests]

    def decide(self, app="shop", order=METHODS, **auctions):
        """One decision, whose status and memory are kept for the next."""
        view = self.view(app)
        plan = decide(view, self.memories.get(app, AppMemory()), Auctions(**auctions), order)
        self.memories[app] = plan.memory
        status = to_json(stored_allocation(view, plan))
        self.put(self._bodies["MicroserviceApp", view.app.key] | {"status": status})
        return plan

    def held(self, epoch, **changes):
        """The auction, once the agents have finished it."""
        result = exchange(epoch.auction, hosts(self._registry.fleet(), epoch.query, self.rates))
        return replace(OpenAuction(epoch, AuctionResult.of(result.decision), result.board), **changes)

    def settle(self, app="shop", order=METHODS, **auctions):
        """Holds auctions until a plan opens none, and returns that plan."""
        plan = self.decide(app, order, **auctions)
        for _ in range(20):
            if plan.epoch:
                plan = self.decide(app, order, open=self.held(plan.epoch), entry=plan.queue_entry, **auctions)
            elif plan.idle_auction:
                plan = self.decide(app, order, idle=plan.idle_auction.job()(), **auctions)
            else:
                return plan
        raise AssertionError("the auctions do not end")


def _owned_by(owner, body):
    reference = {field: owner["metadata"][field] for field in ("name", "uid")}
    body["metadata"]["ownerReferences"] = [reference | {"kind": owner["kind"], "controller": True}]
    return body


def owned(replicas=1, cpu="1", **fields):
    """The fields of a microservice whose Deployment swarmbid makes."""
    return {"image": "nginx:1.29", "replicas": replicas, "resources": {"cpu": cpu}} | fields


def described(request):
    """Such as "web x3 only on a + db x1 anywhere but a", with the rule of what may be split."""
    parts = []
    for demand in (demand for demand in request.problem.demands if demand.kept is None):
        where = f"only on {demand.only}" if demand.only else "anywhere"
        where += f" but {','.join(sorted(demand.avoid))}" if demand.avoid else ""
        if rule := request.rules.get(demand.name):
            where = f"in {rule.fewest}-{rule.most} shares"
            where += f" keeping {_counts(rule.running)}" if rule.running else ""
            where += f" at most {_counts(rule.ceilings)}" if rule.ceilings else ""
        parts.append(f"{demand.name} x{demand.replicas} {where}")
    return " + ".join(parts) or "no more room"


def _counts(shares):
    return ",".join(f"{capacity}={count}" for capacity, count in sorted(shares.items()))


def allocation(plan):
    return {name: _counts(assignment.counts) for name, assignment in plan.assignments.items()}


def reasons(conditions):
    return [f"{condition.type}: {condition.reason}" for condition in conditions]


def events(plan):
    return [f"{event.reason}: {event.message}" for event in plan.events]
