"""Decides whether a winner may hold room. This is the check that enforces quotas."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from swarmbid.auction.model.messages import Verdict
from swarmbid.auction.model.problem import Decline
from swarmbid.scheduling.capacity_fit import Room, RoomHost
from swarmbid.scheduling.node_fit import PodSet
from swarmbid.scheduling.steering import Steering, steering
from swarmbid.state.auction_status import Epoch
from swarmbid.state.bid_status import AuctionEntry
from swarmbid.state.usage import Usage


def won_by(agent: str, verdict: Verdict) -> list[str]:
    return [name for name, capacity in (verdict.allocation or {}).items() if capacity == agent]


class Holds:
    """One capacity's holds during one step. Call `ask` in order of precedence."""

    def __init__(self, agent: str, usage: Callable[[], Usage], held: Sequence[tuple[Epoch, Verdict]]) -> None:
        self._agent, self._usage = agent, usage
        self._taken = list(held)
        self._with_all: Room | None = None

    def ask(self, epoch: Epoch, verdict: Verdict, entry: AuctionEntry) -> AuctionEntry:
        """Returns the entry with a hold, or as waiting for a later app's hold to end, or as withdrawn."""
        room, pod_sets = self._room(epoch, self._taken)
        if self._decline(epoch, verdict, room, pod_sets) is None:
            won = {name: pod_sets[name] for name in won_by(self._agent, verdict)}
            nodes = steering(room.nodes, won) if room.nodes else Steering()
            entry = replace(entry, hold=verdict, waits=False, steering=nodes)
        else:
            ahead = [taken for taken in self._taken if taken[0].precedence < epoch.precedence]
            if decline := self._decline(epoch, verdict, *self._room(epoch, ahead)):
                return replace(entry, withdrawn=decline.reason, waits=False)
            entry = replace(entry, waits=True)
        # A waiting app also counts against later apps, or they could starve it.
        self._taken.append((epoch, verdict))
        if self._with_all:
            self._take(self._with_all, epoch, verdict)
        return entry

    def _decline(
        self, epoch: Epoch, verdict: Verdict, room: Room, pod_sets: Mapping[str, PodSet]
    ) -> Decline | None:
        return RoomHost(room, epoch.id.app, pod_sets).decline(won_by(self._agent, verdict))

    def _room(
        self, epoch: Epoch, taken: Sequence[tuple[Epoch, Verdict]]
    ) -> tuple[Room, Mapping[str, PodSet]]:
        room, pod_sets = self._usage().room_for(epoch.query)
        if taken is self._taken and room is self._usage().room:  # The usual case; cached for bursts.
            self._with_all = self._with_all or self._after(room, taken)
            return self._with_all, pod_sets
        return self._after(room, taken), pod_sets

    def _after(self, room: Room, taken: Sequence[tuple[Epoch, Verdict]]) -> Room:
        room = room.copy()
        for epoch, verdict in taken:
            self._take(room, epoch, verdict)
        return room

    def _take(self, room: Room, epoch: Epoch, verdict: Verdict) -> None:
        won = won_by(self._agent, verdict)
        room.take(epoch.id.app, {name: pod_set for name, pod_set in epoch.pod_sets.items() if name in won})


def settled_verdict(epoch: Epoch, entries: Mapping[str, AuctionEntry]) -> Verdict | None:
    """In an inherited auction, the verdict that some agent holds room for. There the first hold decides."""
    for _, entry in sorted(entries.items()):
        if entry.hold and epoch.permits(entry.hold):
            return entry.hold
    return None
