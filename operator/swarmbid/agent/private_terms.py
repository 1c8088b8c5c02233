"""Follows the sources of one capacity's private terms. Each agent has its own, also in a pool."""

import asyncio
from collections.abc import Callable
from typing import NamedTuple

from swarmbid.agent.live_terms import LiveTerms
from swarmbid.api.capacity import CapacitySpec
from swarmbid.api.reasons import Reason
from swarmbid.kube.objects import Json, version_of
from swarmbid.kube.resources import CONFIG_MAPS, Query
from swarmbid.kube.store import Follow, Store
from swarmbid.state.private_terms import TermsReading, fallback, queries_of, read_terms, with_live_values

_GRANT_GRACE = 5.0  # the controller grants a pool the right only once it has seen the Capacity
_APPLY_GRACE = 2.0  # `kubectl apply` may create the ConfigMap just after the Capacity


class _ConfigMap(NamedTuple):
    version: int
    data: Json


class PrivateTerms:
    def __init__(self, stored: "ConfigMapTerms", live: LiveTerms) -> None:
        self._stored, self._live = stored, live

    def stop(self) -> None:
        self._stored.track(None)
        self._live.track({})

    def reading(self, spec: CapacitySpec) -> TermsReading | None:
        """Follows the sources that the spec names. None without any, and until they have been read."""
        name = spec.terms_from.config_map if spec.terms_from else None
        self._stored.track(name)
        self._live.track(queries_of(spec))
        stored, values = self._stored.reading(spec) if name else None, self._live.values()
        if spec.terms_from is None or values is None or (name and stored is None):
            return None
        return with_live_values(spec, stored, values)


class ConfigMapTerms:
    def __init__(self, namespace: str, follow: Follow, on_change: Callable[[], None]) -> None:
        self._namespace, self._follow, self._on_change = namespace, follow, on_change
        self._name: str | None = None
        self._watch: tuple[Store[_ConfigMap], asyncio.Task[None]] | None = None
        self._tracked_since = 0.0
        self._refused_since: float | None = None
        self._read: tuple[object, TermsReading] | None = None

    def track(self, name: str | None) -> None:
        """Watches the ConfigMap of that name from now on, or none."""
        if name == self._name:
            return
        if self._watch:
            self._watch[1].cancel()
        self._name, self._watch, self._refused_since, self._read = name, None, None, None
        if name is not None:
            store = Store(Query(CONFIG_MAPS, self._namespace, fields=f"metadata.name={name}"), _convert)
            store.listen(lambda *_: self._on_change())
            store.on_state = self._on_change
            loop = asyncio.get_running_loop()
            self._watch, self._tracked_since = (store, loop.create_task(self._follow(store))), loop.time()
            loop.call_later(_APPLY_GRACE + 0.01, self._on_change)

    def reading(self, spec: CapacitySpec) -> TermsReading | None:
        """None until the tracked ConfigMap has been read, or has been missing or refused for some time."""
        assert self._watch is not None and self._name is not None
        store, loop = self._watch[0], asyncio.get_running_loop()
        if store.failure is None or not store.failure.is_refusal:
            self._refused_since = None
        elif self._refused_since is None:
            self._refused_since = loop.time()
            loop.call_later(_GRANT_GRACE + 0.01, self._on_change)
        elif loop.time() - self._refused_since >= _GRANT_GRACE:
            return fallback(spec, Reason.TermsForbidden, f"the agent may not read ConfigMap {self._name}")
        if not store.has_synced.is_set():
            return None
        found = store.items.get((self._namespace, self._name))
        if found is None and self._read is None and loop.time() - self._tracked_since < _APPLY_GRACE:
            return None
        if self._read is None or self._read[0] != (spec, found):
            self._read = (spec, found), read_terms(spec, found and found.data, found.version if found else 0)
        return self._read[1]


def _convert(body: Json) -> _ConfigMap:
    return _ConfigMap(version_of(body), body.get("data") or {})
