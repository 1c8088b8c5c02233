"""What `plan` shows of the auction: private terms, the trace, proofs, and progress."""

import json
import os
import pty
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from hack.cluster.objects import app, capacity, fake_node, manifest, microservice
from hack.hard_apps import HardApp
from swarmbid.auction.model.problem import STRATEGIES
from swarmbid.auction.strategies import packages
from tests.cli.commands import as_stream, homes, plan, planned

PAIR = app("shop", "default", microservice("web", "1"), microservice("db", "2"))
BULK, PLAIN = capacity("bulk", price=0.4, discount=0.5), capacity("plain", price=0.3)
SECRET = capacity("secret", price=0.9, termsFrom={"configMap": "rates"})


def rates(namespace="secret", **data):
    return manifest("v1", "ConfigMap", "rates", namespace, data=data)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_private_terms_count_under_every_strategy(strategy):
    one = app("shop", "default", microservice("web", "1"))
    (outcome,) = planned(one, PLAIN, SECRET, rates(price="0.1"), options=("--strategy", strategy))
    assert (homes(outcome), outcome["pricePerHour"]) == ({"web": "secret"}, 0.10625)
    assert outcome["decidedBy"] == ("Consensus" if strategy.startswith("cbba") else "Controller")
    assert outcome.get("consensusCost") == (outcome["cost"] if strategy.startswith("cbba") else None)


@pytest.mark.parametrize(
    ("others", "cause"),
    [
        ([], "there is no ConfigMap rates"),
        ([rates("elsewhere", price="0.1")], "there is no ConfigMap rates"),
        ([rates(Price="0.1")], "has none of the keys price, energy, discount, only Price"),
        ([rates(price="0.1", discount="1.5")], "discount in ConfigMap rates is not a number from 0 to 1,"),
        *(
            ([rates(price=text)], "price in ConfigMap rates is not a number")
            for text in (
                "",
                "-1",
                "nan",
                "inf",
                "1e999",
                "1_0",
                "0x1",
                "100m",
                "0.1 0.2",
                "\u0661",
                "9" * 9999,
            )
        ),
    ],
)
def test_the_list_terms_stand_in_with_a_note(others, cause):
    result = plan(PAIR, PLAIN, SECRET, *others, options=("-o", "json"))
    assert set(homes(json.loads(result.stdout)["apps"][0]).values()) == {"plain"}
    assert result.stderr.startswith("note: secret: ")
    assert cause in result.stderr


def test_a_list_price_of_zero_gets_a_note():
    unlisted = capacity("secret", price=0, termsFrom={"configMap": "rates"})
    assert (
        "price counts for nothing if every capacity lists it as 0"
        in plan(PAIR, unlisted, rates(price="2")).stderr
    )


def test_a_config_map_that_kubectl_would_refuse_is_bad_input_only_if_it_is_named():
    result = plan(PAIR, SECRET, rates(price=0.1))
    assert (result.exit_code, "data.price" in result.stderr) == (2, True)
    assert plan(PAIR, PLAIN, rates(price=0.1)).exit_code == 0


def test_the_trace_shows_bids_the_agreement_and_what_the_packages_saved():
    text = plan(PAIR, BULK, PLAIN, options=["--trace"]).stdout
    (outcome,) = planned(PAIR, BULK, PLAIN, options=["--trace"])
    events = [(e["round"], e.get("agent"), e["kind"], e.get("by")) for e in outcome["trace"]]
    assert list(dict.fromkeys(events)) == [
        (0, None, "announced", None),
        (1, "bulk", "offers", None),
        (1, "bulk", "bids", None),
        (1, "plain", "offers", None),
        (1, "plain", "bids", None),
        (1, "bulk", "outbid", "plain"),
        (1, "plain", "agreed", None),
        (1, "bulk", "package", None),
        (2, "bulk", "holds", None),
    ]
    costs = {event["kind"]: event.get("cost") for event in outcome["trace"]}
    assert (costs["agreed"], costs["package"]) == pytest.approx((outcome["consensusCost"], outcome["cost"]))
    assert "is outbid by plain on web" in text
    assert f"The packages saved {outcome['consensusCost'] - outcome['cost']:.4f}" in text
    assert f"decided by package bids; the consensus cost {outcome['consensusCost']:.4f}" in text
    assert "trace" not in planned(PAIR, BULK, PLAIN)[0]


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_every_round_of_a_hard_auction_is_traced(strategy):
    objects = HardApp("scattered nodes", 5, 0.4, microservices=14, nodes=3).manifests()
    (outcome,) = planned(*objects, options=("--trace", "--strategy", strategy))
    assert max(event["round"] for event in outcome["trace"]) >= outcome["rounds"] - 1
    assert "\nROUND " in plan(*objects, options=("--trace", "--compare", "--strategy", strategy)).stdout


def nodes(name, *cpus):
    return [fake_node(f"{name}-{n}", name, allocatable={"cpu": str(cpu)}) for n, cpu in enumerate(cpus)]


@pytest.mark.parametrize("has_dear", [False, True])
def test_a_packing_that_first_fit_misses_is_found(has_dear):
    shop = app("shop", "default", microservice("api", "3", replicas=2), microservice("web", "2", replicas=4))
    dear = [capacity("dear", price=10), *nodes("dear", 32)] if has_dear else []
    (outcome,) = planned(shop, capacity("a", price=1), *nodes("a", 7, 7), *dear)
    assert (homes(outcome), outcome["optimal"]) == ({"api": "a", "web": "a"}, True)


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize(
    ("cpus", "reason"), [(("4", "3"), "WaitingForRoom"), (("3", "3", "2"), "CanNeverFit")]
)
def test_only_an_app_that_fits_empty_capacities_waits_for_room(strategy, cpus, reason):
    occupant = app("occupant", "default", microservice("main", "3", replicas=2))
    shop = app("shop", "default", *(microservice(f"m{n}", cpu) for n, cpu in enumerate(cpus)))
    _, outcome = planned(occupant, shop, capacity("a"), *nodes("a", 4, 4), options=("--strategy", strategy))
    assert outcome["reason"] == reason


def test_the_default_places_what_first_fit_does_even_if_its_own_search_finds_nothing(monkeypatch):
    objects = HardApp("tight quotas", 8, 0.1, microservices=48).manifests(1)
    greedy, first = (planned(*objects, options=("--strategy", each))[0] for each in ("cbba", "first-fit"))
    assert (greedy["reason"], first["allocated"]) == ("StrategyMissed", True)
    assert planned(*objects)[0]["cost"] < first["cost"]

    monkeypatch.setattr(packages, "solve", lambda problem: (None, False))
    assert homes(planned(*objects)[0]) == homes(first)

    monkeypatch.setattr(packages, "first_fit", lambda matrix: None)
    assert planned(*objects)[0]["reason"] == "StrategyMissed"


def test_a_long_plan_shows_progress_and_ends_at_ctrl_c(tmp_path):
    """No handler runs, so the end does not wait for the solver to return."""
    (tmp_path / "hard.json").write_text(as_stream(HardApp("hard", 50, 1.0, spread_groups=64).manifests()))
    terminal, its_end = pty.openpty()
    command = [Path(sys.executable).with_name("swarmbid"), "plan", "--compare", "-f", tmp_path / "hard.json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=its_end, preexec_fn=heed_ctrl_c) as process:
        os.close(its_end)
        shown = b""
        while b"round" not in shown:
            shown += os.read(terminal, 1000)
        process.send_signal(signal.SIGINT)
        assert (process.wait(), process.stdout.read()) == (-signal.SIGINT, b"")
    os.close(terminal)
    assert b" s: hard: " in shown


def heed_ctrl_c():
    """A background job starts with the signal ignored."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
