"""Whether a winner may set room aside: the one step that keeps quotas whole."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from swarmbid.agent.usage import Ledger
from swarmbid.auction.messages import Verdict
from swarmbid.auction.problem import Decline
from swarmbid.scheduling.capacity_fit import Room, RoomHost
from swarmbid.scheduling.node_fit import Want
from swarmbid.state.auction_status import Epoch
from swarmbid.state.bid_status import Word


def share_of(agent: str, verdict: Verdict) -> list[str]:
    return [name for name, capacity in (verdict.allocation or {}).items() if capacity == agent]


class Holds:
    """One capacity's holds during one step. Ask for the senior app first."""

    def __init__(
        self, agent: str, ledger: Callable[[], Ledger], standing: Sequence[tuple[Epoch, Verdict]]
    ) -> None:
        self._agent, self._ledger = agent, ledger
        self._taken = list(standing)
        self._with_all: Room | None = None

    def ask(self, epoch: Epoch, verdict: Verdict, word: Word) -> Word:
        """The word with a hold, or waiting for a junior's hold to end, or withdrawn."""
        if self._decline(epoch, verdict, self._taken) is None:
            room, wants = self._room(epoch, self._taken)
            share = {name: wants[name] for name in share_of(self._agent, verdict)}
            word = replace(
                word, hold=verdict, waits=False, nodes=room.nodes.steering(share) if room.nodes else {}
            )
        else:
            seniors = [taken for taken in self._taken if taken[0].seniority < epoch.seniority]
            if decline := self._decline(epoch, verdict, seniors):
                return replace(word, withdrawn=decline.reason, waits=False)
            word = replace(word, waits=True)
        # An app that waits keeps later juniors out as well, or they could starve it.
        self._taken.append((epoch, verdict))
        if self._with_all:
            self._take(self._with_all, epoch, verdict)
        return word

    def _decline(
        self, epoch: Epoch, verdict: Verdict, taken: Sequence[tuple[Epoch, Verdict]]
    ) -> Decline | None:
        room, wants = self._room(epoch, taken)
        return RoomHost(room, epoch.id.app, wants).decline(share_of(self._agent, verdict))

    def _room(self, epoch: Epoch, taken: Sequence[tuple[Epoch, Verdict]]) -> tuple[Room, Mapping[str, Want]]:
        room, wants = self._ledger().room_for(epoch)
        if taken is self._taken and room is self._ledger().room:  # The usual case, kept for a burst.
            self._with_all = self._with_all or self._after(room, taken)
            return self._with_all, wants
        return self._after(room, taken), wants

    def _after(self, room: Room, taken: Sequence[tuple[Epoch, Verdict]]) -> Room:
        room = room.copy()
        for epoch, verdict in taken:
            self._take(room, epoch, verdict)
        return room

    def _take(self, room: Room, epoch: Epoch, verdict: Verdict) -> None:
        share = share_of(self._agent, verdict)
        room.take(epoch.id.app, {name: want for name, want in epoch.wants.items() if name in share})


def settled_verdict(epoch: Epoch, words: Mapping[str, Word]) -> Verdict | None:
    """What a peer already holds for. A hold cannot be taken back, so the first one ends the bidding."""
    for _, word in sorted(words.items()):
        if word.hold and epoch.permits(word.hold):
            return word.hold
    return None
