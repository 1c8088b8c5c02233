"""Crashes, duplicate processes and API server faults, with one agent per namespace behind a fault proxy.

Each test notes how long recovery took; `pytest -rP` shows the times.
"""

import contextlib
import itertools
import signal
import subprocess
import sys
import time
import urllib.error
import urllib.request
from pathlib import Path

import pytest

from hack.cluster.api import wait_for
from hack.cluster.objects import is_true, microservice
from hack.cluster.processes import free_ports
from tests.cluster.world import World, condition, homes, uids

HOME = "swarmbid-system"
_serials = itertools.count()


@pytest.fixture(scope="module")
def stage(new_module_cluster):
    world = World(new_module_cluster("per-namespace", proxy=True))
    world.add_capacity("cheap", "4", price=0.1, wait=False)
    world.add_capacity("dear", "16", price=0.9)
    world.run("bystander", microservice("web", "1"))
    return world


@pytest.fixture
def world(stage):
    """No fault may move the bystander's pod or leak quota."""
    before = uids(stage.pods("swarmbid.io/app=bystander"))
    yield stage
    stage.cluster.faults.heal()
    for app in stage.api.list("MicroserviceApp", stage.namespace):
        if app["metadata"]["name"] != "bystander":
            stage.delete(app["metadata"]["name"])
    stage.wait_for_capacities()
    stage.wait_for_used("cheap", "1")
    stage.wait_for_used("dear", "0")
    assert uids(stage.pods("swarmbid.io/app=bystander")) == before


@contextlib.contextmanager
def timed(what):
    began = time.monotonic()
    yield
    print(f"{what}: {time.monotonic() - began:.1f} s")


def place(world, cpu="100m", timeout=60):
    """Applies a new app and returns its capacity."""
    name = f"app-{next(_serials)}"
    world.apply(name, microservice("web", cpu))
    return homes(world.ready(name, timeout=timeout))["web"]


def agent_of(world, capacity):
    (pod,) = wait_for(lambda: world.cluster.pods("agent", capacity))
    return pod


def holder(world):
    return world.api.get("Lease", "swarmbid-controller", HOME)["spec"]["holderIdentity"]


@contextlib.contextmanager
def frozen(world, pod):
    process = world.cluster.kill(pod, signal.SIGSTOP)
    try:
        yield
    finally:
        process.send(signal.SIGCONT)


def test_a_controller_that_stops_cleanly_hands_over_without_waiting_for_its_lease(world):
    leader = world.cluster.leader()["metadata"]["name"]
    lease = world.api.get("Lease", "swarmbid-controller", HOME)
    with timed("clean stop of the leader, until the next app runs"):
        world.api.delete("Pod", leader, HOME)
        changes = world.api.watch("Lease", HOME, since=lease["metadata"]["resourceVersion"], timeout=30)
        holders = (
            each["spec"].get("holderIdentity", "")
            for _, each in changes
            if each["metadata"]["name"] == lease["metadata"]["name"]
        )
        assert next(name for name in holders if name != leader) == ""
        assert place(world) == "cheap"
    world.cluster.wait_until_rolled_out()


def test_the_standby_takes_over_from_a_leader_that_hangs(world):
    leader = world.cluster.leader()
    with frozen(world, leader), timed("hung leader, until the next app runs"):
        assert place(world) == "cheap"
        assert holder(world) != leader["metadata"]["name"]
    assert place(world) == "cheap"  # The old leader wakes up believing that it still leads.


def test_killed_processes_carry_on_where_they_were(world):
    for number in range(8):
        world.apply(f"burst-{number}", microservice("a", "1"), microservice("b", "1"))
    with timed("SIGKILL of the leader and both agents in a burst, until all apps run"):
        for pod in (world.cluster.leader(), *world.cluster.pods("agent")):
            world.cluster.kill(pod)
        placed = [homes(world.ready(f"burst-{number}", timeout=60)) for number in range(8)]
    assert sum(list(app.values()).count("cheap") for app in placed) <= 3


def test_an_auction_goes_on_without_a_silent_agent_and_a_lost_agent_moves_nothing(world):
    with frozen(world, agent_of(world, "cheap")):
        with timed("silent agent, until it is marked lost"):
            with timed("silent agent, until the next app runs elsewhere"):
                assert place(world) == "dear"
            wait_for(lambda: condition(world.capacity("cheap"), "Ready")["reason"] == "AgentLost")
        assert homes(world.app("bystander")) == {"web": "cheap"}
    world.wait_for_capacities()
    assert place(world) == "cheap"


def test_twin_agents_never_overbook(world):
    identity = agent_of(world, "cheap")["metadata"]["name"]
    kubeconfig = world.cluster.kubeconfig_as("cheap", "swarmbid-agent")
    command = [Path(sys.executable).with_name("swarmbid"), "agent", "--namespace", "cheap", "--port", "0"]
    with subprocess.Popen(
        [*command, "--kubeconfig", kubeconfig, "--identity", identity], stderr=subprocess.PIPE
    ) as twin:
        try:
            assert any(b"Leading" in line for line in twin.stderr)
            for number in range(10):
                world.apply(f"burst-{number}", microservice("web", "1"))
            placed = [homes(world.ready(f"burst-{number}", timeout=60))["web"] for number in range(10)]
        finally:
            twin.terminate()
    assert placed.count("cheap") == 3


def test_the_api_server_restarts(world):
    world.cluster.restart_program()
    with timed("API server back, until the next app runs"):
        assert place(world, timeout=90) in ("cheap", "dear")


@pytest.mark.parametrize(("status", "applied"), [(429, False), (503, False), (500, True)])
def test_a_third_of_all_requests_fail(world, status, applied):
    before = world.cluster.faults.hits()
    world.cluster.faults.fail(status, rate=1 / 3, applied=applied)
    with timed(f"a third of requests answered {status}, for four apps in a row"):
        placed = [place(world, "1") for _ in range(4)]
    assert placed.count("cheap") <= 3
    assert world.cluster.faults.hits() > before


def test_a_deletion_that_an_expired_watch_missed_returns_its_quota(world):
    world.run("missed", microservice("web", "2"))
    faults = world.cluster.faults
    faults.stall(path="microserviceapps")
    assert faults.expire_watches()
    world.delete("missed")
    wait_for(lambda: not world.pods("swarmbid.io/app=missed"))
    with timed("expired watches, until the quota is back"):
        faults.heal()
        world.wait_for_used("cheap", "1")


def test_silently_dead_watches_are_opened_again(world):
    with timed("dead watches, until the next app runs"):
        assert world.cluster.faults.silence_watches()
        assert place(world, timeout=90) in ("cheap", "dear")


def test_rotated_tokens_are_read_again(world):
    pods = world.cluster.pods()
    processes = [world.cluster.process(pod) for pod in pods]
    with timed("old tokens refused, until the next app runs"):
        for pod in pods:
            world.cluster.rotate_token(pod)
        world.cluster.faults.cut_watches()
        assert place(world) in ("cheap", "dear")
    assert all(process.alive for process in processes)


def test_a_missing_right_is_reported_and_retried(world):
    role = world.api.get("ClusterRole", "swarmbid-controller")
    rules = [
        rule
        for rule in role["rules"]
        if not (rule["resources"] == ["services"] and "create" in rule["verbs"])
    ]
    world.api.patch("ClusterRole", "swarmbid-controller", None, {"rules": rules})
    try:
        can_i = (
            "auth",
            "can-i",
            "create",
            "services",
            f"--as=system:serviceaccount:{HOME}:swarmbid-controller",
        )
        wait_for(lambda: world.cluster.kubectl(*can_i, check=False).returncode)
        world.apply("shop", microservice("web", ports=[80]))
        assert "forbidden" in world.reason("shop", "Ready", "WorkloadRefused")
    finally:
        world.api.patch("ClusterRole", "swarmbid-controller", None, {"rules": role["rules"]})
    with timed("right given back, until the app is Ready"):
        world.ready("shop")


def test_liveness_fails_while_a_watch_is_stale(new_cluster):
    cluster = new_cluster("crds")
    cluster.api.create(
        {
            "apiVersion": "v1",
            "kind": "ServiceAccount",
            "metadata": {"name": "lease-only", "namespace": "default"},
        }
    )
    role = ("role", "leases", "--verb=get,create,update", "--resource=leases")
    binding = ("rolebinding", "leases", "--role=leases", "--serviceaccount=default:lease-only")
    for made in (role, binding):
        cluster.kubectl("create", "--namespace=default", *made)
    script = "import swarmbid.kube.probes as p, swarmbid.cli.main as m; p.STALE_AFTER = 2; m.main()"
    (port,) = free_ports(1)
    options = [
        "--namespace",
        "default",
        "--port",
        str(port),
        "--kubeconfig",
        cluster.kubeconfig_as("default", "lease-only"),
    ]

    def answer(path):
        try:
            return (
                urllib.request.build_opener(urllib.request.ProxyHandler({}))
                .open(f"http://127.0.0.1:{port}{path}")
                .read()
            )
        except urllib.error.HTTPError as error:
            return error.read()

    with subprocess.Popen([sys.executable, "-c", script, "agent", *options], stderr=subprocess.PIPE) as agent:
        try:
            wait_for(lambda: b"stale watches: capacities, microserviceapps, nodes" in answer("/healthz"))
            assert b"not yet listed" in answer("/readyz")
        finally:
            agent.terminate()
        assert b"forbidden" in agent.stderr.read()


def test_an_agent_leaves_and_comes_back_with_its_capacity(world):
    body = next(each for each in world.capacities if each["metadata"]["name"] == "dear")
    world.api.delete("Capacity", "dear", "dear")
    kinds = ("Deployment", "ServiceAccount", "RoleBinding", "Lease")
    made = [(kind, "swarmbid-agent", "dear") for kind in kinds]
    wait_for(
        lambda: (
            not any(world.api.find(*each) for each in (*made, ("ClusterRoleBinding", "swarmbid-agent:dear")))
        )
    )

    with timed("new Capacity, until Ready"):
        world.api.create(body)
        wait_for(lambda: is_true(world.capacity("dear")), 60)
    assert place(world, "8") == "dear"
