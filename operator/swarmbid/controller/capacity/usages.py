"""The capacities' usage by the controller's own caches, worked out on demand. Holds never rely on it."""

from collections.abc import Callable, Iterable
from functools import cache

from swarmbid.api.names import CAPACITY_LABEL
from swarmbid.controller.informers import Informers, capacities_of
from swarmbid.kube.informer import both
from swarmbid.scheduling.estimate import Rooms
from swarmbid.state.apps import App
from swarmbid.state.auction_status import RoomQuery
from swarmbid.state.capacities import Capacity
from swarmbid.state.pods import PodState
from swarmbid.state.usage import Usage


class Usages:
    def __init__(self, informers: Informers) -> None:
        self.on_change: Callable[[], None] = lambda: None  # a usage that was asked for is outdated
        self.version = 0  # changes at the same moments
        self._informers = informers
        self._known: dict[str, Usage] = {}
        informers.apps.listen(self._app_changed)
        informers.pods.listen(self._pod_changed)
        informers.capacities.store.listen(self._capacity_changed)
        informers.nodes.listen(lambda old, new: self._forget(capacities_of(old, new)))
        informers.daemon_sets.listen(lambda *_: self._forget(informers.capacities.autoscaling()))
        informers.owners.listen(lambda owner: self._forget_nodes_of(informers.pods_by_owner[owner.uid]))

    def __getitem__(self, name: str) -> Usage:
        """For a capacity that is in the market."""
        if name not in self._known:
            capacity = self._informers.capacities.capacity(name)
            assert capacity is not None and capacity.spec is not None
            self._known[name] = Usage(self._informers, name, capacity.spec, capacity.status.node_templates)
        return self._known[name]

    def rooms(self, query: RoomQuery) -> Rooms:
        return cache(lambda name: self[name].room_for(query))

    def rooms_without_other_apps(self, query: RoomQuery) -> Rooms:
        return cache(lambda name: self[name].room_without_other_apps(query))

    def _app_changed(self, old: App | None, new: App | None) -> None:
        if not (old and new) or _room_taken(old) != _room_taken(new):
            self._forget(
                name for app in both(old, new) for name in (*app.claim.capacities, *app.claim.reserved_on)
            )

    def _pod_changed(self, old: PodState | None, new: PodState | None) -> None:
        if self._known and (old and old.pod) != (new and new.pod):
            self._forget_nodes_of(both(old, new))

    def _capacity_changed(self, old: Capacity | None, new: Capacity | None) -> None:
        if not (old and new) or (old.revision, old.status.node_templates) != (
            new.revision,
            new.status.node_templates,
        ):
            self._forget([both(old, new)[0].name])

    def _forget_nodes_of(self, pods: Iterable[PodState]) -> None:
        nodes = (self._informers.node(state.pod.node) for state in pods)
        self._forget(node.labels.get(CAPACITY_LABEL, "") for node in nodes if node)

    def _forget(self, names: Iterable[str]) -> None:
        if self._known and [name for name in names if self._known.pop(name, None)]:
            self.version += 1
            self.on_change()


def _room_taken(app: App) -> tuple[object, ...]:
    return app.uid, app.claim.assignments, app.claim.reservation
