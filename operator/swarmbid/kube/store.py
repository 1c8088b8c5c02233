"""A cache of one kind of object that never goes back to an older version.

Watch events, lists and the responses to our own writes all update a store, in any order. Resource versions of
one kind are comparable, so anything older than what it has is ignored.
"""

import asyncio
import logging
import time
from collections.abc import Callable, Coroutine, Hashable, Iterable
from typing import Any, Generic, TypeVar

from swarmbid.kube.index import Index
from swarmbid.kube.interface import Api, ApiError
from swarmbid.kube.objects import Json, Key, key_of, version_of
from swarmbid.kube.resources import Query

T = TypeVar("T")

_REMEMBERED_DELETIONS = 4096

logger = logging.getLogger(__name__)


class Store(Generic[T]):
    def __init__(self, query: Query, convert: Callable[[Json], T]) -> None:
        """`convert` keeps the needed part of an object. Listeners are called only when that part changes."""
        self.query = query
        self.items: dict[Key, T] = {}
        self.has_synced = asyncio.Event()
        self.last_event_at = time.monotonic()  # or the last reconnect of its watch
        self.failure: ApiError | None = None  # of the last list or watch
        self.on_state: Callable[[], None] = lambda: None  # called when it has listed, failed or recovered
        # If set, an event that it rejects is stored without passing through kopf.
        self.is_relevant: Callable[[Json], bool] | None = None
        self.watched_namespace = ""  # if set, objects elsewhere are only as new as the last list
        self.on_watch_change: Callable[[], None] = lambda: None
        self._convert = convert
        self._listeners: list[Callable[[T | None, T | None], None]] = []
        self._indexes: list[Index[T]] = []
        self._versions: dict[Key, int] = {}
        self._deleted_at: dict[Key, int] = {}
        self._listed_at = 0
        self._listing = asyncio.Lock()
        self._lists_begun = 0
        self._last_list_done = 0

    def listen(self, listener: Callable[[T | None, T | None], None]) -> None:
        """Calls `listener(old, new)` on each change, once the indexes are up to date."""
        self._listeners.append(listener)

    def index(self, terms: Callable[[T], Iterable[Hashable]]) -> Index[T]:
        self._indexes.append(Index(terms))
        return self._indexes[-1]

    def watch_namespace(self, namespace: str) -> None:
        """Narrows kopf's watch, or with "" widens it again. Only a `refresh` then brings what it missed."""
        self.watched_namespace = namespace
        self.on_watch_change()

    def note_alive(self) -> None:
        self.last_event_at = time.monotonic()
        if self.failure is not None:
            self.note_failure(None)

    def note_unserved(self) -> None:
        """The API server has no such kind, as before an upgrade of the cluster."""
        self.has_synced.set()
        self.note_alive()
        self.on_state()

    def note_failure(self, failure: ApiError | None) -> None:
        self.failure = failure
        self.on_state()

    @property
    def age(self) -> float:
        return time.monotonic() - self.last_event_at

    def apply(self, body: Json, *, deleted: bool = False) -> None:
        key, version = key_of(body), version_of(body)
        known = max(self._versions.get(key, 0), self._deleted_at.get(key, 0), self._listed_at)
        if deleted and version >= known:
            self._remove(key, version)
        elif version > known:
            self._put(key, version, self._converted(body))

    def forget(self, key: Key) -> None:
        """For a store that is filled by reads of single objects."""
        self._versions.pop(key, None)
        self._deleted_at.pop(key, None)
        self.put(key, None)

    async def refresh(self, api: Api) -> int:
        """Brings the store at least up to the moment of this call, and returns the version reached.

        Callers that wait together share one list.
        """
        needed = self._lists_begun + 1
        async with self._listing:
            if self._last_list_done < needed:
                self._lists_begun += 1
                await self._list(api)
                self._last_list_done = self._lists_begun
        return self._listed_at

    async def _list(self, api: Api) -> None:
        listed: set[Key] = set()
        listed_at = 0
        async for page in api.pages(self.query):
            listed_at = version_of(page)
            for body in page["items"] or ():
                listed.add(key_of(body))
                self.apply(body)
        for key in [
            key for key, version in self._versions.items() if key not in listed and version <= listed_at
        ]:
            self._remove(key, listed_at)
        self._listed_at = max(self._listed_at, listed_at)
        self.has_synced.set()
        self.note_failure(None)

    def _converted(self, body: Json) -> T | None:
        body["metadata"].pop("managedFields", None)
        try:
            return self._convert(body)
        except Exception:  # One malformed object must not stop the cache of all the others.
            logger.exception("Cannot read %s %s", self.query.resource.kind, "/".join(key_of(body)))
            return None

    def _remove(self, key: Key, version: int) -> None:
        self._put(key, version, None)
        del self._versions[key]
        self._deleted_at[key] = version
        while len(self._deleted_at) > _REMEMBERED_DELETIONS and not self._listing.locked():
            del self._deleted_at[next(iter(self._deleted_at))]

    def _put(self, key: Key, version: int, new: T | None) -> None:
        self._versions[key] = version
        self._deleted_at.pop(key, None)
        self.put(key, new)

    def put(self, key: Key, new: T | None) -> None:
        """Replaces or removes an item, whatever its version."""
        old = self.items.get(key)
        if old == new:
            return
        if new is None:
            del self.items[key]
        else:
            self.items[key] = new
        for index in self._indexes:
            index.update(key, old, new)
        for listener in self._listeners:
            try:
                listener(old, new)
            except Exception:
                logger.exception("Cannot handle the change of %s %s", self.query.resource.kind, "/".join(key))


Follow = Callable[[Store[Any]], Coroutine[None, None, None]]  # lists and watches until it is cancelled
