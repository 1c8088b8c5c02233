"""The package installs with pip and works outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import ExitStack

import pytest

from hack.cluster import objects
from hack.cluster.api import wait_for
from hack.cluster.processes import free_ports
from hack.cluster.programs import program
from hack.generate import ROOT
from tests.cli.commands import homes
from tests.installer import OFFLINE, call, install


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The work tree's sources as a repository of their own, so that uncommitted changes are tested too."""
    folder = tmp_path_factory.mktemp("repository")
    shutil.copytree(ROOT / "operator", folder / "operator")
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    git = ("git", "-C", folder, "-c", "user.name=test", "-c", "user.email=test@example.com")
    for arguments in (["init"], ["add", "."], ["commit", "-m", "Sources"]):
        call(*git, *arguments, env={"PATH": os.environ["PATH"]})
    return folder


@pytest.fixture(scope="module")
def from_wheel(repository, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    call(sys.executable, "-m", "pip", "wheel", *OFFLINE, "--no-deps", "--wheel-dir", folder, repository)
    return install(next(folder.glob("*.whl")), folder / "venv")


@pytest.fixture(scope="module")
def from_git(repository, tmp_path_factory):
    return install(f"git+{repository.as_uri()}", tmp_path_factory.mktemp("git"))


@pytest.mark.parametrize("source", ["from_wheel", "from_git"])
def test_the_installed_command_plans_also_as_a_kubectl_plugin(source, request, tmp_path):
    commands = request.getfixturevalue(source)
    shutil.copytree(ROOT / "manifests" / "examples", tmp_path / "examples")
    env = {"PATH": str(commands), "KUBECONFIG": os.devnull}
    for command in ([commands / "swarmbid"], [program("kubectl"), "swarmbid"]):
        result = call(*command, "plan", "-f", "examples", "-o", "json", cwd=tmp_path, env=env)
        assert json.loads(result)["apps"][0]["allocated"]


def test_help_lists_every_command_and_imports_none():
    script = "import sys; from swarmbid.cli.main import app; app(['--help'], standalone_mode=False)"
    *lines, modules = call(sys.executable, "-c", f"{script}; print(*sys.modules)").splitlines()
    assert "  plan        Show where apps would go, and at what price." in lines
    assert {each for each in modules.split() if each.startswith("swarmbid.")} == {
        "swarmbid.cli",
        "swarmbid.cli.main",
    }


def test_the_installed_commands_place_an_app(from_wheel, from_git, new_cluster, tmp_path):
    cluster = new_cluster("crds")
    cluster.add_namespace("solo")
    cluster.add_nodes(objects.fake_node("solo-1", "solo"))
    cluster.api.create(objects.capacity("solo"))
    cluster.api.create(objects.app("shop", "default", objects.microservice("web")))
    processes = (
        [from_wheel / "swarmbid", "controller", "--agents", "pooled"],
        [from_git / "swarmbid", "agent", "--pool"],
    )
    with ExitStack() as stack:
        for command, port in zip(processes, free_ports(2), strict=True):
            shared = ["--namespace", "default", "--kubeconfig", cluster.kubeconfig]
            address = ["--bind-address", "127.0.0.1", "--port", str(port)]
            process = stack.enter_context(subprocess.Popen([*command, *shared, *address], cwd=tmp_path))
            stack.callback(process.kill)
        wait_for(lambda: objects.is_true(cluster.api.get("MicroserviceApp", "shop", "default")), 60)
    assert homes(cluster.api.get("MicroserviceApp", "shop", "default")["status"]) == {"web": "solo"}
