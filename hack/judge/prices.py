"""The price that each capacity really asks, now and lately."""

from collections import defaultdict
from contextlib import suppress

from hack.judge.cluster import Cluster
from hack.judge.recent import Recent


class Prices:
    def __init__(self, cluster: Cluster, memory: float) -> None:
        self._cluster = cluster
        self._samples: dict[str, float | None] = {}  # by query, what Prometheus answers
        self._current: dict[str, float | None] = {}
        self._recent: dict[str, Recent[float]] = defaultdict(lambda: Recent(lambda: cluster.now, memory))

    def set_sample(self, query: str, value: float | None) -> None:
        self._samples[query] = value
        self.update()

    def update(self) -> None:
        for name in self._cluster.capacities:
            before, price = self._current.get(name), self.current(name)
            if before is not None:
                self._recent[name].set(before, False)
            if price is not None:
                self._recent[name].set(price, True)
            self._current[name] = price

    def forget_ended(self) -> None:
        for prices in self._recent.values():
            prices.forget_ended()

    def recent(self, capacity: str) -> list[float]:
        """Empty if its terms have been unreadable all the while."""
        return list(self._recent[capacity])

    def current(self, capacity: str) -> float | None:
        """None while its private terms are unreadable."""
        spec = self._cluster.capacity(capacity)
        if not (source := spec.get("termsFrom")):
            return float(spec["qos"]["price"]) if spec else None
        if "prometheus" in source:
            return self._samples.get(source["prometheus"]["price"])
        with suppress(KeyError, ValueError):
            return float(self._cluster.objects["ConfigMap"][capacity, source["configMap"]]["data"]["price"])
        return None
