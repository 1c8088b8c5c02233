"""Kubeconfig files, merged as kubectl merges them. The Python client lets the last file win instead."""

import base64
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from swarmbid.kube.objects import Json

_PATH_FIELDS = ("certificate-authority", "client-certificate", "client-key", "tokenFile")
_SERVICE_ACCOUNT = Path("/var/run/secrets/kubernetes.io/serviceaccount")


class LoginError(Exception):
    """The kubeconfig or the in-cluster login cannot be used."""


@dataclass(frozen=True, slots=True)
class KubeContext:
    """One context's entries. Their paths are absolute."""

    cluster: Json
    user: Json
    namespace: str


def load_context(paths: str, name: str | None) -> KubeContext:
    """`paths` is one file, or a list as in KUBECONFIG. The first file that sets a value wins."""
    sections: dict[str, dict[str, Json]] = {"cluster": {}, "user": {}, "context": {}}
    names = [paths] if Path(paths).exists() else filter(None, paths.split(os.pathsep))
    for file in filter(Path.exists, map(Path, names)):
        try:
            config = yaml.safe_load(file.read_bytes()) or {}
            name = name or config.get("current-context")
            for kind, by_name in sections.items():
                for entry in config.get(f"{kind}s") or ():
                    by_name.setdefault(str(entry.get("name") or ""), _anchored(entry.get(kind) or {}, file))
        except OSError as error:
            raise LoginError(f"cannot read {file}: {error.strerror}") from None
        except (AttributeError, RecursionError, TypeError, ValueError, yaml.YAMLError) as error:
            # A parser's message may quote a token.
            mark = getattr(error, "problem_mark", None)
            where = f": line {mark.line + 1} is broken" if mark else ""
            raise LoginError(f"{file} is not a kubeconfig{where}") from None
    if not name:
        raise LoginError(f"cannot use {paths}: it has no current context; choose one with --context")
    if (context := sections["context"].get(str(name))) is None:
        raise LoginError(f"cannot use {paths}: it has no context {name}")
    cluster, user = (sections[kind].get(str(context.get(kind) or ""), {}) for kind in ("cluster", "user"))
    if not cluster.get("server"):
        raise LoginError(f"cannot use {paths}: its cluster names no server")
    return KubeContext(cluster, user, str(context.get("namespace") or "default"))


def pod_context(environment: Mapping[str, str], folder: Path = _SERVICE_ACCOUNT) -> KubeContext:
    """The in-cluster login, from what the kubelet gives every pod."""
    host, port = (environment.get(f"KUBERNETES_SERVICE_{part}") for part in ("HOST", "PORT"))
    if not (host and port):
        raise LoginError("cannot use the in-cluster login: KUBERNETES_SERVICE_HOST or _PORT is not set")
    try:
        token = (folder / "token").read_text().strip()
    except OSError as error:
        raise LoginError(f"cannot use the in-cluster login: {error.filename}: {error.strerror}") from None
    if not token:
        raise LoginError(f"cannot use the in-cluster login: {folder / 'token'} is empty")
    server = f"https://[{host}]:{port}" if ":" in host else f"https://{host}:{port}"
    return KubeContext(
        {"server": server, "certificate-authority": str(folder / "ca.crt")}, {"token": token}, "default"
    )


def content(entry: Json, field: str) -> bytes | None:
    """A certificate or a key, whether it is embedded or in a file."""
    try:
        if data := entry.get(f"{field}-data"):
            return base64.b64decode(data)
        return Path(entry[field]).read_bytes() if entry.get(field) else None
    except OSError as error:
        raise LoginError(f"cannot read the {field} {error.filename}: {error.strerror}") from None
    except (TypeError, ValueError):
        raise LoginError(f"the kubeconfig's {field}-data is not base64") from None


def _anchored(entry: dict[str, Any], file: Path) -> Json:
    """Paths are relative to the file that holds them."""
    folder = file.absolute().parent
    anchored = entry | {field: str(folder / entry[field]) for field in _PATH_FIELDS if entry.get(field)}
    if os.sep in (command := (entry.get("exec") or {}).get("command", "")):
        anchored["exec"] = entry["exec"] | {"command": str(folder / command)}
    return anchored
