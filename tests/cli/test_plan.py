"""What `swarmbid plan` decides, and how it says so."""

import json
import subprocess
import sys

import pytest
import yaml

from hack.cluster.programs import program
from swarmbid import __version__
from swarmbid.auction.model.problem import STRATEGIES
from swarmbid.scheduling.pod_terms import REQUIRED
from tests.cli.builders import app, capacity, manifest, node, reference, service, template, workload
from tests.cli.commands import as_stream, homes, plan, planned, run

CHEAP, DEAR = capacity("cheap", price=0.1), capacity("dear", price=0.8)
PAIR = app(service("a"), service("b"))
# Only a strategy that looks at discounts sees that the dearer capacity costs less for two.
BULK = capacity("bulk", price=0.15, discount=0.5)


def annotated(body, strategy):
    return body | {"metadata": body["metadata"] | {"annotations": {"swarmbid.io/strategy": strategy}}}


def test_the_result_is_given_as_cost_and_in_plain_units():
    web = service("web", resources={"cpu": 0.5, "memory": "1Gi"}, replicas=2)
    (shop,) = planned(capacity(discount=0.25), app(web, service("db")))
    assert shop["allocated"] and shop["optimal"] and shop["seconds"] > 0
    assert (shop["name"], shop["namespace"], shop["strategy"]) == ("shop", "default", "cbba-plus")
    assert shop["cost"] == pytest.approx((0.75 + 1 + 0 + 1) / 4)
    assert shop["cost"] == pytest.approx(sum(each["cost"] for each in shop["allocation"]))
    assert shop["listPricePerHour"] == pytest.approx(4 * 0.4)
    assert shop["pricePerHour"] == pytest.approx(4 * 0.4 * 0.75)
    assert (shop["energyPerHour"], shop["worstLatencyMs"], shop["leastBandwidthMbps"]) == (12, 60, 800)


def test_apps_use_up_quota_in_file_order():
    apps = [app(service(cpu=5), name=name) for name in ("z", "a", "m")]
    first, second, third = planned(CHEAP, DEAR, *apps)
    assert (homes(first), homes(second)) == ({"web": "cheap"}, {"web": "dear"})
    assert not third["allocated"]
    assert third["reason"] == "WaitingForRoom"
    assert third["message"] == "web needs 5 CPU; the most free is 3 (cheap)"


def test_an_app_that_is_not_placed_takes_nothing():
    big, small = planned(
        CHEAP, app(service("a", cpu=8), service("b", cpu=9), name="big"), app(service(cpu=8))
    )
    assert (big["reason"], homes(big), homes(small)) == ("CanNeverFit", {}, {"web": "cheap"})


def test_an_edge_capacity_serves_one_app():
    first, second = planned(capacity("edge", price=0.1, type="Edge"), DEAR, app(name="a"), app(name="b"))
    assert (homes(first), homes(second)) == ({"web": "edge"}, {"web": "dear"})


def test_a_draining_capacity_takes_nothing():
    assert homes(planned(capacity("cheap", price=0.1, drain=True), DEAR, app())[0]) == {"web": "dear"}


def test_without_a_namespace_a_capacity_goes_by_its_name():
    bare, renamed = (
        CHEAP | {"metadata": {"name": "bare"}},
        DEAR | {"metadata": {"name": "x", "namespace": "ns"}},
    )
    assert set(
        homes(planned(bare, renamed, PAIR | app(service("a"), service("b"), spread=[["a", "b"]]))[0]).values()
    ) == {"bare", "ns"}


@pytest.mark.parametrize(
    ("body", "options", "strategy", "home"),
    [
        (PAIR, (), "cbba-plus", "bulk"),
        (annotated(PAIR, "cbba"), (), "cbba", "cheap"),
        (annotated(PAIR, "cbba"), ("--strategy", "centralised"), "centralised", "bulk"),
    ],
)
def test_the_option_goes_before_the_annotation(body, options, strategy, home):
    (shop,) = planned(CHEAP, BULK, body, options=options)
    assert (shop["strategy"], set(homes(shop).values())) == (strategy, {home})
    assert shop["optimal"] == (strategy != "cbba")


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_every_strategy_can_be_asked_for(strategy):
    assert planned(CHEAP, PAIR, options=["--strategy", strategy])[0]["strategy"] == strategy


def test_compare_tries_every_strategy_on_the_same_state():
    first, second = planned(CHEAP, BULK, PAIR, app(service(cpu=8), name="next"), options=["--compare"])
    assert [each["strategy"] for each in first["comparison"]] == list(STRATEGIES)
    costs = {each["strategy"]: each["cost"] for each in first["comparison"]}
    assert first["cost"] == costs["cbba-plus"] == costs["centralised"] < costs["cbba"]
    assert [homes(each) for each in second["comparison"]] == [{"web": "cheap"}] * 4


FOREIGN_POD = manifest("Pod", "other", spec=template(cpu=3.5, nodeName="c1")["spec"])
LIMITS = manifest("LimitRange", "limits", spec={"limits": [{"type": "Container", "default": {"cpu": 5}}]})
SANDBOX = manifest("RuntimeClass", "sandbox", overhead={"podFixed": {"cpu": 4}})
IN_DEAR = {"matchExpressions": [{"key": "swarmbid.io/capacity", "operator": "In", "values": ["dear"]}]}
VOLUME = manifest(
    "PersistentVolume", "v", spec={"nodeAffinity": {"required": {"nodeSelectorTerms": [IN_DEAR]}}}
)
CLAIM = manifest("PersistentVolumeClaim", "data", spec={"volumeName": "v"})
MOUNT = [{"name": "data", "persistentVolumeClaim": {"claimName": "data"}}]
TAINT = [{"key": "edge", "effect": "NoSchedule"}]
C1 = node("c1", "cheap")


def templated(**spec):
    return app({"name": "web", "template": template(**spec)})


@pytest.mark.parametrize(
    ("objects", "home"),
    [
        pytest.param([C1, app()], "cheap", id="fits"),
        pytest.param([app()], "dear", id="no node"),
        pytest.param([C1, node("c2", "cheap"), app(service(cpu=5))], "dear", id="on no single node"),
        pytest.param([node("c1", "cheap", unschedulable=True), app()], "dear", id="cordoned"),
        pytest.param([node("c1", "cheap", taints=TAINT), app()], "dear", id="tainted"),
        pytest.param(
            [node("c1", "cheap", taints=TAINT), templated(tolerations=[{"operator": "Exists"}])],
            "cheap",
            id="tolerated",
        ),
        pytest.param([C1, FOREIGN_POD, app()], "dear", id="another's pod"),
        pytest.param(
            [C1, FOREIGN_POD | {"status": {"phase": "Succeeded"}}, app()], "cheap", id="finished pod"
        ),
        pytest.param([C1, app(service(cpu=3.5), name="first"), app()], "dear", id="an earlier app"),
        pytest.param([C1, LIMITS, app(service(resources={}))], "dear", id="LimitRange"),
        pytest.param([C1, SANDBOX, templated(runtimeClassName="sandbox")], "dear", id="overhead"),
        pytest.param(
            [C1, VOLUME, CLAIM, workload(volumes=MOUNT), app(reference())], "dear", id="bound volume"
        ),
    ],
)
def test_with_nodes_it_judges_as_an_agent_does(objects, home):
    assert homes(planned(CHEAP, DEAR, node("d1", "dear", cpu=8), *objects)[-1]) == {"web": home}


def test_a_workload_is_looked_for_in_the_apps_namespace():
    objects = (CHEAP, workload(namespace="shop"), app(reference()))
    assert planned(*objects, options=["-n", "shop"])[0]["allocated"]
    result = plan(*objects)
    assert result.exit_code == 2
    assert "Deployment web" in result.stderr


def test_a_workload_without_the_gate_is_planned_with_a_note():
    result = plan(CHEAP, workload(), app(reference()))
    assert result.exit_code == 0
    assert "swarmbid import" in result.stderr


@pytest.mark.parametrize(("cpu", "code"), [(8, 0), (9, 1)])
@pytest.mark.parametrize("form", ["table", "json", "yaml"])
def test_the_exit_code_says_whether_all_were_placed(cpu, code, form):
    assert plan(CHEAP, app(service(cpu=cpu)), options=["-o", form]).exit_code == code


def test_yaml_holds_the_same_as_json():
    as_yaml, as_json = yaml.safe_load(plan(CHEAP, PAIR, options=["-o", "yaml"]).stdout), planned(CHEAP, PAIR)
    assert as_yaml["apps"][0] | {"seconds": 0} == as_json[0] | {"seconds": 0}


def test_the_table_names_homes_prices_and_reasons():
    lines = plan(BULK, PAIR, app(service(cpu=64), name="big")).stdout.splitlines()
    assert ["a", "bulk"] in [line.split()[:2] for line in lines]
    assert any("0.15/h (0.3 before discounts)" in line for line in lines)
    assert any("web needs 64 CPU" in line for line in lines)


@pytest.mark.parametrize("options", [(), ("--compare",)])
def test_users_text_stays_text(options):
    place = "[bold]:smile:\x1b[2J\u202e"
    result = plan(
        capacity(location=place), app(), app(service(location="[/x]\x1b]0;"), name="b"), options=options
    )
    assert "[/x]\\x1b]0;" in result.stdout
    assert options or "[bold]:smile:\\x1b[2J\\u202e" in result.stdout
    assert result.output.replace("\n", "").isprintable()


def test_plan_loads_no_cluster_client():
    script = (
        "import atexit, json, sys; from swarmbid.cli.main import main;"
        "atexit.register(lambda: print(json.dumps(list(sys.modules)), file=sys.stderr)); main()"
    )
    command = [sys.executable, "-c", script, "plan", "-f", "-", "-o", "json"]
    done = subprocess.run(command, input=as_stream([CHEAP, PAIR]), capture_output=True, text=True, check=True)
    assert not {"aiohttp", "highspy", "kopf", "kubernetes", "rich"} & set(json.loads(done.stderr))


def test_version():
    assert run("--version").stdout == f"swarmbid {__version__}\n"


@pytest.mark.parametrize(("typed", "offered"), [("pl", "plan"), ("plan --strategy fi", "first-fit")])
def test_shell_completion(typed, offered):
    words = {"COMP_WORDS": f"swarmbid {typed}", "COMP_CWORD": str(len(typed.split()))}
    assert run(env=words | {"_SWARMBID_COMPLETE": "complete_bash"}).stdout.split() == [offered]


def test_each_microservice_has_its_size_and_price_and_each_capacity_what_is_left():
    web = service("web", resources={"cpu": 0.5, "memory": "1Gi"}, replicas=2)
    objects = capacity(discount=0.25), capacity("idle", price=0.9), app(web, service("db"))
    report = json.loads(plan(*objects, options=("-o", "json")).stdout)
    first, second = report["apps"][0]["allocation"]
    assert (first["replicas"], first["resources"]) == (2, {"cpu": "500m", "memory": "1Gi"})
    assert (first["pricePerHour"], second["pricePerHour"]) == pytest.approx((0.9, 0.3))
    free = {each["name"]: each["free"] for each in report["capacities"]}
    assert free == {"cloud": {"cpu": "6", "memory": "14Gi"}, "idle": {"cpu": "8", "memory": "16Gi"}}
    rows = [line.split() for line in plan(*objects).stdout.splitlines()]
    assert ["web", "cloud", "Cloud", "EU", "2", "1", "2", "0.9"] in [row[:-1] for row in rows]
    assert ["cloud", "6", "14"] in rows


def test_explain_gives_the_runners_up():
    (shop,) = planned(DEAR, CHEAP, app(), options=["--explain"])
    winner, second = shop["bids"]["web"]
    assert (winner["capacity"], second["capacity"]) == ("cheap", "dear")
    assert second["cost"] > winner["cost"] == pytest.approx(shop["cost"], abs=1e-6)
    assert "cheap *" in plan(DEAR, CHEAP, app(), options=["--explain"]).stdout


def test_centralized_is_another_spelling():
    by_option = planned(CHEAP, app(), options=["--strategy", "centralized"])
    by_annotation = planned(CHEAP, annotated(app(), "centralized"))
    assert [each["strategy"] for each in by_option + by_annotation] == ["centralised"] * 2


def test_a_kustomization_is_rendered(tmp_path):
    (tmp_path / "web.yaml").write_text(json.dumps(workload()))
    (tmp_path / "kustomization.yaml").write_text("resources: [web.yaml]\nreplicas: [{name: web, count: 3}]\n")

    def rendered(folder, path):
        return run(
            "plan", "-k", folder, "-f", "-", "-o", "json", stdin=as_stream([CHEAP]), env={"PATH": str(path)}
        )

    with_kubectl = program("kubectl").parent
    assert json.loads(rendered(tmp_path, with_kubectl).stdout)["apps"][0]["allocation"][0]["replicas"] == 3
    assert "-k needs kubectl" in rendered(tmp_path, tmp_path).stderr
    (tmp_path / "web.yaml").unlink()
    assert "web.yaml" in rendered(tmp_path, with_kubectl).stderr


@pytest.mark.parametrize(("options", "count"), [((), 2), (("-R",), 2), (("--no-recursive",), 1)])
def test_subfolders_are_read_unless_told_otherwise(tmp_path, options, count):
    (tmp_path / "deeper").mkdir()
    (tmp_path / "a.json").write_text(as_stream([CHEAP, app()]))
    (tmp_path / "deeper" / "b.json").write_text(as_stream([app(name="other")]))
    assert len(json.loads(run("plan", "-f", tmp_path, "-o", "json", *options).stdout)["apps"]) == count


@pytest.mark.parametrize(
    "command",
    ["plan", "import", "discover", "status", "explain", "release", "experiment", "controller", "agent"],
)
def test_the_example_in_each_help_uses_real_options(command):
    options, example = run(command, "--help").stdout.split("Example:")
    words = example.partition("|")[0].split()
    assert words[:2] == ["swarmbid", command]
    assert {word for word in words if word.startswith("-")} <= set(options.replace(",", " ").split())


@pytest.mark.parametrize(
    ("term", "fits"),
    [
        ({"labelSelector": {"matchLabels": {"tier": "web"}}}, False),
        ({"labelSelector": {"matchLabels": {"swarmbid.io/microservice": "web"}}}, False),
        ({"labelSelector": {"matchLabels": {"swarmbid.io/app": "shop"}}, "namespaces": ["default"]}, False),
        ({"labelSelector": {}, "namespaceSelector": {"matchLabels": {"team": "a"}}}, False),
        ({"labelSelector": {}, "mismatchLabelKeys": ["tier"]}, True),
        ({"labelSelector": {}, "namespaces": ["other"]}, True),
        ({"labelSelector": {"matchLabels": {"swarmbid.io/app": "other"}}}, True),
    ],
)
def test_two_replicas_share_a_node_unless_their_anti_affinity_selects_each_other(term, fits):
    apart = {"podAntiAffinity": {REQUIRED: [term | {"topologyKey": "kubernetes.io/hostname"}]}}
    only = node("only", "cheap")
    only["metadata"]["labels"]["kubernetes.io/hostname"] = "only"
    (shop,) = planned(CHEAP, only, app({"name": "web", "replicas": 2, "template": template(affinity=apart)}))
    assert shop["allocated"] is fits


def test_a_malformed_anti_affinity_stops_its_own_app_and_not_a_pool_with_such_a_daemon_set():
    broken = {"podAntiAffinity": {REQUIRED: [{"labelSelector": {}}]}}
    grows = capacity(autoscaling={"maxNodes": 2, "node": {"allocatable": {"cpu": 4, "memory": "8Gi"}}})
    assert planned(grows, workload("logs", "DaemonSet", affinity=broken), app())[0]["allocated"]
    result = plan(CHEAP, app({"name": "web", "template": template(affinity=broken)}))
    assert result.exit_code == 2 and "topologyKey" in result.stderr


@pytest.mark.parametrize("status", ["done", {"conditions": [1]}, {"succeeded": "many"}])
def test_a_malformed_status_of_a_workload_is_named(status):
    job = workload("batch", "Job", restartPolicy="Never") | {"status": status}
    result = plan(capacity(), job, app(reference("batch", "Job")))
    assert result.exit_code == 2
    assert "the status of Job batch is malformed" in result.stderr
