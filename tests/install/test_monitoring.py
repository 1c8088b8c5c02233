"""The dashboard and the alerts, judged by a real Prometheus."""

import itertools
import json
import math
import re
import shutil
import subprocess
from pathlib import Path

import pytest
import yaml

from hack.cluster.api import wait_for
from hack.cluster.objects import app, microservice
from hack.cluster.processes import free_ports
from hack.cluster.release import CHART

pytestmark = pytest.mark.skipif(not shutil.which("promtool"), reason="needs Prometheus (Debian: prometheus)")

ALERT_TESTS = Path(__file__).with_name("alerts.test.yaml")
RULES = yaml.safe_load((CHART / "files/alerts.yaml").read_text())["groups"][0]["rules"]
PANELS = json.loads((CHART / "files/dashboard.json").read_text())["panels"]


@pytest.fixture(scope="module")
def query(demo_cluster):
    """Asks a Prometheus that scrapes swarmbid's pods, with the labels that the monitors would add."""
    targets = [
        {
            "targets": [f"{pod['status']['podIP']}:8080"],
            "labels": {"namespace": pod["metadata"]["namespace"], "pod": pod["metadata"]["name"]},
        }
        for pod in demo_cluster.pods()
    ]
    config = demo_cluster.folder / "prometheus.json"
    config.write_text(
        json.dumps(
            {"scrape_configs": [{"job_name": "swarmbid", "scrape_interval": "1s", "static_configs": targets}]}
        )
    )
    address = f"127.0.0.1:{free_ports(1)[0]}"
    flags = [
        f"--config.file={config}",
        f"--web.listen-address={address}",
        f"--storage.tsdb.path={config.parent}/tsdb",
    ]
    demo_cluster.processes.start("prometheus", [shutil.which("prometheus"), *flags])

    def ask(expression):
        command = [shutil.which("promtool"), "query", "instant", "-o", "json", f"http://{address}"]
        done = subprocess.run(
            [*command, expression.replace("$__rate_interval", "1m")], env={}, capture_output=True
        )
        assert done.returncode == 0, done.stderr
        return [sample for sample in json.loads(done.stdout) if math.isfinite(float(sample["value"][1]))]

    wait_for(lambda: len(ask("up == 1")) == len(targets), what="a scrape of every pod")
    return ask


def test_every_dashboard_query_and_alert_metric_has_data_on_a_busy_cluster(demo_cluster, query):
    api = demo_cluster.api
    api.create(app("too-big", "default", microservice("main", "4000")))
    api.patch("Capacity", "frankfurt", "frankfurt", {"spec": {"drain": True}})
    empty = {target["expr"] for panel in PANELS for target in panel["targets"]}
    empty |= {metric for rule in RULES for metric in re.findall(r"swarmbid_\w+", rule["expr"])}
    numbers = itertools.count()

    def all_have_data():
        api.create(app(f"busy-{next(numbers)}", "default", microservice("main", "10m")))
        empty.difference_update([expression for expression in empty if query(expression)])
        assert not empty
        return True

    wait_for(all_have_data, 45)
    assert not query(next(rule["expr"] for rule in RULES if rule["alert"] == "SwarmbidNoLeader"))


def test_every_alert_fires_when_it_should_and_only_then():
    done = subprocess.run(["promtool", "test", "rules", ALERT_TESTS], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    checks = [
        check
        for test in yaml.safe_load(ALERT_TESTS.read_text())["tests"]
        for check in test["alert_rule_test"]
    ]
    tried = {(check["alertname"], "exp_alerts" in check) for check in checks}
    assert tried == {(rule["alert"], fires) for rule in RULES for fires in (True, False)}
