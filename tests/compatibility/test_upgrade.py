"""A release is installed, given work, and upgraded to the working tree."""

import json
from pathlib import Path

import pytest

from hack.cluster import stages
from hack.cluster.api import ApiError, wait_for
from hack.cluster.cluster import local_values
from hack.cluster.objects import manifest, microservice, workload, workload_ref
from hack.cluster.release import CHART, NAME, NAMESPACE, merged
from tests.cluster.plain import deploy
from tests.cluster.readiness import ReadyPods
from tests.cluster.world import World, homes, template

pytestmark = pytest.mark.long


ADMISSION = "admissionregistration.k8s.io/v1"
KEEP_OPEN = "keep-auction-open"
KEEP_RUNNING = {"simulate.swarmbid.io/job": "keep-running"}
REFERENCED = {"cart": "Deployment", "db": "StatefulSet", "batch": "Job"}
# Long enough that no auction ends by its deadline.
VALUES = {"controller": {"auctionDeadlineSeconds": 600}}


def install(new_cluster, release, mode):
    cluster = new_cluster("nothing")
    cluster.load_image(f"swarmbid:{release.name}", release.commands)
    values = merged(local_values(mode), VALUES | {"image": {"tag": release.name}})
    cluster.install_chart(values, chart=release.chart)
    cluster.wait_until_rolled_out()
    world = World(cluster)
    world.add_capacity("cheap", "4", price=0.1, location="EU", wait=False)
    world.add_capacity("dear", "4", price=0.9, location="US")
    wait_until_running(cluster, release)
    return world


def upgrade(cluster, current):
    cluster.helm("upgrade", NAME, CHART, "-n", NAMESPACE, "--reset-then-reuse-values", "--set=image.tag=")
    wait_until_running(cluster, current)


def wait_until_running(cluster, version, component=""):
    """Until the component has only processes of that version, and has finished its rollout."""

    def has_only_that_version():
        labels = "app.kubernetes.io/name=swarmbid"
        labels += f",app.kubernetes.io/component={component}" if component else ""
        pods = cluster.api.list("Pod", labels=labels)
        names = (f"pod_{pod['metadata']['namespace']}_{pod['metadata']['name']}" for pod in pods)
        processes = [cluster.processes.find(name) for name in names]
        assert processes and all(processes)
        return all(
            f"{version.commands}/swarmbid" in Path(f"/proc/{p.pid}/cmdline").read_text() for p in processes
        )

    wait_for(has_only_that_version, 120, f"{component or 'swarmbid'} to run {version.name}")
    cluster.wait_until_rolled_out()


def keep_auction_open(world, name):
    """Has the API server refuse every status that would end the app's auction."""
    rule = {
        "apiGroups": ["swarmbid.io"],
        "apiVersions": ["*"],
        "resources": ["microserviceapps", "microserviceapps/status"],
        "resourceNames": [name],
        "operations": ["CREATE", "UPDATE"],
    }
    is_unchanged = "object.?status.?auction == oldObject.?status.?auction"
    spec = {
        "matchConstraints": {"resourceRules": [rule]},
        "validations": [
            {"expression": f"oldObject == null || !oldObject.?status.?auction.hasValue() || {is_unchanged}"},
            {"expression": "!request.dryRun"},  # shows when the policy is in force
        ],
    }
    binding = {"policyName": KEEP_OPEN, "validationActions": ["Deny"]}
    world.api.create(manifest(ADMISSION, "ValidatingAdmissionPolicy", KEEP_OPEN, spec=spec))
    world.api.create(manifest(ADMISSION, "ValidatingAdmissionPolicyBinding", KEEP_OPEN, spec=binding))

    def is_in_force():
        try:
            world.api.create(world.body(name, microservice("probe")), dry_run=True)
        except ApiError as error:
            return KEEP_OPEN in error.message
        return False

    wait_for(is_in_force, what="the policy")


def holds_room(world, capacity):
    return any("hold" in entry for entry in json.loads(world.capacity(capacity)["status"]["auctions"]))


def pod_nodes(world, apps):
    pods = world.pods(f"swarmbid.io/app in ({','.join(apps)})")
    return {pod["metadata"]["uid"]: pod["spec"]["nodeName"] for pod in pods}


def stored(world, apps):
    """What the apps have recorded, and the generation of every workload."""
    fields = ("allocation", "allocatedGeneration", "epoch", "cost", "pricePerHour", "explanation")
    records = {name: {field: world.app(name)["status"][field] for field in fields} for name in apps}
    workloads = (each for kind in REFERENCED.values() for each in world.api.list(kind, world.namespace))
    return records, {each["metadata"]["uid"]: each["metadata"]["generation"] for each in workloads}


def place_one_app_of_each_kind(world):
    for name, kind in REFERENCED.items():
        world.create(workload(name, world.namespace, kind=kind, gated=True))
    job = template("job", restartPolicy="Never", annotations=KEEP_RUNNING)
    apps = {
        "by-image": [microservice("web", ports=[80], replicas=2), microservice("us", location="US")],
        "by-template": [template("api"), job],
        "by-reference": [workload_ref(name, kind) for name, kind in REFERENCED.items()],
    }
    for name, microservices in apps.items():
        world.run(name, *microservices)
        world.until(name, lambda app: all("uid" in each["workload"] for each in app["status"]["allocation"]))
    return list(apps)


def start_moves(world):
    """Three apps leave full nodes for one where their pods do not start. Their old pods have no note."""
    world = World(world.cluster)
    world.add_capacity("from", price=0.1, location="Asia", node_cpu="6", wait=False)
    world.add_capacity("to", price=0.9, location="Asia")
    for name in ("goes-on", "goes-back", "deleted"):
        member = deploy(world, name, 2, annotations={stages.NOT_ON: "to-1"}) | {"location": "Asia"}
        world.run(name, member)
    world.edit_capacity("from", drain=True)
    world.wait_for_pods(["from"] * 6 + ["to"] * 6)
    return world


def assert_moves_end_well(world):
    readiness = ReadyPods(world)
    world.edit_capacity("from", drain=False)
    # It comes back to a node that the old pods fill.
    only_from = workload_ref("goes-back") | {"location": "Asia", "maxLatencyMs": 70}
    world.edit_capacity("to", qos={"latencyMs": 80})
    world.patch("MicroserviceApp", "goes-back", microservices=[only_from])
    world.wait_for_shares("goes-back", {"from": 2}, "goes-back", timeout=60)
    world.delete("deleted")
    world.kubectl("annotate", "pods", "--all", f"{stages.NOT_ON}-")

    world.wait_for_pods(["from"] * 2 + ["to"] * 4)
    assert {pod["metadata"]["ownerReferences"][0]["kind"] for pod in world.wait_for_ready_pods(6)} == {
        "ReplicaSet"
    }
    assert readiness.fewest() == {"goes-on": 2, "goes-back": 1, "deleted": 2}
    world.wait_for_used("from", "2")
    world.wait_for_used("to", "2")
    world.close()


@pytest.mark.parametrize("mode", ["per-namespace", "pooled"])
def test_an_upgrade_moves_no_pod_and_finishes_what_was_under_way(new_cluster, release, current, mode):
    world = install(new_cluster, release, mode)
    apps = place_one_app_of_each_kind(world)
    world.run("occupant", microservice("main", "2", location="EU"))
    world.apply("waiting", microservice("main", "2", location="EU"))
    world.reason("waiting", "Allocated", "WaitingForRoom")
    keep_auction_open(world, "bidding")
    world.apply("bidding", microservice("eu", location="EU"), microservice("us", location="US"))
    wait_for(lambda: holds_room(world, "cheap") and holds_room(world, "dear"), what="both holds")
    moving = start_moves(world)
    pods, before = pod_nodes(world, apps), stored(world, apps)
    assert len(pods) == 8

    upgrade(world.cluster, current)

    world.wait_for_capacities()
    assert stored(world, apps) == before
    world.reason("waiting", "Allocated", "WaitingForRoom")
    world.api.delete("ValidatingAdmissionPolicyBinding", KEEP_OPEN)
    assert world.ready("bidding", {"eu": "cheap", "us": "dear"}, timeout=60)["status"]["epoch"] == 1
    world.delete("occupant")
    world.ready("waiting", {"main": "cheap"}, timeout=90)
    world.wait_for_used("cheap", "2800m")
    world.wait_for_used("dear", "200m")
    assert pod_nodes(world, apps) == pods
    assert stored(world, apps)[0] == before[0]
    assert_moves_end_well(moving)

    # The released records still let a replacement pod through its gate.
    (cart,) = world.pods("workload=cart")
    world.api.delete("Pod", cart["metadata"]["name"], world.namespace)
    world.wait_for_pods(["cheap"], "workload=cart")
    pods = pod_nodes(world, apps)

    world.cluster.helm("rollback", NAME, "-n", NAMESPACE)
    wait_until_running(world.cluster, release)
    world.wait_for_capacities()
    assert homes(world.run("after-rollback", microservice("main"))) == {"main": "cheap"}
    assert pod_nodes(world, apps) == pods


def test_the_two_versions_work_together(new_cluster, release, current):
    """The controller and the agents are replaced at different moments, in either order."""
    world = install(new_cluster, release, "pooled")
    cluster = world.cluster
    upgrade(cluster, current)
    apps = place_one_app_of_each_kind(world)
    pods, before = pod_nodes(world, apps), stored(world, apps)

    def switch(component, version):
        cluster.kubectl("rollout", "undo", f"deployment/swarmbid-{component}", "-n", NAMESPACE)
        wait_until_running(cluster, version, component)

    def places_apps(stage):
        world.wait_for_capacities()
        for strategy in ("cbba-plus", "centralised"):
            app = world.run(f"{stage}-{strategy}", microservice("main"), strategy=strategy)
            assert homes(app) == {"main": "cheap"}

    switch("pool", release)
    places_apps("old-agents")
    switch("controller", release)
    places_apps("rolled-back")
    switch("pool", current)
    places_apps("old-controller")
    assert pod_nodes(world, apps) == pods
    assert stored(world, apps)[0] == before[0]
