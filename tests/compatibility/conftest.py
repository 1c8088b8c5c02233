"""Every test here runs once for each release."""

import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

from hack.cluster.programs import ROOT
from tests.installer import call, install

# The commit of each release. To release, add a line.
RELEASES = [
    "22df2f6",
    "b4473f6",
]


@dataclass(frozen=True)
class Version:
    name: str
    source: Path
    commands: Path

    @property
    def chart(self):
        return self.source / "charts" / "swarmbid"


@pytest.fixture(scope="session", params=RELEASES)
def release(request, tmp_path_factory):
    commit, folder = request.param, tmp_path_factory.mktemp("release")
    archive, source = folder / "source.tar", folder / "source"
    if subprocess.run(["git", "-C", ROOT, "archive", "--output", archive, commit]).returncode:
        pytest.fail(f"the released commit {commit} is not in this checkout; run `git fetch --unshallow`")
    source.mkdir()
    call("tar", "-xf", archive, "-C", source)
    return Version(commit, source, install(source, folder / "venv"))


@pytest.fixture(scope="session")
def current():
    return Version("current", ROOT, Path(sys.executable).parent)
