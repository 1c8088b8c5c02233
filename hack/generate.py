"""Writes the files that are derived from the code. A test fails when one of them is out of date."""

from pathlib import Path

import yaml

from swarmbid.api.crd import definitions

ROOT = Path(__file__).resolve().parent.parent


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: object) -> bool:
        return True


def crds() -> dict[str, str]:
    """The CRD manifests, by their path in the repository."""
    header = "# Generated from operator/swarmbid/api by hack/generate.py. Do not edit.\n"
    return {
        f"crds/{crd['spec']['names']['plural']}.yaml": header
        + yaml.dump(crd, Dumper=_Dumper, sort_keys=False, width=110)
        for crd in definitions()
    }


def main() -> None:
    for name, text in crds().items():
        path = ROOT / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
