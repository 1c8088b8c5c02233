"""Shares and pools that grow, in `plan` and `import`. Enumeration judges the claims."""

import itertools
import random
from collections import Counter

import pytest
import yaml

from hack.cluster.objects import cron_job
from hack.cluster.quantities import shares_of
from tests.cli.builders import app, capacity, node, reference, service, workload
from tests.cli.commands import as_stream, plan, planned, run


def pools(*cpus, **spec):
    return [capacity("abcde"[n], price=n + 1, quota={"cpu": cpu}, **spec) for n, cpu in enumerate(cpus)]


@pytest.mark.parametrize(
    ("cpus", "fields", "expected"),
    [
        ((8, 8), {"maxCapacities": 2}, {"a": 6}),
        ((4, 8), {"maxCapacities": 2}, {"a": 4, "b": 2}),
        ((4, 8), {}, {"b": 6}),
        ((1, 1, 8), {"maxCapacities": 2}, {"a": 1, "c": 5}),
        ((1, 3, 3), {"maxCapacities": 2}, {"b": 3, "c": 3}),
        ((8, 8, 8), {"minCapacities": 2, "maxCapacities": 3}, {"a": 3, "b": 3}),
        ((1, 8, 8), {"minCapacities": 2}, {"b": 3, "c": 3}),
        ((2, 8), {"minCapacities": 2}, {"a": 2, "b": 4}),
        ((2, 2, 2), {"minCapacities": 2, "maxCapacities": 3}, {"a": 2, "b": 2, "c": 2}),
        ((8, 8, 8), {"minCapacities": 3, "replicas": 2}, {"a": 1, "b": 1}),
    ],
)
def test_the_shares(cpus, fields, expected):
    (shop,) = planned(*pools(*cpus), app(service(**{"replicas": 6} | fields)))
    assert shares_of(shop["allocation"][0]) == expected


def test_shares_are_priced_by_their_replicas_and_earn_no_discount():
    objects = *pools(4, 8, discount=0.5), app(service(replicas=6, maxCapacities=2))
    (shop,) = planned(*objects)
    assert shop["pricePerHour"] == 4 * 1 + 2 * 2
    assert shop["cost"] == pytest.approx((8 / 12 + 1 + 0 + 1) / 4)
    rows = [line.split()[:5] for line in plan(*objects).stdout.splitlines()]
    assert ["web", "a", "Cloud", "EU", "4"] in rows
    assert ["b", "Cloud", "EU", "2", "2"] in rows


def test_spread_and_the_price_cap_bind_every_share():
    web, db = service(replicas=6, maxCapacities=3), service("db", cpu=4)
    (shop,) = planned(*pools(4, 4, 4), app(web, db, spread=[["web", "db"]]))
    of_web, of_db = map(shares_of, shop["allocation"])
    assert of_web.keys().isdisjoint(of_db)
    (shop,) = planned(*pools(4, 4), app(web, maxPricePerHour=7))
    assert not shop["allocated"]
    (shop,) = planned(*pools(4, 4), app(web, maxPricePerHour=5))
    assert shop["reason"] == "CanNeverFit"


def lowest_price(cpus, microservices, *, even):
    def layouts(each):
        fewest = min(each.get("minCapacities", 1), each["replicas"])
        for hosts in itertools.combinations_with_replacement(range(len(cpus)), each["replicas"]):
            counts = Counter(hosts).values()
            is_uneven = even and fewest > 1 and max(counts) - min(counts) > 1
            if fewest <= len(counts) <= each.get("maxCapacities", 1) and not is_uneven:
                yield Counter(
                    {host: count * each["resources"]["cpu"] for host, count in Counter(hosts).items()}
                )

    loads = (sum(choice, Counter()) for choice in itertools.product(*map(layouts, microservices)))
    fitting = (load for load in loads if all(load[host] <= cpus[host] for host in load))
    return min((sum(cpu * (host + 1) for host, cpu in load.items()) for load in fitting), default=None)


def test_optimal_and_can_never_fit_are_proofs():
    seen = Counter()
    for seed in range(120):
        chance = random.Random(seed)
        cpus = [chance.randint(1, 7) for _ in range(3)]
        microservices = [
            service(
                f"m{n}",
                cpu=chance.randint(1, 2),
                replicas=chance.randint(1, 4),
                maxCapacities=chance.randint(1, 3),
            )
            | ({"minCapacities": 2, "maxCapacities": 3} if chance.random() < 0.2 else {})
            for n in range(chance.randint(1, 3))
        ]
        (shop,), lowest = (
            planned(*pools(*cpus), app(*microservices)),
            lowest_price(cpus, microservices, even=False),
        )
        if shop["allocated"]:
            used = Counter()
            for spec, entry in zip(microservices, shop["allocation"], strict=True):
                shares = shares_of(entry)
                assert sum(shares.values()) == spec["replicas"] and len(shares) <= spec["maxCapacities"], seed
                used.update({name: count * spec["resources"]["cpu"] for name, count in shares.items()})
            assert all(cpu <= cpus["abc".index(name)] for name, cpu in used.items()), seed
            best = lowest_price(cpus, microservices, even=True) or lowest
            assert not shop["optimal"] or shop["pricePerHour"] <= best, seed
        else:
            assert shop["reason"] == "StrategyMissed" or (shop["reason"], lowest) == ("CanNeverFit", None), (
                seed
            )
        seen["missed" if lowest and not shop["allocated"] else shop.get("reason", shop.get("optimal"))] += 1
    assert min(seen[True], seen[False], seen["CanNeverFit"]) > 5 and seen["missed"] <= 2, seen


def test_a_pool_grows_up_to_max_nodes_less_its_daemon_sets():
    def fits(replicas, *others, **autoscaling):
        pool = capacity("a", quota={}, autoscaling={"maxNodes": 3} | autoscaling)
        return planned(pool, app(service(cpu=2, replicas=replicas)), *others)[0]["allocated"]

    present, daemon, new = node("n", "a", cpu=4), workload("logs", "DaemonSet"), {"allocatable": {"cpu": 4}}
    assert [fits(6, present), fits(7, present)] == [True, False]
    assert [fits(6, node=new), fits(3, daemon, node=new), fits(4, daemon, node=new)] == [True, True, False]
    assert not fits(1, node=new | {"taints": [{"key": "gpu", "effect": "NoSchedule"}]})


def test_a_malformed_daemon_set_is_named():
    daemon = workload("logs", "DaemonSet")
    daemon["spec"]["template"]["spec"]["containers"][0]["ports"] = [{"hostPort": "http"}]
    result = plan(capacity(autoscaling={"node": {"allocatable": {"cpu": 4}}}), app(), daemon)
    assert result.exit_code == 2
    assert "DaemonSet logs" in result.stderr and "hostPort" in result.stderr


def test_import_gates_cron_jobs_and_lets_deployments_without_claims_overflow():
    claim = [{"name": "data", "persistentVolumeClaim": {"claimName": "data"}}]
    given = (
        workload("web"),
        workload("files", volumes=claim),
        workload("db", "StatefulSet"),
        cron_job("nightly", ""),
    )
    output = run("import", "-f", "-", "--name", "shop", stdin=as_stream(given)).stdout
    *_, nightly, shop = yaml.safe_load_all(output)
    assert nightly["spec"]["jobTemplate"]["spec"]["template"]["spec"]["schedulingGates"]
    assert shop["spec"]["microservices"] == [
        reference("web", maxCapacities=3),
        reference("files"),
        reference("db", "StatefulSet"),
        reference("nightly", "CronJob"),
    ]
    assert run("import", "-f", "-", "--name", "shop", stdin=output).stdout == output
    (outcome,) = planned(capacity(), *yaml.safe_load_all(output))
    assert [each["replicas"] for each in outcome["allocation"]] == [1, 1, 1, 0]
