"""The paper's evaluation: its workload, its tables and the command."""

import csv
from collections import Counter
from dataclasses import replace
from random import Random

import pytest
import typer
from typer.testing import CliRunner

from swarmbid.auction.market.market import Market
from swarmbid.auction.strategies import packages
from swarmbid.cli import experiment as command
from swarmbid.experiments import schedule
from swarmbid.experiments.analysis import differences, ks_tests, summary
from swarmbid.experiments.measurements import ALL_SPEAK, ATTRIBUTES, Measurement, Run, perform
from swarmbid.experiments.optimum import Optimum
from swarmbid.experiments.workload import random_app, random_capacities, use_up
from tests.auction.builders import paper_world
from tests.auction.oracle import Oracle

GIB = 2**30


def invoke(*arguments):
    app = typer.Typer()
    app.command()(command.experiment)
    return CliRunner().invoke(app, list(map(str, arguments)))


def trial(method, app, cost, optimum=0.5):
    return Measurement("small", 12, method, 0, app, 1, 0.001, 1, 1, optimum, cost)


def test_the_workload_spans_the_papers_ranges():
    random = Random(0)
    apps = [random_app(random, "app") for _ in range(2000)]
    demands = [demand for app in apps for demand in app.demands]
    assert {len(app.demands) for app in apps} == {1, 2, 3, 4, 5}
    assert {demand.hours for demand in demands} == set(range(1, 31))
    assert Counter(demand.location for demand in demands)[None] / len(demands) == pytest.approx(0.4, abs=0.02)
    fleet = random_capacities(random, 2000)
    assert {terms.room["cpu"] // 1000 for terms in fleet if terms.edge} == {2, 4, 8, 16, 32}
    assert {terms.room["storage"] // GIB for terms in fleet if not terms.edge} == {2**n for n in range(2, 14)}


def test_placing_an_app_uses_up_cpu_but_not_storage():
    terms, request = random_capacities(Random(1), 1)[0], random_app(Random(1), "app", 1)
    market = Market([replace(terms, edge=True)])
    use_up(market, request, {"m0": terms.name})
    left = market.get(terms.name)
    assert left.room["cpu"] == terms.room["cpu"] - request.demands[0].requests["cpu"]
    assert (left.room["storage"], left.tenants) == (terms.room["storage"], {"app"})


def test_a_run_follows_its_seed_and_its_parts_sum_to_the_cost():
    run = Run("small", 10, 12, "cbba", 0)
    first, again, other = ([replace(t, seconds=0) for t in perform(run, seed)] for seed in (0, 0, 1))
    assert first == again != other
    placed = [each for each in first if each.cost is not None]
    assert [sum(getattr(t, name) for name in ATTRIBUTES) for t in placed] == pytest.approx(
        [t.cost for t in placed]
    )


@pytest.mark.parametrize("method", ["first-fit", "centralised", "cbba", "cbba-plus"])
def test_private_terms_change_no_result_and_make_every_agent_speak(method):
    public, private = (list(perform(Run(name, 10, 15, method, 0), 0)) for name in ("small", "private-small"))
    assert [each.cost for each in private] == pytest.approx([each.cost for each in public])
    assert sum(each.messages for each in private) > sum(each.messages for each in public)


def test_the_optimum_is_that_of_the_integer_programme():
    for seed in range(40):
        world = paper_world(seed, 6 + seed % 9)
        best = Oracle(world).optimum()
        assert Optimum(world.capacities).cost(world.request) == (
            best and pytest.approx(Oracle(world).cost(best))
        )


def test_a_default_strategy_that_misses_the_optimum_shows_an_excess(monkeypatch):
    def excess():
        return next(summary(list(perform(Run("private-small", 10, 12, "cbba-plus", 0), 0))))["mean_excess"]

    assert excess() == pytest.approx(0, abs=1e-9)
    monkeypatch.setattr(packages, "_cheapest", lambda matrix: None)
    assert excess() > 0.01


def test_silence_saves_messages_and_changes_no_result():
    quiet, loud = (list(perform(Run("scale", 10, 30, method, 0), 0)) for method in ("cbba", ALL_SPEAK))
    assert [each.cost for each in quiet] == [each.cost for each in loud]
    assert sum(each.messages for each in quiet) < sum(each.messages for each in loud) / 2


def test_the_tables_count_failures_misses_and_differences():
    central = [trial("centralised", app, cost, cost) for app, cost in enumerate([0.5, 0.5, 0.5, None])]
    greedy = [
        trial("cbba", 0, 0.5),
        trial("cbba", 1, 0.6),
        trial("cbba", 2, None),
        trial("cbba", 3, None, None),
    ]
    row = list(summary(central + greedy))[1]
    assert (row["failed"], row["missed"], row["optimal"], row["mean_excess"]) == (2, 1, 1, pytest.approx(0.1))
    assert [row["differs"] for row in differences(central + greedy)] == [False, True, True, False]


def test_the_ks_tests_tell_a_shift_from_none():
    shifts = {"centralised": 0, "cbba": 0, "first-fit": 0.4}
    trials = [trial(method, app, app / 100 + shift) for method, shift in shifts.items() for app in range(50)]
    assert {row["method"]: row["significant"] for row in ks_tests(trials)} == {
        "cbba": False,
        "first-fit": True,
    }


def test_the_command_writes_every_table_and_plot(tmp_path, monkeypatch):
    monkeypatch.setattr(schedule, "SMALL_FLEETS", [12])
    monkeypatch.setattr(schedule, "SCENARIOS", [(5, 20)])
    result = invoke("--quick", "--out", tmp_path / "new")
    assert result.exit_code == 0, result.output
    assert "run 1 of" in result.stderr
    assert len([path for path in (tmp_path / "new").glob("*.png") if path.stat().st_size > 5000]) == 10
    with (tmp_path / "new" / "summary.csv").open() as file:
        exact = [row for row in csv.DictReader(file) if row["method"] in ("centralised", "cbba-plus")]
    assert len(exact) == 7
    assert all(int(row["optimal"]) + int(row["failed"]) == int(row["apps"]) for row in exact)


def test_a_folder_that_cannot_be_made_is_refused_before_any_work(tmp_path):
    (tmp_path / "file").touch()
    result = invoke("--out", tmp_path / "file")
    assert (result.exit_code, result.stderr) == (
        2,
        f"error: cannot write to {tmp_path / 'file'}: File exists\n",
    )


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(command, "find_spec", lambda name: None)
    result = invoke("--out", tmp_path)
    assert result.exit_code == 2
    assert "pip install '.[experiments]'" in result.stderr
