"""What a capacity can host, by its quota and its nodes. Agents and `plan` both use this code."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from swarmbid.auction.model.problem import Decline, Rates, Resources
from swarmbid.auction.model.quantities import add, describe, times
from swarmbid.scheduling.node_fit import Hosts, NodePool, PodSet
from swarmbid.scheduling.packing import pack, reserve, why_not

_QUICK = 2_000  # pods times nodes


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
    reserved_for: str = ""  # an app whose reservation counts as used

    def copy(self) -> "Room":
        nodes = self.nodes and self.nodes.copy()
        return Room(self.quota, self.edge, nodes, self.used, set(self.tenants), self.reserved_for)

    def when_idle(self) -> "Room":
        """If it served nobody. A capacity without nodes may yet get some, so its quota alone counts."""
        return Room(
            self.quota, self.edge, self.nodes.when_idle() if self.nodes and self.nodes.infos else None
        )

    def fits_easily(self, app: str, pod_sets: Mapping[str, PodSet]) -> bool:
        """Without a search for a tight packing."""
        return not self.over_quota(app, pod_sets) and (
            self.nodes is None or pack(self.nodes, pod_sets, search=False).fits
        )

    def over_quota(self, app: str, pod_sets: Mapping[str, PodSet]) -> str:
        if self.edge and pod_sets and self.tenants - {app}:
            return "it is an Edge capacity and serves another app"
        for name, limit in self.quota.items():
            need = sum(each.requirements.requests.get(name, 0) * each.replicas for each in pod_sets.values())
            left = max(limit - self.used.get(name, 0), 0)
            if need > left:
                first, count = next(iter(pod_sets)), len(pod_sets)
                who = f"{first} needs" if count == 1 else f"{count} microservices need"
                return f"{who} {describe(name, need)}; its quota has {describe(name, left)} left"
        return ""

    def take(self, app: str, pod_sets: Mapping[str, PodSet]) -> Hosts:
        for pod_set in pod_sets.values():
            self.used = add(self.used, times(pod_set.requirements.requests, pod_set.replicas))
        self.tenants.add(app)
        return reserve(self.nodes, pod_sets) if self.nodes else {}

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

    def __init__(
        self, room: Room, app: str, pod_sets: Mapping[str, PodSet], rates: Rates | None = None
    ) -> None:
        self._room, self._app, self._pod_sets, self._rates = room, app, pod_sets, rates
        self._answers: dict[frozenset[str], Decline | None] = {}

    @property
    def is_quick(self) -> bool:
        """Whether no question about the app will need a long search."""
        nodes, pods = self._room.nodes, sum(each.replicas for each in self._pod_sets.values())
        if nodes is None:
            return True
        return pods * len(nodes.infos) <= _QUICK and (
            pods == 1 or pack(nodes, self._pod_sets, search=False).fits
        )

    def rates(self) -> Rates | None:
        return self._rates

    def room(self) -> Resources:
        staying: Resources = {}
        for pod_set in self._pod_sets.values():
            if pod_set.running_on:
                staying = add(staying, times(pod_set.requirements.requests, len(pod_set.running_on)))
        return self._room.free(staying)

    def fits_easily(self, package: Sequence[str]) -> bool:
        return self._room.fits_easily(self._app, self._named(package))

    def is_limited_by_room_alone(self, package: Sequence[str]) -> bool:
        nodes = self._room.nodes
        return nodes is None or pack(nodes, self._named(package), search=False).fits

    def decline(self, package: Sequence[str]) -> Decline | None:
        key = frozenset(package)
        if key not in self._answers:
            self._answers[key] = self._judge(self._named(package))
        return self._answers[key]

    def _named(self, package: Sequence[str]) -> dict[str, PodSet]:
        return {name: self._pod_sets[name] for name in package}

    @cached_property
    def _idle(self) -> Room:
        room = self._room
        return Room(room.quota, room.edge, room.nodes and room.nodes.when_idle())

    def _judge(self, pod_sets: Mapping[str, PodSet]) -> Decline | None:
        if (now := self._obstacle(self._room, pod_sets)) is None or not now.proven:
            return now
        ever = self._obstacle(self._idle, from_scratch(pod_sets))
        if ever and ever.proven:
            return Decline(ever.reason, lasting=True)
        waiting = self._room.reserved_for
        return replace(now, reason=f"room is kept for the app {waiting}, so {now.reason}") if waiting else now

    def _obstacle(self, room: Room, pod_sets: Mapping[str, PodSet]) -> Decline | None:
        if reason := room.over_quota(self._app, pod_sets):
            return Decline(reason, lasting=False)
        if room.nodes is None or (packing := pack(room.nodes, pod_sets)).fits:
            return None
        doubt = "" if packing.proven else "; the search for a tighter packing reached its bound"
        return Decline(why_not(room.nodes, pod_sets) + doubt, lasting=False, proven=packing.proven)


def from_scratch(pod_sets: Mapping[str, PodSet]) -> dict[str, PodSet]:
    """As they would be placed on empty nodes. Other pods come and go, so affinity to them proves nothing."""
    return {
        name: PodSet(each.requirements.without_pod_affinity(), each.replicas)
        for name, each in pod_sets.items()
    }


def idle_host(room: Room, app: str, pod_sets: Mapping[str, PodSet]) -> RoomHost:
    return RoomHost(room.when_idle(), app, from_scratch(pod_sets))
