"""What `make kind` checks before it starts. kind itself needs Docker, and is not run."""

import pytest

from hack.cluster.errors import ToolError
from hack.cluster.programs import ROOT
from hack.kind import INOTIFY, check_inotify


def test_low_inotify_limits_are_named_with_the_command_that_the_readme_gives(tmp_path):
    for name in INOTIFY:
        (tmp_path / name).write_text("128\n")
    with pytest.raises(ToolError) as refusal:
        check_inotify(tmp_path)
    assert str(refusal.value).partition("run: ")[2] in (ROOT / "README.md").read_text()

    for name, least in INOTIFY.items():
        (tmp_path / name).write_text(f"{least}\n")
    check_inotify(tmp_path)
