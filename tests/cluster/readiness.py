"""Follows every event of a namespace's pods, to tell the fewest that were ever Ready."""

from collections import Counter

from hack.cluster.objects import is_true


class ReadyPods:
    def __init__(self, world):
        self._api, self._namespace = world.api, world.namespace
        self._listed = self._api.request("GET", self._api.path("Pod", None, self._namespace))

    def fewest(self):
        """By microservice, since it was made."""
        pods = {pod["metadata"]["uid"]: pod for pod in self._listed["items"]}
        fewest, since = _ready(pods), self._listed["metadata"]["resourceVersion"]
        for change, pod in self._api.watch("Pod", self._namespace, since=since, timeout=1):
            pods[pod["metadata"]["uid"]] = pod
            if change == "DELETED":
                del pods[pod["metadata"]["uid"]]
            now = _ready(pods)
            fewest = {name: min(count, now[name]) for name, count in fewest.items()}
        return dict(fewest)


def _ready(pods):
    serving = (pod for pod in pods.values() if is_true(pod) and "deletionTimestamp" not in pod["metadata"])
    labels = (pod["metadata"]["labels"] for pod in serving)
    return Counter(own.get("swarmbid.io/microservice") or own["workload"] for own in labels)
