"""An index of cached objects."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, Generic, TypeVar

from swarmbid.kube.objects import Key

T = TypeVar("T")

_NOTHING: Mapping[Key, Any] = {}


class Index(Generic[T]):
    """A store's objects by the terms that each gives."""

    def __init__(self, terms: Callable[[T], Iterable[Hashable]]) -> None:
        self._terms = terms
        self._entries: dict[Hashable, dict[Key, T]] = {}

    def __getitem__(self, term: Hashable) -> list[T]:
        return list(self._entries.get(term, _NOTHING).values())

    def __contains__(self, term: Hashable) -> bool:
        return term in self._entries

    def first(self, term: Hashable) -> T | None:
        return next(iter(self._entries.get(term, _NOTHING).values()), None)

    def update(self, key: Key, old: T | None, new: T | None) -> None:
        if old is not None:
            for term in set(self._terms(old)):
                del self._entries[term][key]
                if not self._entries[term]:
                    del self._entries[term]
        if new is not None:
            for term in self._terms(new):
                self._entries.setdefault(term, {})[key] = new


def both(old: T | None, new: T | None) -> list[T]:
    """Those of the old and the new object that exist."""
    return [side for side in (old, new) if side is not None]
