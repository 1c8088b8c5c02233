"""`plan` and `import` end without a traceback, whatever value any field of any object has."""

import pytest

from tests.cli.builders import app, capacity, manifest, node, reference, service, template, workload
from tests.cli.commands import as_stream, plan, run

TERMS = {"nodeSelectorTerms": [{"matchExpressions": [{"key": "zone", "operator": "NotIn", "values": ["a"]}]}]}
APART = [{"topologyKey": "zone", "labelSelector": {"matchLabels": {"tier": "web"}}}]
REQUIRED = "requiredDuringSchedulingIgnoredDuringExecution"
POD = {
    "initContainers": [{"name": "side", "restartPolicy": "Always", "ports": [{"hostPort": 80}]}],
    "affinity": {"nodeAffinity": {REQUIRED: TERMS}, "podAntiAffinity": {REQUIRED: APART}},
    "tolerations": [{"key": "edge", "operator": "Exists"}],
    "volumes": [{"name": "data", "persistentVolumeClaim": {"claimName": "data"}}],
    "runtimeClassName": "sandbox",
    "schedulingGates": [{"name": "swarmbid.io/allocation"}],
}
ALLOWED = [{"matchLabelExpressions": [{"key": "swarmbid.io/capacity", "values": ["cloud"]}]}]
BY_DRIVER = {"cel": {"expression": "device.driver == 'a.io'"}}
DB = workload("db", "StatefulSet", **POD)
DB["spec"]["volumeClaimTemplates"] = [{"metadata": {"name": "own"}, "spec": {"storageClassName": "fast"}}]
OBJECTS = [
    capacity(tolerations=[{"key": "edge"}]),
    node("n1", "cloud", cpu=8, taints=[{"key": "edge", "effect": "NoSchedule"}]),
    manifest("Pod", "other", spec=template(nodeName="n1")["spec"], status={"phase": "Running"}),
    manifest("LimitRange", "limits", spec={"limits": [{"type": "Container", "default": {"cpu": 1}}]}),
    manifest("RuntimeClass", "sandbox", overhead={"podFixed": {"cpu": 1}}, scheduling={"nodeSelector": {}}),
    manifest("PersistentVolume", "v", spec={"nodeAffinity": {"required": TERMS}}),
    manifest("PersistentVolumeClaim", "data", spec={"volumeName": "v"}),
    manifest("StorageClass", "fast", volumeBindingMode="WaitForFirstConsumer", allowedTopologies=ALLOWED),
    manifest("DeviceClass", "gpu", spec={"extendedResourceName": "a.io/gpu", "selectors": [BY_DRIVER]}),
    manifest("ResourceSlice", "gpus", spec={"driver": "a.io", "nodeSelector": TERMS, "devices": [{}]}),
    DB,
    app(service(), reference("db", "StatefulSet"), {"name": "job", "template": template()}),
]


def spoilt(value):
    """Copies of the value, each with one field replaced by something of another type."""
    if isinstance(value, dict):
        yield from (value | {key: bad} for key in value for bad in spoilt(value[key]))
    elif isinstance(value, list):
        yield from (
            [*value[:at], bad, *value[at + 1 :]] for at in range(len(value)) for bad in spoilt(value[at])
        )
    yield from (bad for bad in (None, 7, "x", ["x"], {"x": []}) if type(bad) is not type(value))


def test_the_unspoilt_objects_are_placed():
    assert plan(*OBJECTS).exit_code == 0


@pytest.mark.parametrize("index", range(len(OBJECTS)), ids=[each["kind"] for each in OBJECTS])
def test_plan_answers_or_names_an_error(index):
    for bad in spoilt(OBJECTS[index]):
        result = plan(*OBJECTS[:index], bad, *OBJECTS[index + 1 :], options=["-o", "json"])
        assert "error: " in result.stderr if result.exit_code == 2 else '"apps"' in result.stdout


def test_import_answers_or_names_an_error():
    for bad in spoilt(workload(schedulingGates=[{"name": "other"}])):
        result = run("import", "-f", "-", "--name", "shop", stdin=as_stream([bad]))
        assert "error: " in result.stderr if result.exit_code == 2 else "workloadRef" in result.stdout
