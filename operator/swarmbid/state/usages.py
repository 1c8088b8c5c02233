"""The capacities' usage by the informers, worked out on demand. Holds never rely on it."""

from collections.abc import Callable, Iterable

from swarmbid.api.names import CAPACITY_LABEL
from swarmbid.kube.index import both
from swarmbid.state.apps import App
from swarmbid.state.capacities import Capacity
from swarmbid.state.informers import Informers, capacities_of
from swarmbid.state.usage import Usage
from swarmbid.workloads.pods import PodState


class Usages(dict[str, Usage]):
    def __init__(self, informers: Informers) -> None:
        self.on_change: Callable[[], None] = lambda: None  # a usage that was asked for is outdated
        self.version = 0  # changes at the same moments
        self._informers = informers
        informers.apps.listen(self._app_changed)
        informers.pods.listen(self._pod_changed)
        informers.capacities.store.listen(self._capacity_changed)
        informers.nodes.listen(lambda old, new: self._forget(capacities_of(old, new)))
        informers.daemon_sets.listen(lambda *_: self._forget(informers.capacities.autoscaling()))
        informers.owners.listen(lambda owner: self._forget_nodes_of(informers.pods_by_owner[owner.uid]))

    def __missing__(self, name: str) -> Usage:
        """For a capacity that is in the market."""
        capacity = self._informers.capacities.capacity(name)
        assert capacity is not None and capacity.spec is not None
        self[name] = Usage(self._informers, name, capacity.spec, capacity.status.node_templates)
        return self[name]

    def _app_changed(self, old: App | None, new: App | None) -> None:
        if not (old and new) or _room_taken(old) != _room_taken(new):
            self._forget(
                name for app in both(old, new) for name in (*app.claim.capacities, *app.claim.reserved_on)
            )

    def _pod_changed(self, old: PodState | None, new: PodState | None) -> None:
        if self and (old and old.pod) != (new and new.pod):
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
        if self and [name for name in names if self.pop(name, None)]:
            self.version += 1
            self.on_change()


def _room_taken(app: App) -> tuple[object, ...]:
    return app.uid, app.claim.assignments, app.claim.reservation
