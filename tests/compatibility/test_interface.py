"""What a release offers to programs and manifests is still offered."""

import json
import os
import subprocess
from functools import cache
from pathlib import Path

import pytest
import yaml

from hack.render import template
from tests.cli.builders import app, service
from tests.compatibility.schemas import breaking_changes, inlined, schema_of_value
from tests.installer import call

# How long an auction takes, and the wording of a message, are not promised.
FREE_TO_VARY = ("seconds", "rounds", "messages", "message")


@cache
def package(version):
    script = Path(__file__).with_name("describe_package.py")
    return json.loads(call(version.commands / "python", "-P", script))


def crds(version):
    described = {}
    for file in (version.source / "crds").glob("*.yaml"):
        spec = yaml.safe_load(file.read_text())["spec"]
        names = spec["names"]
        for served in (each for each in spec["versions"] if each["served"]):
            aliases = (names["plural"], names["singular"], *names["shortNames"], *names["categories"])
            columns = {
                each["name"]: {"const": each["jsonPath"]} for each in served["additionalPrinterColumns"]
            }
            described[f"{spec['group']}/{served['name']} {names['kind']}"] = {
                "const": spec["scope"],
                "properties": {
                    "fields": served["schema"]["openAPIV3Schema"],
                    "names": {"properties": {alias: {} for alias in aliases}},
                    "columns": {"properties": columns},
                },
            }
    return {"properties": described}


def chart_values(version):
    return inlined(json.loads((version.chart / "values.schema.json").read_text()))


def plan(version, examples, *options):
    command = [version.commands / "swarmbid", "plan", "-f", examples, "-f", "-", "-o", "json", *options]
    too_big = json.dumps(app(service(cpu=100_000), name="too-big"))
    done = subprocess.run(
        command, input=too_big, env={"KUBECONFIG": os.devnull}, capture_output=True, text=True
    )
    assert done.returncode == 1, done.stderr
    return schema_of_value(json.loads(done.stdout), FREE_TO_VARY)


def test_crd_fields(release, current):
    assert crds(release)["properties"]
    assert breaking_changes(crds(release), crds(current)) == []


@pytest.mark.parametrize("part", ["api", "flags", "metrics"])
def test_the_package(release, current, part):
    assert package(release)[part]["properties"]
    assert breaking_changes(package(release)[part], package(current)[part]) == []


def test_the_chart_has_a_newer_version(release, current):
    """Flux ignores a changed chart whose version has not changed."""

    def numbers(version):
        chart = yaml.safe_load((version.chart / "Chart.yaml").read_text())
        return [tuple(map(int, chart[field].split("."))) for field in ("version", "appVersion")]

    assert all(new > old for new, old in zip(numbers(current), numbers(release), strict=True))


def test_chart_values(release, current):
    assert breaking_changes(chart_values(release), chart_values(current)) == []
    assert "kind: Deployment" in template("--values", str(release.chart / "values.yaml"))


@pytest.mark.parametrize("options", [(), ("--compare",)], ids=["plain", "compare"])
def test_plan_json(release, current, options):
    examples = release.source / "manifests" / "examples"
    assert breaking_changes(plan(release, examples, *options), plan(current, examples, *options)) == []


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ({"properties": {"a": {}}}, {"properties": {"b": {}}}, ".a: is gone"),
        ({"items": {"type": "string"}}, {"items": {"type": "integer"}}, "type was 'string'"),
        ({"default": 1}, {}, "default was 1"),
        ({"enum": ["a", "b"]}, {"enum": ["a"]}, "enum was"),
        ({}, {"enum": ["a"]}, "enum was"),
        ({"maximum": 5}, {"maximum": 4}, "maximum was 5"),
        ({}, {"minLength": 1}, "minLength was None"),
        ({}, {"pattern": "^a$"}, "pattern was None"),
        ({}, {"properties": {"a": {}}, "required": ["a"]}, ".a: is now required"),
    ],
)
def test_a_breaking_change_is_named(old, new, complaint):
    (line,) = breaking_changes(old, new)
    assert complaint in line


def test_additions_and_looser_limits_are_not_breaking():
    old = {"properties": {"a": {"enum": ["x"], "maximum": 5, "minimum": 1}}, "required": ["a"]}
    new = {"properties": {"a": {"enum": ["x", "y"], "maximum": 6}, "b": {"maximum": 1}}}
    assert breaking_changes(old, new) == []
