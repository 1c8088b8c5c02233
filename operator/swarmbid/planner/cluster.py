"""Access to a cluster with the user's own kubeconfig."""

import asyncio
import os
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from swarmbid.api.names import API_VERSION
from swarmbid.kube.auth import Login
from swarmbid.kube.client import Client
from swarmbid.kube.interface import ApiError
from swarmbid.kube.kubeconfig import LoginError
from swarmbid.kube.objects import Json, Key
from swarmbid.kube.resources import Query, Resource
from swarmbid.planner.errors import Failure

T = TypeVar("T")

_BUSY_RETRIES = 3


class Forbidden(Failure):
    """The user lacks a right."""


class NotInstalled(Failure):
    """The cluster lacks swarmbid's CRDs."""


@dataclass(frozen=True, slots=True)
class Cluster:
    client: Client
    namespace: str  # from -n, or else the context

    async def list(self, query: Query) -> Sequence[Json]:
        """Raises Failure."""
        return await self._read(lambda: self.client.list(query), query.resource, query.namespace)

    async def get(self, resource: Resource, key: Key) -> Json | None:
        """Raises Failure."""
        return await self._read(lambda: self.client.get(resource, key), resource, key[0])

    async def _read(self, request: Callable[[], Awaitable[T]], resource: Resource, namespace: str) -> T:
        retries = _BUSY_RETRIES
        while True:
            try:
                return await request()
            except ApiError as error:
                if error.status != 429 or not retries:
                    kind = {403: Forbidden, 404: NotInstalled}.get(error.status, Failure)
                    raise kind(self._explained(error, resource, namespace)) from None
                retries -= 1
                await asyncio.sleep(min(error.retry_after or 1, 5))
            except (KeyError, TypeError):
                raise Failure(
                    f"{self.client.login.server} does not answer like a Kubernetes cluster"
                ) from None

    def _explained(self, error: ApiError, resource: Resource, namespace: str) -> str:
        server = self.client.login.server
        if error.status == 0:
            return f"cannot reach the cluster at {server}: {str(error.__cause__) or 'timed out'}"
        if error.status == 401:
            return f"the cluster at {server} does not accept the kubeconfig's credentials"
        if error.status == 403:
            where = f"in the namespace {namespace}" if namespace else "across the cluster"
            return (
                f"you may not list {resource.plural} {where}; ask the cluster's administrator for that right"
            )
        if error.status == 404 and resource.api_version == API_VERSION:
            return f"swarmbid is not installed in the cluster at {server}: it has no {resource.kind} CRD"
        return f"the cluster at {server} answered {error.status} to a read of {resource.plural}: {error}"


def read_cluster(
    read: Callable[[Cluster], Awaitable[T]],
    kubeconfig: Path | None,
    context: str | None,
    namespace: str | None,
) -> T:
    """Logs in as kubectl would and returns what `read` gives. Raises Failure."""
    paths = str(kubeconfig or os.environ.get("KUBECONFIG") or Path.home() / ".kube" / "config")
    if not any(Path(path).is_file() for path in (paths, *paths.split(os.pathsep))):
        raise Failure(f"there is no kubeconfig at {paths}; pass --kubeconfig or set KUBECONFIG")

    async def run() -> T:
        try:
            login = await Login(paths, context).load()
        except LoginError as error:
            raise Failure(str(error)) from None
        async with Client(login) as client:
            return await read(Cluster(client, namespace or login.namespace))

    return asyncio.run(run())
