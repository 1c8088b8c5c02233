"""Writes the files that are derived from the code. A test fails when one of them is out of date."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from hack import reference
from swarmbid.api.crd import Schema, definitions
from swarmbid.kube.resources import Resource
from swarmbid.planner.yaml_writer import to_yaml
from swarmbid.workloads.registry import KINDS

ROOT = Path(__file__).resolve().parent.parent

_KINDS_NOTICE = "Generated from workloads/registry.py by `make generate`. Do not edit."


def _crd_file(crd: Schema) -> str:
    return "# Generated from operator/swarmbid/api by `make generate`. Do not edit.\n" + to_yaml([crd])


def _kinds_module() -> str:
    """`swarmbid.api` is the lowest layer, so it cannot import the registry."""
    names = ", ".join(f'"{name}"' for name in KINDS)
    return f'"""{_KINDS_NOTICE}"""\n\nfrom typing import Literal\n\nWorkloadKind = Literal[{names}]\n'


def _kinds_file() -> str:
    """For the chart's RBAC and admission policies."""

    def entry(resource: Resource) -> dict[str, str]:
        return {"kind": resource.kind, "group": resource.group, "resource": resource.plural}

    workloads = [kind.resource for kind in KINDS.values()]
    owners = [kind.pod_owner for kind in KINDS.values() if kind.pod_owner]
    listed = {"workloads": list(map(entry, workloads)), "podOwners": list(map(entry, owners))}
    return f"# {_KINDS_NOTICE}\n" + to_yaml([listed])


GENERATED: dict[str, Callable[[], str]] = {
    "operator/swarmbid/api/workload_kinds.py": _kinds_module,
    "charts/swarmbid/files/workload-kinds.yaml": _kinds_file,
    # The chart has its own copy, because Flux drops symbolic links.
    **{
        f"{folder}/{crd['spec']['names']['plural']}.yaml": partial(_crd_file, crd)
        for crd in definitions()
        for folder in ("crds", "charts/swarmbid/files/crds")
    },
    "docs/reference/resources.md": reference.resources,
    "docs/reference/metrics.md": reference.metrics_page,
    "docs/reference/values.md": partial(reference.values, ROOT / "charts/swarmbid/values.yaml"),
    "docs/troubleshooting.md": reference.troubleshooting,
    "docs/reference/commands.md": reference.commands,
}


def main() -> None:
    for name, content in GENERATED.items():
        path = ROOT / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(content(), encoding="utf-8")


if __name__ == "__main__":
    main()
