"""Applies the examples, and shows where their pods run."""

import json

from hack.cluster.programs import ROOT
from hack.cluster.release import Tools

EXAMPLES = ROOT / "manifests" / "examples"
FAKE_NODES = ROOT / "manifests" / "demo" / "nodes.yaml"
_POD_COLUMNS = (
    r"POD:.metadata.name,CAPACITY:.metadata.labels.swarmbid\.io/capacity,"
    "NODE:.spec.nodeName,STATUS:.status.phase"
)


def place_examples(tools: Tools) -> None:
    # The app comes second, because it waits only briefly for slow agents and does not move later.
    tools.kubectl("apply", "-f", EXAMPLES / "capacities.yaml")
    tools.kubectl("wait", "capacities", "--all", "-A", "--for=condition=Ready", "--timeout=180s")
    tools.kubectl("apply", "-f", EXAMPLES)
    for app in json.loads(tools.kubectl("get", "-f", EXAMPLES, "-o", "json").stdout)["items"]:
        if app["kind"] == "MicroserviceApp":
            name, namespace = app["metadata"]["name"], app["metadata"]["namespace"]
            tools.kubectl(
                "wait", "microserviceapp", name, "-n", namespace, "--for=condition=Ready", "--timeout=300s"
            )


def show(tools: Tools) -> None:
    print(tools.kubectl("get", "capacities", "-A").stdout)
    print(tools.kubectl("get", "microserviceapps", "-A").stdout)
    print(
        tools.kubectl(
            "get", "pods", "-A", "-l", "swarmbid.io/app", "-o", f"custom-columns={_POD_COLUMNS}"
        ).stdout
    )
