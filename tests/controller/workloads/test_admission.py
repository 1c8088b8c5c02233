"""Admission changes pods, and may be slow or down."""

import socket

import pytest

from hack.cluster.api import wait_for
from hack.cluster.objects import manifest, microservice, workload, workload_ref
from tests.cluster.admission import GROUP, POD_RULE, is_refused, only_in, try_pod
from tests.cluster.world import homes


def inject_sidecar(world):
    """Every new pod gets a container of 3 CPU."""
    sidecar = (
        'Object{spec: Object.spec{containers: [Object.spec.containers{name: "proxy", image: "envoy", '
        'resources: Object.spec.containers.resources{requests: {"cpu": "3"}}}]}}'
    )
    policy = {
        "reinvocationPolicy": "Never",
        "matchConstraints": {
            "namespaceSelector": only_in(world),
            "resourceRules": [POD_RULE | {"operations": ["CREATE"]}],
        },
        "mutations": [{"patchType": "ApplyConfiguration", "applyConfiguration": {"expression": sidecar}}],
    }
    name = world.namespace
    world.create(manifest(GROUP, "MutatingAdmissionPolicy", name, spec=policy))
    world.create(manifest(GROUP, "MutatingAdmissionPolicyBinding", name, spec={"policyName": name}))
    wait_for(lambda: len(try_pod(world)["spec"]["containers"]) == 2, what="the injector")


@pytest.fixture
def silent_port():
    """Connections to it are accepted, and never answered."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        yield server.getsockname()[1]


def add_webhook(world, port, operation, **fields):
    webhook = {
        "name": "silent.example.com",
        "admissionReviewVersions": ["v1"],
        "sideEffects": "None",
        "clientConfig": {"url": f"https://127.0.0.1:{port}/"},
        "namespaceSelector": only_in(world),
        "rules": [POD_RULE | {"operations": [operation]}],
    }
    world.create(
        manifest(GROUP, "MutatingWebhookConfiguration", world.namespace, webhooks=[webhook | fields])
    )


def test_an_injected_sidecar_counts_before_any_pod_runs(world):
    world.add_capacity("small", "2", price=0.1)
    inject_sidecar(world)

    world.apply("shop", microservice("web", "1"))
    assert "4 CPU" in world.reason("shop", "Allocated", "CanNeverFit")
    assert world.pods() == []

    world.add_capacity("large", price=0.9)
    world.ready("shop", {"web": "large"})
    world.wait_for_used("large", "4")


@pytest.mark.parametrize("source", ["image", "workloadRef"])
def test_a_toleration_that_admission_adds_counts(world, source):
    gpu = "nvidia.com/gpu"
    taints = [{"key": gpu, "effect": "NoSchedule"}]
    world.add_capacity("gpus", node={"allocatable": {gpu: "1"}, "taints": taints})
    deployment = workload("train", world.namespace, gated=True)
    deployment["spec"]["template"]["spec"]["containers"][0]["resources"]["limits"] = {gpu: "1"}
    if source == "workloadRef":
        world.create(deployment)

    train = workload_ref("train") if source == "workloadRef" else microservice("train", resources={gpu: "1"})

    assert homes(world.run("shop", train)) == {"train": "gpus"}


def test_a_fail_open_webhook_that_hangs_only_delays_a_release(two_clouds, silent_port):
    world = two_clouds
    world.create(workload("web", world.namespace, gated=True))
    world.wait_for_pods([None])
    add_webhook(world, silent_port, "UPDATE", failurePolicy="Ignore", timeoutSeconds=10)

    world.apply("shop", workload_ref("web"))

    world.wait_for_pods(["cheap"], timeout=45)


def test_a_new_app_waits_while_a_required_webhook_is_down(two_clouds, silent_port):
    world = two_clouds
    add_webhook(world, silent_port, "CREATE", failurePolicy="Fail", timeoutSeconds=1)

    wait_for(lambda: is_refused(world), what="the webhook")
    world.apply("shop", microservice("web"))
    assert "silent.example.com" in world.reason("shop", "Allocated", "AdmissionFailed")

    world.api.delete("MutatingWebhookConfiguration", world.namespace)
    world.ready("shop")
