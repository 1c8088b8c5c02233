"""A kubelet and containerd inside new user, mount, PID and network namespaces.

Their root is an unprivileged user of the host, so they can change none of its cgroups or sysctls.
"""

import contextlib
import json
import os
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path

from hack.cluster.api import wait_for
from hack.cluster.errors import ToolError
from hack.cluster.programs import program
from hack.cluster.state import FIRST_SERVICE_ADDRESS
from hack.e2e.images import SANDBOX_IMAGE

NODE = "real"
CNI_PLUGINS = Path("/usr/lib/cni")
FIRST_HOST_ID = 1_900_000_000
"""Above the ranges that /etc/subuid and systemd hand out."""

_KUBELET = {
    "apiVersion": "kubelet.config.k8s.io/v1beta1",
    "kind": "KubeletConfiguration",
    "featureGates": {"KubeletInUserNamespace": True},
    "containerRuntimeEndpoint": "unix:///run/containerd/containerd.sock",
    "cgroupsPerQOS": False,
    "enforceNodeAllocatable": [],
    "failCgroupV1": False,
    "failSwapOn": False,
    "makeIPTablesUtilChains": False,
    "localStorageCapacityIsolation": False,
    "imageGCHighThresholdPercent": 100,
    "evictionHard": {"memory.available": "1Mi"},
    "resolvConf": "",
}
_NETWORK = {
    "cniVersion": "1.0.0",
    "name": "pods",
    "plugins": [
        {
            "type": "bridge",
            "isDefaultGateway": True,
            "ipam": {"type": "host-local", "ranges": [[{"subnet": "10.88.0.0/24"}]]},
        }
    ],
}
_CONTAINERD = """\
version = 2
disabled_plugins = ["io.containerd.internal.v1.opt"]

[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "{sandbox_image}"
disable_cgroup = true
disable_apparmor = true
disable_hugetlb_controller = true
restrict_oom_score_adj = true

[plugins."io.containerd.grpc.v1.cri".cni]
bin_dir = "{plugins}"
conf_dir = "{work}/cni"
"""


@contextlib.contextmanager
def real_node(work: Path) -> Iterator[Path]:
    """Yield the node's network namespace. Its kubelet starts once `give_kubeconfig` is called."""
    _configure(work)
    # The shell waits for its id maps, then starts anew to gain root's capabilities in the namespaces.
    command = [
        *("setpriv", "--pdeathsig=KILL", "unshare", "--user", "--mount", "--net", "--uts", "--ipc"),
        *("--pid", "--fork", "--kill-child", "--keep-caps", "sh", "-c"),
        'read _ && exec setpriv --reuid=0 --regid=0 --clear-groups --pdeathsig=KILL sh "$@"',
        *("sh", str(work / "node.sh"), str(work), FIRST_SERVICE_ADDRESS),
    ]
    env = {"PATH": "/usr/sbin:/usr/bin:/sbin:/bin"}
    with (
        (work / "node.log").open("w") as log,
        subprocess.Popen(command, cwd=work, env=env, stdin=subprocess.PIPE, stdout=log, stderr=log) as node,
    ):
        process = Path(f"/proc/{node.pid}")

        def reached(stage: Path) -> bool:
            if node.poll() is not None:
                raise ToolError(f"the node did not start:\n{(work / 'node.log').read_text()[-3000:]}")
            return stage.exists()

        try:
            own = Path("/proc/self/ns/user").readlink()
            wait_for(lambda: reached(process) and (process / "ns/user").readlink() != own, what="unshare")
            for ids in ("uid_map", "gid_map"):
                (process / ids).write_text(f"0 {FIRST_HOST_ID} 65536")
            assert node.stdin
            node.stdin.write(b"mapped\n")
            node.stdin.flush()
            wait_for(lambda: reached(work / "node-prepared"), 300, "containerd to load the images")
            yield process / "ns/net"
        finally:
            node.kill()


def give_kubeconfig(work: Path, kubeconfig: Path) -> None:
    copy = Path(shutil.copy(kubeconfig, work / "kubeconfig.new"))
    os.chown(copy, FIRST_HOST_ID, FIRST_HOST_ID)
    copy.rename(work / "kubeconfig")


def _configure(work: Path) -> None:
    # Copies, because the node's user may not enter the home folder.
    shutil.copy(program("kubelet"), work)
    shutil.copy(Path(__file__).with_name("node.sh"), work)
    (work / "kubelet.json").write_text(json.dumps(_KUBELET | {"podLogsDir": str(work / "pod-logs")}))
    (work / "pod-logs").mkdir()
    (work / "cni").mkdir()
    (work / "cni/pods.conflist").write_text(json.dumps(_NETWORK))
    settings = _CONTAINERD.format(sandbox_image=SANDBOX_IMAGE, plugins=CNI_PLUGINS, work=work)
    (work / "containerd.toml").write_text(settings)
    for path in (work, *work.rglob("*")):
        os.chown(path, FIRST_HOST_ID, FIRST_HOST_ID)
