"""Installs a copy of the package into an environment of its own.

No registry is asked: the new environment borrows its dependencies from the one that runs the tests.
"""

import subprocess
import sysconfig
import venv
from pathlib import Path

OFFLINE = ("--quiet", "--disable-pip-version-check", "--no-index", "--no-build-isolation")


def call(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def install(source, folder):
    """Returns the folder of the installed commands."""
    venv.create(folder)
    (packages,) = folder.glob("lib/python*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    python = folder / "bin" / "python"
    call(python, "-m", "pip", "install", *OFFLINE, "--no-deps", "--ignore-installed", source, cwd=folder)
    origin = call(python, "-c", "import swarmbid; print(swarmbid.__file__)", cwd=folder)
    assert Path(origin).is_relative_to(folder)
    return folder / "bin"
