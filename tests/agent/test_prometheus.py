"""`termsFrom.prometheus`, with a real Prometheus and one agent in each namespace."""

import asyncio
import json
import random
import re
import signal
import time

import pytest

from hack.cluster.api import wait_for
from hack.cluster.objects import microservice, workload, workload_ref
from hack.cluster.programs import ROOT
from swarmbid.state.prometheus import Prometheus, QueryError, checked_url
from tests.agent.test_private_terms import terms_message
from tests.cli.commands import run
from tests.cluster.prometheus import RealPrometheus, needs_prometheus, serve
from tests.cluster.readiness import ReadyPods
from tests.cluster.world import World, homes, uids

pytestmark = needs_prometheus

EAGER = {"weights": {"price": 1, "energy": 0, "bandwidth": 0, "latency": 0}, "rebalance": {"minStay": "0s"}}
ONE = {"status": "success", "data": {"resultType": "scalar", "result": [0, "1"]}}


def ask(url, query, **options):
    try:
        return asyncio.run(Prometheus(url, **options).value(query))
    except QueryError as error:
        return str(error)


@pytest.fixture(scope="module")
def prometheus(tmp_path_factory):
    server = RealPrometheus(tmp_path_factory.mktemp("prometheus"))
    try:
        server.prices.update(one=1, two=2)
        wait_for(lambda: ask(server.url, "count(price)") == 2, what="a scrape")
        yield server
    finally:
        server.stop()


@pytest.fixture(scope="module")
def own_cluster(new_module_cluster, prometheus):
    terms = {"url": prometheus.url, "intervalSeconds": 0.5, "keepLastValueSeconds": 8}
    return new_module_cluster(
        "per-namespace", {"prometheus": terms, "controller": {"rebalanceIntervalSeconds": 1}}
    )


@pytest.fixture(scope="module")
def pools(own_cluster, prometheus):
    """By their list terms `west` is cheaper."""
    world = World(own_cluster)
    prometheus.prices.update(east=0.4, west=0.5)
    for name, price in (("east", 0.9), ("west", 0.6)):
        source = {"prometheus": {"price": f'price{{pool="{name}"}}'}}
        world.add_capacity(name, price=price, termsFrom=source, wait=False)
    world.wait_for_capacities()
    return world


@pytest.fixture
def world(pools, prometheus):
    prometheus.prices.update(east=0.4, west=0.5)
    for name in ("east", "west"):
        assert terms_message(pools, name, "TermsRead") == "read price from Prometheus"
    pools.run("shop", microservice("web", "1", replicas=2), **EAGER)
    pools.until("shop", lambda app: app["status"]["pricePerHour"] == pytest.approx(0.85))
    pools.wait_for_pods(["east"] * 2)
    yield pools
    pools.api.delete("MicroserviceApp", None, pools.namespace)
    pools.api.delete("Deployment", None, pools.namespace)
    pools.wait_for_pods([])


def outcomes(world):
    lines = re.findall(
        r'swarmbid_auctions_total{outcome="(\w+)".* (\S+)', world.cluster.fetch(world.cluster.leader())
    )
    return {outcome: float(count) for outcome, count in lines}


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ('price{pool="two"}', 2),
        ('scalar(price{pool="two"}) / 8', 0.25),
        ("-0", 0),
        ("price", "gives several samples"),
        ("nothing", "gives no sample"),
        ("price[1m]", "gives a range"),
        ('"text"', "gives a range or a string"),
        ("-1", "not a finite number from 0"),
        ("1 / 0", "not a finite number from 0"),
        ("scalar(nothing)", "not a finite number from 0"),
        ("price{", "is refused: "),
        ("price + on() price", "fails in Prometheus (execution)"),
    ],
)
def test_a_query_must_give_one_finite_sample_that_is_not_negative(prometheus, query, expected):
    answer = ask(prometheus.url, query)
    assert expected in answer if isinstance(expected, str) else answer == expected


@pytest.mark.parametrize(
    ("status", "body", "expected"),
    [
        (302, "", "gets HTTP 302"),
        (502, "<html>", "gets HTTP 502"),
        (200, "[]", "no answer of Prometheus's API"),
        (200, '{"status":"success","data":{"resultType":"vector","result":[7]}}', "no answer of"),
        (200, " " * 2**19, "more than 256 KiB"),
        (200, json.dumps(ONE | {"warnings": ["a store is down"]}), "partial answer"),
        (200, json.dumps(ONE | {"isPartial": True}), "partial answer"),
        (401, "", "check the token"),
    ],
    ids=["redirect", "proxy", "list", "malformed", "large", "warning", "partial", "login"],
)
def test_only_prometheuss_own_answer_counts(status, body, expected):
    asked = []
    server = serve(lambda path: asked.append(path) or (status, {"Location": "/elsewhere"}, body))
    assert expected in ask(f"http://127.0.0.1:{server.server_port}/prefix/", "1")
    assert asked == ["/prefix/api/v1/query"]
    server.shutdown()


@pytest.mark.parametrize(
    "url", ["prometheus:9090", "file:///etc", "http://a:b@host", "http://host?x", "http://h:x"]
)
def test_a_malformed_address_is_refused(url):
    with pytest.raises(ValueError, match=r"URL|Port"):
        checked_url(url)


def test_the_manuals_carbon_query_finds_a_sample_that_is_stamped_in_the_past(prometheus):
    """grid-intensity stamps a sample with the start of the hour for which it holds."""
    (query,) = re.findall(r"energy: (.*grid_intensity.*)", (ROOT / "docs/rebalancing.md").read_text())
    series = 'grid_intensity_carbon_average{location="DE"}'
    prometheus.samples.append(f"{series} 380 {int(time.time() - 40 * 60) * 1000}")
    wait_for(lambda: ask(prometheus.url, query) == 380, what="the sample")
    assert ask(prometheus.url, f"avg({series})").startswith("gives no sample")


def test_a_changed_sample_moves_an_app_with_no_dip(world, prometheus):
    world.create(workload("db", world.namespace, replicas=3, gated=True))
    world.run("shop", microservice("web", "1", replicas=2), workload_ref("db"), **EAGER)
    pods = ReadyPods(world)
    prometheus.prices["east"] = 0.7
    world.ready("shop", {"web": "west", "db": "west"})
    world.wait_for_pods(["west"] * 5)
    assert pods.fewest() == {"web": 2, "db": 3}


def test_two_prices_that_jitter_move_nothing_and_fail_no_auction(world, prometheus):
    chance, pods, before = random.Random(0), uids(world.pods()), outcomes(world)
    prometheus.prices.update(dict.fromkeys(("east", "west"), lambda: 0.4 * chance.uniform(0.95, 1.05)))
    for number in range(5):
        world.run(f"new-{number}", microservice("web"))
    wait_for(lambda: outcomes(world).get("stayed", 0) >= before.get("stayed", 0) + 10, 60, "ten auctions")
    assert {each for each, count in outcomes(world).items() if count != before.get(each)} == {
        "allocated",
        "stayed",
    }
    assert uids(world.pods("swarmbid.io/app=shop")) == pods


def test_the_last_value_stands_and_then_the_list_term(world, prometheus):
    del prometheus.prices["east"]
    assert "gives no sample; its last value stands for 8 s" in terms_message(world, "east", "TermsStale")
    assert homes(world.run("meanwhile", microservice("web"))) == {"web": "east"}
    assert terms_message(world, "east", "TermsUnavailable").endswith("so the list term applies")
    assert homes(world.run("later", microservice("web"))) == {"web": "west"}
    assert homes(world.app("shop")) == {"web": "east"}  # The list term rebalances nothing.
    for price, home in ((0.8, "west"), (0.1, "east")):
        prometheus.prices["east"] = price
        world.ready("shop", {"web": home})


def test_a_server_that_hangs_delays_no_auction_and_a_restart_moves_nothing(world, prometheus):
    pods = uids(world.pods())
    prometheus.send(signal.SIGSTOP)
    try:
        assert world.run("meanwhile", microservice("web"))["status"]["epoch"] == 1
        world.cluster.kill(world.cluster.pods("agent", "east")[0])
        assert "has not been answered yet" in terms_message(world, "east", "TermsPending")
        assert homes(world.run("later", microservice("web"))) == {"web": "west"}
    finally:
        prometheus.send(signal.SIGCONT)
    terms_message(world, "east", "TermsRead")
    assert uids(world.pods("swarmbid.io/app=shop")) == pods


def test_plan_runs_the_queries_only_where_its_user_says(world, prometheus):
    def plan(*options):
        app = json.dumps(world.body("other", microservice("web")))
        done = run(
            "plan",
            "--cluster",
            "--kubeconfig",
            world.cluster.kubeconfig,
            "-f-",
            "-ojson",
            *options,
            stdin=app,
        )
        return json.loads(done.stdout)["apps"][0]["allocation"][0]["capacity"], done.stderr

    assert plan("--prometheus-url", prometheus.url) == ("east", "")
    capacity, note = plan()
    assert (capacity, "is not run without --prometheus-url" in note) == ("west", True)


def test_without_an_address_the_condition_names_the_chart_value(cluster):
    world = World(cluster)
    try:
        world.add_capacity("live", termsFrom={"prometheus": {"energy": "1"}})
        assert "without prometheus.url" in terms_message(world, "live", "TermsUnavailable")
        assert homes(world.run("shop", microservice("web"))) == {"web": "live"}
    finally:
        world.close()
