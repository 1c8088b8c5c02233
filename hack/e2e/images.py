"""Builds the images with buildah, on a base made by debootstrap, so that nothing is pulled."""

import fcntl
import os
import shutil
import ssl
import subprocess
from pathlib import Path

from hack.cluster.errors import ToolError
from hack.cluster.programs import ROOT, cache_folder

IMAGE = "localhost/swarmbid:e2e"
SANDBOX_IMAGE = "localhost/swarmbid-base:e2e"
_SUITE = "bookworm"


def build(work: Path) -> None:
    """Leave both images as archives in `work`/images."""
    storage = work / "buildah"
    buildah = ["buildah", f"--root={storage}/root", f"--runroot={storage}/run", "--storage-driver=vfs"]
    base = _base_folder()
    print("Building the image", flush=True)
    container = _run(*buildah, "from", "scratch").strip()
    _run(*buildah, "add", container, str(base), "/")
    # The base doubles as the pods' sandbox image, whose process only has to stay alive.
    _run(*buildah, "config", '--entrypoint=["/bin/sleep", "infinity"]', container)
    _run(*buildah, "commit", "--rm", container, SANDBOX_IMAGE)
    options = ["--isolation=chroot", "--pull-never", f"--build-arg=BASE={SANDBOX_IMAGE}", *_pip_options()]
    _run(*buildah, "build", *options, f"--tag={IMAGE}", str(ROOT))

    (work / "images").mkdir()
    for name, image in {"base": SANDBOX_IMAGE, "swarmbid": IMAGE}.items():
        _run(*buildah, "push", image, f"docker-archive:{work}/images/{name}.tar:{image}")
    shutil.rmtree(storage)
    whole, base_size = ((work / f"images/{name}.tar").stat().st_size / 2**20 for name in ("swarmbid", "base"))
    print(f"  it adds {whole - base_size:.0f} MiB to a base of {base_size:.0f} MiB, uncompressed", flush=True)


def _pip_options() -> list[str]:
    """Let pip in the build reach the index that pip outside does."""
    options = ["--build-arg=PIP_INDEX_URL"] if "PIP_INDEX_URL" in os.environ else []
    if authorities := os.environ.get("PIP_CERT") or ssl.get_default_verify_paths().cafile:
        inside = "/run/authorities.pem"
        options += [f"--volume={Path(authorities).resolve()}:{inside}:ro", f"--build-arg=PIP_CERT={inside}"]
    return options


def _base_folder() -> Path:
    folder = cache_folder() / f"base-{_SUITE}"
    folder.parent.mkdir(parents=True, exist_ok=True)
    with folder.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            print("Making a Debian base image, once (about 2 min)", flush=True)
            partial = folder.with_suffix(".partial")
            shutil.rmtree(partial, ignore_errors=True)
            # In a mount namespace, so that an interrupted run leaves no /proc mounted in the folder.
            bootstrap = ["unshare", "--mount", "debootstrap", "--variant=minbase", "--include=python3-venv"]
            _run(*bootstrap, _SUITE, str(partial))
            for unused in ("var/cache/apt", "var/lib/apt/lists", "usr/share/doc", "usr/share/locale", "dev"):
                shutil.rmtree(partial / unused)
            partial.rename(folder)
    return folder


def _run(*command: str) -> str:
    done = subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL)
    if done.returncode:
        raise ToolError(f"{' '.join(command)} failed:\n{done.stdout[-1500:]}{done.stderr[-3000:]}")
    return done.stdout
