"""The informers of an agent that has a process to itself. Other capacities' work costs it next to nothing."""

import asyncio
from collections.abc import Callable, Sequence
from typing import Any

from swarmbid.agent.apps import CachedApp, announcement_naming, has_room_on
from swarmbid.agent.informers import AgentInformers, OnAuction, OnRoom
from swarmbid.agent.owners import OwnerLookup
from swarmbid.agent.peers import PeerWatch
from swarmbid.agent.pods import NodePods
from swarmbid.kube.interface import Api
from swarmbid.kube.objects import Json, key_of, uid_of
from swarmbid.kube.store import Follow, Store
from swarmbid.state.auction_status import Roster
from swarmbid.workloads.pods import OwnerReference, Pod


class LocalInformers(AgentInformers):
    def __init__(self, name: str, api: Api, follow: Follow, on_room: OnRoom, on_auction: OnAuction) -> None:
        super().__init__(on_room, on_auction, only=name)
        self._name = name
        self._is_catching_up = True
        self._pods = self._node_pods = NodePods(
            follow, self._node_names, self._pod_changed, self._watches_changed
        )
        self._lookup = OwnerLookup(
            api,
            self.owners.stores,
            lambda owner: bool(self._pods.pinned_under(owner.uid)),
            self._is_claimed,
            self._answered,
        )
        self._peers = PeerWatch(
            name, self.capacities.store, api, self.auctions.any_open, lambda: on_auction([name])
        )
        self.auctions.on_interest = lambda is_bidding: self._peers.request(is_bidding=is_bidding)
        self._nodes.listen(self._node_changed)
        self.apps.listen(self._check_for_adoption)
        self.apps.is_relevant = self._concerns_app
        self.capacities.store.is_relevant = self._concerns_capacity

    @property
    def stores(self) -> Sequence[Store[Any]]:
        return self._common_stores

    @property
    def has_synced(self) -> bool:
        lacks_bids = self.auctions.is_following(self._name) and not self._peers.has_synced
        return not (self._is_catching_up or lacks_bids)

    async def run(self, work: Callable[[], Any]) -> None:
        with self._node_pods.running():
            async with asyncio.TaskGroup() as group:
                group.create_task(self._lookup.run())
                group.create_task(self._peers.run())
                await work()

    def pods_on(self, node: str) -> list[Pod]:
        """A new pod counts once its owner has been read, as if its event had come that much later."""
        pods, awaited = self._pods.on(node), self._lookup.awaited
        if not awaited:
            return pods
        return [pod for pod in pods if pod.owned_by not in awaited or self.account_of(pod)]

    def _concerns_app(self, body: Json) -> bool:
        if announced := announcement_naming(self._name, body):
            roster = Roster.from_text(announced, uid_of(body))
            if roster is None or self._name in roster.called_first:
                return True
        return has_room_on(self._name, body)

    def _concerns_capacity(self, body: Json) -> bool:
        name = key_of(body)[0]
        return name == self._name or self.auctions.has_peer(self._name, name)

    def _is_claimed(self, owner: OwnerReference) -> bool:
        return any(
            uid in self._apps_by_workload for uid in (owner.uid, self.owners.workload_above(owner.uid))
        )

    def _node_changed(self, old: object, new: object) -> None:
        if old is None or new is None:
            self._node_pods.update()

    def _node_names(self) -> set[str]:
        return {node.name for node in self.nodes_of[self._name]}

    def _watches_changed(self) -> None:
        self._is_catching_up = True
        if self._node_pods.has_synced:
            pods = [pod for node in self.nodes_of[self._name] for pod in self._pods.on(node.name)]
            self._touch_nodes_of(pods)
            self._own_pods = {pod.uid: self._own_pods[pod.uid] for pod in pods if pod.uid in self._own_pods}
            self._lookup.forget_unused()
            self._resume_if_synced()

    def _answered(self, owner: OwnerReference) -> None:
        super()._touch_nodes_of(self._pods.pinned_under(owner.uid))
        self._resume_if_synced()

    def _resume_if_synced(self) -> None:
        if self._is_catching_up and not self._lookup.awaited and self._node_pods.has_synced:
            self._is_catching_up = False
            self._on_room([self._name], True)

    def _touch_nodes_of(self, pods: Sequence[Pod], *, is_gone: bool = False) -> None:
        for pod in pods:
            if pod.owned_by:
                self._lookup.track(pod.owned_by)
        super()._touch_nodes_of(pods, is_gone=is_gone)

    def _check_for_adoption(self, old: CachedApp | None, new: CachedApp | None) -> None:
        """A workload of which no pod is known may have adopted the owner of one."""
        if new is None:
            return
        for uid, workload in new.workloads.items():
            if not (old and uid in old.workloads) and not self._has_pods_of(uid):
                self._lookup.read_again_soon(new.namespace, workload.name)
        is_new_auction = new.roster != (old and old.roster)
        if new.roster and is_new_auction and not all(map(self._has_pods_of, new.roster.running_workloads)):
            self._lookup.read_again(new.namespace)
            self._is_catching_up |= bool(self._lookup.awaited)

    def _has_pods_of(self, workload: str) -> bool:
        return any(map(self._pods.pinned_under, self.owners.owners_under(workload)))
