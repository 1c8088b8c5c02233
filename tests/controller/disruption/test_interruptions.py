"""A move and a preemption, each stopped at every step and then interrupted in every way.

All cases of a table run side by side, each on capacities of its own. A policy or kwok keeps a case at its
step. With SWARMBID_SWEEP set, every interruption comes while no controller runs.
"""

import contextlib
import os
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from itertools import product

import pytest

from hack.cluster import stages
from hack.cluster.api import ApiError, wait_for
from hack.cluster.objects import CAPACITY_LABEL, is_true, manifest, microservice, workload, workload_ref
from tests.cluster.readiness import PodHistory
from tests.cluster.world import World, container, homes, is_gated, shares, template, uids

pytestmark = pytest.mark.long


ADMISSION = "admissionregistration.k8s.io/v1"
STOP_AT = "stop-at"
AUCTION = "oldObject.?status.?auction.orValue('')"
# By step: the resource, and which of its writes are refused.
REFUSED = {
    "bidding": (
        "microserviceapps",
        f"{AUCTION}.matches('rebalancing|evictees') && object.status.?auction != oldObject.status.?auction",
    ),
    "recorded": ("pods", "'swarmbid.io/detached-from' in object.metadata.?annotations.orValue({})"),
    "reserved": ("microserviceapps", "object.status.?allocation.orValue([]).exists(e, has(e.preempted))"),
    "evicting": ("pods", "request.operation == 'CREATE'"),
    "probe": ("configmaps", "true"),
}
PATIENCE = 120
SLOW_TO_STOP = {"terminationGracePeriodSeconds": 3600}


@pytest.fixture(scope="module")
def cluster(new_module_cluster):
    cluster = new_module_cluster(values={"controller": {"movesPerMinute": 1000}})
    rules = {
        "microserviceapps/status": "UPDATE",
        "pods": "UPDATE",
        "pods/eviction": "CREATE",
        "configmaps": "CREATE",
    }
    step = f"namespaceObject.metadata.labels['{STOP_AT}']"
    spec = {
        "matchConstraints": {
            "namespaceSelector": {"matchExpressions": [{"key": STOP_AT, "operator": "Exists"}]},
            "resourceRules": [
                {"apiGroups": ["*"], "apiVersions": ["*"], "resources": [resource], "operations": [operation]}
                for resource, operation in rules.items()
            ],
        },
        "validations": [
            {"expression": f"!({step} == '{name}' && request.resource.resource == '{resource}' && {refused})"}
            for name, (resource, refused) in REFUSED.items()
        ],
    }
    binding = {"policyName": STOP_AT, "validationActions": ["Deny"]}
    cluster.api.create(manifest(ADMISSION, "ValidatingAdmissionPolicy", STOP_AT, spec=spec))
    cluster.api.create(manifest(ADMISSION, "ValidatingAdmissionPolicyBinding", STOP_AT, spec=binding))
    probe = Case(cluster, "probe", "")

    def is_in_force():
        try:
            cluster.api.create(manifest("v1", "ConfigMap", "probe", probe.namespace), dry_run=True)
        except ApiError as error:
            return STOP_AT in error.message
        return False

    wait_for(is_in_force, what="the policy")
    return cluster


class Case(World):
    """Every pod asks for whole CPUs. The app `shop` has the four replicas of `web`."""

    def __init__(self, cluster, step, interruption, is_own=False):
        super().__init__(cluster)
        self.step, self.interruption, self.is_own = step, interruption, is_own
        self._stop_at(step)

    def add_pool(self, role, price, cpu="4", **fields):
        name, labels = f"{self.namespace}-{role}", {"case": self.namespace, "role": role}
        fields |= {"location": self.namespace, "preemption": "LowerPriority"}
        self.add_capacity(
            name, cpu, price=price, labels=labels, node={"labels": labels}, wait=False, **fields
        )
        return name

    def run_shop(self, annotations, **spec):
        if self.is_own:
            self.web = template("web", container("1"), annotations=annotations, **SLOW_TO_STOP) | {
                "replicas": 4
            }
        else:
            body, self.web = (
                workload("web", self.namespace, cpu="1", replicas=4, gated=True),
                workload_ref("web"),
            )
            body["spec"]["template"]["metadata"]["annotations"] = annotations
            body["spec"]["template"]["spec"] |= SLOW_TO_STOP | {"nodeSelector": {"case": self.namespace}}
            self.create(body)
        self.web |= {"location": self.namespace}
        self.wait_for_capacities(PATIENCE)
        self.apply("shop", self.web, **spec)
        self.ready("shop", timeout=PATIENCE)
        self.deployment = self.workload_name("shop")

    def apply_urgent(self, name, cpu, value=1000, **rules):
        member = microservice(name, cpu, location=self.namespace, **rules)
        self.apply(name, member, priorityClassName=self.priority_class(value))

    def cordon(self, capacity):
        for node in self.nodes:
            if node["metadata"]["labels"][CAPACITY_LABEL] == capacity:
                self.api.patch("Node", node["metadata"]["name"], None, {"spec": {"unschedulable": True}})

    def drain(self, capacity):
        self.api.patch("Capacity", capacity, capacity, {"spec": {"drain": True}})

    def release(self):
        assert "Released" in self.command("release", "shop")
        self.delete("shop")

    def go_on(self):
        self.interrupt()
        self._stop_at(None)

    def web_pods(self):
        return [pod for pod in self.pods() if pod["metadata"]["name"].startswith(self.deployment)]

    def assert_settled(self):
        """Nothing is under way, and each capacity is charged for just the pods that apps have on it."""
        pods, apps = self.api.list("Pod", self.namespace), self.api.list("MicroserviceApp", self.namespace)
        for pod in pods:
            assert pod["metadata"]["ownerReferences"][0]["kind"] == "ReplicaSet"
            assert "deletionTimestamp" not in pod["metadata"]
            assert is_true(pod) or (is_gated(pod) and "nominatedNodeName" not in pod["status"])
        for app in apps:
            assert "auction" not in app["status"] and "victims" not in app["status"].get("reservation", {})
            assert not any("movingFrom" in entry for entry in app["status"].get("allocation", ()))
        names, running = {app["metadata"]["name"] for app in apps}, Counter()
        for pod in pods:
            if pod["metadata"]["labels"].get("swarmbid.io/app") in names and is_true(pod):
                cpu = pod["spec"]["containers"][0]["resources"]["requests"]["cpu"]
                running[pod["spec"]["nodeName"].rpartition("-")[0]] += int(cpu)
        for name in (body["metadata"]["name"] for body in self.capacities):
            capacity = self.capacity(name)
            assert (
                int(capacity["status"]["used"]["cpu"])
                == running[name]
                <= int(capacity["spec"]["quota"]["cpu"])
            )

    def _stop_at(self, step):
        self.api.patch("Namespace", self.namespace, None, {"metadata": {"labels": {STOP_AT: step}}})


class Move(Case):
    """The app is rebalanced to a capacity where its pods do not start, or only two of them."""

    def begin(self):
        is_half = self.step == "half-replaced"
        self.source = self.add_pool("source", 0.5)
        self.target = self.add_pool("target", 0.9, nodes=1 + is_half, node_cpu="2" if is_half else "8")
        rebalance = {"rebalance": {"minStay": "0s"}, "weights": {"price": 1}}
        self.run_shop({stages.NOT_ON: f"{self.target}-1"}, **rebalance)
        qos = self.capacity(self.target)["spec"]["qos"] | {"price": 0.1}
        self.api.patch("Capacity", self.target, self.target, {"spec": {"qos": qos}})

    def reach_step(self):
        if self.step == "bidding":
            self.until("shop", lambda app: "rebalancing" in app["status"]["auction"], timeout=PATIENCE)
        else:
            self.until("shop", lambda app: homes(app) == {"web": self.target}, timeout=PATIENCE)
            assert self.app("shop")["status"]["allocation"][0]["movingFrom"] == [
                {"capacity": self.source, "replicas": 4}
            ]
        old, new = {"starting": (4, 1 if self.is_own else 4), "half-replaced": (2, 4)}.get(self.step, (4, 0))
        self.wait_for_pods([self.source] * old + [self.target] * new, timeout=PATIENCE)
        self.survivors = uids(self.pods(f"{CAPACITY_LABEL}={self.source}"))

    def interrupt(self):
        MOVE_INTERRUPTIONS[self.interruption][0](self)

    def lose_nodes(self):
        self.cordon(self.target)
        for pod in self.pods(f"{CAPACITY_LABEL}={self.target}"):
            if not is_true(pod):
                self.api.delete("Pod", pod["metadata"]["name"], self.namespace)

    def take(self, role):
        self.apply_urgent(
            "urgent", "4" if role == "source" else "2", capacitySelector={"matchLabels": {"role": role}}
        )

    def edit_pods(self):
        if self.is_own:
            self.patch("MicroserviceApp", "shop", microservices=[self.web | template("web", container("1"))])
        else:
            self.patch("Deployment", "web", template={"metadata": {"annotations": {stages.NOT_ON: "none"}}})

    def edit_rules(self):
        only_source = {"capacitySelector": {"matchLabels": {"role": "source"}}}
        self.patch("MicroserviceApp", "shop", microservices=[self.web | only_source])

    def check(self):
        outcome = MOVE_INTERRUPTIONS[self.interruption][1]
        for pod in self.web_pods() if outcome in ("finished", "released") else ():
            if pod["spec"].get("nodeName") and not is_true(pod):
                patch = {"metadata": {"annotations": {stages.NOT_ON: None}}}
                with contextlib.suppress(ApiError):
                    self.api.patch("Pod", pod["metadata"]["name"], self.namespace, patch)
        self.assert_settled()
        pods, status = self.web_pods(), self.api.get("Deployment", self.deployment, self.namespace)["status"]
        assert len(pods) == status["updatedReplicas"] == status["availableReplicas"] == 4
        if outcome == "released":
            assert not any(CAPACITY_LABEL in pod["spec"]["nodeSelector"] for pod in pods)
        elif outcome == "finished":
            assert shares(self.app("shop")) == {self.target: 4} and self.survivors.isdisjoint(uids(pods))
        else:
            assert self.survivors <= uids(pods)
            assert outcome == "left" or shares(self.app("shop")) == {self.source: 4}
        assert "preemption" not in self.interruption or is_true(self.app("urgent"))


# The interruption, how the move ends, and the fewest Ready pods. A rollout may have one less.
MOVE_INTERRUPTIONS = {
    "restart": (lambda case: None, "finished", 4),
    "no node comes": (Move.lose_nodes, "undone", 4),
    "drain of the target": (lambda case: case.drain(case.target), "undone", 4),
    "drain of the source": (lambda case: case.drain(case.source), "finished", 4),
    "preemption on the target": (lambda case: case.take("target"), "undone", 4),
    "preemption on the source": (lambda case: case.take("source"), "finished", 0),
    "edit of the pods": (Move.edit_pods, "finished", 3),
    "edit of the rules": (Move.edit_rules, "undone", 4),
    "release": (Move.release, "released", 3),
    "deletion": (lambda case: case.delete("shop"), "left", 4),
}
MOVES = [
    *product(["bidding", "recorded", "starting", "half-replaced"], MOVE_INTERRUPTIONS, [False]),
    *product(["starting"], list(MOVE_INTERRUPTIONS)[:-2], [True]),
]


class Preemption(Case):
    """The app `urgent` needs two of the four CPUs that `web` has."""

    def begin(self):
        self.pool = self.add_pool("pool", 0.1)
        self.run_shop({stages.STOP: "never"} if self.step == "terminating" else {})
        self.first = uids(self.pods())

    def reach_step(self):
        self.apply_urgent("urgent", "2")
        if self.step == "bidding":
            self.until("urgent", lambda app: "evictees" in app["status"]["auction"], timeout=PATIENCE)
            return
        self.reason("urgent", "Allocated", "Preempting", PATIENCE)
        if self.step == "evicting":
            assert "cannot be evicted" in self.reason("shop", "Ready", "WorkloadRefused", PATIENCE)
        elif self.step == "terminating":
            wait_for(lambda: len(self.first & uids(self.pods())) == 2, PATIENCE, "two evictions")

    def interrupt(self):
        PREEMPTION_INTERRUPTIONS[self.interruption][0](self)

    def close_pool(self, close):
        close(self, self.pool)
        self.add_pool("spare", 0.9, "8")

    def shrink(self):
        self.patch(
            "MicroserviceApp", "urgent", microservices=[microservice("urgent", "1", location=self.namespace)]
        )

    def check(self):
        for pod in self.api.list("Pod", self.namespace):
            if "deletionTimestamp" in pod["metadata"]:
                self.api.delete("Pod", pod["metadata"]["name"], self.namespace, gracePeriodSeconds=0)
        self.assert_settled()
        replicas = PREEMPTION_INTERRUPTIONS[self.interruption][1]
        ready = list(filter(is_true, self.web_pods()))
        assert replicas in (None, len(ready))
        assert all(
            map(
                is_true,
                (
                    app
                    for app in self.api.list("MicroserviceApp", self.namespace)
                    if app["metadata"]["name"] != "shop"
                ),
            )
        )
        if self.interruption in ("restart", "edit", "deletion of the preemptor", "deletion of the victim"):
            assert len(self.first & uids(ready)) >= 2


# The interruption, and how many pods of `web` are Ready in the end.
PREEMPTION_INTERRUPTIONS = {
    "restart": (lambda case: None, 2),
    "no node comes": (lambda case: case.close_pool(Case.cordon), 4),
    "drain": (lambda case: case.close_pool(Case.drain), 4),
    "another preemption": (lambda case: case.apply_urgent("higher", "1", 2000), 1),
    "edit": (Preemption.shrink, 3),
    "release": (Preemption.release, 4),
    "deletion of the preemptor": (lambda case: case.delete("urgent"), 4),
    "deletion of the victim": (lambda case: case.delete("shop"), None),
}
PREEMPTIONS = [
    *product(["bidding", "reserved", "evicting", "terminating"], PREEMPTION_INTERRUPTIONS, [False]),
    *product(["evicting", "terminating"], ["restart", "edit", "deletion of the preemptor"], [True]),
]


@pytest.fixture(scope="module")
def cases(cluster):
    """By kind and row, once all have been interrupted and have had time to settle."""
    rows = [*((Move, row) for row in MOVES), *((Preemption, row) for row in PREEMPTIONS)]
    cases = {(kind, row): kind(cluster, *row) for kind, row in rows}
    in_outage = [c for c in cases.values() if c.interruption == "restart" or os.environ.get("SWARMBID_SWEEP")]
    with ThreadPoolExecutor(8) as threads:
        list(threads.map(lambda case: case.begin(), cases.values()))
        list(threads.map(lambda case: case.reach_step(), cases.values()))
        with PodHistory(cluster.api) as history:
            list(threads.map(Case.go_on, set(cases.values()).difference(in_outage)))
            settle(set(cases.values()).difference(in_outage))
            with in_outage[0].controller_outage():
                list(threads.map(Case.go_on, in_outage))
            settle(set(cases.values()))
    for case in cases.values():
        case.fewest_ready = history.fewest(case.namespace)["web"]
    return cases


def settle(unsettled):
    def have_settled():
        for case in list(unsettled):
            with contextlib.suppress(AssertionError, LookupError):
                case.check()
                unsettled.remove(case)
        return not unsettled

    with contextlib.suppress(TimeoutError):  # Each case's own test says what is wrong.
        wait_for(have_settled, PATIENCE)


def name_of(row):
    step, interruption, is_own = row
    return f"{step}, {interruption}" + ", own" * is_own


@pytest.mark.parametrize("row", MOVES, ids=name_of)
def test_a_move_is_undone_or_finished(cases, row):
    step, interruption, _ = row
    # A preemption on the target takes two of the new pods, which may be the two that are Ready.
    fewest = (
        2
        if (step, interruption) == ("half-replaced", "preemption on the target")
        else MOVE_INTERRUPTIONS[interruption][2]
    )
    cases[Move, row].check()
    assert cases[Move, row].fewest_ready >= fewest


@pytest.mark.parametrize("row", PREEMPTIONS, ids=name_of)
def test_a_preemption_is_undone_or_finished(cases, row):
    cases[Preemption, row].check()
