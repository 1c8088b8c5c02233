"""Old pods leave as Kubernetes' own rules allow: budgets, availability and stuck rollouts."""

import json
from itertools import product

import pytest

from hack.cluster import stages
from hack.cluster.api import wait_for
from hack.cluster.objects import CAPACITY_LABEL, is_true, manifest, microservice
from swarmbid.kube.objects import seconds_of
from swarmbid.state.budgets import DisruptionBudget, budget_used
from swarmbid.workloads.pods import PodState
from tests.cluster.plain import (
    add_budget,
    add_plain_nodes,
    annotate,
    deploy,
    eviction_status,
    ready_pods,
    wait_for_ready,
)
from tests.cluster.readiness import ReadyPods
from tests.cluster.world import condition, container, template, uids

NEVER_STARTS = {stages.START: "never"}


def make_unready(world, pod):
    """It keeps running."""
    patch = json.dumps({"status": {"conditions": [{"type": "Ready", "status": "False"}]}})
    world.kubectl("patch", "pod", pod["metadata"]["name"], "--subresource=status", "--patch", patch)


def test_a_drain_gets_through_a_stuck_rollout_as_kubectl_drain_does(two_clouds):
    world = two_clouds
    add_plain_nodes(world, "16")
    deploy(world, "plain", 4, plain=True)
    world.run("shop", deploy(world, "web", 4))
    wait_for_ready(world, plain=4)
    annotate(world, NEVER_STARTS, "web", "plain")
    world.wait_for_pods(["cheap"] * 5, "workload=web")
    wait_for_ready(world, web=3, plain=3)
    add_plain_nodes(world, "16")
    readiness = ReadyPods(world)

    world.kubectl("drain", "plain-1", "--timeout=60s")
    world.edit_capacity("cheap", drain=True)

    world.wait_for_pods(["dear"] * 5, "workload=web")
    wait_for_ready(world, web=3, plain=3)
    assert readiness.fewest()["web"] == 3


def test_the_earlier_version_of_an_own_deployment_leaves_too(two_clouds):
    world = two_clouds
    world.run("shop", template("web", container()) | {"replicas": 3})
    world.apply("shop", template("web", container(), annotations=NEVER_STARTS) | {"replicas": 3})
    world.wait_for_pods(["cheap"] * 4)
    readiness = ReadyPods(world)

    world.edit_capacity("cheap", drain=True)

    world.wait_for_pods(["dear"] * 4)
    world.wait_for_used("cheap", "0")
    assert readiness.fewest() == {"web": 3}
    world.run("shop", template("web", container()) | {"replicas": 3})
    world.wait_for_pods(["dear"] * 3)


@pytest.mark.parametrize("kind", ["Deployment", "StatefulSet"])
def test_a_budget_protects_running_pods_that_are_not_ready(two_clouds, kind):
    world = two_clouds
    add_plain_nodes(world, "16")
    parallel = {"podManagementPolicy": "Parallel"} if kind == "StatefulSet" else {}
    deploy(world, "plain", 2, plain=True, kind=kind, **parallel)
    world.run("shop", deploy(world, "web", 2, kind=kind, annotations={stages.NOT_ON: "dear-1"}, **parallel))
    wait_for_ready(world, plain=2)
    for name in ("web", "plain"):
        for pod in ready_pods(world, name):
            make_unready(world, pod)
        add_budget(world, name, minAvailable=1)
    old = uids(world.pods("workload=web"))

    world.edit_capacity("cheap", drain=True)

    assert "cannot be evicted" in world.reason("shop", "Ready", "WorkloadRefused")
    assert {eviction_status(world, pod) for pod in world.pods("workload=plain")} == {429}
    assert old <= uids(world.pods())
    world.patch("PodDisruptionBudget", "web", unhealthyPodEvictionPolicy="AlwaysAllow")
    world.wait_for_pods(["dear"] * 2, "workload=web")


@pytest.mark.parametrize("kind", ["Deployment", "StatefulSet"])
def test_an_old_pod_stays_until_a_new_one_has_been_ready_for_min_ready_seconds(two_clouds, kind):
    world = two_clouds
    replicas = 1 if kind == "Deployment" else 2
    parallel = {"podManagementPolicy": "Parallel"} if kind == "StatefulSet" else {}
    world.run(
        "shop",
        deploy(
            world,
            "web",
            replicas,
            kind=kind,
            minReadySeconds=4,
            annotations={stages.STOP: "never"} if replicas == 1 else {},
            **parallel,
        ),
    )

    world.edit_capacity("cheap", drain=True)

    world.wait_for_pods(["dear"] * replicas)
    first, last = sorted(
        world.api.list("Pod", world.namespace),
        key=lambda pod: ("deletionTimestamp" in pod["metadata"], pod["metadata"]["creationTimestamp"]),
    )
    if kind == "Deployment":
        ended = (
            seconds_of(last["metadata"]["deletionTimestamp"]) - last["metadata"]["deletionGracePeriodSeconds"]
        )
    else:
        ended = seconds_of(last["metadata"]["creationTimestamp"])
    assert ended >= seconds_of(condition(first, "Ready")["lastTransitionTime"]) + 4


def test_an_eviction_that_two_budgets_refuse_is_reported(two_clouds):
    world = two_clouds
    world.run("shop", deploy(world, "db", kind="StatefulSet"))
    for name in ("one", "other"):
        add_budget(world, name, "db", maxUnavailable=1)

    world.edit_capacity("cheap", drain=True)

    message = world.reason("shop", "Ready", "WorkloadRefused")
    assert "pod db-0 cannot be evicted" in message and "more than one PodDisruptionBudget" in message
    wait_for(lambda: ("WorkloadRefused", message) in world.events("shop"), what="its Event")
    world.api.delete("PodDisruptionBudget", "other", world.namespace)
    world.wait_for_pods(["dear"])


def test_the_copy_of_the_budget_rules_agrees_with_the_eviction_api(world):
    add_plain_nodes(world, "32")
    budgets = {
        "none": [],
        "spare": [{"minAvailable": 1}],
        "just-met": [{"minAvailable": 2}],
        "unmet": [{"minAvailable": 3}],
        "always": [{"minAvailable": 3, "unhealthyPodEvictionPolicy": "AlwaysAllow"}],
        "zero": [{"minAvailable": 0}],
        "two": [{"minAvailable": 1}] * 2,
    }
    for name, state in product(budgets, ("ready", "unready", "pending")):
        labels, annotations = {"workload": name, "state": state}, NEVER_STARTS if state == "pending" else {}
        for number in range(2 if state == "ready" else 1):
            pod = manifest("v1", "Pod", f"{name}-{state}-{number}", world.namespace)
            pod["metadata"] |= {"labels": labels, "annotations": annotations}
            world.create(pod | {"spec": {"nodeName": "plain-1", "containers": [container()]}})
    wait_for_ready(world, **dict.fromkeys(budgets, 3))
    for pod in world.pods("state=unready"):
        make_unready(world, pod)
    for name, specs in budgets.items():
        for number, spec in enumerate(specs):
            add_budget(world, f"{name}-{number}", name, **spec)
    wait_for(
        lambda: all(
            b["status"]["currentHealthy"] == 2 for b in world.api.list("PodDisruptionBudget", world.namespace)
        )
    )

    known = list(map(DisruptionBudget.from_json, world.api.list("PodDisruptionBudget", world.namespace)))
    used = {pod["metadata"]["name"]: budget_used(PodState.from_json(pod), known) for pod in world.pods()}
    ours = {name: budget is None or budget.allowed > 0 for name, budget in used.items()}

    assert ours == {pod["metadata"]["name"]: eviction_status(world, pod) == 201 for pod in world.pods()}
    assert sum(ours.values()) == 18


def test_pods_that_never_start_are_preempted_whatever_their_budget_says(world):
    world.add_capacity("pool", "4", preemption="LowerPriority")
    world.apply("broken", deploy(world, "broken", 2, "2", annotations=NEVER_STARTS))
    world.wait_for_pods(["pool"] * 2)
    add_budget(world, "broken", maxUnavailable=0)
    assert {eviction_status(world, pod) for pod in world.pods()} == {201}

    app = world.run("shop", microservice("web", "4"), priorityClassName=world.priority_class(1000))

    assert is_true(app) and len(world.pods(f"{CAPACITY_LABEL}=pool")) == 1


@pytest.mark.parametrize("fault", ["stuck rollout", "one pod fails"])
def test_a_stateful_set_leaves_without_the_pod_that_was_not_ready(two_clouds, fault):
    world = two_clouds
    world.run("shop", deploy(world, "db", 3, kind="StatefulSet", podManagementPolicy="Parallel"))
    if fault == "stuck rollout":
        world.patch("StatefulSet", "db", template={"metadata": {"annotations": NEVER_STARTS}})
    else:
        make_unready(world, world.pods()[0])
    wait_for_ready(world, db=2)
    world.wait_for_pods(["cheap"] * 3)

    world.edit_capacity("cheap", drain=True)

    world.wait_for_pods(["dear"] * 3)
    # As after `kubectl drain`, a StatefulSet makes every new pod from its newest template.
    wait_for_ready(world, db=0 if fault == "stuck rollout" else 3)
