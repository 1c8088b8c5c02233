"""How kwok simulates nodes and pods: its own fast stages, with annotations that control them."""

from pathlib import Path

import yaml

from hack.cluster.api import Json
from hack.cluster.programs import module_files

JOB = "simulate.swarmbid.io/job"
"""On a Job's pod: `keep-running` or `fail`. Otherwise it succeeds at once."""
START = "simulate.swarmbid.io/start"
"""On a pod: `never` keeps it Pending after it is bound."""
NOT_ON = "simulate.swarmbid.io/no-start-on"
"""On a pod: the name of a node on which it stays Pending."""
STOP = "simulate.swarmbid.io/stop"
"""On a pod: `never` keeps it Terminating."""
READY = "simulate.swarmbid.io/ready"
"""On a node: `never` keeps kwok from making it Ready."""


def write(path: Path) -> Path:
    failing = _stage("pod/fast/pod-complete", JOB, "In", "fail")
    failing["metadata"]["name"] = "pod-fail"
    for success, failure in {
        "exitCode: 0": "exitCode: 1",
        "Completed": "Error",
        "Succeeded": "Failed",
    }.items():
        failing["spec"]["next"]["statusTemplate"] = failing["spec"]["next"]["statusTemplate"].replace(
            success, failure
        )
    # kwok deletes by name, so acting on the last event of a pod would hit the next one of a StatefulSet.
    deleting = _stage("pod/fast/pod-delete", STOP, "NotIn", "never")
    deleting["spec"]["selector"]["matchExpressions"].append(
        {"key": ".metadata.deletionGracePeriodSeconds | tostring", "operator": "NotIn", "values": ["0"]}
    )
    starting = _stage("pod/fast/pod-ready", START, "NotIn", "never")
    starting["spec"]["selector"]["matchExpressions"].append(
        {
            "key": f'.metadata.annotations["{NOT_ON}"] == .spec.nodeName | tostring',
            "operator": "In",
            "values": ["false"],
        }
    )
    stages = [
        _stage("node/fast/node-initialize", READY, "NotIn", "never"),
        starting,
        _stage("pod/fast/pod-complete", JOB, "NotIn", "keep-running", "fail"),
        deleting,
        failing,
    ]
    path.write_text(yaml.safe_dump_all(stages))
    return path


def _stage(name: str, annotation: str, operator: str, *values: str) -> Json:
    folder = module_files("kwok", "sigs.k8s.io/kwok", "kustomize/stage")
    stage: Json = yaml.safe_load((folder / f"{name}.yaml").read_text())
    stage["spec"]["selector"]["matchExpressions"].append(
        {"key": f'.metadata.annotations["{annotation}"]', "operator": operator, "values": list(values)}
    )
    return stage
