"""Start or stop the local cluster."""

import argparse
import shlex
from typing import get_args

from hack.cluster import demo
from hack.cluster.cluster import SHORT_TIMINGS, Cluster, Install
from hack.cluster.errors import ToolError, run_main
from hack.cluster.programs import CLUSTER_PROGRAMS, ROOT, TEST_PROGRAMS, program

_NEXT = """\
  kubectl swarmbid status
  kubectl swarmbid explain shop
  kubectl get microserviceapp shop -o yaml
  make down"""


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m hack.cluster", description=__doc__)
    parser.add_argument("action", choices=("build", "up", "demo", "down"))
    parser.add_argument(
        "--state", default=ROOT / ".cluster", help="the folder of its kubeconfig, data and logs"
    )
    parser.add_argument(
        "--install", choices=get_args(Install), help="the agent mode, or what to install instead"
    )
    parser.add_argument("--short-timings", action="store_true", help="use the deadlines that the tests use")
    parser.add_argument("--proxy", action="store_true", help="route swarmbid through the fault proxy")
    options = parser.parse_args()
    cluster = Cluster(options.state)

    if options.action == "build":
        for name in (*CLUSTER_PROGRAMS, *TEST_PROGRAMS):
            program(name)
        return
    if options.action == "down":
        cluster.down()
        print("The local cluster is down.")
        return

    _up(cluster, options)
    if options.action == "demo":
        print("Adding the example capacities and app\n", flush=True)
        cluster.kubectl("apply", "-f", demo.FAKE_NODES)
        demo.place_examples(cluster)
        demo.show(cluster)
    print("The local cluster is up. To use it:\n")
    kubeconfig, programs = (shlex.quote(str(path)) for path in (cluster.kubeconfig, cluster.bin))
    print(f'  export KUBECONFIG={kubeconfig} PATH={programs}:"$PATH"')
    print(_NEXT if options.action == "demo" else "  kubectl get pods -A")


def _up(cluster: Cluster, options: argparse.Namespace) -> None:
    values = SHORT_TIMINGS if options.short_timings else {}
    if not cluster.is_up:
        print("Starting the local cluster", flush=True)
        try:
            cluster.up(options.install or "per-namespace", values, proxy=options.proxy)
        except BaseException:
            cluster.down()
            raise
    elif options.proxy or options.install in ("crds", "nothing") or (values and not options.install):
        raise ToolError("the cluster is already up, and these options cannot change it; run make down first")
    elif options.install in ("per-namespace", "pooled"):
        cluster.install(options.install, values)


run_main(main)
