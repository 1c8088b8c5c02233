"""Runs the chart and the examples on kind. It needs a Docker engine, and is untested."""

import argparse
import subprocess
from pathlib import Path

from hack.cluster import demo
from hack.cluster.errors import ToolError, require, run_main
from hack.cluster.programs import ROOT, program
from hack.cluster.release import Tools

IMAGE = "swarmbid:kind"
KUBECONFIG = ROOT / ".kind" / "kubeconfig"
_NAME = "swarmbid"

# Each of the six nodes watches files. With the usual limits, kubelets fail with "too many open files".
INOTIFY = {"max_user_watches": 524288, "max_user_instances": 512}


def check_inotify(folder: Path = Path("/proc/sys/fs/inotify")) -> None:
    low = {
        n: least for n, least in INOTIFY.items() if folder.is_dir() and int((folder / n).read_text()) < least
    }
    if low:
        settings = " ".join(f"fs.inotify.{name}={least}" for name, least in low.items())
        raise ToolError(f"six kind nodes need higher inotify limits; run: sudo sysctl {settings}")


def up() -> None:
    check_inotify()
    _run("docker", "build", "--tag", IMAGE, ROOT)
    kind = program("kind")
    KUBECONFIG.parent.mkdir(exist_ok=True)
    if not KUBECONFIG.exists():
        config = Path(__file__).with_suffix(".yaml")
        _run(
            kind,
            "create",
            "cluster",
            "--name",
            _NAME,
            "--kubeconfig",
            KUBECONFIG,
            "--config",
            config,
            "--wait",
            "5m",
        )
    _run(kind, "load", "docker-image", IMAGE, "--name", _NAME)
    tools = Tools(KUBECONFIG)
    tools.install_image(IMAGE)
    demo.place_examples(tools)
    demo.show(tools)
    print(f"To use it: export KUBECONFIG={KUBECONFIG}\nTo delete it: make kind-down")


def down() -> None:
    if KUBECONFIG.exists():
        _run(program("kind"), "delete", "cluster", "--name", _NAME, "--kubeconfig", KUBECONFIG)
        KUBECONFIG.unlink(missing_ok=True)


def _run(*command: str | Path) -> None:
    require("docker", "kind needs a Docker engine; `make demo` does not")
    if subprocess.run(command).returncode:
        raise ToolError(f"{' '.join(map(str, command))} failed")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m hack.kind", description=__doc__)
    parser.add_argument("action", choices=("up", "down"))
    run_main(up if parser.parse_args().action == "up" else down)
