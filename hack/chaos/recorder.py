"""Records the history that the auditor checks."""

import threading
from collections.abc import Mapping

from hack.chaos.auditor import Event
from hack.cluster.api import UNAVAILABLE, Api, Json, wait_for
from hack.cluster.errors import ToolError
from hack.cluster.objects import unschedulable_on


class Recorder:
    """Keeps every event of some kinds, each in one namespace or, given None, in all."""

    def __init__(self, api: Api, scopes: Mapping[str, str | None]) -> None:
        self._api = api
        self._events: list[Event] = []
        self._latest: dict[tuple[str, str], Json] = {}
        self._unschedulable: dict[str, str] = {}  # by pod, its capacity
        self._gaps: list[Exception] = []
        for kind, namespace in scopes.items():
            listed = wait_for(lambda: api.request("GET", api.path(kind, None, namespace)))  # noqa: B023
            self._events += [("ADDED", item | {"kind": kind}) for item in listed["items"]]
            arguments = (kind, namespace, listed["metadata"]["resourceVersion"])
            threading.Thread(target=self._follow, args=arguments, daemon=True).start()

    def history(self) -> list[Event]:
        if self._gaps:
            raise ToolError(f"the history has a gap, so it proves nothing: {self._gaps[0]!r}")
        return list(self._events)

    def latest(self, kind: str, name: str) -> Json:
        """The last version seen of an object; empty if none was."""
        return self._latest.get((kind, name), {})

    def is_unschedulable_on(self, capacity: str) -> bool:
        return capacity in list(self._unschedulable.values())

    def _follow(self, kind: str, namespace: str | None, since: str) -> None:
        try:
            while True:
                for change, body in self._api.watch(kind, namespace, since=since, timeout=3600):
                    since = body["metadata"]["resourceVersion"]
                    body["metadata"].pop("managedFields", None)
                    self._events.append((change, body))
                    self._latest[kind, body["metadata"]["name"]] = body
                    self._unschedulable.pop(body["metadata"]["uid"], None)
                    if change != "DELETED" and (capacity := unschedulable_on(body)):
                        self._unschedulable[body["metadata"]["uid"]] = capacity
        except UNAVAILABLE as error:
            self._gaps.append(error)
