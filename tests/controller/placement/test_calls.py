"""`calls` on a real control plane."""

import json

import pytest

from hack.cluster.objects import microservice
from swarmbid.auction.model.problem import STRATEGIES
from tests.cluster.world import condition, homes, uids


@pytest.fixture
def regions(world):
    """Paris and London are 10 ms apart and Ohio 90 ms from both. Each is cheaper than the one before."""
    links = [{"location": "EU", "latencyMs": 10}, {"location": "US", "latencyMs": 90}]
    world.add_capacity(
        "paris", "4", price=0.5, links=links, egressPricePerGB=0.02, labels={"home": "yes"}, wait=False
    )
    world.add_capacity("london", price=0.4, links=links, wait=False)
    world.add_capacity("ohio", price=0.9, location="US", rates={"price": 0.1})
    return world


AT_HOME = {"capacitySelector": {"matchLabels": {"home": "yes"}}}
CHEAP = {"weights": {"price": 1, "energy": 0, "bandwidth": 0, "latency": 0, "traffic": 0}}


def web(limit=None, **fields):
    call = {"to": "db", "gbPerHour": 3} | ({} if limit is None else {"maxLatencyMs": limit})
    return microservice("web", "1", calls=[call], **fields)


def test_the_cluster_and_plan_agree_on_egress_and_the_slowest_call(regions):
    body = regions.body("shop", web(20, **AT_HOME), microservice("db", "4"))
    (planned,) = regions.plan(body)
    regions.api.apply(body)
    status = regions.ready("shop", {"web": "paris", "db": "london"})["status"]
    assert (status["egressPerHour"], status["worstCallMs"], status["optimal"]) == (0.06, 10, True)
    assert status["pricePerHour"] == pytest.approx(0.5 * 1.0625 + 0.4 * 4.0625 + 0.06)
    for field in ("cost", "pricePerHour", "egressPerHour", "worstCallMs"):
        assert planned[field] == pytest.approx(status[field], abs=1e-6)
    assert (
        planned["calls"]
        == status["calls"]
        == json.loads(regions.command("explain", "shop", "-o", "json"))["calls"]
    )
    assert "egress 0.06/h, slowest call web to db, 10 ms" in regions.command("explain", "shop")
    assert '==>|"10 ms"|' in regions.command("explain", "shop", "-o", "mermaid")


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_an_edit_keeps_a_new_limit_or_waits(regions, strategy):
    options = CHEAP | {"strategy": strategy}
    regions.run("shop", microservice("web", "1", **AT_HOME), **options)
    pod = uids(regions.pods())
    regions.apply(
        "shop",
        microservice("web", "1", **AT_HOME),
        microservice("db", "4", location="US", calls=[{"to": "web"}]),
        **options,
    )
    assert regions.ready("shop", {"web": "paris", "db": "ohio"})["status"]["worstCallMs"] == 90
    regions.apply("shop", web(20, **AT_HOME), microservice("db", "4", location="US"), **options)
    message = regions.reason("shop", "Allocated", "CanNeverFit")
    assert "the call from web to db has maxLatencyMs 20" in message
    assert "is 90 ms" in message
    regions.apply("shop", web(20, **AT_HOME), microservice("db", "4"), **options)
    regions.ready("shop", {"web": "paris", "db": "london"})
    assert pod <= uids(regions.pods())


def test_a_drain_keeps_the_limit_and_takes_the_partner_along_if_it_must(regions):
    regions.edit_capacity("ohio", drain=True)
    regions.run("shop", web(20), microservice("db", "1"), spread=[["web", "db"]], **CHEAP)
    regions.run(
        "pair",
        microservice("a", "3", calls=[{"to": "b", "maxLatencyMs": 20}]),
        microservice("b", "3"),
        **CHEAP,
    )
    regions.edit_capacity("ohio", drain=False)
    regions.edit_capacity("london", drain=True)
    regions.ready("pair", {"a": "ohio", "b": "ohio"})
    assert "maxLatencyMs 20" in regions.reason("shop", "ChangePending", "NowhereToGo")
    regions.patch("MicroserviceApp", "shop", spread=[])
    regions.ready("shop", {"web": "paris", "db": "paris"})


def test_a_partner_leaves_a_healthy_capacity_to_stay_near(regions):
    regions.edit_capacity("ohio", drain=True)
    regions.edit_capacity("london", quota={"cpu": "6"})
    regions.run("shop", web(20), microservice("db", "6"), **CHEAP)
    assert homes(regions.app("shop")) == {"web": "paris", "db": "london"}
    regions.edit_capacity("ohio", drain=False)
    regions.edit_capacity("london", drain=True)
    regions.ready("shop", {"web": "ohio", "db": "ohio"})


def test_every_share_of_a_scale_up_stays_within_the_limit(regions):
    regions.run("shop", microservice("db", "1", **AT_HOME), web(20, replicas=2, maxCapacities=3), **CHEAP)
    name = regions.app("shop")["status"]["allocation"][1]["workload"]["name"]
    regions.patch("Deployment", name, replicas=21)
    regions.until("shop", lambda app: app["status"]["allocation"][1]["replicas"] == 19)
    regions.reason("shop", "ChangePending", "ReplicasWaiting")
    assert "ohio" not in regions.app("shop")["status"]["capacities"]


def test_a_link_that_grows_past_a_limit_is_reported_and_moves_nothing(regions):
    regions.run("shop", web(20, **AT_HOME), microservice("db", "4"))
    pods = uids(regions.pods())
    regions.edit_capacity("london", links=[{"capacity": "paris", "latencyMs": 35}])
    assert "between paris and london is 35 ms" in regions.reason("shop", "ChangePending", "CallTooSlow")
    regions.edit_capacity("london", links=None)
    regions.until("shop", lambda app: not condition(app, "ChangePending"))
    assert uids(regions.pods()) == pods
