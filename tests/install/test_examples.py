"""Every example, and every manifest in the documentation, works as printed."""

import re
import textwrap

import pytest
import yaml

from hack.cluster.demo import EXAMPLES
from hack.cluster.programs import ROOT


def documented_manifests():
    for page in (*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))):
        blocks = re.findall(r"^ *```yaml\n(.*?)^ *```", page.read_text(), flags=re.MULTILINE | re.DOTALL)
        for number, block in enumerate(map(textwrap.dedent, blocks), 1):
            if re.search(r"^apiVersion:", block, flags=re.MULTILINE):
                yield pytest.param(block, id=f"{page.relative_to(ROOT)}-{number}")


def test_the_example_app_spans_cloud_and_edge_in_three_locations(demo_cluster):
    api = demo_cluster.api
    allocation = api.get("MicroserviceApp", "shop", "default")["status"]["allocation"]
    recorded = {(entry["microservice"], entry["capacity"]) for entry in allocation}
    owners = {
        node["metadata"]["name"]: node["metadata"]["labels"].get("swarmbid.io/capacity")
        for node in api.list("Node")
    }
    bound = {
        (pod["metadata"]["labels"]["swarmbid.io/microservice"], owners[pod["spec"]["nodeName"]])
        for pod in api.list("Pod", "default")
    }
    winners = [api.get("Capacity", name, name)["spec"] for _, name in recorded]

    assert bound == recorded
    assert {winner["type"] for winner in winners} == {"Cloud", "Edge"}
    assert {winner["location"] for winner in winners} == {"EU", "US", "Asia"}


def test_kind_has_a_worker_for_each_example_capacity():
    workers = yaml.safe_load((ROOT / "hack/kind.yaml").read_text())["nodes"][1:]
    examples = yaml.safe_load_all((EXAMPLES / "capacities.yaml").read_text())
    assert {(node["labels"]["swarmbid.io/capacity"], node["labels"]["pool"]) for node in workers} == {
        (body["metadata"]["namespace"], body["spec"]["type"].lower())
        for body in examples
        if body["kind"] == "Capacity"
    }


@pytest.mark.parametrize("manifests", list(documented_manifests()))
def test_the_api_server_accepts_a_documented_manifest(demo_cluster, manifests):
    for body in filter(None, yaml.safe_load_all(manifests)):
        demo_cluster.add_namespace(body["metadata"].get("namespace", "default"))
    applied = demo_cluster.kubectl(
        "apply", "--dry-run=server", "--validate=strict", "-f", "-", stdin=manifests, check=False
    )
    assert applied.returncode == 0, applied.stderr
