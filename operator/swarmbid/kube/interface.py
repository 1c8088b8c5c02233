"""The API server, as the reconcilers see it. The simulator implements this interface too."""

from collections.abc import AsyncIterator
from typing import Protocol

from swarmbid.kube.objects import Json, Key
from swarmbid.kube.resources import Query, Resource, Write


class ApiError(Exception):
    """A refusal by the API server or, with status 0, no answer: a write may then have gone through."""

    def __init__(self, status: int, message: str, retry_after: float = 0.0) -> None:
        super().__init__(message)
        self.status = status
        self.retry_after = retry_after

    @property
    def is_outdated(self) -> bool:
        """The object was changed, created or deleted since it was read."""
        return self.status in (404, 409)

    @property
    def is_refusal(self) -> bool:
        """The request itself is invalid or forbidden, so an immediate retry would fail too."""
        return self.status in (400, 403, 413, 422)


class Api(Protocol):
    async def get(self, resource: Resource, key: Key) -> Json | None:
        """The object as it is now, or None."""

    def pages(self, query: Query) -> AsyncIterator[Json]:
        """A consistent list, page by page."""

    async def send(self, write: Write) -> Json:
        """Carries out the write once, and returns the server's answer."""
