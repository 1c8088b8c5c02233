"""A capacity's usage, recomputed from allocations and pods. There is no counter that could drift."""

from collections.abc import Container, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Protocol

from swarmbid.api.capacity import CapacitySpec
from swarmbid.api.status import Reservation
from swarmbid.auction.model.problem import Resources
from swarmbid.auction.model.quantities import add
from swarmbid.auction.model.shares import microservice_of
from swarmbid.kube.index import Index
from swarmbid.scheduling.capacity_fit import Room
from swarmbid.scheduling.node import Node
from swarmbid.scheduling.node_fit import PodSet
from swarmbid.scheduling.packing import reserve
from swarmbid.scheduling.pod_constraints import PodRequirements
from swarmbid.scheduling.requests import amounts, charge, excess, larger, smaller
from swarmbid.state.apps import AppClaim
from swarmbid.state.auction_status import RoomQuery
from swarmbid.state.reservations import Rank, keeps_out
from swarmbid.state.terms import empty_room
from swarmbid.workloads.assignment import Assignment
from swarmbid.workloads.pods import Pod
from swarmbid.workloads.registry import KINDS

MicroserviceKey = tuple[str, str]  # an app's UID and one of its microservices


class UsageSource(Protocol):
    """An agent's informers, or the controller's."""

    nodes_of: Index[Node]

    def workload_of(self, pod: Pod) -> str | None:
        """The UID of the pod's workload."""

    def daemon_pods(self) -> Sequence[PodRequirements]:
        """One pod of each DaemonSet."""

    def pods_on(self, node: str) -> Iterable[Pod]:
        """The unfinished pods that are bound to it."""

    def claims_on(self, capacity: str) -> Iterable[AppClaim]:
        """The apps that have room there, or are being evicted from it."""

    def claims_reserving(self, capacity: str) -> Iterable[AppClaim]:
        """The apps for which room is kept there."""

    def account_of(self, pod: Pod) -> MicroserviceKey | None:
        """The pod's app and microservice."""


@dataclass(slots=True)
class Account:
    """One microservice on one capacity."""

    assignment: Assignment | None = None  # its share here
    pods: list[Pod] = field(default_factory=list)
    # Of a preemption:
    is_preempted: bool = False
    is_awaited: bool = False  # a reservation here waits for its room
    evicted: set[str] = field(default_factory=set)  # the UIDs of its pods that must go
    replicas_taken: int = 0  # that its app has not given up yet

    @property
    def replicas(self) -> int:
        return self.assignment.replicas if self.assignment else 0


class _Reserved(NamedTuple):
    app: AppClaim
    reservation: Reservation
    resources: Resources
    nodes: Mapping[str, Resources]
    paused_at: Resources | None  # what was free when it was last seen, if it is paused


class Usage:
    """A snapshot. A new one is made whenever the capacity's allocations, pods or nodes change."""

    def __init__(
        self, source: UsageSource, name: str, spec: CapacitySpec, last_templates: str | None = None
    ) -> None:
        self._name = name
        daemons = source.daemon_pods() if spec.autoscaling else ()
        self._empty = empty_room(name, spec, source.nodes_of[name], daemons, last_templates)
        assert self._empty.nodes is not None
        self.nodes = {node.name: node for node in self._empty.nodes.nodes if not node.is_new}
        self.new_nodes = len(self._empty.nodes.infos) - len(self.nodes)
        self.accounts: dict[MicroserviceKey, Account] = {}
        self._unclaimed: dict[str | None, list[Pod]] = {}  # by workload

        claims = self._claims = {app.uid: app for app in source.claims_on(name)}
        for app in claims.values():
            for assignment in (placed for placed in app.assignments.values() if placed.active):
                part, lost = assignment.part_on(name), assignment.preempted
                is_preempted = bool(lost and name in lost.capacities)
                if part and assignment.shares:  # Which replicas are here is not recorded.
                    requirements = part.requirements.with_constraints({"replicaVolumes": []})
                    part = replace(part, requirements=requirements)
                if part or is_preempted:
                    self.accounts[app.uid, assignment.microservice] = Account(part, is_preempted=is_preempted)
        for node in self.nodes:
            for pod in source.pods_on(node):
                # A pod counts where its node is, even if the node had another label when the pod was pinned.
                if pod.capacity and (key := source.account_of(pod)):
                    self.accounts.setdefault(key, Account()).pods.append(pod)
                else:
                    workload = source.workload_of(pod) if pod.capacity == name else None
                    self._unclaimed.setdefault(workload, []).append(pod)

        self._reserved = sorted(
            (reserved for app in source.claims_reserving(name) for reserved in self._read_reservation(app)),
            key=lambda kept: Rank.of(kept.reservation).order(kept.app.uid),
        )
        self._note_preemptions(claims)

    def _note_preemptions(self, claims: Mapping[str, AppClaim]) -> None:
        for (app, name), account in self.accounts.items():
            if account.is_preempted:
                is_evicted = claims[app].assignments[name].is_evicted
                account.evicted = {pod.uid for pod in account.pods if is_evicted(pod.uid, self._name)}
        for victim in (victim for kept in self._reserved for victim in kept.app.victims):
            found = self.accounts.get((victim.uid, victim.microservice))
            if victim.capacity == self._name and found and victim.uid in claims:
                if claims[victim.uid].is_taken_by(victim):
                    found.is_preempted = True
                    found.replicas_taken = max(found.replicas_taken, found.replicas - (victim.keeps or 0))
                    found.evicted.update(victim.pods or () if victim.at else (pod.uid for pod in found.pods))
                # Its app may have found other room already, and must not take that of an ending pod back.
                ending = {pod.uid for pod in found.pods if pod.deleting}.intersection(victim.pods or ())
                found.evicted |= ending
                found.is_awaited |= found.is_preempted or bool(ending)

    @cached_property
    def room(self) -> Room:
        """What is left after all allocations and pods. Callers must not change it."""
        return self._room_without((), self._placeholders(0))

    @cached_property
    def size(self) -> Resources:
        return self._empty.size()

    @property
    def reservations(self) -> list[object]:
        """Everything about them that affects what fits."""
        return [
            [kept.app.uid, kept.reservation.overdue, Rank.of(kept.reservation), *kept[2:]]
            for kept in self._reserved
        ]

    def room_for(self, query: RoomQuery) -> tuple[Room, Mapping[str, PodSet]]:
        """The room and the pod sets for one auction. What the result will replace counts as free."""
        app, rank = query.request.app, query.rank
        ahead = [kept for kept in self._reserved if keeps_out(kept.reservation, kept.app.uid, rank, app)]
        # A paused one holds again as soon as room is freed, before its app's status can say so.
        ahead = [kept for kept in ahead if kept.paused_at is None or self.has_more_than(kept.paused_at)]
        gone, fewer = self._leaving(query) if query.frees_leaving_pods else (set(), {})
        gone |= self._placeholders(_preempts_below(query)) | self.intruders(query)
        gone |= self._unadmitted(app) if ahead else set()
        is_usual = not fewer and gone == self._placeholders(0)
        before = self.room if is_usual else self._room_without((), gone, fewer)
        room, pod_sets = self._with_own_room(query, set(), gone, fewer, before)
        return self._less_reserved(room, before, ahead, app) if ahead else room, pod_sets

    def has_more_than(self, earlier: Resources) -> bool:
        """Whether more of one of these resources is free now."""
        free = self.room.free()
        return any(free.get(name, 0) > amount for name, amount in earlier.items())

    def intruders(self, query: RoomQuery) -> set[str]:
        """Other pods that have taken nodes which were freed for the app. kube-scheduler will evict them."""
        own = next((kept for kept in self._reserved if kept.app.uid == query.request.app), None)
        if own is None or not (times := [victim.at for victim in own.app.victims if victim.at]):
            return set()
        since, below = min(times), _preempts_below(query)
        others = (pod for group in self._unclaimed.values() for pod in group if pod.node in own.nodes)
        return {pod.uid for pod in others if pod.priority < below and pod.bound_at >= since}

    def terminating(self) -> list[Pod]:
        return [pod for pod in self._pods() if pod.deleting]

    def _leaving(self, query: RoomQuery) -> tuple[set[str], dict[MicroserviceKey, int]]:
        """The pods and the replicas that earlier preemptions and the query's evictees take."""
        gone = {pod.uid for pod in self.terminating()}
        fewer = {
            key: account.replicas_taken for key, account in self.accounts.items() if account.is_preempted
        }
        gone.update(*(self.accounts[key].evicted for key in fewer))
        for app, name, capacity, replica in query.evictees:
            if capacity == self._name and (account := self.accounts.get((app, name))):
                gone.update([replica] if replica else (pod.uid for pod in account.pods))
                fewer[app, name] = fewer.get((app, name), 0) + (1 if replica else account.replicas)
        return gone - query.stuck_pods, fewer

    def _unadmitted(self, app: str) -> set[str]:
        """Its pods that have started without passing a gate, and beyond their allocation."""
        found: set[str] = set()
        for (owner, _), account in self.accounts.items():
            is_ungated = account.assignment and account.assignment.is_pinned_by_template
            if owner == app and is_ungated and not account.is_preempted:
                live = sorted((pod for pod in account.pods if not pod.deleting), key=lambda pod: pod.bound_at)
                found.update(pod.uid for pod in live[account.replicas :])
        return found

    def room_without_other_apps(self, query: RoomQuery) -> tuple[Room, Mapping[str, PodSet]]:
        """The most that waiting could free. Pods that no app has placed, such as a DaemonSet's, may stay."""
        keys = {key for key in self.accounts if key[0] != query.request.app}
        pods = self._placeholders(_preempts_below(query)) | {pod.uid for pod in self.terminating()}
        # The pods of a deleted app end a moment after it, just when the room must be kept.
        own = {pod_spec.workload for pod_spec in query.pod_specs.values() if pod_spec.workload}
        groups = (group for workload, group in self._unclaimed.items() if workload not in own)
        pods |= {pod.uid for group in groups for pod in group if pod.capacity == self._name}
        return self._with_own_room(query, keys, pods | self.intruders(query), {}, None)

    def _with_own_room(
        self,
        query: RoomQuery,
        others: set[MicroserviceKey],
        gone: set[str],
        fewer: Mapping[MicroserviceKey, int],
        unless_own: Room | None,
    ) -> tuple[Room, Mapping[str, PodSet]]:
        app = query.request.app
        kept_here = {microservice_of(d.name) for d in query.request.demands if d.kept == self._name}
        names = {*map(microservice_of, query.pod_specs), *query.released} - kept_here
        keys = {(app, name) for name in names} & self.accounts.keys()
        # Room for which a preemptor waits is no longer its own.
        awaited = {key: self.accounts[key] for key in keys if self.accounts[key].is_awaited}
        keys -= {key for key, account in awaited.items() if account.replicas_taken or not account.replicas}
        lost = [
            pod
            for key in keys & awaited.keys()
            for pod in awaited[key].pods
            if pod.uid in awaited[key].evicted
        ]
        not_own = gone | {pod.uid for pod in lost}
        adopted = {
            microservice_of(name): self._unclaimed.get(pod_spec.workload, [])
            for name, pod_spec in query.pod_specs.items()
            if pod_spec.workload
        }
        for name, uids in query.unpinned_pods.items():
            unpinned = (pod for pod in self._unclaimed.get(None, ()) if pod.uid in uids)
            adopted[name] = [*adopted.get(name, ()), *unpinned]
        if unless_own and not keys and not any(adopted.values()):
            return unless_own, query.pod_sets
        freed = gone | self._pods_of(keys | others) | {pod.uid for group in adopted.values() for pod in group}
        pod_sets = {}
        resized: dict[str, Resources] = {}  # by microservice, since one share at most comes here
        for share, pod_set in query.pod_sets.items():
            name = microservice_of(share)
            account = self.accounts[app, name] if (app, name) in keys else Account()
            recorded, requests = account.assignment, pod_set.requirements.requests
            keeps_size = recorded is None or recorded.requirements.requests == requests
            here = (pod for pod in (*account.pods, *adopted.get(name, ())) if pod.uid not in not_own)
            staying = [pod for pod in here if self._can_stay(pod, pod_set, keeps_size)][: pod_set.replicas]
            resized[name] = larger(resized.get(name, {}), excess(requests, (pod.requests for pod in staying)))
            freed -= {pod.uid for pod in staying}
            pod_sets[share] = replace(pod_set, running_on=tuple(pod.node for pod in staying))
        if query.is_voluntary:
            freed -= self._pods_of(keys)
        lost = [pod for pod in lost if pod.uid not in gone]
        room = self._room_without(keys | others, freed - {pod.uid for pod in lost}, fewer)
        for extra in (*resized.values(), *(pod.requests for pod in lost)):
            room.used = add(room.used, extra)
        return room, pod_sets

    def _less_reserved(self, room: Room, before: Room, reserved: Sequence[_Reserved], app: str) -> Room:
        """A reservation takes only what is free in `before`, so an app can always use its own room again."""
        room, before = room.copy(), before.copy()
        assert room.nodes is not None and before.nodes is not None
        is_evicted = any(account.is_awaited for key, account in self.accounts.items() if key[0] == app)
        stays = app in before.tenants and not is_evicted  # on an Edge capacity
        for kept in reserved:
            free = {name: max(limit - before.used.get(name, 0), 0) for name, limit in room.quota.items()}
            taken = smaller(kept.resources, free)
            room.used, before.used = add(room.used, taken), add(before.used, taken)
            for node, needs in kept.nodes.items():
                if before.nodes.has(node):
                    left = before.nodes.info(node).free
                    taken = smaller(needs, {name: max(amount, 0) for name, amount in left.items()})
                    room.nodes.occupy(node, taken)
                    before.nodes.occupy(node, taken)
            if not stays:
                room.tenants.add(kept.app.uid)
        room.reserved_for = reserved[0].app.title
        return room

    def _read_reservation(self, app: AppClaim) -> Iterable[_Reserved]:
        assert app.reservation is not None
        for room in (room for room in app.reservation.capacities if room.capacity == self._name):
            with suppress(ValueError):  # The controller writes a malformed one again.
                nodes = {node: amounts(needs) for node, needs in (room.nodes or {}).items()}
                paused_at = amounts(room.free) if app.reservation.paused else None
                yield _Reserved(app, app.reservation, amounts(room.resources), nodes, paused_at)

    def _pods(self) -> Iterable[Pod]:
        groups = (*self._unclaimed.values(), *(account.pods for account in self.accounts.values()))
        return (pod for group in groups for pod in group)

    def _pods_of(self, keys: Iterable[MicroserviceKey]) -> set[str]:
        return {pod.uid for key in keys if key in self.accounts for pod in self.accounts[key].pods}

    def _placeholders(self, below: int) -> set[str]:
        """The pods that kube-scheduler will evict to make room."""
        return {pod.uid for pod in self._all_placeholders if pod.priority < below}

    @cached_property
    def _all_placeholders(self) -> list[Pod]:
        return [pod for group in self._unclaimed.values() for pod in group if pod.is_placeholder]

    def _can_stay(self, pod: Pod, pod_set: PodSet, keeps_size: bool) -> bool:
        """If the microservice keeps its size, a pod of another size was resized in place, and stays so."""
        is_right_size = keeps_size or pod.requests == pod_set.requirements.requests
        return is_right_size and not pod.deleting and not self.nodes[pod.node].mismatch(pod_set.requirements)

    def _nodes_taken(self, assignment: Assignment, pods: list[Pod]) -> tuple[str, ...]:
        """The nodes that already run the assignment's pods, so that those replicas are not reserved again.

        Until the assignment has its workload's UID, pods are matched by name. Such pods are not charged to
        any app, so copying the name gains nothing.
        """
        if assignment.workload.uid is None:
            pods = [*pods, *self._pinned_by_prefix.get(assignment.workload.name, ())]
        return tuple(pod.node for pod in pods)

    def _unpinned_pods(self, app: str, assignment: Assignment) -> list[Pod]:
        """Its pods from before its import, whose room its new pods will take.

        Agents do not read the owners of such pods, so they are matched by name and size.
        """
        workload, namespace = assignment.workload, self._claims[app].title.partition("/")[0]
        if workload.owned or (kind := KINDS.get(workload.kind)) is None:
            return []
        named = self._unpinned_by_stem.get((namespace, workload.name, 2 if kind.pod_owner else 1), ())
        return [pod for pod in named if pod.requests == assignment.requirements.requests]

    @cached_property
    def _unpinned_by_stem(self) -> Mapping[tuple[str, str, int], list[Pod]]:
        """By namespace, and by their name without its last one or two parts."""
        found: dict[tuple[str, str, int], list[Pod]] = {}
        for pod in (pod for pod in self._unclaimed.get(None, ()) if pod.owner and not pod.capacity):
            for parts in (1, 2):
                found.setdefault((pod.key[0], pod.key[1].rsplit("-", parts)[0], parts), []).append(pod)
        return found

    @cached_property
    def _pinned_by_prefix(self) -> Mapping[str, list[Pod]]:
        """The unclaimed pods that are pinned here, by each part of their name that ends before a dash."""
        found: dict[str, list[Pod]] = {}
        for pod in (pod for workload, group in self._unclaimed.items() if workload for pod in group):
            prefix = pod.key[1]
            while prefix := prefix.rpartition("-")[0]:
                found.setdefault(prefix, []).append(pod)
        return found

    def _room_without(
        self,
        keys: Container[MicroserviceKey],
        gone: Container[str],
        fewer: Mapping[MicroserviceKey, int] = {},
    ) -> Room:
        room = self._empty.copy()
        assert room.nodes is not None
        for pod in self._pods():
            if pod.uid not in gone:
                room.nodes.occupy(pod.node, pod.requests, pod.ports)
        reserved = {}
        for key, account in self.accounts.items():
            if key in keys:
                continue
            assignment, pods = account.assignment, [pod for pod in account.pods if pod.uid not in gone]
            requests = assignment.requirements.requests if assignment else {}
            replicas = max(account.replicas - fewer.get(key, 0), 0)
            room.used = add(room.used, charge(requests, replicas, [pod.requests for pod in pods]))
            # Such a workload at zero is still pinned here, and can start a pod at any time.
            is_gated = account.is_preempted or key in fewer
            may_start_pod = assignment and assignment.is_pinned_by_template and not is_gated
            if pods or replicas or may_start_pod:
                room.tenants.add(key[0])
            if assignment and len(running_on := self._nodes_taken(assignment, pods)) < replicas:
                earlier = (pod.node for pod in self._unpinned_pods(key[0], assignment) if pod.uid not in gone)
                running_on = (*running_on, *earlier)[:replicas]
                requirements, missing = assignment.requirements, replicas - len(running_on)
                planned = [node for node in assignment.nodes_left(running_on) if node in self.nodes][:missing]
                for node in planned:
                    room.nodes.occupy(node, requirements.requests, requirements.rules.ports)
                reserved["/".join(key)] = PodSet(requirements, replicas, (*running_on, *planned))
        reserve(room.nodes, reserved)
        return room


def _preempts_below(query: RoomQuery) -> int:
    return min((pods.requirements.rules.preempts_below for pods in query.pod_sets.values()), default=0)
