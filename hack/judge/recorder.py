"""Watches a real cluster once, for all who would otherwise poll it."""

import builtins
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import partial

from hack.cluster.api import UNAVAILABLE, Api, Json, wait_for
from hack.cluster.errors import ToolError
from hack.judge.audit import Entry
from hack.judge.cluster import KINDS, key_of

Listener = Callable[[Entry], object]


class Recorder:
    def __init__(self, api: Api) -> None:
        self.version = 0  # the newest that it has seen
        self._api, self._lock = api, threading.Lock()
        self._latest: dict[tuple[str, str], dict[str, Entry]] = defaultdict(dict)
        self._changed_at: dict[str, float] = {}
        self._listeners: builtins.list[Listener] = []
        self._failure: Exception | None = None
        for kind in KINDS:
            # The first request for a kind fills the server's cache, and is refused meanwhile.
            wait_for(partial(api.request, "GET", api.path(kind, None, None), resourceVersion="0"))
            threading.Thread(target=self._follow, args=(kind,), daemon=True).start()

    def listen(self, listener: Listener) -> None:
        """It first gets the objects that exist."""
        with self._lock:
            for entries in self._latest.values():
                for entry in entries.values():
                    listener(entry)
            self._listeners.append(listener)

    def stop_listening(self, listener: Listener) -> None:
        with self._lock:
            self._listeners.remove(listener)

    def list(self, kind: str, namespace: str) -> list[Json]:
        if self._failure:
            raise ToolError(f"the history has a gap, so it proves nothing: {self._failure!r}")
        with self._lock:
            return [entry.body for entry in self._latest[kind, namespace].values()]

    def changed_at(self, namespace: str) -> float:
        return self._changed_at.get(namespace, 0.0)

    def is_current(self, namespace: str) -> bool:
        """Under load a watch lags, and a step that has just begun would look settled."""

        def versions(bodies: Iterable[Json]) -> set[str]:
            return {body["metadata"]["resourceVersion"] for body in bodies}

        kinds = ("MicroserviceApp", "Pod")
        return all(versions(self.list(k, namespace)) == versions(self._api.list(k, namespace)) for k in kinds)

    def _follow(self, kind: str) -> None:
        try:
            since = ""
            while True:
                for change, body in self._api.watch(kind, since=since, timeout=24 * 3600):
                    since = body["metadata"]["resourceVersion"]
                    body["metadata"].pop("managedFields", None)
                    self._record(Entry(int(since), time.monotonic(), change, body))
        except UNAVAILABLE as error:
            self._failure = error

    def _record(self, entry: Entry) -> None:
        namespace, name = key_of(entry.body)
        with self._lock:
            latest = self._latest[entry.body["kind"], namespace]
            latest[name] = entry
            if entry.change == "DELETED":
                del latest[name]
            self.version, self._changed_at[namespace] = max(self.version, int(entry.version)), entry.time
            for listener in self._listeners:
                listener(entry)
