"""Follows every event of a namespace's pods, to tell the fewest that were ever Ready."""

import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from hack.cluster.objects import is_true


class ReadyPods:
    def __init__(self, world):
        self._api, self._namespace = world.api, world.namespace
        self._listed = self._api.request("GET", self._api.path("Pod", None, self._namespace))

    def fewest(self):
        """By microservice, since it was made."""
        since = self._listed["metadata"]["resourceVersion"]
        return _fewest(self._listed["items"], self._api.watch("Pod", self._namespace, since=since, timeout=1))


class PodHistory:
    """Like `ReadyPods`, for all namespaces and for longer than the API server keeps events."""

    def __init__(self, api):
        self._api, self._events, self._has_ended = api, [], threading.Event()
        self._listed = api.request("GET", api.path("Pod"))

    def __enter__(self):
        self._thread = ThreadPoolExecutor(1)
        self._watch = self._thread.submit(self._follow)
        return self

    def __exit__(self, *_):
        self._has_ended.set()
        self._thread.shutdown()
        self._watch.result()

    def fewest(self, namespace):
        pods = [pod for pod in self._listed["items"] if pod["metadata"]["namespace"] == namespace]
        return _fewest(
            pods, (event for event in self._events if event[1]["metadata"]["namespace"] == namespace)
        )

    def _follow(self):
        since, is_last = self._listed["metadata"]["resourceVersion"], False
        while not is_last:
            is_last = self._has_ended.is_set()
            for event in self._api.watch("Pod", since=since, timeout=1):
                self._events.append(event)
                since = event[1]["metadata"]["resourceVersion"]


def _fewest(first, events):
    pods = {pod["metadata"]["uid"]: pod for pod in first}
    fewest = _ready(pods)
    for change, pod in events:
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
