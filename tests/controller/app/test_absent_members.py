"""All or none governs the first placement. Later, a missing workload blocks nothing else."""

import json

from hack.cluster.api import wait_for
from hack.cluster.objects import microservice, workload, workload_ref
from tests.cli.commands import as_stream, run
from tests.cluster.world import homes, job_template


def test_the_rest_heals_scales_moves_and_is_edited_while_a_workload_is_missing(two_clouds):
    world = two_clouds
    for name in ("web", "old"):
        world.create(workload(name, world.namespace, cpu="1", gated=True))
    members = [workload_ref("web"), workload_ref("old")]
    world.run("shop", *members)

    world.api.delete("Deployment", "old", world.namespace)
    assert "Deployment old" in world.reason("shop", "Allocated", "WorkloadMissing")
    world.wait_for_used("cheap", "1")

    world.kubectl("delete", "pod", "--selector=workload=web")
    world.patch("Deployment", "web", replicas=2)
    world.wait_for_pods(["cheap"] * 2)
    world.edit_capacity("cheap", drain=True)
    world.wait_for_pods(["dear"] * 2)
    world.create(workload("new", world.namespace, gated=True))
    world.apply("shop", *members, workload_ref("new"))
    world.wait_for_pods(["dear"] * 3)

    world.create(workload("old", world.namespace, gated=True))
    world.ready("shop", dict.fromkeys(("web", "old", "new"), "dear"))


def test_the_rest_scales_and_moves_while_an_edit_waits_for_room(two_clouds):
    world = two_clouds
    world.run("shop", microservice("web"))
    world.apply("shop", microservice("web"), microservice("huge", "64"))
    world.reason("shop", "Allocated", "CanNeverFit")

    world.patch("Deployment", world.workload_name("shop"), replicas=2)
    world.wait_for_used("cheap", "200m")
    world.edit_capacity("cheap", drain=True)

    world.wait_for_pods(["dear"] * 2)


def test_a_job_that_has_gone_never_blocks_an_app_with_or_without_its_status(two_clouds):
    world = two_clouds
    world.create(workload("migrate", world.namespace, kind="Job", gated=True))
    members = [workload_ref("migrate", "Job"), microservice("web")]
    world.run("shop", *members)

    world.api.delete("Job", "migrate", world.namespace)
    world.wait_for_used("cheap", "100m")
    world.run("shop", *members, microservice("api"))

    world.delete("shop")
    world.wait_for_pods([])
    assert homes(world.run("shop", *members)) == {"web": "cheap"}

    world.create(workload("migrate", world.namespace, kind="Job", gated=True))
    world.wait_for_pods(["cheap"] * 2)


def chart(folder, bodies):
    (folder / "templates").mkdir(exist_ok=True)
    (folder / "Chart.yaml").write_text(json.dumps({"apiVersion": "v2", "name": "shop", "version": "1.0.0"}))
    (folder / "templates" / "all.yaml").write_text(bodies)
    return folder


def helm_upgrade(world, folder):
    world.cluster.helm(
        "upgrade", "--install", "shop", folder, "-n", world.namespace, "--wait", "--timeout=25s"
    )


def hook(world, *, gated):
    job = workload("migrate", world.namespace, kind="Job", gated=gated)
    job["metadata"]["annotations"] = {"helm.sh/hook": "pre-install,pre-upgrade"}
    del job["spec"]["template"]["metadata"]["annotations"]
    return job


def test_an_imported_chart_with_a_migration_hook_installs(two_clouds, tmp_path):
    world = two_clouds
    manifests = as_stream([hook(world, gated=False), workload("web", world.namespace)])

    helm_upgrade(world, chart(tmp_path, run("import", "-f", "-", "--name", "shop", stdin=manifests).stdout))

    world.ready("shop", {"web": "cheap"})


def test_a_hook_that_an_earlier_import_gated_installs_too(two_clouds, tmp_path):
    world = two_clouds
    app = world.body("shop", workload_ref("migrate", "Job"), workload_ref("web"))
    bodies = (hook(world, gated=True), workload("web", world.namespace, gated=True), app)

    helm_upgrade(world, chart(tmp_path, "\n---\n".join(map(json.dumps, bodies))))

    world.wait_for_pods(["cheap"], "workload=web")


def test_helm_does_not_wait_for_an_app_that_has_completed(two_clouds, tmp_path):
    world = two_clouds
    folder = chart(tmp_path, json.dumps(world.body("shop", job_template("report"))))
    helm_upgrade(world, folder)
    world.finish(world.wait_for_ready_pods(1)[0])
    world.reason("shop", "Ready", "Completed")

    helm_upgrade(world, folder)

    assert world.ready("shop")["status"]["phase"] == "Completed"


def test_a_deployment_deleted_while_its_edit_waits_returns_its_room_until_the_edit_is_undone(two_clouds):
    world = two_clouds
    world.run("shop", microservice("web", "1", replicas=2))
    world.apply("shop", microservice("web", "64", replicas=2))
    world.reason("shop", "Allocated", "CanNeverFit")

    world.api.delete("Deployment", world.workload_name("shop"), world.namespace)
    world.wait_for_used("cheap", "0")

    world.run("shop", microservice("web", "1", replicas=2))
    world.wait_for_pods(["cheap"] * 2)


def test_a_move_that_waits_does_not_hide_replicas_that_wait(world):
    world.add_capacity("only")
    world.create(workload("web", world.namespace, gated=True))
    world.run("shop", workload_ref("web"))
    world.edit_capacity("only", drain=True)

    world.patch("Deployment", "web", replicas=2)

    wait_for(lambda: "1 of 2 replicas of web" in world.reason("shop", "ChangePending", "NowhereToGo"))


def test_a_deployment_that_was_scaled_down_and_deleted_comes_back_as_declared(two_clouds):
    world = two_clouds
    world.run("shop", microservice("web", replicas=2))
    world.patch("Deployment", world.workload_name("shop"), replicas=0)
    world.wait_for_used("cheap", "0")

    world.api.delete("Deployment", world.workload_name("shop"), world.namespace)

    world.wait_for_pods(["cheap"] * 2)
