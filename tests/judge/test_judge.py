"""The judge notices each kind of fault, whatever swarmbid says; otherwise a clean run would mean nothing."""

import copy

import pytest

from hack.cluster import objects
from hack.judge.audit import Audit, Entry, load, save

ROLLING = {"type": "RollingUpdate", "rollingUpdate": {"maxSurge": 1, "maxUnavailable": 0}}
READY = [{"type": "Ready", "status": "True"}]


class History:
    """The capacities a and b have two CPUs each. Each app has a Deployment of its name."""

    def __init__(self):
        self.audit, self.now, self.faults, self.entries, self._pods = Audit(), 0, [], [], {}
        for name, price in (("a", 0.5), ("b", 0.9)):
            node = objects.fake_node(name, name)
            node["status"]["conditions"] = READY
            self.see(node).capacity(name, price=price)

    def see(self, body, change="MODIFIED"):
        self.now += 1
        body = copy.deepcopy(body)
        body["metadata"] = {"uid": body["metadata"]["name"], "generation": 1} | body["metadata"]
        self.entries.append(Entry(self.now, self.now, change, body))
        self.faults += self.audit.judge.see(change, body, self.now)
        return self

    def capacity(self, name, **spec):
        return self.see(objects.capacity(name, **{"quota": {"cpu": "2"}} | spec))

    def app(self, name="web", replicas=1, strategy=ROLLING, status=None, **spec):
        deployment = objects.workload(name, "apps", cpu="1", replicas=replicas, gated=True)
        deployment["spec"]["strategy"] = strategy
        app = objects.app(name, "apps", objects.workload_ref(name), **spec)
        return self.see(deployment).see(app | {"status": status or {}})

    def gated(self, name):
        app = name.partition("-")[0]
        pod = objects.workload(app, "apps", cpu="1", gated=True)["spec"]["template"] | {"kind": "Pod"}
        owner = {"kind": "ReplicaSet", "name": f"{app}-hash", "uid": app}
        pod["metadata"] |= {"name": name, "namespace": "apps", "ownerReferences": [owner]}
        self._pods[name] = pod
        return self.see(pod)

    def start(self, name, capacity, *, is_ready=True):
        pod = self.gated(name)._pods[name]
        pod["spec"] |= {"schedulingGates": [], "nodeSelector": {objects.CAPACITY_LABEL: capacity}}
        self.see(pod)
        pod["spec"]["nodeName"] = capacity
        pod["status"] = {"phase": "Running", "conditions": READY * is_ready}
        return self.see(pod)

    def detach(self, name):
        self._pods[name]["metadata"]["ownerReferences"] = [{"kind": "Deployment", "name": "web", "uid": "d"}]
        return self.see(self._pods[name])

    def end(self, name):
        return self.see(self._pods[name], "DELETED")

    def rest(self):
        self.audit.judge.rest()
        return self

    def rules(self):
        return sorted(
            {fault.partition(":")[0] for fault in (*self.faults, *self.audit.judge.faults_at_rest())}
        )


def running(**spec):
    return History().app(**spec).start("web-1", "a").rest()


def drained(**spec):
    return running(**spec).capacity("a", drain=True)


def moved(history, old, new, capacity):
    return history.detach(old).start(new, capacity).end(old)


def with_budget(history):
    spec = {"minAvailable": 1, "selector": {"matchLabels": {"workload": "web"}}}
    return history.see(objects.manifest("policy/v1", "PodDisruptionBudget", "web", "apps", spec=spec))


def filled(history, capacity):
    return (
        history.app(f"on{capacity}", 2).start(f"on{capacity}-1", capacity).start(f"on{capacity}-2", capacity)
    )


EXCUSE = {"conditions": [{"type": "Allocated", "status": "False", "reason": "WaitingForRoom"}]}
CLAIM = {"auction": '{"rebalancing":true}'}
EAGER = {"rebalance": {"minSaving": 0}, "weights": {"price": 1}}
RECREATE = {"type": "Recreate"}

CASES = {
    "an app runs": (running, []),
    "pods pass a quota": (lambda: filled(running(), "a"), ["quota"]),
    "a new app waits for room that is free": (
        lambda: History().app(status=EXCUSE).gated("web-1"),
        ["waiting"],
    ),
    "it waits while all is full": (lambda: filled(filled(History(), "a"), "b").app().gated("web-1"), []),
    "a scale-up waits": (lambda: running().app(replicas=2).gated("web-2"), ["waiting"]),
    "a move waits": (drained, ["waiting"]),
    "it has nowhere to go": (lambda: filled(drained(), "b"), []),
    "it starts the new pod first": (lambda: moved(drained(), "web-1", "web-2", "b"), []),
    "it stops the old pod first": (lambda: drained().end("web-1").start("web-2", "b"), ["dip"]),
    "as Recreate may": (lambda: drained(strategy=RECREATE).end("web-1").start("web-2", "b"), []),
    "but not past a budget": (
        lambda: with_budget(drained(strategy=RECREATE)).end("web-1").start("web-2", "b"),
        ["budget"],
    ),
    "it leaves the old pod": (lambda: drained().detach("web-1").start("web-2", "b"), ["orphan"]),
    "an undo restarts the old pod": (
        lambda: moved(drained().capacity("a"), "web-1", "web-2", "a"),
        ["restart"],
    ),
    "a move has no cause": (lambda: moved(running(), "web-1", "web-2", "b"), ["restart"]),
    "its cause is over": (lambda: moved(drained().capacity("a").rest(), "web-1", "web-2", "b"), ["restart"]),
    "rebalancing pays": (lambda: moved(running(**EAGER).capacity("b", price=0.1), "web-1", "web-2", "b"), []),
    "it would pay": (lambda: running(**EAGER).capacity("b", price=0.1), ["waiting"]),
    "it is only claimed": (
        lambda: moved(running(status=CLAIM, **EAGER), "web-1", "web-2", "b"),
        ["restart", "waiting"],
    ),
}


@pytest.mark.parametrize(("history", "rules"), CASES.values(), ids=CASES)
def test_the_rules_that_a_history_breaks(history, rules):
    assert history().rules() == rules


def test_a_saved_history_is_replayed_in_the_order_of_its_versions(tmp_path):
    history = filled(running(), "a")
    save(tmp_path / "history.jsonl", reversed(history.entries))
    faults = Audit().replay(load(tmp_path / "history.jsonl"))
    assert f"{history.faults[0]} (at version {history.now})" in faults
    assert any(fault.startswith("record: web-1 is released") for fault in faults)
