"""`plan` reads files as people write them, and says what is wrong with the rest."""

import json

import pytest
import yaml

from swarmbid.planner.input.kubectl_yaml import MAX_DEPTH
from swarmbid.planner.input.loader import MAX_INPUT_BYTES
from tests.cli.builders import app, capacity, manifest, node, reference, service, workload
from tests.cli.commands import as_stream, homes, plan, planned, run

OBJECTS = [
    capacity("paris", price=0.2, location="Île", quota={"cpu": 2}),
    capacity("ohio", price=0.1, location="US"),
    workload("db"),
    app(service("web", cpu=0.5, location="Île"), reference("db")),
]
CLEAN = yaml.safe_dump_all(OBJECTS, allow_unicode=True, explicit_start=True)
FROM_THE_SERVER = {"uid": "1", "resourceVersion": "7", "managedFields": [{"fieldsV1": {"f:spec": {}}}]}
STALE = {
    "used": {"cpu": "8"},
    "free": {"cpu": "0"},
    "allocation": [{"microservice": "db", "capacity": "paris"}],
}
LISTED = {
    "apiVersion": "v1",
    "kind": "List",
    "items": [each | {"metadata": each["metadata"] | FROM_THE_SERVER, "status": STALE} for each in OBJECTS],
}
FORMS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "joined files with marks": CLEAN.replace("---", "\ufeff---"),
    "empty documents": f"# note\n---\n---\n{CLEAN}---\n# the end\n...\n",
    "any order": yaml.safe_dump_all(reversed(OBJECTS)),
    "flow style": yaml.safe_dump_all(OBJECTS, default_flow_style=True),
    "JSON objects": as_stream(OBJECTS),
    "JSON objects between dashes": "\n---\n".join(map(json.dumps, OBJECTS)),
    "JSON array with tabs": json.dumps(OBJECTS, indent="\t"),
    "kubectl's List in YAML": yaml.safe_dump(LISTED),
    "kubectl's List in UTF-16 JSON": json.dumps(LISTED).encode("utf-16"),
    "other kinds": f"{CLEAN}---\nkind: Service\n---\napiVersion: example.com/v1\nkind: Capacity\n",
    "quantities as text": CLEAN.replace("cpu: 0.5", "cpu: 500m").replace("cpu: 2", "cpu: '2'"),
    "exponents": CLEAN.replace("price: 0.2", "price: 2e-1"),
    "letter case": CLEAN.replace("Île", "îLE", 1),
    "anchors": CLEAN.replace("    energy: 3\n", "    <<: [&e {energy: 3}, *e]\n"),
}


def outcome(*arguments, stdin=None):
    result = run("plan", "-o", "json", *arguments, stdin=stdin)
    assert result.exit_code == 0, result.stderr
    return [each | {"seconds": 0} for each in json.loads(result.stdout)["apps"]]


@pytest.fixture(scope="module")
def expected():
    apps = outcome("-f", "-", stdin=CLEAN)
    assert homes(apps[0]) == {"web": "paris", "db": "ohio"}
    return apps


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_result_of_the_clean_file(form, expected):
    assert outcome("-f", "-", stdin=FORMS[form]) == expected


def test_nested_folders_are_read_once_and_other_files_passed_over(tmp_path, expected):
    files = dict(zip(("a.yaml", "x/b.YML", "x/y/c.json", "d.yml"), map(json.dumps, OBJECTS), strict=True))
    files |= {"README.md": "[", ".git/broken.yaml": "[", "values.yaml": "replicas: 2", "empty.yaml": ""}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    (tmp_path / "x" / "loop").symlink_to(tmp_path)
    assert outcome("-f", tmp_path, "-f", tmp_path / "a.yaml") == expected


def test_the_api_servers_own_lists_leave_the_kind_off_their_items():
    items = [{"metadata": node("n1", "dear")["metadata"], "status": {"allocatable": {"cpu": 1}}}]
    nodes = {"apiVersion": "v1", "kind": "NodeList", "items": items}
    assert homes(planned(capacity("cheap", price=0), capacity("dear"), nodes, app())[0]) == {"web": "dear"}


LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60))
DEEP_BY_ALIAS = "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(MAX_DEPTH))
BAD_TEXTS = {
    "misspelt field": (
        CLEAN.replace("latencyMs", "latency", 1),
        "in.yaml:2: Capacity paris/paris: spec.qos.latency: unknown field (set to 60); "
        "did you mean latencyMs?",
    ),
    "1GB": (CLEAN.replace("16Gi", "1GB"), 'spec.quota.memory: "1GB" is not a Kubernetes quantity; write 1Gi'),
    "NaN": (CLEAN.replace("price: 0.2", "price: .nan"), "spec.qos.price: NaN must be a finite number"),
    "negative": (
        CLEAN.replace("cpu: 0.5", "cpu: -1"),
        "microservices[0].resources.cpu: -1 must not be negative",
    ),
    "Norway": (CLEAN.replace("location: US", "location: NO"), "put it in quotes"),
    "misspelt kind": (CLEAN.replace("kind: Capacity", "kind: capacty"), "did you mean Capacity?"),
    "misspelt group": (CLEAN.replace("swarmbid.io/", "swarmbit.io/", 1), "swarmbid.io/v1alpha1"),
    "wrong version": (CLEAN.replace("v1alpha1", "v1", 1), 'apiVersion: "swarmbid.io/v1" must be'),
    "no kind": (CLEAN.replace("kind: Capacity\n", ""), "kind: is required"),
    "field written twice": (
        CLEAN.replace("  type: Cloud\n", "  type: Cloud\n" * 2),
        "spec.type: is written twice",
    ),
    "missing dashes": (CLEAN.replace("---\n", ""), "is a --- missing"),
    "broken YAML": ("kind: A\nspec: [1\nname: b\n", "in.yaml:3: broken YAML"),
    "tab": ("kind: A\nspec:\n\ta: 1\n", "not tabs"),
    "pasted fence": ("```yaml\nkind: A\n", "column 1 of '```yaml'"),
    "broken JSON": ('{"kind": "A",\n "spec": {', "in.yaml:2: broken JSON"),
    "Helm template": ("kind: A\nname: {{ .Values.name }}\n", "helm template"),
    "another template": ("kind: A\nname: {{ name }}\n", "still to be rendered"),
    "control character": ("kind: A\nname: \x07\n", "in.yaml:2: broken YAML"),
    "legacy code page": (CLEAN.encode("cp1252"), "save the file as UTF-8"),
    "prose": ("hello", '"hello" is not a Kubernetes object'),
    "nothing": ("", "no Deployment, StatefulSet, Job or CronJob"),
    "alias in itself": ("a: &a [*a]", "*a"),
    "billion laughs": (LAUGHS, "aliases expand"),
    "long text repeated": (f"a: &a {'x' * 2**20}\nb: [{'*a, ' * 9}]", "aliases expand"),
    "deep YAML": ("a: " + "[" * 100_000, "levels deep"),
    "deep by alias": (DEEP_BY_ALIAS, "levels deep"),
    "deep JSON": ("[" * 101 + "]" * 101, "levels deep"),
    "bottomless JSON": ("[" * 100_000, "levels deep"),
    "endless number": (as_stream([capacity(), app()]).replace("0.4", "9" * 5000), "must be a number"),
}


@pytest.mark.parametrize("case", BAD_TEXTS)
def test_a_bad_file_is_named_with_its_fault(case, tmp_path):
    content, complaint = BAD_TEXTS[case]
    file = tmp_path / "in.yaml"
    file.write_bytes(content if isinstance(content, bytes) else content.encode())
    result = run("plan", "-f", file)
    assert (result.exit_code, result.stdout) == (2, "")
    assert complaint in result.stderr


BAD_SETS = {
    "two Capacities in a namespace": (
        [capacity() | {"metadata": {"name": "b", "namespace": "cloud"}}, app()],
        "standard input:2: Capacity cloud/b: metadata.namespace: cloud already has a Capacity",
    ),
    "twin apps": ([app(), app()], "is also defined at standard input:2"),
    "twin workloads": ([workload(), workload(cpu=2), app(reference())], "is also defined at"),
    "missing workload": ([app(reference())], "Deployment web"),
    "workload of two apps": ([workload(), app(reference()), app(reference(), name="b")], "the app shop"),
    "1GB in a workload": ([workload(cpu="1GB"), app(reference())], "Deployment web: spec.template.spec"),
    "replicas as text": ([workload(replicas="2"), app(reference())], 'spec.replicas: "2"'),
    "garbled workload": ([workload(tolerations=3), app(reference())], "tolerations"),
    "garbled node": ([node("n1", "cloud", cpu="many"), app()], "Node n1: status.allocatable.cpu"),
    "garbled taint": ([node("n1", "cloud", taints=["edge"]), app()], "Node n1: spec.taints[0]"),
    "nameless node": ([manifest("Node", None), app()], "metadata.name"),
}


@pytest.mark.parametrize("case", BAD_SETS)
def test_objects_that_do_not_go_together_are_named(case):
    objects, complaint = BAD_SETS[case]
    result = plan(capacity(), *objects)
    assert (result.exit_code, result.stdout) == (2, "")
    assert complaint in result.stderr


def test_every_bad_object_is_reported_at_once_within_reason():
    result = plan(*(capacity(f"c{index}", price=-1) for index in range(25)), app())
    assert result.stderr.count("spec.qos.price") == 20
    assert "and 5 more" in result.stderr


def test_paths_that_cannot_be_read(tmp_path):
    assert "no .yaml, .yml or .json file" in run("plan", "-f", tmp_path).stderr
    assert "missing.yaml: No such file" in run("plan", "-f", tmp_path / "missing.yaml").stderr
    with (tmp_path / "huge.yaml").open("wb") as file:
        file.truncate(MAX_INPUT_BYTES + 1)
    assert "larger than the limit" in run("plan", "-f", tmp_path).stderr


@pytest.mark.parametrize("text", [CLEAN, as_stream(OBJECTS)], ids=["YAML", "JSON"])
def test_the_number_of_values_is_limited(text, monkeypatch):
    monkeypatch.setattr("swarmbid.planner.input.kubectl_yaml.MAX_VALUES", 20)
    assert "more values than the limit" in run("plan", "-f", "-", stdin=text).stderr


def test_ten_thousand_capacities_are_within_the_limits():
    fleet = [capacity(f"c{index}", price=1 + abs(index - 7777) / 10_000) for index in range(10_000)]
    assert homes(planned(*fleet, app())[0]) == {"web": "c7777"}
