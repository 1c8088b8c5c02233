"""Chooses the room to keep for a waiting request, so that later apps cannot take it as it becomes free."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import islice

from swarmbid.api.reasons import Reason
from swarmbid.api.status import Reservation, ReservedRoom
from swarmbid.auction.model.problem import Resources
from swarmbid.auction.model.quantities import add, subtract, times
from swarmbid.kube.conditions import find_condition
from swarmbid.kube.objects import end_of_second, timestamp
from swarmbid.placement.request import PlacementRequest
from swarmbid.placement.shares import Splitter
from swarmbid.placement.view import AppView
from swarmbid.scheduling.estimate import Loads, Rooms
from swarmbid.scheduling.node_fit import NodePool, PodSet
from swarmbid.scheduling.packing import hardest_first, pack
from swarmbid.scheduling.pod_constraints import PodRequirements
from swarmbid.scheduling.requests import amounts, quantities
from swarmbid.state.fleet import Fleet
from swarmbid.state.reservations import Rank

# Nobody knows which apps will end first, so room is kept in several places, each of which would do.
MOST_PLACES = 8
_MOST_AHEAD = 16  # reservations on one capacity; a further one would keep nothing that these do not
_MOST_NODES = 256
_MOST_DOUBLINGS = 32


@dataclass(frozen=True)
class Reserver:
    view: AppView
    splitter: Splitter
    request: PlacementRequest

    @property
    def time_to_overdue(self) -> float:
        return end_of_second(self._since) + self.view.fleet.timings.reserve_after - self.view.now

    def reservation(self, *, was_missed: bool, hint: Mapping[str, str]) -> Reservation | None:
        """None if it would keep nobody out, or if the request could not fit even once other apps have gone.

        `hint` is an allocation for empty capacities, from a search that is more thorough than the estimate.
        """
        view, fleet, request, is_overdue = self.view, self.view.fleet, self.request, self.time_to_overdue <= 0
        if not (is_overdue or view.outranks_some):
            return None
        now = fleet.rooms(request.query)
        emptied = cache(lambda name: fleet.usages[name].room_without_other_apps(request.query))
        estimate, app = self.splitter.splitting(request).estimate, request.problem.app
        kept: Loads = {}
        full: set[str] = set()
        for attempt in range(MOST_PLACES):
            fit = estimate.fit(emptied, avoid=full)
            loads = fit.loads if not fit.missing else {} if attempt else self._hinted(hint, emptied)
            loads = {name: load for name, load in loads.items() if load}
            lacking = {name for name, load in loads.items() if not now(name)[0].fits_easily(app, load)}
            if was_missed and not (attempt or lacking):
                return None  # Room is not what it lacks.
            kept |= {name: load for name, load in loads.items() if name in lacking or not attempt}
            full |= lacking
            if not lacking:
                break
        uncrowded = {name: load for name, load in kept.items() if not self._is_crowded(name)}
        rooms = reserved_rooms(request, uncrowded, emptied, fleet, with_spare_nodes=True)
        # Room on a capacity whose agent is away is kept as it was, or others would take it on its return.
        if earlier := view.app.claim.reservation:
            rooms += (room for room in earlier.capacities if fleet.lacks_agent(room.capacity))
        if not rooms:
            return None
        kept_room = Reservation(
            priority=view.priority, since=self._since, overdue=is_overdue, capacities=rooms
        )
        return self._with_progress(kept_room)

    def _with_progress(self, reservation: Reservation) -> Reservation:
        """It pauses once it has gained nothing for a while, so that room does not stay idle for good."""
        view, usages, earlier = self.view, self.view.fleet.usages, self.view.app.claim.reservation
        needed = {name for demand in self.request.problem.demands for name in demand.requests} or {"cpu"}
        has_gained = earlier is None or earlier.overdue != reservation.overdue
        for room in earlier.capacities if earlier else ():
            with suppress(ValueError):  # A malformed one is written again.
                is_known = view.fleet.market.get(room.capacity) is not None
                has_gained |= is_known and usages[room.capacity].has_more_than(amounts(room.free))
        rooms = []
        for room in reservation.capacities:
            free = usages[room.capacity].room.free() if view.fleet.market.get(room.capacity) else {}
            rooms.append(room.model_copy(update={"free": quantities({n: free.get(n, 0) for n in needed})}))
        was_paused, pauses = (earlier.paused, earlier.pauses or 0) if earlier else (False, 0)
        fields = {
            "capacities": rooms,
            "gained_at": (None if has_gained or earlier is None else earlier.gained_at)
            or timestamp(view.now),
            "pauses": pauses + bool(was_paused and has_gained) or None,
        }
        reservation = reservation.model_copy(update=fields)
        return reservation.model_copy(update={"paused": time_to_pause(view, reservation) <= 0 or None})

    @cached_property
    def _since(self) -> str:
        """When the app began to wait."""
        status, waiting = self.view.app.status, self.request.policy.condition(Reason.WaitingForRoom, "")
        if status.reservation:
            return status.reservation.since
        stored = find_condition(status.conditions, waiting.type)
        since = stored.last_transition_time if stored and stored.status == waiting.status else None
        return since or timestamp(self.view.now)

    def _hinted(self, hint: Mapping[str, str], emptied: Rooms) -> Loads:
        is_whole = hint.keys() == self.request.pod_specs.keys()
        if not (is_whole and all(map(self.view.fleet.is_open, hint.values()))):
            return {}
        loads = loads_of(hint, emptied)
        for name, load in loads.items():
            room = emptied(name)[0]
            if room.over_quota(self.view.app.uid, load) or (room.nodes and not pack(room.nodes, load).fits):
                return {}
        return loads

    def _is_crowded(self, capacity: str) -> bool:
        own = Rank(self.view.priority, self._since).order(self.view.app.uid)
        others = self.view.cluster.claims_reserving(capacity)
        return sum(Rank.of(o.reservation).order(o.uid) < own for o in others if o.reservation) >= _MOST_AHEAD


def time_to_pause(view: AppView, reservation: Reservation) -> float:
    """Each pause doubles the wait, so at last it outlasts the apps that came in, and no app starves."""
    patience = view.fleet.timings.reserve_after * 2.0 ** min(reservation.pauses or 0, _MOST_DOUBLINGS)
    return end_of_second(reservation.gained_at or reservation.since) + patience - view.now


def loads_of(allocation: Mapping[str, str], rooms: Rooms) -> Loads:
    loads: Loads = {}
    for name, capacity in allocation.items():
        loads.setdefault(capacity, {})[name] = rooms(capacity)[1][name]
    return loads


def reserved_rooms(
    request: PlacementRequest, loads: Loads, rooms: Rooms, fleet: Fleet, *, with_spare_nodes: bool
) -> list[ReservedRoom]:
    """What the loads need beyond the room that the app has, once each capacity is as `rooms` has it."""
    reserved = []
    for capacity, load in sorted(loads.items()):
        total: Resources = {}
        for pod_set in load.values():
            total = add(total, times(pod_set.requirements.requests, pod_set.replicas))
        usage = fleet.usages[capacity]
        # The pods of a restored app have credit, but are not charged until it is placed.
        is_charged = any(app == request.problem.app for app, _ in usage.accounts)
        credit = request.problem.credit.get(capacity, {}) if is_charged else {}
        needs = {name: amount for name, amount in subtract(total, credit).items() if amount > 0}
        pool, pool_now = rooms(capacity)[0].nodes, usage.room.nodes
        assert pool is not None and pool_now is not None
        nodes = _on_nodes(load, pool, pool_now, with_spare_nodes=with_spare_nodes)
        if needs or nodes or usage.room.edge:
            by_node = {node: quantities(nodes[node]) for node in sorted(nodes)[:_MOST_NODES]}
            amounts = quantities(needs) or None
            reserved.append(ReservedRoom(capacity=capacity, resources=amounts, nodes=by_node or None))
    return reserved


def _on_nodes(
    load: Mapping[str, PodSet], pool: NodePool, pool_now: NodePool, *, with_spare_nodes: bool
) -> dict[str, Resources]:
    """The nodes that are emptiest now come first, since the least has to end there."""
    fitting = pack(pool_now, load, search=False)
    ordered = pool.in_order_of(pool_now)
    hosts = fitting.hosts or pack(ordered, load, search=False).hosts or pack(pool, load).hosts
    nodes: dict[str, Resources] = {}
    for name, chosen in hosts.items():
        for node in chosen[len(load[name].running_on) :]:
            nodes[node] = add(nodes.get(node, {}), load[name].requirements.requests)
    if with_spare_nodes and not fitting.fits:
        largest = load[hardest_first(pool, load)[0]]
        for node in islice(_hosts_of(largest.requirements, ordered, set(nodes)), MOST_PLACES - 1):
            nodes[node] = largest.requirements.requests
    return nodes


def _hosts_of(requirements: PodRequirements, pool: NodePool, taken: set[str]) -> Iterable[str]:
    for info in pool.infos:
        has_room = info.node.name not in taken and info.space_for(requirements)
        if has_room and not pool.barrier(info.node, requirements, -1, {}):
            yield info.node.name
