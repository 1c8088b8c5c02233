"""`swarmbid experiment --replay`."""

import csv
from random import Random

import pytest

from swarmbid.auction.explain.saving import RebalanceRule
from swarmbid.experiments.hourly_terms import HourlyTerms, read_hourly_terms
from swarmbid.experiments.replay import HOURLY, REBALANCE, replay
from swarmbid.text import Malformed
from tests.cli.commands import run

TEXT = "utc,north,south\n2023-01-01 00:00,100,200\n2023-01-01 01:00,100,50.5\n2023-01-01 02:00,100,95\n"


@pytest.mark.parametrize(("saving", "stay"), [(0.1, 6), (0.3, 1), (0, 0)])
def test_it_moves_just_when_the_rule_says(saving, stay):
    random = Random(0)
    values = [[random.uniform(50, 150) for _ in range(4)] for _ in range(200)]
    home, moved_at, expected = values[0].index(min(values[0])), 0, []
    for hour, row in enumerate(values):
        if hour - moved_at >= stay and min(row) < row[home] * (1 - saving):
            home, moved_at = row.index(min(row)), hour
        expected.append(row[home])
    courses = replay(HourlyTerms([""] * 200, "abcd", values), "price", RebalanceRule(saving, stay * 3600))
    assert courses[REBALANCE].values == expected
    assert courses[HOURLY].values == list(map(min, values))


def test_the_command_writes_tables_and_a_plot_and_keeps_names_as_text(tmp_path):
    (file := tmp_path / "terms.csv").write_text(TEXT.replace("south", "=$south^$"), encoding="utf-16")
    result = run("experiment", "--replay", file, "--min-stay", "1h", "--out", tmp_path / "out")
    assert result.stdout.splitlines()[1].split() == ["rebalance", "81.83", "0.0%", "1"]
    hours = list(csv.DictReader((tmp_path / "out/replay.csv").open()))
    assert [each["capacity"] for each in hours] == ["north", "'=$south^$", "'=$south^$"]
    assert (tmp_path / "out/replay.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "text",
    [
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace(",", ";").replace(".", ","),
        "sep=|\n" + TEXT.replace(",", "|"),
        TEXT.replace(",", "\t"),
        "\n" + TEXT.replace("\n", ",,\n\n").replace(",", " , "),
        TEXT.replace("01:00,100", "01:00,"),
        "time,north,south\n1704067200000,100,200\n1704070800000,100,50.5\n1704074400000,100,95\n",
    ],
)
def test_what_spreadsheets_write_reads_the_same(text):
    terms = read_hourly_terms(text)
    assert (terms.capacities, terms.values) == (["north", "south"], [[100, 200], [100, 50.5], [100, 95]])


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("", 1, "the header must name"),
        (TEXT.partition("\n")[2], 1, "the header must name"),
        ("utc,a\n", 1, "no row"),
        (TEXT.replace("south", "north"), 1, "two columns"),
        (TEXT.replace("50.5", "-3"), 3, "not a number from 0"),
        (TEXT.replace("50.5", "nan"), 3, "not a number from 0"),
        (TEXT.replace("50.5", "50,5"), 3, "4 cells"),
        (TEXT.replace("100,200", ",200"), 2, "not a number from 0"),
        (TEXT.replace("02:00", "05:00"), 4, "not one hour after"),
        (TEXT + "Total,300,345.5\n", 5, "only one is a time"),
    ],
)
def test_bad_input_is_refused_with_its_line(text, line, cause):
    with pytest.raises(Malformed, match=cause) as refused:
        read_hourly_terms(text)
    assert refused.value.line == line


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--only", "north,east"], "there is no column"),
        (["--min-stay", "6"], "--min-stay must be a duration"),
        (["--min-saving", "10"], "from 0 to 1"),
        (["--out", "."], "would overwrite"),
    ],
)
def test_bad_options_are_refused(tmp_path, monkeypatch, options, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "replay.csv").write_text(TEXT)
    result = run("experiment", "--replay", "replay.csv", *options)
    assert (result.exit_code, cause in result.stderr) == (2, True)
