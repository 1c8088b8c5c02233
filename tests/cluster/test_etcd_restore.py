"""etcd is restored from a backup, so objects go back to lower resource versions."""

import contextlib
import shutil

from hack.cluster.objects import microservice
from tests.cluster.world import World

_CLIENTS = ("kube-controller-manager", "kube-scheduler", "kwok")


@contextlib.contextmanager
def etcd_stopped(cluster, *others):
    programs = ("etcd", "kube-apiserver", *others)
    for name in reversed(programs):
        cluster.stop_program(name)
    yield cluster.folder / "etcd"
    for name in programs:
        cluster.start_program(name)


def test_what_came_after_the_backup_is_forgotten(new_cluster, tmp_path):
    world = World(cluster := new_cluster(durable=True))
    world.add_capacity("pool", "4")
    world.run("kept", microservice("web", "1"))
    with etcd_stopped(cluster) as data:
        shutil.copytree(data, tmp_path / "backup")
    world.apply("kept", microservice("web", "1", replicas=2))
    world.run("lost", microservice("web", "2"))
    world.wait_for_used("pool", "4")

    # Kubernetes' own programs must be restarted after a restore. Nobody restarts swarmbid's.
    with etcd_stopped(cluster, *_CLIENTS) as data:
        shutil.rmtree(data)
        shutil.copytree(tmp_path / "backup", data)

    world.apply("new", microservice("web", "3"))
    world.ready("new", timeout=90)
    world.wait_for_used("pool", "4")
    world.wait_for_ready_pods(1, "swarmbid.io/app=kept")
