"""What is taken of one capacity, worked out afresh from records and pods. There is no counter to leak."""

from collections.abc import Container, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from swarmbid.agent.informers import Share, View
from swarmbid.api.capacity import CapacitySpec
from swarmbid.auction.problem import Resources
from swarmbid.auction.quantities import add
from swarmbid.scheduling.capacity_fit import Room
from swarmbid.scheduling.node_fit import Want
from swarmbid.scheduling.requests import larger
from swarmbid.state.allocation import Record
from swarmbid.state.auction_status import Epoch
from swarmbid.state.pods import Pod
from swarmbid.state.terms import empty_room


@dataclass(slots=True)
class _Account:
    record: Record | None = None
    pods: list[Pod] = field(default_factory=list)


class Ledger:
    """A snapshot: the agent makes a new one whenever its capacity's records, pods or nodes change."""

    def __init__(self, view: View, name: str, spec: CapacitySpec) -> None:
        self._empty = empty_room(name, spec, view.nodes_of[name])
        assert self._empty.nodes is not None
        self.nodes = {node.name: node for node in self._empty.nodes.nodes}
        self._accounts: dict[Share, _Account] = {}
        self._unclaimed: dict[str | None, list[Pod]] = {}  # by workload

        for app in view.apps_on[name]:
            for record in app.records.values():
                if record.active and record.capacity == name:
                    self._accounts[app.uid, record.microservice] = _Account(record)
        for node in self.nodes:
            for pod in view.pods_on[node]:
                is_pinned_here = pod.capacity == name
                if is_pinned_here and (share := view.share_of(pod)):
                    self._accounts.setdefault(share, _Account()).pods.append(pod)
                else:
                    workload = view.lineage.workload_of(pod) if is_pinned_here else None
                    self._unclaimed.setdefault(workload, []).append(pod)

    @cached_property
    def room(self) -> Room:
        """What is left after all records and pods. Not to be changed."""
        return self._room_without((), ())

    @cached_property
    def size(self) -> Resources:
        return self._empty.size()

    def room_for(self, epoch: Epoch) -> tuple[Room, Mapping[str, Want]]:
        """The room as the auction sees it, where the app may use again what the record will replace."""
        shares = {(epoch.id.app, name) for name in (*epoch.lots, *epoch.released)} & self._accounts.keys()
        adopted = {
            name: self._unclaimed.get(lot.workload, []) for name, lot in epoch.lots.items() if lot.workload
        }
        if not shares and not any(adopted.values()):
            return self.room, epoch.wants
        pods = {share[1]: self._accounts[share].pods for share in shares}
        freed = {pod.uid for group in (*pods.values(), *adopted.values()) for pod in group}
        wants = {}
        for name, want in epoch.wants.items():
            here = (*pods.get(name, ()), *adopted.get(name, ()))
            staying = [pod for pod in here if self._can_stay(pod, want)][: want.replicas]
            freed -= {pod.uid for pod in staying}
            wants[name] = replace(want, running_on=tuple(pod.node for pod in staying))
        return self._room_without(shares, freed), wants

    def _can_stay(self, pod: Pod, want: Want) -> bool:
        is_alike = pod.requests == want.shape.requests and not self.nodes[pod.node].mismatch(want.shape)
        return is_alike and not pod.leaving

    def _nodes_taken(self, record: Record, pods: list[Pod]) -> tuple[str, ...]:
        """Until a record has its workload's UID, pods of that name keep the promise from counting twice.

        They are charged to nobody, so a stranger gains nothing by the name.
        """
        if record.workload.uid is None:
            pinned = (pod for workload, group in self._unclaimed.items() if workload for pod in group)
            pods = [*pods, *(pod for pod in pinned if pod.key[1].startswith(f"{record.workload.name}-"))]
        return tuple(pod.node for pod in pods)

    def _room_without(self, shares: Container[Share], pods: Container[str]) -> Room:
        room = self._empty.copy()
        assert room.nodes is not None
        for group in (*self._unclaimed.values(), *(account.pods for account in self._accounts.values())):
            for pod in group:
                if pod.uid not in pods:
                    room.nodes.occupy(pod.node, pod.requests, pod.ports)
        promised = {}
        for share, account in self._accounts.items():
            if share in shares:
                continue
            in_pods: Resources = {}
            for pod in account.pods:
                in_pods = add(in_pods, pod.requests)
            record = account.record
            room.used = add(room.used, larger(in_pods, record.total) if record else in_pods)
            room.tenants.add(share[0])
            if record and len(running_on := self._nodes_taken(record, account.pods)) < record.replicas:
                promised["/".join(share)] = Want(record.shape, record.replicas, running_on)
        room.nodes.promise(promised)
        return room
