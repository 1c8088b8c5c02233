"""Follows one open auction: keeps its deadline, and replays its messages."""

import math
from dataclasses import dataclass, replace
from functools import partial

from swarmbid.auction.market.market import Market
from swarmbid.auction.model.messages import Board
from swarmbid.controller.auctions.result import Replay, inherited_result, may_be_over, result_of
from swarmbid.kube.workers import Latest
from swarmbid.placement.auctions import OpenAuction
from swarmbid.state.auction_status import Epoch, EpochId
from swarmbid.state.capacity_informer import CapacityInformer

_MOST_DEADLINES = 10  # after these, heartbeats no longer keep an auction open


@dataclass(slots=True)
class Follower:
    epoch: EpochId
    opened_at: float
    replays: Latest[Replay]  # for a heavy auction
    extended_at: float = 0.0  # when its deadline last started again
    heard: int = 0  # how many of the agents that always speak have done so
    heartbeats: int = 0

    def follow(self, epoch: Epoch, capacities: CapacityInformer, market: Market, now: float) -> OpenAuction:
        entries, board = capacities.entries_in(epoch), capacities.messages_in(epoch)
        if epoch.is_inherited:
            return OpenAuction(epoch, inherited_result(epoch, entries, market), board, entries)
        # A pool's agents write one after another, so a long roster gets time for as long as they do.
        heard = sum(epoch.auction.central or epoch.announcement.terms[agent].private for agent in entries)
        if heard > self.heard:
            self.heard, self.extended_at = heard, now
        heartbeats = sum(entry.heartbeats for entry in entries.values())
        if heartbeats > self.heartbeats and now < self.opened_at + _MOST_DEADLINES * epoch.deadline:
            self.heartbeats, self.extended_at = heartbeats, now
        left = max(self.opened_at, self.extended_at) + epoch.deadline - now
        is_due = left <= 0 or epoch.auction.central or may_be_over(entries)
        replay, ruled = self._replay(epoch, board, is_late=left <= 0) if is_due else None, epoch
        if replay and replay.ruling != epoch.ruling:
            # The agents get a whole deadline to answer, however long the search took.
            ruled, self.extended_at = replace(epoch, ruling=replay.ruling), now
            replay, left = replace(replay, is_late=False), epoch.deadline
        result = result_of(epoch, entries, board, replay, market)
        return OpenAuction(ruled, result, board, entries, left if left > 0 else math.inf)

    def _replay(self, epoch: Epoch, board: Board, *, is_late: bool) -> Replay | None:
        job = partial(Replay.of, epoch.auction, board, epoch.ruling, is_late=is_late)
        if not epoch.auction.heavy:
            return job()
        replay = self.replays.result((board, epoch.ruling, is_late), lambda: job)
        # Its ruling must build on the stored one.
        return replay if replay and replay.earlier_ruling == epoch.ruling else None
