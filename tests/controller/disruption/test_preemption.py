"""An app that fits nowhere evicts microservices of lower priority, where a capacity allows that."""

import json

import pytest

from hack.cluster import objects, stages
from hack.cluster.api import wait_for
from hack.cluster.objects import microservice, workload, workload_ref
from tests.cluster.world import container, homes, job_template, template, uids


@pytest.fixture
def pool(world):
    world.add_capacity("pool", "4", price=0.1, preemption="LowerPriority")
    world.urgent = world.priority_class(1000)
    return world


def run_victim(world, name, cpu, kind="Deployment", **spec):
    if kind == "own":
        return world.run(name, microservice(name, cpu), **spec)
    if kind == "own Job":
        return world.run(name, job_template(name, cpu), **spec)
    body = workload(name, world.namespace, kind=kind, cpu=cpu, gated=True)
    body["spec"] |= {"backoffLimit": 0} if kind == "Job" else {}
    world.create(body)
    return world.run(name, workload_ref(name, kind), **spec)


def preempted(world):
    apps = world.api.list("MicroserviceApp", world.namespace)
    entries = (entry for app in apps for entry in app["status"].get("allocation", ()))
    return sorted(entry["microservice"] for entry in entries if "preempted" in entry)


@pytest.mark.parametrize("kind", ["Deployment", "StatefulSet", "Job", "own", "own Job"])
def test_a_victim_is_evicted_says_why_and_comes_back(pool, kind):
    run_victim(pool, "low", "3", kind)
    pool.run("high", microservice("web", "2"), priorityClassName=pool.urgent)
    assert f"by the app {pool.namespace}/high" in pool.reason("low", "Allocated", "Preempted")
    assert pool.app("low")["status"]["phase"] == "Pending"
    assert [placed for placed in pool.placed() if placed] == ["pool"]
    pool.wait_for_used("pool", "2")
    for app, reason, other in (("low", "Preempted", "high"), ("high", "Preempting", "low")):
        wait_for(lambda: any(r == reason and f"/{other}" in m for r, m in pool.events(app)))  # noqa: B023

    if "Job" in kind:
        pool.add_capacity("other", "4", price=0.9)
    else:
        pool.delete("high")
    pool.wait_for_shares("low", {"other" if "Job" in kind else "pool": 1}, "low")
    wait_for(lambda: not preempted(pool), what="the mark to go")
    assert not any(job["status"].get("failed") for job in pool.api.list("Job", pool.namespace))


def test_the_fewest_victims_go_and_of_those_the_lowest_as_plan_says(pool):
    pool.edit_capacity("pool", quota={"cpu": "6"})
    run_victim(pool, "middle", "2", "own", priorityClassName=pool.priority_class(10))
    run_victim(pool, "older", "2", "own")
    for name in ("s1", "s2"):
        run_victim(pool, name, "1", "own")
    body = pool.body("high", microservice("web", "2"), priorityClassName=pool.urgent)
    (planned,) = json.loads(pool.command("plan", "--cluster", "-f", "-", "-o", "json", stdin=body))["apps"]
    assert planned["victims"] == [
        {"app": f"{pool.namespace}/older", "microservice": "older", "capacity": "pool"}
    ]
    assert not preempted(pool)
    pool.api.apply(body)
    pool.ready("high")
    assert preempted(pool) == ["older"]


def test_nobody_is_evicted_if_the_app_fits_elsewhere_or_would_not_fit_anyway(pool):
    pool.add_capacity("dear", "4", price=0.9)
    run_victim(pool, "low", "3")
    before = uids(pool.pods())
    assert homes(pool.run("fits", microservice("x", "4"), priorityClassName=pool.urgent)) == {"x": "dear"}
    pool.apply("half", microservice("x", "4"), microservice("y", "4"), priorityClassName=pool.urgent)
    pool.apply(
        "polite",
        microservice("x", "4"),
        priorityClassName=pool.priority_class(2000, preemptionPolicy="Never"),
    )
    pool.apply("equal", microservice("x", "4"))
    for name in ("half", "polite", "equal"):
        pool.reason(name, "Allocated", "WaitingForRoom")
    assert not preempted(pool)
    assert before <= uids(pool.pods())


def test_a_pods_own_priority_and_its_disruption_budget_protect_it(pool):
    critical = workload("critical", pool.namespace, cpu="2", gated=True)
    critical["spec"]["template"]["spec"]["priorityClassName"] = pool.urgent
    pool.create(critical)
    pool.run("critical", workload_ref("critical"))
    run_victim(pool, "guarded", "2", "own")
    spec = {"minAvailable": 1, "selector": {"matchLabels": {"swarmbid.io/app": "guarded"}}}
    pool.create(objects.manifest("policy/v1", "PodDisruptionBudget", "guarded", pool.namespace, spec=spec))

    pool.apply("high", microservice("web", "2"), priorityClassName=pool.urgent)
    pool.reason("high", "Allocated", "WaitingForRoom")
    assert not preempted(pool)
    pool.patch("PodDisruptionBudget", "guarded", minAvailable=0)
    pool.ready("high")
    assert preempted(pool) == ["guarded"]


def test_the_room_is_kept_and_a_victim_counts_until_its_pods_are_gone(pool):
    pool.run("low", template("low", container("3"), annotations={stages.STOP: "never"}))
    pool.apply("high", microservice("web", "4"), priorityClassName=pool.urgent)
    assert "low of the app" in pool.reason("high", "Allocated", "Preempting")
    pool.reason("low", "Allocated", "Preempted")
    pool.apply("peer", microservice("x", "1"), priorityClassName=pool.urgent)
    pool.reason("peer", "Allocated", "WaitingForRoom")
    with pool.controller_outage():
        assert pool.capacity("pool")["status"]["used"]["cpu"] == "3"
        assert not homes(pool.app("high"))
        pool.api.delete("Pod", None, pool.namespace, gracePeriodSeconds=0)
    pool.ready("high")
    assert not homes(pool.app("peer"))


def test_an_edge_capacity_is_vacated_and_the_victims_share_goes_elsewhere(world):
    world.add_capacity("edge", "4", price=0.1, type="Edge", location="Berlin", preemption="LowerPriority")
    world.add_capacity("cloud", "16", price=0.9)
    world.run("low", microservice("web", "1", replicas=6, maxCapacities=2))
    in_cloud = uids(world.pods("swarmbid.io/capacity=cloud"))
    world.run("high", microservice("x", "1", location="Berlin"), priorityClassName=world.priority_class(1000))
    world.wait_for_shares("low", {"cloud": 6})
    assert in_cloud < uids(world.pods("swarmbid.io/capacity=cloud"))
