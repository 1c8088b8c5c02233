"""Stands in for the kubelet of one node, and runs that node's pods as local processes."""

import itertools
import logging
import sys
import time

from hack.cluster.api import UNAVAILABLE, Json
from hack.cluster.local_pod import LocalPod
from hack.cluster.objects import manifest
from hack.cluster.state import State

NODE = "local"
RESERVED = "local.swarmbid.io/runner"
PLACEMENT = {"nodeSelector": {RESERVED: "true"}, "tolerations": [{"key": RESERVED, "operator": "Exists"}]}
"""What a pod needs to get onto the runner's node."""
MAX_PODS = 250


def node() -> Json:
    room = {"cpu": "1000", "memory": "4Ti", "ephemeral-storage": "1Ti", "pods": str(MAX_PODS)}
    status = {"capacity": room, "allocatable": room, "conditions": [{"type": "Ready", "status": "True"}]}
    body = manifest(
        "v1", "Node", NODE, spec={"taints": [{"key": RESERVED, "effect": "NoSchedule"}]}, status=status
    )
    body["metadata"]["labels"] = {
        RESERVED: "true",
        "kubernetes.io/hostname": NODE,
        "kubernetes.io/os": "linux",
    }
    return body


class Runner:
    def __init__(self, state: State) -> None:
        self._state = state
        self._pods: dict[str, LocalPod] = {}
        self._host_numbers = itertools.cycle(range(1, 255))

    def run(self) -> None:
        while True:
            try:
                self._follow()
            except UNAVAILABLE as error:
                logging.info("watching pods again after: %s", error)
                time.sleep(0.5)

    def _follow(self) -> None:
        api, here = self._state.api, f"spec.nodeName={NODE}"
        listed = api.request("GET", api.path("Pod"), fieldSelector=here)
        for uid in self._pods.keys() - {pod["metadata"]["uid"] for pod in listed["items"]}:
            self._pods[uid].end(0)
        for pod in listed["items"]:
            self._see("ADDED", pod)
        since = listed["metadata"]["resourceVersion"]
        for event, pod in api.watch("Pod", since=since, timeout=600, fieldSelector=here):
            self._see(event, pod)

    def _see(self, event: str, pod: Json) -> None:
        metadata = pod["metadata"]
        known = self._pods.get(metadata["uid"])
        local = known or LocalPod(self._state, pod, self._free_address())
        if event == "DELETED" or "deletionTimestamp" in metadata:
            local.end(metadata.get("deletionGracePeriodSeconds", 0))
        if not known and event != "DELETED":
            self._pods[metadata["uid"]] = local
            local.start()

    def _free_address(self) -> str:
        """A loopback address in a range named after the API server's port, which no other cluster has."""
        self._pods = {uid: pod for uid, pod in self._pods.items() if pod.is_alive()}
        taken = {pod.address for pod in self._pods.values()}
        high, low = divmod(self._state.settings.api_port, 256)
        addresses = (f"127.{high}.{low}.{number}" for number in self._host_numbers)
        return next(address for address in addresses if address not in taken)


if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    Runner(State(sys.argv[1])).run()
