"""A small synchronous Kubernetes client. It shares no code with the product that it tests."""

import builtins
import contextlib
import http.client
import json
import select
import ssl
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeVar
from urllib.parse import urlencode

Json = dict[str, Any]
T = TypeVar("T")

_DISCOVERY = "application/json;g=apidiscovery.k8s.io;v=v2;as=APIGroupDiscoveryList"


class ApiError(Exception):
    def __init__(self, status: int, message: str) -> None:
        super().__init__(f"{status}: {message}")
        self.status = status
        self.message = message


UNAVAILABLE = (ApiError, OSError, http.client.HTTPException)
"""What a call may raise while the API server restarts."""


def wait_for(condition: Callable[[], T | None], timeout: float = 30, what: str = "") -> T:
    """Return the condition's first true value. A missing field or failed assertion means "not yet"."""
    deadline = time.monotonic() + timeout
    pause = 0.02
    while True:
        cause: Exception | None = None
        try:
            if value := condition():
                return value
        except (LookupError, AssertionError, *UNAVAILABLE) as error:
            cause = error
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout:g} s for {what or condition}") from cause
        time.sleep(pause)
        pause = min(pause * 1.3, 0.25)


class _Resource(NamedTuple):
    prefix: str
    plural: str
    namespaced: bool


class Api:
    """Objects are plain JSON; `kind` is a Kind or its plural. Safe to share between threads."""

    def __init__(self, host: str, port: int, pki: Path, token: str | None = None) -> None:
        self._address = (host, port)
        self._tls = ssl.create_default_context(cafile=pki / "ca.crt")
        self._login = {"Authorization": f"Bearer {token}"} if token else {}
        if not token:
            self._tls.load_cert_chain(pki / "admin.crt", pki / "admin.key")
        self._thread = threading.local()
        self._resources: dict[str, _Resource] = {}

    def get(self, kind: str, name: str, namespace: str | None = None) -> Json:
        return self.request("GET", self.path(kind, name, namespace))

    def find(self, kind: str, name: str, namespace: str | None = None) -> Json | None:
        """Like `get`, but None if there is no such object."""
        try:
            return self.get(kind, name, namespace)
        except ApiError as error:
            if error.status == 404:
                return None
            raise

    def list(
        self, kind: str, namespace: str | None = None, *, labels: str = "", fields: str = ""
    ) -> builtins.list[Json]:
        path = self.path(kind, None, namespace)
        return [*self.request("GET", path, labelSelector=labels, fieldSelector=fields)["items"]]

    def create(self, body: Json, *, dry_run: bool = False) -> Json:
        path = self.path(body["kind"], None, body["metadata"].get("namespace", "default"))
        return self.request("POST", path, body, fieldValidation="Strict", dryRun="All" if dry_run else "")

    def apply(self, body: Json) -> Json:
        """Server-side apply, taking over any field that is in conflict."""
        media = "application/apply-patch+yaml"
        return self.request("PATCH", self._path_of(body), body, media, fieldManager="hack", force="true")

    def replace(self, body: Json, subresource: str = "") -> Json:
        return self.request("PUT", self._path_of(body, subresource), body)

    def patch(
        self,
        kind: str,
        name: str,
        namespace: str | None,
        patch: Json | builtins.list[Json],
        *,
        subresource: str = "",
        strategic: bool = False,
    ) -> Json:
        """A merge patch, or a JSON patch if given a list."""
        style = "strategic-merge" if strategic else "merge" if isinstance(patch, dict) else "json"
        path = self.path(kind, name, namespace, subresource)
        return self.request("PATCH", path, patch, f"application/{style}-patch+json")

    def delete(self, kind: str, name: str | None, namespace: str | None = None, **options: Any) -> None:
        """Delete an object if it exists; with no name, all of a namespace. `options` are DeleteOptions."""
        try:
            self.request(
                "DELETE", self.path(kind, name, namespace), {"propagationPolicy": "Background"} | options
            )
        except ApiError as error:
            if error.status != 404:
                raise

    def watch(
        self, kind: str, namespace: str | None = None, *, since: str = "", timeout: int = 60, **query: str
    ) -> Iterator[tuple[str, Json]]:
        """Yield (type, object) for `timeout` seconds. Without `since`, what exists comes first, as ADDED."""
        query |= {"watch": "true", "resourceVersion": since, "timeoutSeconds": str(timeout)}
        with contextlib.closing(self._connect(timeout + 10)) as connection:
            connection.request("GET", _url(self.path(kind, None, namespace), query), headers=self._login)
            response = connection.getresponse()
            if response.status != 200:
                raise ApiError(response.status, response.read().decode())
            for line in response:
                if not line.endswith(b"\n"):
                    raise ConnectionError("the watch was cut")
                event = json.loads(line)
                if event["type"] == "ERROR":
                    raise ApiError(event["object"]["code"], event["object"]["message"])
                yield event["type"], event["object"]

    def token(self, namespace: str, service_account: str, **spec: Any) -> str:
        path = self.path("ServiceAccount", service_account, namespace, "token")
        answer = self.request("POST", path, {"spec": {"expirationSeconds": 365 * 86400} | spec})
        return str(answer["status"]["token"])

    def path(
        self, kind: str, name: str | None = None, namespace: str | None = None, subresource: str = ""
    ) -> str:
        if kind not in self._resources:
            self._discover()
        if kind not in self._resources:
            raise ApiError(404, f"the server has no kind {kind}")
        resource = self._resources[kind]
        scope = f"namespaces/{namespace}" if namespace and resource.namespaced else ""
        return "/".join(filter(None, (resource.prefix, scope, resource.plural, name, subresource)))

    def request(
        self, method: str, path: str, body: object = None, media: str = "application/json", **query: str
    ) -> Json:
        answer: Json = json.loads(self._exchange(method, _url(path, query), body, {"Content-Type": media}))
        return answer

    def text(self, path: str) -> str:
        return self._exchange("GET", path, None, {}).decode()

    def _path_of(self, body: Json, subresource: str = "") -> str:
        metadata = body["metadata"]
        return self.path(body["kind"], metadata["name"], metadata.get("namespace", "default"), subresource)

    def _discover(self) -> None:
        for root in ("/api", "/apis"):
            for group in json.loads(self._exchange("GET", root, None, {"Accept": _DISCOVERY}))["items"]:
                for version in group["versions"]:
                    prefix = "/".join(filter(None, (root, group["metadata"].get("name"), version["version"])))
                    for found in version.get("resources", ()):
                        resource = _Resource(prefix, found["resource"], found["scope"] == "Namespaced")
                        self._resources.setdefault(found["responseKind"]["kind"], resource)
                        self._resources.setdefault(resource.plural, resource)

    def _connect(self, timeout: float) -> http.client.HTTPSConnection:
        return http.client.HTTPSConnection(*self._address, context=self._tls, timeout=timeout)

    def _exchange(self, method: str, url: str, body: object, headers: dict[str, str]) -> bytes:
        # Compact, because a ControllerRevision's data is compared byte by byte.
        payload = None if body is None else json.dumps(body, separators=(",", ":")).encode()
        if not hasattr(self._thread, "connection"):
            self._thread.connection = self._connect(90)
        connection: http.client.HTTPSConnection = self._thread.connection
        # An idle connection is readable only if the server has closed it.
        if connection.sock and _readable(connection.sock.fileno()):
            connection.close()
        for attempts_left in reversed(range(20)):
            try:
                connection.request(method, url, payload, headers | self._login)
                response = connection.getresponse()
                answer = response.read()
            except BaseException:
                connection.close()
                raise
            # A resource answers "storage is (re)initializing" for a moment after its CRD is installed.
            if not (response.status == 429 and b"initializing" in answer and attempts_left):
                break
            time.sleep(0.25)
        if response.status >= 400:
            message = json.loads(answer).get("message", "") if answer.startswith(b"{") else answer.decode()
            raise ApiError(response.status, message)
        return answer


def _readable(descriptor: int) -> bool:
    poller = select.poll()
    poller.register(descriptor, select.POLLIN)
    return bool(poller.poll(0))


def _url(path: str, query: dict[str, str]) -> str:
    return f"{path}?{urlencode({key: value for key, value in query.items() if value})}"
