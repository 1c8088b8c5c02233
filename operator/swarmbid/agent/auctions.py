"""Which open auctions each agent follows.

Most bidders never have to write, and working that out would be most of an agent's work. So an announcement
names the agents that are called first, and the entries name those that are called later. Any other bidder
reads the auction only halfway to its deadline. To the auction that is a network delay, so no result changes.
"""

import asyncio
from collections.abc import Callable, Iterable
from typing import NamedTuple

from swarmbid.agent.apps import CachedApp
from swarmbid.kube.store import Store
from swarmbid.state.auction_status import Epoch, EpochId, Roster
from swarmbid.state.capacity_informer import CapacityInformer

_SLOW = 0.1  # of its deadline; an auction that is open for longer may be waiting for an agent that it calls


class _Open(NamedTuple):
    app: CachedApp
    roster: Roster
    timer: asyncio.TimerHandle


class OpenAuctions:
    def __init__(
        self,
        apps: Store[CachedApp],
        capacities: CapacityInformer,
        only: str | None,
        on_change: Callable[[Iterable[str]], None],
    ) -> None:
        """Calls `on_change` with the agents that follow an auction that has changed."""
        self._capacities, self._only, self._on_change = capacities, only, on_change
        self._open: dict[EpochId, _Open] = {}
        self._overdue: set[EpochId] = set()
        self._followers: dict[EpochId, set[str]] = {}
        self._followed: dict[str, set[EpochId]] = {}
        # Called when an agent begins to follow an auction, and with False when one is slow.
        self.on_interest: Callable[[bool], None] = lambda _: None
        apps.listen(self._app_changed)
        capacities.listen(self._entry_changed)

    def followed_by(self, agent: str) -> list[Epoch]:
        """In order of precedence. They include every open auction in which the agent has an entry."""
        epochs = (self._open[each].app.claim.epoch for each in self._followed.get(agent, ()))
        return sorted(filter(None, epochs), key=lambda epoch: epoch.precedence)

    def is_overdue(self, epoch: Epoch) -> bool:
        return epoch.id in self._overdue

    def uncalled(self, epoch: Epoch, agents: set[str]) -> set[str]:
        """Those of the agents that neither the announcement nor an entry has named."""
        return agents - self._called(self._open[epoch.id].roster) if agents else agents

    def is_following(self, agent: str) -> bool:
        return agent in self._followed

    def any_open(self) -> bool:
        return bool(self._open)

    def has_peer(self, agent: str, peer: str) -> bool:
        return any(peer in self._open[each].roster.bidders for each in self._followed.get(agent, ()))

    def _app_changed(self, old: CachedApp | None, new: CachedApp | None) -> None:
        before, after = (app and app.roster for app in (old, new))
        if before and not (after and after.epoch == before.epoch):
            self._close(before.epoch)
        if new and after:
            known, loop = self._open.get(after.epoch), asyncio.get_running_loop()
            timer = known.timer if known else loop.call_later(after.deadline * _SLOW, self._slow, after.epoch)
            self._open[after.epoch] = _Open(new, after, timer)
            self._entry_changed(after.epoch)

    def _entry_changed(self, epoch: EpochId) -> None:
        if (auction := self._open.get(epoch)) is None:
            return
        followers, bidders = self._followers.setdefault(epoch, set()), auction.roster.bidders
        ours = bidders if self._only is None else bidders & {self._only}
        if len(followers) < len(ours):
            due = ours if epoch in self._overdue else ours & self._called(auction.roster)
            for agent in due - followers:
                followers.add(agent)
                self._followed.setdefault(agent, set()).add(epoch)
                self.on_interest(True)
        self._on_change(followers)

    def _called(self, roster: Roster) -> set[str]:
        entries = self._capacities.entries_for(roster.epoch, roster.bidders)
        return {*roster.called_first, *entries, *(agent for each in entries.values() for agent in each.calls)}

    def _slow(self, epoch: EpochId) -> None:
        auction, loop = self._open[epoch], asyncio.get_running_loop()
        timer = loop.call_later(auction.roster.deadline * (0.5 - _SLOW), self._expire, epoch)
        self._open[epoch] = auction._replace(timer=timer)
        self.on_interest(False)

    def _expire(self, epoch: EpochId) -> None:
        self._overdue.add(epoch)
        self._entry_changed(epoch)

    def _close(self, epoch: EpochId) -> None:
        self._open.pop(epoch).timer.cancel()
        self._overdue.discard(epoch)
        followers = self._followers.pop(epoch, set())
        for agent in followers:
            self._followed[agent].remove(epoch)
            if not self._followed[agent]:
                del self._followed[agent]
        self._on_change(followers)
