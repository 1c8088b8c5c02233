"""The local cluster's tools end only their own processes, and remove only their own files."""

import pytest

from hack.cluster.cluster import Cluster
from hack.cluster.container import expand
from hack.cluster.errors import ToolError
from hack.cluster.processes import Process, Processes
from hack.cluster.programs import program


def test_a_process_is_stopped_by_a_later_command(tmp_path):
    child = Processes(tmp_path).start("sleeper", ["/bin/sleep", "60"])
    Processes(tmp_path).stop("sleeper")
    assert child.wait(10) < 0


def test_a_reused_process_id_is_left_alone(tmp_path):
    processes = Processes(tmp_path)
    child = processes.start("stranger", ["/bin/sleep", "60"])
    (tmp_path / "run/stale").write_text(f"{child.pid} {Process.of(child.pid).birth}0")
    processes.stop("stale")
    assert child.poll() is None
    processes.stop("stranger")


def test_a_folder_of_other_files_is_not_used_or_emptied(tmp_path):
    (tmp_path / "bin").mkdir()
    with pytest.raises(ToolError, match="holds other files"):
        Cluster(tmp_path).up()
    Cluster(tmp_path).down()
    assert (tmp_path / "bin").exists()


def test_a_missing_go_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(ToolError, match="go is not on the PATH"):
        program("etcd")


@pytest.mark.parametrize(
    ("text", "expanded"), [("$(A):$(A)", "1:1"), ("$$(A)", "$(A)"), ("$(B) $A", "$(B) $A")]
)
def test_variables_expand_as_in_a_kubelet(text, expanded):
    assert expand(text, {"A": "1"}) == expanded
