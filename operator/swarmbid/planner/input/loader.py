"""Kubernetes objects from files, folders and standard input."""

import json
import os
import re
import subprocess
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from swarmbid.api.errors import shown
from swarmbid.kube.objects import Json, dig
from swarmbid.planner.errors import Failure, note
from swarmbid.planner.input.kubectl_yaml import Reader, Repeated
from swarmbid.text import Malformed

MAX_INPUT_BYTES = 64 * 2**20
_SUFFIXES = (".yaml", ".yml", ".json")
_STANDARD_INPUT = Path("-")
_HELM_ACTION = re.compile(
    rb"\{\{[^}\n]{0,200}(\.(Values|Release|Chart|Capabilities)\b|\b(include|template) \")"
)
_HELM_TEMPLATE = "it is a Helm template; pass the output of `helm template` instead"


@dataclass(frozen=True, slots=True)
class Manifest:
    """One object, and where it was read."""

    origin: str
    body: Json

    @property
    def kind(self) -> str:
        return str(self.body["kind"])

    @property
    def group(self) -> str:
        return str(self.body.get("apiVersion", "")).rpartition("/")[0]

    @property
    def name(self) -> str:
        return str(dig(self.body, "metadata", "name") or "")

    @property
    def namespace(self) -> str:
        return str(dig(self.body, "metadata", "namespace") or "")

    @property
    def is_owned(self) -> bool:
        return bool(dig(self.body, "metadata", "ownerReferences"))

    @property
    def title(self) -> str:
        name = f"{self.namespace}/{self.name}" if self.namespace else self.name
        return f"{self.kind} {name}".strip()[:140]

    def says(self, text: str) -> str:
        """A line about this object that starts with its file and name."""
        return f"{self.origin}: {self.title}: {text}"

    def repeats(self, first: "Manifest") -> Failure:
        hint = "if one patches the other, use -k or the output of `kubectl kustomize`"
        return Failure(self.says(f"metadata.name: {self.name} is also defined at {first.origin}; {hint}"))


def read_manifests(
    paths: Sequence[Path], kustomization: Path | None = None, *, recursive: bool = True
) -> list[Manifest]:
    """Every object, in file order. Raises Failure."""
    if not paths and kustomization is None:
        raise Failure("name the input with -f or -k")
    reader, contents = Reader(), _contents(paths, recursive)
    if kustomization is not None:
        contents.insert(0, (f"the output of {kustomization}", _kustomized(kustomization), True))
    manifests: list[Manifest] = []
    for name, content, was_named in contents:
        try:
            documents = reader.documents(decode(content))
        except Malformed as error:
            if _HELM_ACTION.search(content):
                raise Failure(f"{name}: {_HELM_TEMPLATE}") from None
            raise Failure(f"{name}:{error.line}: {error}") from None
        documents = [(line, document) for line, document in documents if document is not None]
        if documents and not any(_resembles_object(each) for _, each in documents):
            other = _other_format(documents[0][1])
            if not was_named:
                note(f"{name}: passed over, as it {other or 'holds no Kubernetes object'}")
                continue
            if other:
                raise Failure(f"{name}: it {other}")
        for line, document in documents:
            manifests += _objects(document, f"{name}:{line}")
    return manifests


def _other_format(document: Any) -> str:
    if isinstance(document, dict) and isinstance(document.get("services"), dict):
        return "is a Compose file; pass the output of `kompose convert --stdout`"
    if isinstance(document, dict) and {"apiVersion", "name", "version"} <= document.keys():
        return "describes a Helm chart; pass the output of `helm template`"
    if isinstance(document, dict) and isinstance(document.get("resources"), list):
        return "is a kustomization; pass its folder with -k"
    return ""


def _kustomized(folder: Path) -> bytes:
    """The path is made absolute, or kubectl could take it for an option or a URL."""
    if not folder.is_dir():
        raise Failure(f"{folder}: -k takes a folder")
    command = ["kubectl", "kustomize", f"--kubeconfig={os.devnull}", str(folder.absolute())]
    try:
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=False)
    except OSError as error:
        raise Failure(f"-k needs kubectl on the PATH: {error.strerror}") from None
    if done.returncode:
        lines = done.stderr.decode(errors="replace").strip().splitlines()
        raise Failure(
            f"{folder}: kubectl kustomize failed", *(line.removeprefix("error: ") for line in lines)
        )
    if len(done.stdout) > MAX_INPUT_BYTES:
        raise Failure(f"{folder}: its output is larger than the limit of {MAX_INPUT_BYTES >> 20} MiB")
    return done.stdout


def _contents(paths: Sequence[Path], recursive: bool) -> list[tuple[str, bytes, bool]]:
    """Reads every file before parsing any, so that oversized input is refused quickly."""
    contents = []
    seen = set()
    left = MAX_INPUT_BYTES
    try:
        for path, was_named in _files(paths, recursive):
            if (identity := os.path.realpath(path)) in seen:
                continue
            seen.add(identity)
            if path == _STANDARD_INPUT:
                name, content = "standard input", sys.stdin.buffer.read(left + 1)
            else:
                with path.open("rb") as file:
                    name, content = str(path), file.read(left + 1)
            left -= len(content)
            if left < 0:
                raise Failure(f"{name}: the input is larger than the limit of {MAX_INPUT_BYTES >> 20} MiB")
            contents.append((name, content, was_named))
    except OSError as error:
        raise Failure(f"{error.filename}: {error.strerror}") from None
    return contents


def _files(paths: Sequence[Path], recursive: bool) -> Iterator[tuple[Path, bool]]:
    for path in paths:
        if path == _STANDARD_INPUT or not path.is_dir():
            yield path, True
        elif found := list(_files_under(path, set(), recursive)):
            yield from ((file, False) for file in found)
        else:
            raise Failure(f"{path}: the folder holds no .yaml, .yml or .json file")


def _files_under(folder: Path, visited: set[Path], recursive: bool) -> Iterator[Path]:
    visited.add(folder.resolve())
    if (folder / "Chart.yaml").is_file() and (folder / "templates").is_dir():
        raise Failure(f"{folder}: it is a Helm chart; pass the output of `helm template` instead")
    for entry in sorted(folder.iterdir()):
        if entry.name.startswith("."):
            continue
        if entry.is_dir():
            if recursive and entry.resolve() not in visited:
                yield from _files_under(entry, visited, recursive)
        elif entry.suffix.lower() in _SUFFIXES:
            yield entry


def decode(content: bytes) -> str:
    # JSON's encoding detection works for YAML too: both begin with an ASCII character or a byte-order mark.
    encoding = json.detect_encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        problem = f"the byte 0x{error.object[error.start]:02x} is not valid {encoding.upper()}"
        raise Malformed(line, f"{problem}; save the file as UTF-8") from None
    # Joining files with `cat` leaves byte-order marks in the middle.
    return re.sub("(?m)^\ufeff+", "", text) if "\ufeff" in text else text


def _resembles_object(document: Any) -> bool:
    return any(
        isinstance(each, dict) and not each.keys().isdisjoint(("kind", "spec", "metadata"))
        for each in (document if isinstance(document, list) else [document])
    )


def _objects(document: Any, origin: str) -> Iterator[Manifest]:
    if isinstance(document, list):
        for position, item in enumerate(document, start=1):
            yield from _objects(item, f"{origin} (item {position})")
        return
    if not isinstance(document, dict):
        raise Failure(f"{origin}: {shown(document)} is not a Kubernetes object")
    if isinstance(document, Repeated):
        raise Failure(f"{origin}: {document.key} is written twice; is a --- missing between two objects?")
    kind = document.get("kind")
    if not kind or not isinstance(kind, str):
        raise Failure(f"{origin}: kind: is required, in {shown(document)}")
    if "items" in document and isinstance(document["items"] or [], list):  # kubectl's test for a list
        # The API server's own lists, such as NodeList, leave the type off their items.
        implied = {"apiVersion": document.get("apiVersion"), "kind": kind.removesuffix("List")}
        items = document["items"] or []
        yield from _objects([implied | each if _lacks_kind(each) else each for each in items], origin)
    else:
        yield Manifest(origin, document)


def _lacks_kind(item: Any) -> bool:
    return isinstance(item, dict) and "kind" not in item
