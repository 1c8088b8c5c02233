"""Round trips and egress prices between capacities, by the rules of docs/calls.md."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from swarmbid.auction.model.arrays import Floats
from swarmbid.auction.model.problem import Call, Terms

UNKNOWN = np.inf  # a round trip that nothing gives; it exceeds every limit

_EARTH_RADIUS_KM = 6371.0
_KM_PER_MS = 60.0
_BASE_MS = 2.0
_DIGITS = 9  # processors may differ in the last digits of a sine
_CACHED_VALUES = 4_000_000

_Said = dict[str, dict[int, float]]  # by the far end of a link, then by the index of its owner


class Network:
    """From one capacity to all at once. A table of all pairs would be too large for a big fleet."""

    def __init__(self, terms: Mapping[int, Terms], length: int) -> None:
        """Its arrays have that length, and are indexed like `terms`. Callers must not change them."""
        self._terms, self._length = dict(terms), length
        self._indices = {capacity.name: index for index, capacity in terms.items()}
        self._located: dict[str, list[int]] = {}
        self._said_of_capacity: _Said = {}
        self._said_of_location: _Said = {}
        self._egress, degrees = np.zeros(length), np.full((2, length), np.nan)
        for index, capacity in terms.items():
            self._located.setdefault(capacity.location, []).append(index)
            self._egress[index] = capacity.site.egress_price
            degrees[:, index] = capacity.site.coordinates or np.nan
            for name, round_trip in capacity.site.links.items():
                self._said_of_capacity.setdefault(name, {})[index] = round_trip
            for location, round_trip in capacity.site.location_links.items():
                self._said_of_location.setdefault(location, {})[index] = round_trip
        self._latitudes, self._longitudes = np.radians(degrees)
        self.round_trips = lru_cache(maxsize=_CACHED_VALUES // length)(self._round_trips)

    def between(self, one: str, other: str) -> float:
        if one == other:
            return 0.0
        return float(self.round_trips(one)[self._indices[other]]) if other in self._indices else UNKNOWN

    def egress_prices(self, name: str) -> Floats:
        """Per GB. There is none within a capacity, or with one that is gone."""
        if (index := self._indices.get(name)) is None:
            return np.zeros(self._length)
        prices: Floats = np.maximum(self._egress, self._egress[index])
        prices[index] = 0.0
        return prices

    def _round_trips(self, name: str) -> Floats:
        if (index := self._indices.get(name)) is None:
            return np.full(self._length, UNKNOWN)
        own = self._terms[index]
        ours, theirs = np.full((2, self._length), -1.0)
        # On either side an entry by capacity is written last, and so beats one by location.
        for location, round_trip in own.site.location_links.items():
            ours[self._located.get(location, [])] = round_trip
        for other, round_trip in own.site.links.items():
            if other in self._indices:
                ours[self._indices[other]] = round_trip
        for said in (self._said_of_location.get(own.location), self._said_of_capacity.get(name)):
            if said:
                theirs[list(said)] = list(said.values())
        linked = np.maximum(ours, theirs)
        round_trips = np.where(linked >= 0, linked, self._by_distance(index))
        round_trips[index] = 0.0
        return round_trips

    def _by_distance(self, index: int) -> Floats:
        """Along a great circle, by the haversine formula."""
        latitudes, longitudes = self._latitudes, self._longitudes
        north = np.sin(np.abs(latitudes - latitudes[index]) / 2) ** 2
        east = np.sin(np.abs(longitudes - longitudes[index]) / 2) ** 2
        haversine = np.clip(north + east * (np.cos(latitudes) * np.cos(latitudes[index])), 0, 1)
        kilometres = 2 * _EARTH_RADIUS_KM * np.arcsin(np.sqrt(haversine))
        return np.where(np.isnan(kilometres), UNKNOWN, (_BASE_MS + kilometres / _KM_PER_MS).round(_DIGITS))


def describe_limit(call: Call) -> str:
    return f"the call from {call.caller} to {call.callee} has maxLatencyMs {call.max_latency:g}"


def describe_round_trip(one: str, other: str, round_trip: float) -> str:
    length = "unknown (no link or coordinates give it)" if round_trip == UNKNOWN else f"{round_trip:.6g} ms"
    return f"the round trip between {one} and {other} is {length}"


def too_slow(call: Call, one: str, other: str, round_trip: float) -> str:
    return f"{describe_limit(call)}, and {describe_round_trip(one, other, round_trip)}"
