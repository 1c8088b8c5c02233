"""Writes the files that are derived from the code. A test fails when one of them is out of date."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from hack import reference
from swarmbid.api.crd import Schema, definitions
from swarmbid.planner.yaml_writer import to_yaml

ROOT = Path(__file__).resolve().parent.parent


def _crd_file(crd: Schema) -> str:
    return "# Generated from operator/swarmbid/api by `make generate`. Do not edit.\n" + to_yaml([crd])


GENERATED: dict[str, Callable[[], str]] = {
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
