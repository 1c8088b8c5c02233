"""The controller's caches take the answers to its own writes, in any order with the watch's events."""

import asyncio

from swarmbid.kube.resources import PODS
from swarmbid.state.informers import Informers


def pod(version, phase):
    metadata = {"namespace": "shop", "name": "run", "uid": "1", "resourceVersion": str(version)}
    return {
        "metadata": metadata | {"creationTimestamp": "2026-01-01T00:00:00Z"},
        "spec": {"nodeName": "one", "containers": []},
        "status": {"phase": phase},
    }


def test_a_pod_that_finishes_during_a_patch_does_not_come_back():
    async def scenario():
        informers = Informers()
        informers.note_written(PODS, pod(9, "Running"))
        assert informers.pods_on("one")
        informers.pods.apply(pod(10, "Succeeded"), deleted=True)
        informers.note_written(PODS, pod(11, "Succeeded"))
        assert not informers.pods_on("one")

    asyncio.run(scenario())
