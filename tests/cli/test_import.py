"""`swarmbid import` gates workloads, adds an app, and changes nothing else."""

import copy

import pytest
import yaml

from tests.cli.builders import app, capacity, manifest, reference, workload
from tests.cli.commands import as_stream, homes, planned, run

GATE = {"name": "swarmbid.io/allocation"}


def run_import(*objects, name="shop", options=()):
    return run("import", "-f", "-", "--name", name, *options, stdin=as_stream(objects))


def imported(*objects, **options):
    result = run_import(*objects, **options)
    assert result.exit_code == 0, result.stderr
    return list(yaml.safe_load_all(result.stdout))


def gated(body, *others):
    body = copy.deepcopy(body)
    body["spec"]["template"]["spec"]["schedulingGates"] = [*others, GATE]
    return body


def added(name="web"):
    return reference(name, maxCapacities=3)


def names(app):
    return {tuple(each["workloadRef"].values()): each["name"] for each in app["spec"]["microservices"]}


def test_workloads_gain_the_gate_and_an_app_refers_to_them():
    web, db, job = workload("web"), workload("db", "StatefulSet"), workload("seed", "Job")
    settings = manifest("ConfigMap", "settings", data={"on": "yes", "mode": "0644", "script": "a\n b\n"})
    assert imported(web, settings, db, job) == [
        gated(web),
        settings,
        gated(db),
        gated(job),
        app(added(), reference("db", "StatefulSet"), reference("seed", "Job")),
    ]


def test_other_gates_stay():
    other = {"name": "example.com/wait"}
    assert imported(workload(schedulingGates=[other]))[0] == gated(workload(), other)


def test_a_template_shared_by_an_alias_is_gated_only_in_the_workload():
    daemon = workload("agent", "DaemonSet")
    web = manifest("Deployment", "web", spec=daemon["spec"])
    text = yaml.dump({"apiVersion": "v1", "kind": "List", "items": [daemon, web]})
    assert "*id" in text
    result = run("import", "-f", "-", "--name", "shop", stdin=text)
    assert list(yaml.safe_load_all(result.stdout))[:2] == [daemon, gated(web)]


def test_a_second_run_changes_nothing():
    first = run_import(workload("a.b"), workload("db", namespace="data"), manifest("Service", "web")).stdout
    assert run("import", "-f", "-", "--name", "shop", stdin=first).stdout == first


def test_an_app_in_the_input_keeps_its_rules_and_gains_new_workloads():
    existing = app(reference("web", location="EU"), maxPricePerHour=3)
    assert imported(existing, workload("web"), workload("db"))[0] == app(
        reference("web", location="EU"), added("db"), maxPricePerHour=3
    )


def test_a_workload_of_another_app_is_not_claimed_twice():
    *_, new = imported(app(reference("web"), name="other"), workload("web"), workload("db"))
    assert new == app(added("db"))


@pytest.mark.parametrize(
    ("namespaces", "options", "expected"),
    [
        (["a", "b", "a"], (), {"a": 2, "b": 1}),
        ([None, None], (), {None: 2}),
        ([None, "default"], (), {"default": 2}),
        ([None, "a"], (), {"default": 1, "a": 1}),
        ([None, "a"], ("-n", "a"), {"a": 2}),
    ],
)
def test_each_namespace_gets_one_app(namespaces, options, expected):
    workloads = [workload(f"w{index}", namespace=each) for index, each in enumerate(namespaces)]
    apps = imported(*workloads, options=options)[len(workloads) :]
    assert {each["metadata"].get("namespace"): len(names(each)) for each in apps} == expected


def test_names_that_cannot_be_borne_are_replaced_whatever_the_order():
    long = "x" * 70
    workloads = [workload(name) for name in ("a.b", "a-b", "web", long, long + "y", long + "z")]
    workloads.append(workload("web", "StatefulSet"))
    given = names(imported(*workloads)[-1])
    assert given == names(imported(*reversed(workloads))[-1])
    assert len(set(given.values())) == len(workloads)
    assert given["Deployment", "a-b"] == "a-b"
    assert given["Deployment", "a.b"] == "a-b-deployment"
    assert given["Deployment", "web"] == "web"
    assert given["StatefulSet", "web"] == "web-statefulset"


@pytest.mark.parametrize(
    "body",
    [
        workload("other", "DaemonSet"),
        manifest("ReplicationController", "other"),
        workload("other", nodeName="n1"),
        workload("other") | {"apiVersion": "extensions/v1beta1"},
        workload("other", "Job") | {"metadata": {"generateName": "other-"}},
        workload("other", "Job") | {"metadata": {"name": "other", "ownerReferences": [{"uid": "1"}]}},
    ],
)
def test_what_cannot_be_placed_passes_through_with_a_note(body):
    assert imported(body, workload()) == [body, gated(workload()), app(added())]
    assert "passed through unchanged" in run_import(body, workload()).stderr


@pytest.mark.parametrize(
    ("objects", "name", "complaint"),
    [
        ([manifest("Service", "web")], "shop", "no Deployment, StatefulSet, Job or CronJob"),
        ([workload()], "My Shop", "lower-case letters"),
        ([workload()], "a" * 64, "at most 63"),
        ([manifest("Deployment", "web", spec={})], "shop", "Deployment web: spec.template: is required"),
        ([workload(f"w{index}") for index in range(129)], "shop", "import 128 at a time"),
    ],
)
def test_bad_input_prints_nothing_to_apply(objects, name, complaint):
    result = run_import(*objects, name=name)
    assert (result.exit_code, result.stdout) == (2, "")
    assert complaint in result.stderr


def test_the_output_feeds_plan():
    objects = imported(workload("web", cpu=3, replicas=2), workload("db", "StatefulSet", cpu=3))
    (shop,) = planned(capacity("cheap", price=0.1, quota={"cpu": 6}), capacity("dear"), *objects)
    assert homes(shop) == {"web": "cheap", "db": "dear"}


@pytest.mark.parametrize("annotation", ["helm.sh/hook", "argocd.argoproj.io/hook"])
def test_a_hook_is_left_ungated_and_is_freed_from_an_earlier_import(annotation):
    web, hook = workload("web"), workload("migrate", "Job")
    hook["metadata"]["annotations"] = {annotation: "any"}
    expected = [gated(web), hook, app(added())]

    result = run_import(web, hook)
    assert list(yaml.safe_load_all(result.stdout)) == expected
    assert "it is a hook" in result.stderr
    assert imported(gated(web), gated(hook), app(added(), reference("migrate", "Job"))) == expected


def test_a_reference_to_nothing_is_warned_of():
    result = run_import(gated(workload("web")), app(reference("web"), reference("old")))
    assert result.exit_code == 0
    assert "refers to Deployment old, which is not in the input" in result.stderr


def test_an_app_that_had_only_a_hook_is_left_out():
    web, hook = workload("web"), workload("migrate", "Job")
    hook["metadata"]["annotations"] = {"helm.sh/hook": "pre-install"}
    earlier = app(reference("migrate", "Job"), name="earlier", colocate=None)
    assert imported(web, hook, earlier) == [gated(web), hook, app(added())]
    assert "has no microservice left" in run_import(web, hook, earlier).stderr
