"""`swarmbid plan` on apps with calls."""

import pytest

from hack.generate import ROOT
from swarmbid.auction.model.problem import STRATEGIES
from tests.cli.builders import app, capacity, service
from tests.cli.commands import homes, plan, planned, run

FRANKFURT = capacity(
    "frankfurt", price=0.4, links=[{"location": "us", "latencyMs": 100}], egressPricePerGB=0.02
)
VIRGINIA = capacity("virginia", price=0.2, location="US", egressPricePerGB=0.05)
ONLY_PRICE = {"energy": 0, "bandwidth": 0, "latency": 0}


def shop(db=None, web=None, weights=None, spec=None, **call):
    parts = service("web", location="EU", calls=[{"to": "db"} | call], **web or {}), service("db", **db or {})
    return app(*parts, weights=ONLY_PRICE | (weights or {}), **spec or {})


def test_the_cost_follows_the_formula_and_goes_to_the_caller():
    (outcome,) = planned(FRANKFURT, VIRGINIA, shop({"location": "US", "runningTime": "360h"}, gbPerHour=2))
    size = 720 + 360
    traffic = 0.5 * 100 / 125 + 0.5 * 2 * 0.05 * 360 / (0.4 * size)
    costs = [0.5 * 720 / size + traffic, 0.5 * 360 / size * 0.5]
    assert [each["cost"] for each in outcome["allocation"]] == pytest.approx(costs)
    assert [each["pricePerHour"] for each in outcome["allocation"]] == [0.5, 0.2]
    assert (outcome["pricePerHour"], outcome["listPricePerHour"], outcome["egressPerHour"]) == (0.7, 0.7, 0.1)
    assert outcome["calls"] == [{"from": "web", "to": "db", "roundTripMs": 100, "egressPerHour": 0.1}]


def test_traffic_keeps_chatty_services_together_and_counts_only_with_calls():
    assert homes(planned(FRANKFURT, VIRGINIA, shop())[0])["db"] == "frankfurt"
    assert homes(planned(FRANKFURT, VIRGINIA, shop(weights={"traffic": 0.1}))[0])["db"] == "virginia"
    plain, weighted = (planned(FRANKFURT, app(weights=each))[0] for each in ({}, {"traffic": 9}))
    assert plain["cost"] == weighted["cost"]
    assert plain.keys().isdisjoint(("calls", "egressPerHour", "worstCallMs"))


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_every_strategy_keeps_a_limit_or_names_it(strategy):
    def outcome(*fleet, **db):
        return planned(
            *fleet, shop(db, weights={"traffic": 0}, maxLatencyMs=20), options=["--strategy", strategy]
        )[0]

    assert homes(outcome(FRANKFURT, VIRGINIA))["db"] == "frankfurt"
    refused = outcome(FRANKFURT, VIRGINIA, location="US")
    assert refused["reason"] == "CanNeverFit"
    assert "the call from web to db has maxLatencyMs 20" in refused["message"]
    assert "between frankfurt and virginia is 100 ms" in refused["message"]
    assert "is unknown" in outcome(capacity("frankfurt"), VIRGINIA, location="US")["message"]


def test_a_limit_that_only_the_whole_app_breaks_is_named():
    parts = [service(name, cpu=3, calls=[{"to": "hub", "maxLatencyMs": 20}]) for name in ("a", "b")]
    (outcome,) = planned(FRANKFURT, VIRGINIA, app(service("hub", cpu=3), *parts))
    assert outcome["reason"] == "CanNeverFit"
    assert "to hub has maxLatencyMs 20, and the round trip between" in outcome["message"]


def test_the_price_cap_counts_egress():
    weights, db = {"price": 0, "energy": 1, "traffic": 0}, {"location": "US"}
    assert planned(FRANKFURT, VIRGINIA, shop(db, None, weights, {"maxPricePerHour": 0.7}, gbPerHour=2))[0][
        "allocated"
    ]
    (outcome,) = planned(FRANKFURT, VIRGINIA, shop(db, None, weights, {"maxPricePerHour": 0.69}, gbPerHour=2))
    assert (outcome["reason"], "includes egress" in outcome["message"]) == ("CanNeverFit", True)


PARIS = capacity("paris", price=0.5, links=[{"capacity": "frankfurt", "latencyMs": 10}])


def test_a_limit_binds_every_share_and_the_cost_weighs_them_by_replicas():
    db = {"replicas": 10, "maxCapacities": 3}
    (outcome,) = planned(
        FRANKFURT, VIRGINIA, PARIS, shop(db, weights={"price": 0}, maxLatencyMs=20, gbPerHour=1)
    )
    web, split = outcome["allocation"]
    away = sum(each["replicas"] for each in split["shares"] if each["capacity"] != web["capacity"]) / 10
    assert {each["capacity"] for each in split["shares"]} == {"frankfurt", "paris"}
    assert (outcome["cost"], outcome["egressPerHour"]) == pytest.approx((away * 10 / 35, away * 0.02))
    assert (outcome["worstCallMs"], outcome["optimal"]) == (10, False)


def test_replicas_do_not_overflow_where_their_calls_would_cost_more_than_it_saves():
    tiny = capacity("tiny", price=0.39, quota={"cpu": 2})
    parts = service("web", replicas=4, maxCapacities=3, calls=[{"to": "db"}]), service("db")
    (outcome,) = planned(FRANKFURT, tiny, app(*parts))
    assert [(each["capacity"], "shares" in each) for each in outcome["allocation"]] == [
        ("frankfurt", False)
    ] * 2


def test_the_table_shows_egress_the_slowest_call_and_the_traffic_of_runners_up():
    objects = FRANKFURT, VIRGINIA, shop({"location": "US"}, gbPerHour=2)
    assert "egress 0.1/h, slowest call web to db, 100 ms" in plan(*objects).stdout
    assert "TRAFFIC" in plan(*objects, options=["--explain"]).stdout
    assert "slowest call (ms)" in plan(*objects, options=["--compare"]).stdout
    (unknown,) = planned(capacity("frankfurt"), *objects[1:])
    assert "worstCallMs" not in unknown


def test_mermaid_draws_capacities_and_calls_and_takes_no_name_for_syntax():
    body = app(
        service("end", location="EU", calls=[{"to": "db"}, {"to": "graph"}]),
        service("graph", location="EU"),
        service("db", location="US"),
    )
    assert plan(FRANKFURT, VIRGINIA, body, options=["-o", "mermaid"]).stdout.splitlines() == [
        "flowchart LR",
        '  subgraph c3["frankfurt"]',
        '    m0["end"]',
        '    m1["graph"]',
        "  end",
        '  subgraph c4["virginia"]',
        '    m2["db"]',
        "  end",
        '  m0 ==>|"100 ms"| m2',
        "  m0 --> m1",
    ]
    result = plan(FRANKFURT, app(), app(service(cpu=99), name="big"), options=["-o", "mermaid"])
    assert (result.exit_code, '["big: not placed"]' in result.stdout) == (1, True)


def test_the_diagram_in_the_readme_is_what_its_command_prints():
    result = run(
        "plan",
        "-f",
        ROOT / "manifests/examples/capacities.yaml",
        "-f",
        ROOT / "manifests/calls",
        "-o",
        "mermaid",
    )
    assert f"```mermaid\n{result.stdout}```" in (ROOT / "README.md").read_text()


def test_rebalance_needs_a_cluster():
    result = run("plan", "--rebalance")
    assert (result.exit_code, "--rebalance goes with --cluster" in result.stderr) == (2, True)
