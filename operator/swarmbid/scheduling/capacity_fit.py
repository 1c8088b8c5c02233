"""What a capacity can host, by its quota and its nodes. Agents and `plan` both use this code."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from swarmbid.auction.problem import Decline, Resources
from swarmbid.auction.quantities import add, describe, times
from swarmbid.scheduling.node_fit import Hosts, NodePool, PodSet


@dataclass(slots=True)
class Room:
    """One capacity's quota and nodes, and how much of them is used.

    Without nodes, quota is the only limit.
    """

    quota: Resources
    edge: bool
    nodes: NodePool | None = None
    used: Resources = field(default_factory=dict)
    tenants: set[str] = field(default_factory=set)

    def copy(self) -> "Room":
        return Room(self.quota, self.edge, self.nodes and self.nodes.copy(), self.used, set(self.tenants))

    def take(self, app: str, pod_sets: Mapping[str, PodSet]) -> Hosts:
        for pod_set in pod_sets.values():
            self.used = add(self.used, times(pod_set.requirements.requests, pod_set.replicas))
        self.tenants.add(app)
        return self.nodes.reserve(pod_sets) if self.nodes else {}

    def free(self, also_on_nodes: Resources | None = None) -> Resources:
        by_quota = {name: max(limit - self.used.get(name, 0), 0) for name, limit in self.quota.items()}
        return _within(add(self.nodes.free(), also_on_nodes or {}), by_quota) if self.nodes else by_quota

    def size(self) -> Resources:
        return _within(self.nodes.when_idle().free(), self.quota) if self.nodes else self.quota


def _within(on_nodes: Resources, by_quota: Resources) -> Resources:
    names = sorted({*on_nodes, *by_quota})
    return {name: min(on_nodes.get(name, 0), by_quota.get(name, on_nodes.get(name, 0))) for name in names}


class RoomHost:
    """Implements the auction's `Host` for one app on one capacity."""

    def __init__(self, room: Room, app: str, pod_sets: Mapping[str, PodSet]) -> None:
        self._room, self._app, self._wants = room, app, pod_sets
        self._answers: dict[frozenset[str], Decline | None] = {}

    def room(self) -> Resources:
        staying: Resources = {}
        for pod_set in self._wants.values():
            staying = add(staying, times(pod_set.requirements.requests, len(pod_set.running_on)))
        return self._room.free(staying)

    def decline(self, package: Sequence[str]) -> Decline | None:
        key = frozenset(package)
        if key not in self._answers:
            self._answers[key] = self._judge({name: self._wants[name] for name in package})
        return self._answers[key]

    def _judge(self, pod_sets: Mapping[str, PodSet]) -> Decline | None:
        reason = self._obstacle(self._room, pod_sets)
        if not reason:
            return None
        room = self._room
        when_idle = Room(room.quota, room.edge, room.nodes and room.nodes.when_idle())
        # Other pods come and go, so pod affinity proves nothing lasting.
        alone = {
            name: PodSet(w.requirements.without_pod_affinity(), w.replicas) for name, w in pod_sets.items()
        }
        lasting = self._obstacle(when_idle, alone)
        return Decline(lasting or reason, lasting=bool(lasting))

    def _obstacle(self, room: Room, pod_sets: Mapping[str, PodSet]) -> str:
        if room.edge and pod_sets and room.tenants - {self._app}:
            return "it is an Edge capacity and serves another app"
        for name, limit in room.quota.items():
            need = sum(
                pod_set.requirements.requests.get(name, 0) * pod_set.replicas for pod_set in pod_sets.values()
            )
            left = max(limit - room.used.get(name, 0), 0)
            if need > left:
                who = (
                    f"{next(iter(pod_sets))} needs"
                    if len(pod_sets) == 1
                    else f"{len(pod_sets)} microservices need"
                )
                return f"{who} {describe(name, need)}; its quota has {describe(name, left)} left"
        return room.nodes.misfit(pod_sets) if room.nodes else ""
