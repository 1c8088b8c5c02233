"""One test's capacities and apps on a real control plane, with the waits and checks that tests share."""

import contextlib
import json
import subprocess
import sys
import uuid
from pathlib import Path

import yaml

from hack.cluster import objects, stages
from hack.cluster.api import wait_for
from hack.cluster.objects import CAPACITY_LABEL, fake_node, is_true
from hack.cluster.quantities import shares_of
from hack.cluster.release import NAMESPACE

_CONTROLLER = "app.kubernetes.io/component=controller"
_WORKLOADS = ("MicroserviceApp", "Deployment", "StatefulSet", "CronJob", "Job", "ReplicaSet", "DaemonSet")


def condition(body, kind):
    return next((c for c in body.get("status", {}).get("conditions", ()) if c["type"] == kind), {})


def homes(app):
    return {entry["microservice"]: entry["capacity"] for entry in app.get("status", {}).get("allocation", ())}


def shares(app, microservice="web"):
    """Its replicas by capacity."""
    entry = next(
        (e for e in app.get("status", {}).get("allocation", ()) if e["microservice"] == microservice), None
    )
    return shares_of(entry) if entry else {}


def is_gated(pod):
    return bool(pod["spec"].get("schedulingGates"))


def uids(bodies):
    return {body["metadata"]["uid"] for body in bodies}


def container(cpu="100m", name="main", **fields):
    return {"name": name, "image": "nginx:1.29", "resources": {"requests": {"cpu": cpu}}} | fields


def template(name, *containers, annotations=None, **spec):
    """A microservice with a pod template."""
    pod = {"containers": list(containers) or [container()]} | spec
    return {"name": name, "template": {"metadata": {"annotations": annotations or {}}, "spec": pod}}


def job_template(name, cpu="100m"):
    """A microservice that makes a Job, whose pods keep running."""
    return template(name, container(cpu), restartPolicy="Never", annotations={stages.JOB: "keep-running"})


class World:
    """Capacities are seen by every app, so each test removes its own. Node names are `CAPACITY-N`."""

    def __init__(self, cluster):
        self.cluster, self.api = cluster, cluster.api
        self.namespace = cluster.add_namespace(f"test-{uuid.uuid4().hex[:8]}")
        self.capacities, self.nodes, self._others, self._rates = [], [], [], {}

    def add_capacity(
        self, name, cpu="16", *, nodes=1, node_cpu="32", node=None, labels=None, wait=True, rates=None, **spec
    ):
        """`rates` is the data of its private terms."""
        self.api.apply(objects.manifest("v1", "Namespace", name))
        if rates is not None:
            self.set_rates(name, **rates)
            spec["termsFrom"] = {"configMap": "rates"}
        allocatable = {"cpu": node_cpu} | (node or {}).get("allocatable", {})
        options = (node or {}) | {"allocatable": allocatable}
        self.add_nodes(*(fake_node(f"{name}-{n + 1}", name, **options) for n in range(nodes)), wait=False)
        body = objects.capacity(name, **{"quota": {"cpu": cpu}} | spec)
        body["metadata"]["labels"] = labels or {}
        self.capacities.append(body)
        self.api.create(body)
        if wait:
            self.wait_for_capacities()

    def set_rates(self, capacity, **rates):
        data = {key: str(value) for key, value in rates.items()}
        self._rates[capacity] = objects.manifest("v1", "ConfigMap", "rates", capacity, data=data)
        self.api.apply(self._rates[capacity])

    def add_nodes(self, *nodes, wait=True):
        self.nodes += nodes
        if wait:
            self.cluster.add_nodes(*nodes)
        else:
            for node in nodes:
                self.api.create(node)

    def wait_for_capacities(self, timeout=60):
        def is_ready(name):
            own = [n for n in self.nodes if n["metadata"]["labels"].get(CAPACITY_LABEL) == name]
            return is_true(body := self.capacity(name)) and body["status"]["nodes"] == len(own)

        for body in self.capacities:
            wait_for(
                lambda name=body["metadata"]["name"]: is_ready(name), timeout, f"{body['metadata']} Ready"
            )

    def capacity(self, name):
        return self.api.get("Capacity", name, name)

    def capacity_writes(self):
        """How many writes of a Capacity's status the API server has received."""
        lines = self.cluster.kubectl("get", "--raw", "/metrics").stdout.splitlines()
        wanted = "apiserver_request_total{", 'resource="capacities"', 'subresource="status"', 'verb="PUT"'
        return sum(float(line.split()[-1]) for line in lines if all(each in line for each in wanted))

    def edit_capacity(self, name, **spec):
        generation = self.api.patch("Capacity", name, name, {"spec": spec})["metadata"]["generation"]
        wait_for(lambda: self.capacity(name)["status"]["observedGeneration"] == generation, what="new terms")

    def wait_for_used(self, name, cpu):
        wait_for(
            lambda: self.capacity(name)["status"]["used"]["cpu"] == cpu, what=f"{cpu} CPU used on {name}"
        )

    def create(self, body):
        """Creates any object; one at cluster scope is removed with the world."""
        if "namespace" not in body["metadata"]:
            self._others.append(body)
        return self.api.create(body)

    def body(self, name, *microservices, strategy=None, **spec):
        body = objects.app(name, self.namespace, *microservices, **spec)
        if strategy:
            body["metadata"]["annotations"] = {"swarmbid.io/strategy": strategy}
        return body

    def apply(self, name, *microservices, **spec):
        return self.api.apply(self.body(name, *microservices, **spec))

    def run(self, name, *microservices, **spec):
        self.apply(name, *microservices, **spec)
        return self.ready(name)

    def app(self, name):
        return self.api.get("MicroserviceApp", name, self.namespace)

    def delete(self, name):
        self.api.delete("MicroserviceApp", name, self.namespace)

    def until(self, name, check, what="", timeout=30):
        """The app, once the controller has seen its spec and `check` holds."""

        def checked():
            app = self.app(name)
            assert app["status"]["observedGeneration"] == app["metadata"]["generation"]
            assert check(app), json.dumps(app["status"], indent=1)[:3000]
            return app

        return wait_for(checked, timeout, f"app {name}: {what}")

    def ready(self, name, where=None, timeout=30):
        return self.until(
            name, lambda a: is_true(a) and where in (None, homes(a)), f"Ready on {where}", timeout
        )

    def reason(self, name, kind, reason, timeout=30):
        """The condition's message, once it gives that reason."""
        app = self.until(name, lambda a: condition(a, kind).get("reason") == reason, reason, timeout)
        return condition(app, kind)["message"]

    def pods(self, labels=""):
        pods = self.api.list("Pod", self.namespace, labels=labels)
        return [pod for pod in pods if "deletionTimestamp" not in pod["metadata"]]

    def placed(self, labels=""):
        """The capacity of each pod's node, sorted; None for a pod without a node."""
        of_node = {
            node["metadata"]["name"]: node["metadata"]["labels"].get(CAPACITY_LABEL) for node in self.nodes
        }
        return sorted((of_node.get(pod["spec"].get("nodeName")) for pod in self.pods(labels)), key=str)

    def wait_for_pods(self, expected, labels="", timeout=30):
        def same():
            assert (found := self.placed(labels)) == sorted(expected, key=str), found
            return True

        wait_for(same, timeout, f"pods on {expected}")

    def assert_pods_follow_record(self, name):
        for entry in self.app(name)["status"]["allocation"]:
            labels = f"swarmbid.io/app={name},swarmbid.io/microservice={entry['microservice']}"
            self.wait_for_pods([entry["capacity"]] * entry["replicas"], labels)
            assert {pod["metadata"]["labels"][CAPACITY_LABEL] for pod in self.pods(labels)} <= {
                entry["capacity"]
            }

    def wait_for_shares(self, app, expected, microservice="web", timeout=30):
        """The app, once its record and its Ready pods are as expected."""
        self.until(app, lambda a: shares(a, microservice) == expected, f"shares {expected}", timeout)
        labels = f"swarmbid.io/app={app},swarmbid.io/microservice={microservice}"
        self.wait_for_pods(
            [capacity for capacity, count in expected.items() for _ in range(count)], labels, timeout
        )
        return self.until(app, lambda a: is_true(a) and shares(a, microservice) == expected, "Ready")

    def priority_class(self, value, **fields):
        name = f"{self.namespace}-{value}"
        self.create(objects.manifest("scheduling.k8s.io/v1", "PriorityClass", name, value=value, **fields))
        return name

    def command(self, *arguments, stdin=None):
        """What the swarmbid command prints for this world's namespace."""
        command = [Path(sys.executable).with_name("swarmbid"), *arguments, "--namespace", self.namespace]
        command += ["--kubeconfig", self.cluster.kubeconfig]
        return subprocess.run(
            command, input=stdin and json.dumps(stdin), capture_output=True, text=True
        ).stdout

    def wait_for_ready_pods(self, count, labels="", timeout=30):
        """The pods, once there are just so many and all are Ready."""

        def all_ready():
            pods = [pod for pod in self.pods(labels) if pod["status"]["phase"] not in ("Succeeded", "Failed")]
            assert [is_true(pod) for pod in pods] == [True] * count
            return [pods]

        return wait_for(all_ready, timeout, f"{count} Ready pods")[0]

    def kubectl(self, *arguments):
        return self.cluster.kubectl("--namespace", self.namespace, *arguments)

    def patch(self, kind, name, **spec):
        return self.api.patch(kind, name, self.namespace, {"spec": spec})

    def workload_name(self, app):
        """That of the app's first microservice."""
        return self.app(app)["status"]["allocation"][0]["workload"]["name"]

    def finish(self, pod):
        """Lets a Job's pod succeed."""
        patch = {"metadata": {"annotations": {stages.JOB: None}}}
        self.api.patch("Pod", pod["metadata"]["name"], self.namespace, patch)

    @contextlib.contextmanager
    def controller_outage(self):
        self._scale_controller(0)
        try:
            wait_for(lambda: not self.api.list("Pod", NAMESPACE, labels=_CONTROLLER), what="the outage")
            yield
        finally:
            self._scale_controller(2)
            self.cluster.wait_until_rolled_out()

    def _scale_controller(self, replicas):
        self.api.patch("Deployment", "swarmbid-controller", NAMESPACE, {"spec": {"replicas": replicas}})

    def events(self, name):
        found = self.api.list("Event", self.namespace, fields=f"involvedObject.name={name}")
        return [(event["reason"], event["message"]) for event in found]

    def plan(self, *apps, options=()):
        """What `swarmbid plan` makes of this world's capacities and nodes, and these apps."""
        command = [Path(sys.executable).with_name("swarmbid"), "plan", "-f", "-", "-o", "json", *options]
        manifests = yaml.safe_dump_all(
            json.loads(json.dumps([*self.capacities, *self._rates.values(), *self.nodes, *apps]))
        )
        return json.loads(subprocess.run(command, input=manifests, capture_output=True, text=True).stdout)[
            "apps"
        ]

    def close(self):
        for kind in _WORKLOADS:
            self.api.delete(kind, None, self.namespace)
        self._heal_nodes()
        for body in (*self.capacities, *self._rates.values(), *self._others, *self.nodes):
            self.api.delete(body["kind"], body["metadata"]["name"], body["metadata"].get("namespace"))
        # Node names come back in the next test, and must not inherit pods.
        wait_for(self._remove_pods, what="the pods to go")

    def _heal_nodes(self):
        """The node controller keeps a deleted node's health, and would mark its namesake's pods unready."""
        own = {node["metadata"]["name"] for node in self.nodes}
        down = [
            node for node in self.api.list("Node") if node["metadata"]["name"] in own and not is_true(node)
        ]
        for node in down:
            self.cluster.set_node_ready(node["metadata"]["name"], True)
        if down:  # It registers a new node in the pass in which it reads the health of all.
            name = self.create(fake_node(f"{self.namespace}-probe"))["metadata"]["name"]
            fields = f"involvedObject.name={name},reason=RegisteredNode"
            wait_for(lambda: self.api.list("Event", "default", fields=fields), what="the node controller")

    def _remove_pods(self):
        self.api.delete("Pod", None, self.namespace, gracePeriodSeconds=0)
        return not self.api.list("Pod", self.namespace)
