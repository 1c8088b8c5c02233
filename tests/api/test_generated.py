"""The CRDs and the reference pages follow the code."""

import pytest

from hack.generate import GENERATED, ROOT
from hack.reference import values
from swarmbid.api.crd import definitions


@pytest.mark.parametrize("name", GENERATED)
def test_the_file_is_up_to_date(name):
    assert (ROOT / name).read_text(encoding="utf-8") == GENERATED[name](), "run `make generate`"


@pytest.mark.parametrize("crd", definitions(), ids=lambda crd: crd["spec"]["names"]["kind"])
def test_a_status_has_neither_rules_nor_defaults(crd):
    status = str(crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["status"])
    assert "x-kubernetes-validations" not in status
    assert "'default':" not in status


def test_a_chart_value_must_be_documented(tmp_path):
    file = tmp_path / "values.yaml"
    file.write_text("image:\n  # -- Its name.\n  name: a\n  tag: b\n")
    with pytest.raises(ValueError, match=r"image\.tag"):
        values(file)
