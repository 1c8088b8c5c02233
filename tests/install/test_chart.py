"""What the chart renders and refuses. No cluster is needed."""

import json

import pytest
import yaml

import swarmbid
from hack.cluster.errors import ToolError
from hack.cluster.programs import ROOT
from hack.cluster.release import CHART
from hack.render import rendered, template


def objects(*settings):
    documents = yaml.safe_load_all(template(*(f"--set={setting}" for setting in settings)))
    return {(body["kind"], body["metadata"]["name"]): body for body in documents if body}


def agent_template(*settings):
    controller = objects(*settings)["Deployment", "swarmbid-controller"]["spec"]["template"]["spec"]
    env = {variable["name"]: variable.get("value") for variable in controller["containers"][0]["env"]}
    return json.loads(env["SWARMBID_AGENT_TEMPLATE"].replace("$$", "$"))


def test_the_plain_install_is_up_to_date():
    for name, content in rendered().items():
        assert (ROOT / name).read_text() == content, "run `make generate`"


def test_the_chart_installs_this_version():
    assert yaml.safe_load((CHART / "Chart.yaml").read_text())["appVersion"] == swarmbid.__version__


@pytest.mark.parametrize(
    ("setting", "named"),
    [
        ("agents.mode=shared", "/agents/mode"),
        ("defaultStrategy=best", "/defaultStrategy"),
        ("controller.replicas=0", "/controller/replicas"),
        ("controller.auctionDeadlineSeconds=10s", "/controller/auctionDeadlineSeconds"),
        ("image.digest=latest", "/image/digest"),
        ("controller.replica=3", "replica"),
        ("prometheus.tokenSecret=metrics", "ownersMayReadToken"),
    ],
)
def test_a_bad_value_is_refused_by_name(setting, named):
    with pytest.raises(ToolError, match=named):
        objects(setting)


def test_image_and_pod_settings_reach_the_agents():
    digest = "sha256:" + "0" * 64
    agent = agent_template(
        "image.repository=example.com/swarmbid",
        f"image.digest={digest}",
        "imagePullSecrets[0].name=login",
        "agents.podLabels.team=platform",
        "agents.env[0].name=WHO",
        "agents.env[0].value=$(POD_NAME)",
    )
    (container,) = agent["spec"]["containers"]
    assert container["image"] == f"example.com/swarmbid@{digest}"
    assert container["env"][-1] == {"name": "WHO", "value": "$(POD_NAME)"}
    assert agent["spec"]["imagePullSecrets"] == [{"name": "login"}]
    assert agent["metadata"]["labels"]["team"] == "platform"


@pytest.mark.parametrize(
    ("settings", "resource", "granted"),
    [
        ((), "secrets", False),
        (("imagePullSecrets[0].name=login",), "secrets", True),
        (("imagePullSecrets[0].name=login", "agents.mode=pooled"), "secrets", False),
        ((), "clusterrolebindings", True),
        (("agents.mode=pooled",), "clusterrolebindings", False),
    ],
)
def test_the_controller_gets_a_strong_right_only_where_it_needs_it(settings, resource, granted):
    rules = objects(*settings)["ClusterRole", "swarmbid-controller"]["rules"]
    assert any(resource in rule["resources"] for rule in rules) == granted


def test_monitoring_is_optional():
    parts = ("serviceMonitor", "prometheusRule", "dashboard")
    enabled = objects(
        *(f"monitoring.{part}.enabled=true" for part in parts), "monitoring.labels.release=mine"
    )
    added = {kind: enabled[kind, name] for kind, name in enabled.keys() - objects().keys()}

    assert added.keys() == {"Service", "ServiceMonitor", "PodMonitor", "PrometheusRule", "ConfigMap"}
    assert added["ServiceMonitor"]["metadata"]["labels"]["release"] == "mine"
    assert added["PrometheusRule"]["spec"] == yaml.safe_load((CHART / "files/alerts.yaml").read_text())
    assert json.loads(added["ConfigMap"]["data"]["swarmbid.json"])["panels"]


def test_the_chart_has_no_symbolic_link():
    assert [path for path in CHART.rglob("*") if path.is_symlink()] == []


def test_openshift_can_choose_the_user():
    unset = "podSecurityContext.runAsUser=null", "podSecurityContext.runAsGroup=null"
    assert agent_template(*unset)["spec"]["securityContext"].keys() == {"runAsNonRoot", "seccompProfile"}
