"""The pods that an agent sees: those on its capacity's nodes, or in a pool those on every node."""

import asyncio
import contextlib
from collections.abc import Callable, Iterator, Sequence, Set
from typing import Any

from swarmbid.kube.resources import PODS, Query
from swarmbid.kube.store import Follow, Store
from swarmbid.workloads.pods import UNFINISHED, Pod

# A field selector names one node, and each watch takes a connection. A larger capacity watches all nodes.
MOST_NODE_WATCHES = 32
_ANY_NODE = ""

PodListener = Callable[[Pod | None, Pod | None], None]


class PodInformer:
    """The unfinished pods that are bound to one node, or to any."""

    def __init__(self, on_change: PodListener, node: str = _ANY_NODE) -> None:
        selector = f"spec.nodeName={node}" if node else "spec.nodeName!="
        self.store = Store(Query(PODS, fields=f"{selector},{UNFINISHED}"), Pod.from_json)
        self._by_node = self.store.index(lambda pod: [pod.node])
        self._pinned_by_owner = self.store.index(lambda pod: [pod.owner] if pod.capacity else ())
        self.store.listen(on_change)

    @property
    def stores(self) -> Sequence[Store[Any]]:
        return [self.store]

    def on(self, node: str) -> list[Pod]:
        return self._by_node[node]

    def pinned_under(self, owner: str) -> list[Pod]:
        return self._pinned_by_owner[owner]


class NodePods:
    """The pods of a changing set of nodes. The API server indexes such watches, so others cost nothing."""

    def __init__(
        self,
        follow: Follow,
        nodes: Callable[[], Set[str]],
        on_change: PodListener,
        on_state: Callable[[], None],
    ) -> None:
        """`on_state` is called when a watch has begun, listed or ended."""
        self._follow, self._list_nodes, self._on_change, self._on_state = follow, nodes, on_change, on_state
        self._nodes: Set[str] = frozenset()
        self._is_running = False
        self._informers: dict[str, PodInformer] = {}
        self._tasks: dict[str, asyncio.Task[None]] = {}

    @property
    def stores(self) -> Sequence[Store[Any]]:
        return [informer.store for informer in self._informers.values()]

    @property
    def has_synced(self) -> bool:
        return all(store.has_synced.is_set() for store in self.stores)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        self._is_running = True
        self.update()
        try:
            yield
        finally:
            self._is_running = False
            self._watch(set())

    def update(self) -> None:
        """Call it when a node has joined or left."""
        if self._is_running:
            self._nodes = self._list_nodes()
            # A capacity that grows and shrinks around the limit must not list all pods each time.
            limit = MOST_NODE_WATCHES // 2 if _ANY_NODE in self._informers else MOST_NODE_WATCHES
            self._watch(self._nodes if len(self._nodes) <= limit else {_ANY_NODE})

    def on(self, node: str) -> list[Pod]:
        informer = self._informers.get(_ANY_NODE) or self._informers.get(node)
        return informer.on(node) if informer else []

    def pinned_under(self, owner: str) -> list[Pod]:
        pods = (pod for informer in self._informers.values() for pod in informer.pinned_under(owner))
        return [pod for pod in pods if pod.node in self._nodes]

    def _watch(self, wanted: Set[str]) -> None:
        for node in self._informers.keys() - wanted:
            del self._informers[node]
            self._tasks.pop(node).cancel()
        for node in sorted(wanted - self._informers.keys()):
            informer = self._informers[node] = PodInformer(self._pod_changed, node)
            informer.store.on_state = self._on_state
            self._tasks[node] = asyncio.get_running_loop().create_task(self._follow(informer.store))
        self._on_state()

    def _pod_changed(self, old: Pod | None, new: Pod | None) -> None:
        if any(pod and pod.node in self._nodes for pod in (old, new)):
            self._on_change(old, new)
