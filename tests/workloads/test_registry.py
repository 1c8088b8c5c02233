"""A kind is one file and one entry in the registry. No other package names it."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest
import yaml

from swarmbid.workloads.registry import KINDS
from tests.workloads.builders import table

ROOT = Path(__file__).parents[2]
PACKAGE = ROOT / "operator/swarmbid"
ALLOWED = {
    "api/workload_kinds.py": set(KINDS),  # generated from the registry
    "controller/capacity/agent_deployer.py": {"swarmbid.workloads.deployment"},  # runs the agents
    "planner/snapshot.py": {"swarmbid.workloads.deployment"},  # finds the controller's Deployment
    "planner/inventory.py": {"swarmbid.workloads.deployment"},  # KEDA's default target
}


def strings_and_imports(path):
    package = ".".join(path.relative_to(PACKAGE.parent).parent.parts)
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Constant):
            yield node.value
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (module, *(f"{module}.{alias.name}" for alias in node.names))


@pytest.mark.parametrize("name", KINDS)
def test_each_kind_has_a_file_and_a_test_file(name):
    assert type(KINDS[name]).__module__ == f"swarmbid.workloads.{name.lower()}"
    assert Path(__file__).with_name(f"test_{name.lower()}.py").is_file()


def test_no_other_package_names_a_kind():
    names = {*KINDS, *(type(kind).__module__ for kind in KINDS.values())}
    found = {
        path.relative_to(PACKAGE).as_posix(): named
        for path in PACKAGE.rglob("*.py")
        if not path.is_relative_to(PACKAGE / "workloads")
        and (named := names & set(strings_and_imports(path)))
    }
    assert found == ALLOWED


@pytest.mark.parametrize("folder", ["crds", "charts/swarmbid/files/crds"])
def test_the_crd_accepts_the_registered_kinds(folder):
    [version] = yaml.safe_load((ROOT / folder / "microserviceapps.yaml").read_text())["spec"]["versions"]
    microservices = version["schema"]["openAPIV3Schema"]["properties"]["spec"]["properties"]["microservices"]
    assert microservices["items"]["properties"]["workloadRef"]["properties"]["kind"]["enum"] == list(KINDS)


@table(
    "name, path, pod_owner, traits",
    {
        "Deployment": (
            "Deployment",
            "apps/v1/deployments",
            "ReplicaSet",
            "heeds_deletion_cost is_split_by_import",
        ),
        "StatefulSet": ("StatefulSet", "apps/v1/statefulsets", None, ""),
        "Job": ("Job", "batch/v1/jobs", None, "is_batch runs_once"),
        "CronJob": ("CronJob", "batch/v1/cronjobs", "Job", "has_runs is_batch may_be_unreadable"),
    },
)
def test_what_each_kind_declares(name, path, pod_owner, traits):
    kind = KINDS[name]
    assert (kind.resource.path(), kind.pod_owner and kind.pod_owner.kind) == (f"/apis/{path}", pod_owner)
    assert [trait for trait in dir(kind) if getattr(kind, trait) is True] == traits.split()


def test_owned_kinds_count_in_a_resource_quota():
    assert KINDS["Deployment"].quota_names == ("count/deployments.apps", "count/replicasets.apps")
    assert KINDS["Job"].quota_names == ("count/jobs.batch",)
