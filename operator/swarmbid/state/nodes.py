"""The cache of nodes. It counts the devices that DeviceClasses serve among each node's resources."""

from collections.abc import Iterable

from swarmbid.kube.index import both
from swarmbid.kube.objects import Json, Key
from swarmbid.kube.resources import DEVICE_CLASSES, NODES, RESOURCE_SLICES, Query
from swarmbid.kube.store import Store
from swarmbid.scheduling.devices import DeviceClass, DeviceSlice, with_devices
from swarmbid.scheduling.node import Node


class NodeInformer:
    def __init__(self, labels: str = "") -> None:
        self.store = Store(Query(NODES, labels=labels), self._read)
        self._classes = Store(Query(DEVICE_CLASSES, is_optional=True), DeviceClass.from_json)
        self._slices = Store(Query(RESOURCE_SLICES, is_optional=True), DeviceSlice.from_json)
        self.device_stores = self._classes, self._slices
        self._slices_on = self._slices.index(lambda found: [found.node])
        self._classes.listen(lambda *_: self._recount(self.store.items))
        self._slices.listen(self._slice_changed)

    def _read(self, body: Json) -> Node:
        return self._counted(Node.from_json(body))

    def _counted(self, node: Node) -> Node:
        return with_devices(
            node, self._classes.items.values(), (*self._slices_on[node.name], *self._slices_on[""])
        )

    def _slice_changed(self, old: DeviceSlice | None, new: DeviceSlice | None) -> None:
        names = {found.node for found in both(old, new)}
        self._recount(self.store.items if "" in names else (("", name) for name in names))

    def _recount(self, keys: Iterable[Key]) -> None:
        for key in list(keys):
            if node := self.store.items.get(key):
                self.store.put(key, self._counted(node))
