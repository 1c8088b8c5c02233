"""A restore from backup gives every object a new UID, and drops owners and status."""

from hack.cluster import stages
from hack.cluster.actions import back_up, restore, wipe
from hack.cluster.api import wait_for
from hack.cluster.objects import manifest, microservice, workload, workload_ref
from tests.cluster.plain import deploy
from tests.cluster.world import job_template, uids


def lose_and_restore(world, meanwhile=lambda: None):
    """Returns the restored pods."""
    saved = back_up(world.api, world.namespace)
    wipe(world.api, world.namespace)
    meanwhile()
    return [body for body in restore(world.api, saved) if body["kind"] == "Pod"]


def test_an_app_adopts_its_objects_keeps_its_pods_and_follows_edits(world):
    world.add_capacity("home", price=0.9)
    world.create(workload("theirs", world.namespace, gated=True))
    others = workload_ref("theirs"), job_template("report")
    world.run("shop", microservice("web", replicas=2, ports=[80]), *others)

    pods = lose_and_restore(world, lambda: world.add_capacity("cheaper", price=0.1))

    app = world.ready("shop", dict.fromkeys(("web", "theirs", "report"), "home"))
    assert uids(world.pods("!job-name")) == uids(pods)
    world.wait_for_used("home", "400m")
    (service,) = world.api.list("Service", world.namespace)
    assert service["metadata"]["ownerReferences"][0]["uid"] == app["metadata"]["uid"]

    world.run("shop", microservice("web", replicas=2, ports=[80], image="nginx:1.30"), *others)
    images = [pod["spec"]["containers"][0]["image"] for pod in world.pods("swarmbid.io/microservice=web")]
    assert images == ["nginx:1.30"] * 2
    world.delete("shop")
    world.wait_for_pods(["home"])


def test_a_restored_app_that_already_lacked_a_workload_runs_on(two_clouds):
    world = two_clouds
    for name in ("web", "old"):
        world.create(workload(name, world.namespace, gated=True))
    world.run("shop", workload_ref("web"), workload_ref("old"))
    world.api.delete("Deployment", "old", world.namespace)
    world.wait_for_pods(["cheap"])

    lose_and_restore(world)
    world.patch("Deployment", "web", replicas=2)

    world.wait_for_pods(["cheap"] * 2)


def test_an_app_deleted_without_its_objects_takes_them_back(two_clouds):
    world = two_clouds
    world.run("shop", microservice("web"))
    before = uids(world.pods())
    world.api.delete("MicroserviceApp", "shop", world.namespace, propagationPolicy="Orphan")
    wait_for(lambda: not world.api.list("MicroserviceApp", world.namespace))

    world.run("shop", microservice("web"))

    assert uids(world.pods()) == before


def test_a_strangers_ownerless_object_is_not_adopted_even_with_our_labels(two_clouds):
    world = two_clouds
    service = manifest("v1", "Service", "web", world.namespace, spec={"ports": [{"port": 8080}]})
    service["metadata"]["labels"] = {"swarmbid.io/app": "shop", "swarmbid.io/microservice": "web"}
    created = world.create(service)

    world.apply("shop", microservice("web", ports=[80]))

    assert "Service web" in world.reason("shop", "Ready", "NameTaken")
    assert world.api.get("Service", "web", world.namespace) == created


def test_a_restored_job_that_is_suspended_takes_no_room_until_it_is_resumed(world):
    world.add_capacity("only", "4")
    world.run("shop", job_template("report", "4"))
    job = world.workload_name("shop")
    world.patch("Job", job, suspend=True)
    world.run("blog", microservice("api", "4"))

    lose_and_restore(world)

    world.ready("blog")
    assert world.ready("shop")["status"]["allocation"][0]["replicas"] == 0
    world.delete("blog")
    world.patch("Job", job, suspend=False)
    world.wait_for_pods(["only"], "job-name")
    world.wait_for_used("only", "4")


def test_a_pod_that_a_move_had_detached_gets_its_replica_set_back(two_clouds):
    world = two_clouds
    world.run("shop", deploy(world, "web", annotations={stages.NOT_ON: "dear-1"}))
    world.edit_capacity("cheap", drain=True)
    world.wait_for_pods(["cheap", "dear"])

    lose_and_restore(world, lambda: world.edit_capacity("cheap", drain=False))

    def owners():
        return [owner["kind"] for pod in world.pods() for owner in pod["metadata"]["ownerReferences"]]

    wait_for(lambda: owners() == ["ReplicaSet"], what="one pod, of a ReplicaSet")
