"""The trust rules, each tried under a restricted token."""

import json
import signal
from dataclasses import replace

import pytest

from hack.cluster.api import ApiError, wait_for
from hack.cluster.objects import capacity, manifest, microservice, workload, workload_ref
from swarmbid.auction.model.messages import Verdict
from swarmbid.auction.protocol.in_process import TrueToTerms
from swarmbid.state.auction_status import Epoch
from swarmbid.state.bid_status import AuctionEntry, entries_to_text
from tests.cluster.world import World, condition, container, homes, is_gated, template

RBAC = "rbac.authorization.k8s.io"
APPS = {"apiGroups": ["swarmbid.io"], "resources": ["microserviceapps"], "verbs": ["create", "get", "patch"]}


@pytest.fixture(scope="module")
def world(new_module_cluster):
    world = World(new_module_cluster("per-namespace"))
    world.add_capacity("cheap", price=0.1, wait=False)
    world.add_capacity("dear", price=0.9)
    return world


def user(world, name, *rules, namespace=None):
    """A client with just these rights, in one namespace."""
    namespace = namespace or world.namespace
    world.api.create(manifest("v1", "ServiceAccount", name, namespace))
    world.api.create(manifest(f"{RBAC}/v1", "Role", name, namespace, rules=list(rules)))
    role, subject = {"apiGroup": RBAC, "kind": "Role", "name": name}, {"kind": "ServiceAccount", "name": name}
    world.api.create(manifest(f"{RBAC}/v1", "RoleBinding", name, namespace, roleRef=role, subjects=[subject]))
    can_i = ("auth", "can-i", "-n", namespace, f"--as=system:serviceaccount:{namespace}:{name}", "create")
    wait_for(lambda: not world.cluster.kubectl(*can_i, rules[0]["resources"][0], check=False).returncode)
    return world.cluster.api_as(namespace, name)


def may(group, resource, *verbs):
    return {"apiGroups": [group], "resources": [resource], "verbs": list(verbs)}


def refusal(action):
    with pytest.raises(ApiError) as caught:
        action()
    return caught.value


def test_an_agents_token_writes_its_own_status_and_nothing_else(world):
    agent = world.cluster.api_as("cheap", "swarmbid-agent")
    app = world.run("shop", microservice("web"))
    (pod,) = world.pods("swarmbid.io/app=shop")

    assert wait_for(lambda: agent.replace(world.capacity("cheap"), "status"))
    forbidden = [
        lambda: agent.replace(world.capacity("dear"), "status"),
        lambda: agent.replace(world.capacity("cheap")),
        lambda: agent.replace(app, "status"),
        lambda: agent.replace(world.api.get("Lease", "swarmbid-agent", "dear")),
        lambda: agent.patch(
            "Pod", pod["metadata"]["name"], world.namespace, {"metadata": {"labels": {"a": "b"}}}
        ),
        lambda: agent.patch(
            "Node", "dear-1", None, {"metadata": {"labels": {"swarmbid.io/capacity": "cheap"}}}
        ),
        lambda: agent.list("Secret", "cheap"),
    ]
    assert [refusal(action).status for action in forbidden] == [403] * len(forbidden)


def test_an_agent_may_not_create_events(world):
    event = manifest("v1", "Event", "note", "cheap", involvedObject={"namespace": "cheap"})
    assert refusal(lambda: world.cluster.api_as("cheap", "swarmbid-agent").create(event)).status == 403


def test_a_capacity_without_a_labelled_node_gets_no_agent_and_no_say(world):
    before = world.run("before", microservice("web"))["status"]["cost"]
    namespace = world.cluster.add_namespace("tenant")
    tenant = user(world, "owner", may("swarmbid.io", "capacities", "create"), namespace=namespace)
    # It is free, selects the other capacities' nodes, and has a latency that would distort the scales.
    qos = {"price": 0, "energy": 0, "bandwidthMbps": 500, "latencyMs": 100000}
    tenant.create(capacity(namespace, qos=qos, nodeSelector={"kubernetes.io/os": "linux"}))

    wait_for(lambda: condition(world.capacity(namespace), "Ready")["reason"] == "NoNodes")
    after = world.run("after", microservice("web"))
    assert (homes(after), after["status"]["cost"]) == ({"web": "cheap"}, before)
    assert not world.api.list("Deployment", namespace)
    assert not world.api.find("ClusterRoleBinding", f"swarmbid-agent:{namespace}")


def test_an_app_gives_its_author_no_new_rights(world):
    plain = user(world, "plain", APPS)
    deployer = user(world, "deployer", APPS, may("apps", "deployments", "create"))

    assert "create deployments" in refusal(lambda: plain.create(world.body("a", microservice("web")))).message
    for part, right in [
        (microservice("web", ports=[80]), "create services"),
        (template("web", restartPolicy="Never"), "create jobs"),
        (workload_ref("web"), "patch deployments"),
    ]:
        assert right in refusal(lambda part=part: deployer.create(world.body("a", part))).message

    deployer.create(world.body("allowed", microservice("web")))
    edit = {"spec": {"microservices": [microservice("web", image="other")]}}
    assert refusal(lambda: plain.patch("MicroserviceApp", "allowed", world.namespace, edit)).status == 403
    assert refusal(lambda: deployer.replace(world.ready("allowed"), "status")).status == 403
    assert (
        "nodeName"
        in refusal(lambda: deployer.create(world.body("b", template("web", nodeName="dear-1")))).message
    )


def test_a_pod_with_our_labels_but_another_owner_is_neither_released_nor_charged(world):
    world.create(workload("real", world.namespace, gated=True))
    world.run("labelled", workload_ref("real"))
    (real,) = world.pods("workload=real")
    used = wait_for(lambda: (status := world.capacity("dear")["status"])["used"]["cpu"] == "0" and status)
    stranger = user(world, "stranger", may("", "pods", "create"))
    labels = {
        key: value for key, value in real["metadata"]["labels"].items() if key.startswith("swarmbid.io/")
    }
    gated = {"schedulingGates": [{"name": "swarmbid.io/allocation"}], "containers": [container()]}
    pinned = {"nodeSelector": {"swarmbid.io/capacity": "dear"}, "containers": [container("20")]}
    for name, spec in (("gated", gated), ("pinned", pinned)):
        pod = manifest("v1", "Pod", name, world.namespace, spec=spec)
        pod["metadata"]["labels"] = labels | {"swarmbid.io/capacity": "dear"}
        stranger.create(pod)

    wait_for(lambda: world.capacity("dear")["status"]["free"]["cpu"] == "12")
    assert world.capacity("dear")["status"]["used"] == used["used"]
    world.cluster.kubectl("scale", "-n", world.namespace, "deployment/real", "--replicas=2")
    world.wait_for_pods(["cheap", "cheap"], "workload=real")
    assert is_gated(world.api.get("Pod", "gated", world.namespace))


def test_a_deployment_that_is_not_ours_is_never_overwritten(world):
    name = world.run("victim", microservice("web"))["status"]["allocation"][0]["workload"]["name"]
    world.delete("victim")
    wait_for(lambda: not world.api.find("Deployment", name, world.namespace))
    squatter = user(world, "squatter", may("apps", "deployments", "create"))
    theirs = squatter.create(workload(name, world.namespace, replicas=0))

    world.apply("victim", microservice("web"))

    assert name in world.reason("victim", "Ready", "NameTaken")
    assert world.api.get("Deployment", name, world.namespace)["spec"] == theirs["spec"]


def test_a_peers_garbled_or_forged_words_harm_no_app(world):
    agent = world.cluster.api_as("dear", "swarmbid-agent")

    def say(text):
        body = world.capacity("dear")
        body["status"]["auctions"] = text
        return agent.replace(body, "status")

    process = world.cluster.kill(world.cluster.pods("agent", "dear")[0], signal.SIGSTOP)
    try:
        assert refusal(lambda: say("x" * 600_000)).status == 422
        for number, text in enumerate(
            ["{", "[" * 100_000, '[{"epoch": 1}, null]', "[" + "{}," * 100_000 + "{}]"]
        ):
            wait_for(lambda text=text: say(text))
            assert homes(world.run(f"garbled-{number}", microservice("web"))) == {"web": "cheap"}

        # A hold for the next auction, on an allocation that leaves a microservice out.
        uid = world.apply("forged", microservice("a"), microservice("b"), strategy="unknown")["metadata"][
            "uid"
        ]
        hold = {"allocation": {"a": "dear"}}
        wait_for(lambda: say(json.dumps([{"epoch": [uid, 1, 1], "count": 1, "hold": hold, "message": {}}])))
        assert homes(world.run("forged", microservice("a"), microservice("b"))) == {
            "a": "cheap",
            "b": "cheap",
        }
    finally:
        process.send(signal.SIGCONT)
    wait_for(lambda: "auctions" not in world.capacity("dear")["status"])


@pytest.mark.parametrize("with_bid", [False, True], ids=["a bare hold", "with a true bid"])
def test_a_lone_hold_of_a_dearer_capacity_is_not_recorded(world, with_bid):
    name, agent = f"lone-{int(with_bid)}", world.cluster.api_as("dear", "swarmbid-agent")
    cheap, dear = (
        world.cluster.kill(world.cluster.pods("agent", n)[0], signal.SIGSTOP) for n in ("cheap", "dear")
    )
    try:
        uid = world.apply(name, microservice("web"))["metadata"]["uid"]
        epoch = Epoch.from_text(wait_for(lambda: world.app(name)["status"]["auction"]), uid)
        claim = Verdict({"web": "dear"}, optimal=True)
        message = replace(epoch.auction.speak("dear", {}, TrueToTerms()), verdict=claim) if with_bid else None
        body = world.capacity("dear")
        body["status"]["auctions"] = entries_to_text([AuctionEntry(epoch.id, 1, message, hold=claim)])
        agent.replace(body, "status")
        # The controller handles events in order, so it has seen the hold once it has seen this app.
        world.apply(f"{name}-marker", microservice("web", location="Mars"))
        world.reason(f"{name}-marker", "Allocated", "CanNeverFit")
        assert not homes(world.app(name))
        cheap.send(signal.SIGCONT)
        assert world.ready(name, {"web": "cheap"})["status"]["optimal"]
    finally:
        for process in (cheap, dear):
            process.send(signal.SIGCONT)
    wait_for(lambda: "auctions" not in world.capacity("dear")["status"])


def test_one_malformed_app_harms_no_other(world):
    world.apply("odd", template("web", container(), dnsConfig=7, volumes=[{"name": "v", "emptyDir": "x"}]))
    assert "web" in world.reason("odd", "Allocated", "InvalidSpec")
    world.run("scribbled", microservice("web"))
    scribble = {
        "auction": "{not json",
        "explanation": "[",
        "allocation": [{"microservice": "web", "capacity": "cheap", "resources": {"cpu": "x"}}],
    }
    world.api.patch(
        "MicroserviceApp", "scribbled", world.namespace, {"status": scribble}, subresource="status"
    )

    world.run("healthy", microservice("web"))
    world.until("scribbled", lambda app: app["status"]["allocation"][0]["resources"]["cpu"] == "100m")
