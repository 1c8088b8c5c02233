"""YAML means what it means to kubectl, when read and when written."""

import json
import os
import subprocess

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from hack.cluster.programs import program
from swarmbid.planner.input.kubectl_yaml import Reader
from swarmbid.planner.yaml_writer import to_yaml

SCALARS = """y N yes No ON off True tRue ~ null Null 1e3 1E-2 1.e1 .5 +1 -0 017 0o17 089 0x1F 0b11 1_000
1:30 1.10 2024-01-02 2024-01-02T03:04:05Z = 1e999 0x 1Gi 500m 1.2.3
123456789012345678901234 '1' "y" _1 +""".split()  # noqa: SIM905
TRICKY = f"""
apiVersion: example.com/v1
kind: Sample
metadata: {{name: sample}}
scalars:
{"".join(f"- {each}{chr(10)}" for each in SCALARS)}
tagged: [!!str 1, !!int "2", !!float 3, !!bool "yes", !!null "", !!binary aGk=]
tagged_otherwise: [!own 4, ! 5, !!timestamp 2024-01-02]
tagged_collections: [!own {{a: 1}}, !!set {{a, b}}, !!omap [a: 1], !!seq [1]]
keys: {{1: a, on: b, 2.5: c}}
base: &base {{a: 1, b: 2}}
merged_first: {{<<: *base, a: 9}}
merged_last: {{a: 9, <<: *base}}
merged_many: {{<<: [*base, {{b: 3, c: 4}}]}}
twice: {{a: 1, a: 2}}
folded: >
  one
  two
"""


def read(text):
    ((_, value),) = Reader().documents(text)
    return value


def read_by_kubectl(text):
    command = [program("kubectl"), "--kubeconfig", os.devnull, "patch", "--local", "--type=merge", "-p", "{}"]
    done = subprocess.run([*command, "-f", "-", "-o", "json"], input=text, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_values_are_read_as_kubectl_reads_them():
    assert read(TRICKY) == read_by_kubectl(TRICKY)


@pytest.mark.parametrize("header", ["|", "|+", "|-", ">"])
@pytest.mark.parametrize("end", ["", "\n", "\n\n", "\r\n", "\n  "])
def test_a_block_at_the_end_of_a_file_ends_as_for_kubectl(header, end):
    text = (
        f"apiVersion: v1\nkind: ConfigMap\nmetadata: {{name: a}}\ndata:\n  f: {header}\n    one\n    two{end}"
    )
    assert read(text) == read_by_kubectl(text)


def test_kubectl_reads_back_what_is_written():
    value = read(TRICKY) | {"texts": [*SCALARS, "<<", "a\nb\n", " a\n", ""], "<<": {"n": 1e-9}}
    assert read_by_kubectl(to_yaml([value])) == value


def test_half_a_surrogate_pair_is_written_as_an_escape():
    assert to_yaml([{"a": "\ud800"}]) == 'a: "\\uD800"\n'


TEXTS = st.text() | st.text("01.eE_x:-#\n\t \x85\u2028\ufeff")
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**62), 2**62) | st.floats(allow_nan=False) | TEXTS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXTS, inner, max_size=3),
    max_leaves=8,
)


@settings(derandomize=True, database=None, deadline=None, max_examples=200)
@given(VALUES)
@example("a\x85b\n")
@example("\U0001f600\nb\n\n")
def test_what_is_written_reads_back_the_same(value):
    assert read(to_yaml([{"value": value}])) == {"value": value}
