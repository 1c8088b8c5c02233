"""Every Capacity, and an index of their agents' auction entries."""

from collections.abc import Callable, Container, Mapping

from swarmbid.auction.model.messages import Message
from swarmbid.kube.index import both
from swarmbid.kube.objects import Json, key_of
from swarmbid.kube.resources import CAPACITIES, Query
from swarmbid.kube.store import Store
from swarmbid.state.auction_status import Epoch, EpochId
from swarmbid.state.bid_status import AuctionEntry, entries_from_text
from swarmbid.state.capacities import Capacity, oldest


class CapacityInformer:
    def __init__(self) -> None:
        self.store: Store[Capacity] = Store(Query(CAPACITIES), self._convert)
        self.in_namespace = self.store.index(lambda capacity: [capacity.name])
        self._by_agent: dict[str, dict[EpochId, AuctionEntry]] = {}
        self._by_epoch: dict[EpochId, dict[str, AuctionEntry]] = {}
        self._messages: dict[EpochId, dict[str, Message]] = {}
        self._listeners: list[Callable[[EpochId], None]] = []
        self.store.listen(self._read_entries)

    def listen(self, listener: Callable[[EpochId], None]) -> None:
        """Calls the listener with each epoch in which an entry has changed."""
        self._listeners.append(listener)

    def capacity(self, name: str) -> Capacity | None:
        return oldest(self.in_namespace[name])

    def autoscaling(self) -> list[str]:
        """The names of the capacities that have `autoscaling`."""
        return [c.name for c in self.store.items.values() if c.spec and c.spec.autoscaling]

    def may_grow(self, name: str) -> bool:
        capacity = self.capacity(name)
        return capacity is not None and capacity.may_grow

    def entries_of(self, agent: str) -> Mapping[EpochId, AuctionEntry]:
        return self._by_agent.get(agent, {})

    def entries_in(self, epoch: Epoch) -> dict[str, AuctionEntry]:
        """The entries of the epoch's bidders. Those of other agents are ignored."""
        return self.entries_for(epoch.id, epoch.bidders)

    def entries_for(self, epoch: EpochId, bidders: Container[str]) -> dict[str, AuctionEntry]:
        return {agent: entry for agent, entry in self._by_epoch.get(epoch, {}).items() if agent in bidders}

    def messages_in(self, epoch: Epoch) -> Mapping[str, Message]:
        """The same object until an entry changes, so that a pool's agents share the auction's cache."""
        if epoch.id not in self._by_epoch:
            return _NO_MESSAGES
        if epoch.id not in self._messages:
            entries = sorted(self.entries_in(epoch).items())
            self._messages[epoch.id] = {agent: entry.message for agent, entry in entries if entry.message}
        return self._messages[epoch.id]

    def _convert(self, body: Json) -> Capacity:
        return Capacity.from_json(body, self.store.items.get(key_of(body)))

    def _read_entries(self, old: Capacity | None, new: Capacity | None) -> None:
        agent = both(old, new)[0].name
        capacity = self.capacity(agent)
        before = self._by_agent.pop(agent, {})
        after = entries_from_text(capacity.status.auctions or "", before) if capacity else {}
        if after:
            self._by_agent[agent] = after
        changed = [epoch for epoch in before | after if before.get(epoch) is not after.get(epoch)]
        for epoch in changed:
            self._messages.pop(epoch, None)
            entries = self._by_epoch.setdefault(epoch, {})
            if epoch in after:
                entries[agent] = after[epoch]
            else:
                del entries[agent]
                if not entries:
                    del self._by_epoch[epoch]
        for epoch in changed:
            for listener in self._listeners:
                listener(epoch)


_NO_MESSAGES: Mapping[str, Message] = {}
