"""`import` and `plan` say what they have not counted, and name input that is something else."""

import pytest
import yaml

from tests.cli.builders import app, capacity, manifest, node, reference, service, template, workload
from tests.cli.commands import as_stream, homes, plan, planned, run
from tests.cli.test_import import gated, imported, run_import


def custom(kind, name, **spec):
    return manifest(kind, name, spec=spec) | {"apiVersion": "example.com/v1"}


def live(body, **spec):
    added = {
        "uid": "1",
        "resourceVersion": "2",
        "generation": 3,
        "creationTimestamp": "2024-01-01T00:00:00Z",
        "managedFields": [{"manager": "kubectl"}],
        "annotations": {"deployment.kubernetes.io/revision": "4"},
    }
    return body | {
        "metadata": body["metadata"] | added,
        "spec": body["spec"] | spec,
        "status": {"replicas": 1},
    }


def owned(body, kind, name):
    return body | {"metadata": body["metadata"] | {"ownerReferences": [{"kind": kind, "name": name}]}}


def autoscaler(least, name="web"):
    spec = {"minReplicas": least, "maxReplicas": 20, "scaleTargetRef": {"kind": "Deployment", "name": name}}
    return manifest("HorizontalPodAutoscaler", name, spec=spec) | {"apiVersion": "autoscaling/v2"}


@pytest.mark.parametrize(
    "twin", [workload(cpu=2), manifest("Deployment", "web", "default", spec={"replicas": 2})]
)
def test_two_objects_of_one_name_are_refused(twin):
    result = run_import(workload(), twin)
    assert (result.exit_code, result.stdout) == (2, "")
    assert "is also defined at standard input:1" in result.stderr and "kustomize" in result.stderr


def test_an_exact_repeat_is_printed_once():
    assert imported(workload(), workload()) == imported(workload())


@pytest.mark.parametrize(
    "other",
    [
        custom("Rollout", "api", template=template()),
        custom("Cluster", "api", instances=3),
        custom("Kafka", "api", kafka={"replicas": 3}),
    ],
)
def test_a_custom_kind_that_runs_pods_gets_a_note(other):
    assert f"{other['kind']} api: passed through unchanged" in run_import(other, workload()).stderr
    assert f"{other['kind']} api: in no app" in plan(capacity(), other, app()).stderr


def test_a_custom_kind_without_pods_gets_none():
    assert run_import(custom("Certificate", "api", dnsNames=["a"]), workload()).stderr == ""


def test_kube_system_is_skipped_unless_asked_for():
    dns = workload("dns", namespace="kube-system")
    assert imported(dns, workload()) == [dns, gated(workload()), app(reference(maxCapacities=3))]
    assert "-n kube-system includes it" in run_import(dns, workload()).stderr
    assert imported(dns, options=("-n", "kube-system"))[0] == gated(dns)


def test_a_live_dump_loses_its_server_fields_with_one_note():
    plain, headless = (
        manifest("Service", "a", spec={"ports": []}),
        manifest("Service", "b", spec={"clusterIP": "None"}),
    )
    job = workload("seed", "Job")
    del job["spec"]["selector"]
    dump = (
        live(workload()),
        live(plain, clusterIP="10.0.0.1"),
        live(headless),
        live(job, selector={"matchLabels": {}}),
    )
    assert imported(*dump)[:4] == [gated(workload()), plain, headless, gated(job)]
    (line,) = run_import(*dump).stderr.splitlines()
    assert "copied from a cluster" in line


@pytest.mark.parametrize(
    ("kind", "owner", "is_placed"),
    [
        ("Deployment", ("ReplicaSet", "web-5d8f"), True),
        ("StatefulSet", ("StatefulSet", "web"), True),
        ("Deployment", ("ReplicaSet", "web-admin-5d8f"), False),
    ],
)
def test_a_workloads_own_pods_are_not_counted_against_it(kind, owner, is_placed):
    pod = owned(manifest("Pod", "running", spec=template(cpu=3, nodeName="n1")["spec"]), *owner)
    (outcome,) = planned(capacity(), node("n1", "cloud"), workload("web", kind, cpu=3), pod)
    assert outcome["allocated"] == is_placed


@pytest.mark.parametrize(("replicas", "least", "counted"), [(1, 5, 5), (None, 5, 5), (6, 5, 6), (0, 5, 0)])
def test_an_autoscalers_minimum_counts(replicas, least, counted):
    (outcome,) = planned(capacity(), workload(replicas=replicas), autoscaler(least), autoscaler(7, "other"))
    assert outcome["pricePerHour"] == pytest.approx(0.4 * counted)


@pytest.mark.parametrize("least", ["5", -1, 1.5, True, 10**12])
def test_a_bad_minimum_is_refused(least):
    result = plan(capacity(), workload(), autoscaler(least))
    assert (result.exit_code, "spec.minReplicas" in result.stderr) == (2, True)


def test_what_is_free_or_unbounded_gets_a_note():
    assert plan(capacity(), app()).stderr == ""
    assert "web: no request for CPU or memory" in plan(capacity(), app(service(resources={}))).stderr
    trainer = app(service(resources={"cpu": 1, "nvidia.com/gpu": 8}))
    assert "nothing bounds nvidia.com/gpu on cloud" in plan(capacity(), trainer).stderr
    assert plan(capacity(quota={"cpu": 8, "nvidia.com/gpu": 8}), trainer).stderr == ""


@pytest.mark.parametrize(
    ("text", "named", "next_step"),
    [
        ("{{- if .Values.on }}\nkind: Deployment\n{{- end }}\n", "a Helm template", "helm template"),
        ("kind: Deployment\nmetadata:\n  name: {{ .Release.Name }}\n", "a Helm template", "helm template"),
        ("apiVersion: v2\nname: shop\nversion: 1.0.0\n", "a Helm chart", "helm template"),
        ("services:\n  web: {image: nginx}\n", "a Compose file", "kompose convert"),
        ("resources: [web.yaml]\n", "a kustomization", "-k"),
        (as_stream([manifest("Service", "a"), manifest("Service", "b")]), "it has 2 Service", "-f"),
    ],
)
@pytest.mark.parametrize("command", [("plan",), ("import", "--name", "shop")])
def test_other_input_is_named_with_the_next_step(command, text, named, next_step):
    result = run(*command, "-f", "-", stdin=text)
    assert (result.exit_code, result.stdout) == (2, "")
    assert named in result.stderr and next_step in result.stderr


def test_braces_in_a_value_are_not_taken_for_a_template():
    rules = manifest("ConfigMap", "rules", data={"text": "{{ .Values.name }}"})
    result = run("import", "-f", "-", "--name", "shop", stdin=yaml.dump_all([rules, workload()]))
    assert next(yaml.safe_load_all(result.stdout)) == rules


def test_plain_workloads_are_planned_as_import_would_leave_them():
    fleet = capacity("cheap", price=0.1, quota={"cpu": 6}), capacity("dear")
    workloads = workload("web", cpu=3, replicas=2), workload("db", "StatefulSet", cpu=3)
    (direct,), (piped,) = planned(*fleet, *workloads), planned(*fleet, *imported(*workloads))
    assert direct["allocation"] == piped["allocation"]
    assert homes(direct) == {"web": "cheap", "db": "dear"}
    assert "holds no MicroserviceApp" in plan(*fleet, *workloads).stderr
