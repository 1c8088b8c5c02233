"""`status`, `explain` and `plan --cluster` on the real control plane."""

import json
import socket

import pytest
import yaml

from hack.cluster import objects
from hack.cluster.api import wait_for
from hack.cluster.objects import app, microservice
from tests.cli.commands import as_stream, homes, run

PLACE = "[red]:smile:\x1b[2J"
CAPACITIES = [
    objects.capacity("cheap", price=0.1, quota={"cpu": 4, "memory": "8Gi"}),
    objects.capacity("dear", price=0.6, quota={"cpu": 16}, discount=0.1),
    objects.capacity("edge", price=0.9, quota={"cpu": 4}, type="Edge", location=PLACE),
]
NODES = [
    objects.fake_node("cheap-1", "cheap"),
    objects.fake_node("dear-1", "dear", allocatable={"cpu": "6"}),
    objects.fake_node("dear-2", "dear", allocatable={"cpu": "6"}),
    objects.fake_node("edge-1", "edge"),
]
SHOP = app("shop", "store", microservice("web", "3"), microservice("db", "2"))


def get_app(cluster, name, namespace="store"):
    return cluster.api.get("MicroserviceApp", name, namespace)


def wait_for_use(cluster, **cpus):
    def used():
        return {name: cluster.api.get("Capacity", name, name)["status"]["used"]["cpu"] for name in cpus}

    wait_for(lambda: used() == {name: str(count) for name, count in cpus.items()})


@pytest.fixture(scope="module")
def site(new_module_cluster):
    """A cluster of its own, since every capacity bids. `shop` runs, `late` waits and `huge` cannot fit."""
    cluster = new_module_cluster(values={"defaultStrategy": "centralised"})
    for name in ("store", "queue", "cheap", "dear", "edge"):
        cluster.add_namespace(name)
    cluster.add_nodes(*NODES)
    for capacity in CAPACITIES:
        cluster.api.create(capacity)
    wait_for(lambda: all(map(objects.is_true, cluster.api.list("Capacity"))))
    cluster.api.create(SHOP)
    wait_for(lambda: objects.is_true(get_app(cluster, "shop")))
    wait_for_use(cluster, cheap=3, dear=2)
    cluster.api.create(app("late", "queue", microservice("wide", "6", replicas=2)))
    cluster.api.create(app("huge", "queue", microservice("small"), microservice("whale", "7")))
    for name, reason in (("late", "WaitingForRoom"), ("huge", "CanNeverFit")):
        wait_for(lambda name=name, reason=reason: reason in str(get_app(cluster, name, "queue")["status"]))
    return cluster


def ask(site, *arguments, **options):
    return run(*arguments, "--kubeconfig", site.kubeconfig, **options)


def report(site, *arguments, **options):
    result = ask(site, *arguments, "-o", "json", **options)
    assert result.exit_code in (0, 1), result.stderr
    return json.loads(result.stdout)


def dry_run(site, *bodies, options=()):
    return report(site, "plan", "--cluster", "-f", "-", *options, stdin=as_stream(bodies))["apps"]


def changes(outcome):
    return {each["microservice"]: (each["capacity"], each["change"]) for each in outcome["allocation"]}


def test_status_shows_use_and_homes(site):
    rows = [line.split() for line in ask(site, "status", "-n", "store").stdout.splitlines()]
    assert ["cheap", "Cloud", "EU", "██████░░", "3/4", "█░░░░░░░", "0.06/8", "Ready"] in rows
    assert [row[-2:] for row in rows[-2:]] == [["cheap", "web"], ["dear", "db"]]


@pytest.mark.parametrize(
    ("options", "names"), [((), []), (("-n", "queue"), ["huge", "late"]), (("-A",), ["huge", "late", "shop"])]
)
def test_status_chooses_apps_by_namespace(site, options, names):
    assert [each["name"] for each in report(site, "status", *options)["apps"]] == names


def test_the_kubeconfig_may_come_from_the_environment_in_several_files(site, tmp_path):
    context = {"name": "shopper", "context": {"cluster": "local", "user": "local", "namespace": "store"}}
    (tmp_path / "more").write_text(json.dumps({"contexts": [context]}))
    env = {"KUBECONFIG": f"{site.kubeconfig}:{tmp_path / 'more'}"}
    result = run("status", "--context", "shopper", "-o", "yaml", env=env)
    assert [each["name"] for each in yaml.safe_load(result.stdout)["apps"]] == ["shop"]


def test_explain_gives_the_winner_and_the_runners_up(site):
    bids = report(site, "explain", "shop", "-A")["bids"]["web"]
    assert [bid["capacity"] for bid in bids] == ["cheap", "dear", "edge"]
    for bid in bids:
        parts = bid["price"] + bid["energy"] + bid["bandwidth"] + bid["latency"]
        assert bid["cost"] == pytest.approx(parts, abs=1e-5)
    assert "cheap *" in ask(site, "explain", "shop", "-n", "store").stdout


def test_explain_tells_waiting_from_never(site):
    def lasting(name, microservice):
        answers = report(site, "explain", name, "-n", "queue")["waiting"][microservice]
        return {each["capacity"]: each["lasting"] for each in answers["declined"]}

    assert lasting("late", "wide") == {"cheap": True, "dear": False, "edge": True}
    assert lasting("huge", "whale") == {"cheap": True, "dear": True, "edge": True}
    assert lasting("huge", "small") == {}
    assert "wide is waiting for room" in ask(site, "explain", "late", "-A").stdout
    assert "whale can never fit" in (text := ask(site, "explain", "huge", "-A").stdout)
    assert "fits on no node" in text


def test_users_text_stays_text(site):
    text = ask(site, "status", "-A").stdout
    assert "[red]:smile:\\x1b[2J" in text
    assert text.replace("\n", "").isprintable()
    assert "there is no app" in ask(site, "explain", "x,metadata.name=shop", "-A").stderr


def test_files_with_nodes_plan_as_the_cluster_did(site):
    result = run("plan", "-f", "-", "-o", "json", stdin=as_stream([*CAPACITIES, *NODES, SHOP]))
    (offline,), status = json.loads(result.stdout)["apps"], get_app(site, "shop")["status"]
    assert homes(offline) == homes(status)
    assert offline["cost"] == pytest.approx(status["cost"], abs=1e-6)


def test_a_dry_run_foretells_the_placement_and_changes_nothing(site):
    new = app("new", "store", microservice("a", "1"), microservice("b", "3"), microservice("c", "2"))
    (planned,) = dry_run(site, new, options=["--compare"])
    assert planned["strategy"] == "centralised"
    assert site.api.find("MicroserviceApp", "new", "store") is None
    site.api.create(new)
    try:
        wait_for(lambda: objects.is_true(get_app(site, "new")))
        status = get_app(site, "new")["status"]
    finally:
        site.api.delete("MicroserviceApp", "new", "store")
        wait_for_use(site, cheap=3, dear=2)
    assert homes(planned) == homes(status)
    assert planned["pricePerHour"] == pytest.approx(status["pricePerHour"])


def test_apps_of_one_dry_run_use_up_room(site):
    first, second = dry_run(site, *(app(name, "store", microservice("m", "1")) for name in "ab"))
    assert (homes(first), homes(second)) == ({"m": "cheap"}, {"m": "dear"})


@pytest.mark.parametrize(
    ("microservices", "expected"),
    [
        ({"web": "3", "db": "2"}, {"web": ("cheap", "stays"), "db": ("dear", "stays")}),
        ({"web": "4", "db": "2"}, {"web": ("cheap", "stays"), "db": ("dear", "stays")}),
        ({"web": "5", "db": "2"}, {"web": ("dear", "moves from cheap"), "db": ("dear", "stays")}),
        ({"api": "4", "db": "2"}, {"api": ("cheap", "new"), "db": ("dear", "stays")}),
    ],
    ids=["unchanged", "grows into its own room", "outgrows it", "replaced"],
)
def test_a_dry_run_of_a_placed_app_starts_from_its_record(site, microservices, expected):
    edited = app("shop", "store", *(microservice(*each) for each in microservices.items()))
    assert changes(dry_run(site, edited)[0]) == expected


def test_a_dry_run_reads_the_namespaces_stateful_sets_and_quotas(site):
    site.add_namespace("team")
    site.api.create(objects.workload("db", "team", kind="StatefulSet", gated=True))
    planned = app("shop", "team", objects.workload_ref("db", "StatefulSet"), microservice("web"))
    assert set(homes(dry_run(site, planned)[0])) == {"db", "web"}

    site.api.create(objects.manifest("v1", "ResourceQuota", "none", "team", spec={"hard": {"pods": "0"}}))

    result = ask(site, "plan", "--cluster", "-f", "-", stdin=as_stream([planned]))
    assert result.exit_code == 1
    assert "ResourceQuota none" in " ".join(result.stdout.split())


def test_an_edit_that_does_not_fit_exits_with_1(site):
    edited = app("shop", "store", microservice("web", "30"))
    result = ask(site, "plan", "--cluster", "-f", "-", stdin=as_stream([edited]))
    assert result.exit_code == 1
    assert "the running version stays" in result.stdout


def test_a_dry_run_takes_workloads_from_the_files(site):
    referring = app("own", "store", objects.workload_ref("api"))
    assert dry_run(site, referring)[0]["reason"] == "WorkloadMissing"
    assert dry_run(site, referring, objects.workload("api", "store"))[0]["reason"] == "GateMissing"
    assert homes(dry_run(site, referring, objects.workload("api", "store", gated=True))[0]) == {
        "api": "cheap"
    }


COMMANDS = [["status"], ["explain", "shop"], ["plan", "--cluster", "-f", "-"]]


def one_line(command, kubeconfig, *options):
    result = run(*command, "--kubeconfig", kubeconfig, *options, stdin=as_stream([SHOP]))
    assert (result.exit_code, result.stdout) == (2, "")
    (line,) = result.stderr.splitlines()
    return line


def altered(site, folder, section, **fields):
    config = json.loads(site.kubeconfig.read_text())
    entry = config[f"{section}s"][0]
    entry[section] = entry[section] | fields if section == "cluster" else fields
    (folder / "kubeconfig").write_text(json.dumps(config))
    return folder / "kubeconfig"


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command[0])
def test_what_keeps_a_command_from_the_cluster_is_one_line(site, command, tmp_path):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        nowhere = altered(site, tmp_path, "cluster", server=f"https://127.0.0.1:{deaf.getsockname()[1]}")
        assert "cannot reach the cluster at https://127.0.0.1" in one_line(command, nowhere)
    assert "names no server" in one_line(command, altered(site, tmp_path, "cluster", server=""))
    assert "credentials" in one_line(command, altered(site, tmp_path, "user", token="wrong"))
    assert "you may not list" in one_line(command, site.kubeconfig_as("store", "default"))
    assert "no kubeconfig at" in one_line(command, tmp_path / "missing")
    assert "elsewhere" in one_line(command, site.kubeconfig, "--context", "elsewhere")


def test_explain_makes_do_with_the_rights_of_one_namespace(site):
    site.kubectl("create", "role", "read", "-n", "queue", "--verb=list", "--resource=microserviceapps")
    site.kubectl(
        "create", "rolebinding", "read", "-n", "queue", "--role=read", "--serviceaccount=queue:default"
    )
    tenant = site.kubeconfig_as("queue", "default")
    text = wait_for(lambda: run("explain", "huge", "--kubeconfig", tenant).stdout)
    assert "fits on no node" in text


def test_missing_crds_are_one_line(new_cluster):
    bare = new_cluster("nothing")
    for command in COMMANDS:
        assert "swarmbid is not installed" in one_line(command, bare.kubeconfig)
